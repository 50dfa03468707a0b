"""`attach` and `detach` under a real kernel. The steps are in guest_steps.py, and share a boot."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.attach import guest_steps
from tests.support.certificates import make_certificates
from tests.support.guest import run_guest
from tests.support.server import environment

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = f"""
ip link set lo up
cp /bin/nbd-client /run
rmmod nbd
mkdir /run/lib && cp -r /lib/modules /run/lib
[ ! -d /host/tmp/nbdraid-0 ] || mount -t tmpfs -o mode=700 private /host/tmp/nbdraid-0
export XDG_RUNTIME_DIR=/run PYTHONPATH='{ROOT}' NBDRAID_TRACEBACK=1
host '{sys.executable}' -u -m {guest_steps.__name__} "$@" && exit
dmesg | tail -n 30
tail -n 20 /host/tmp/nbdraid-0/*.log /run/nbdraid/*.log
exit 1
"""


@pytest.mark.slow
def test_a_device_outlives_restarts_only_when_that_is_safe(tmp_path):
    # The guest cannot save compiled modules, and compiles slowly.
    compiling = [sys.executable, "-m", "compileall", "-q", "nbdraid", "tests/support"]
    subprocess.run(compiling, cwd=ROOT, env=environment(), check=True)
    pki = make_certificates(tmp_path)
    arguments = shlex.join(map(str, (pki.server_cert, pki.server_key, pki.trusted)))
    output = run_guest(f"set -- {arguments}{SCRIPT}", host_files=True)
    print(output)
    for step in guest_steps.STEPS:
        assert f"passed {step.__name__}" in output
