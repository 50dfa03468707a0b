"""Run a shell script under a real Linux kernel, with its nbd and md drivers.

`guest_runner` says what the guest has. Its shell is busybox's, and a script does not stop
at a failing command unless it begins with `set -e`.
"""

import hashlib
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import guest_runner
from tests.support.shared_setup import locked, once_per_run, shortened

RUNNER = Path(guest_runner.__file__)
# The longest boot takes about a minute on an idle host, and many times that on a loaded one.
TIMEOUT_SECONDS = 900


def run_guest(
    script: str, *, disks=(), nbd_socket=None, host_files=False, timeout=TIMEOUT_SECONDS
) -> str:
    """Return the script's output, or fail the test if it exits non-zero.

    This blocks: if the server runs in the test's own event loop, use `asyncio.to_thread`.
    """
    once_per_run("guest-image", guest_runner.cached_image)
    command = [sys.executable, RUNNER, "--timeout", str(timeout)]
    for disk in disks:
        command += ["--disk", disk]
    if nbd_socket is not None:
        command += ["--nbd-socket", nbd_socket]
    if host_files:
        command += ["--host-files"]
    with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
        file.write(script)
        file.flush()
        result = subprocess.run(
            [*command, file.name], capture_output=True, text=True, errors="replace"
        )
    if result.returncode:
        output = f"{shortened(result.stdout)}\n{shortened(result.stderr)}"
        pytest.fail(f"the guest exited with {result.returncode}\n{output}", pytrace=False)
    return result.stdout


def copy_from_cache(target, build, recipes):
    """Make the folder `target` a copy of what `build(folder)` makes with the guest.

    The result is kept beside the guest's image until a file in `recipes`, or the guest, changes.
    Tests get a copy, so that one which writes by mistake cannot spoil later runs.
    """
    key = hashlib.sha256(b"".join(Path(path).read_bytes() for path in [RUNNER, *recipes]))
    cached = guest_runner.CACHE / f"{target.name}-{key.hexdigest()[:16]}"
    guest_runner.CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
    with locked(cached.with_suffix(".lock")):
        if not cached.exists():
            with tempfile.TemporaryDirectory(dir=guest_runner.CACHE) as work:
                built, sparse = Path(work, "built"), Path(work, "sparse")
                built.mkdir()
                build(built)
                _copy_sparsely(built, sparse)
                sparse.rename(cached)
    _copy_sparsely(cached, target)


def _copy_sparsely(source, target):
    subprocess.run(["cp", "-rT", "--sparse=always", source, target], check=True)
