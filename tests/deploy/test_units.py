"""The systemd units, without booting systemd. `boot_check.py` boots it."""

import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from nbdraid.service.control import client
from nbdraid.service.daemon.shutdown import EXIT_SECONDS
from tests.deploy.image import DEPLOY, PROJECT_ROOT, output_of
from tests.support.server import environment, run

UNITS = DEPLOY / "systemd"
MANUAL = PROJECT_ROOT / "docs/deployment.md"


def relocated(unit, folder):
    """Its text, with the program in this environment and its folders under `folder`."""
    text = (UNITS / unit).read_text().replace("/opt/nbdraid/bin", str(Path(sys.executable).parent))
    text = text.replace("/nbdraid-%i", "/nbdraid")
    return text.replace("/var/lib/nbdraid", f"{folder}/array").replace("/run/nbdraid", str(folder))


def setting(text, name):
    return " ".join(re.findall(f"^{name}=(.*)", text, re.M)).split()


@pytest.fixture
def units(tmp_path):
    """The units, and the mount that systemd makes from the manual's fstab line."""
    folder = tmp_path / "units"
    folder.mkdir()
    for path in [*UNITS.glob("*.service"), *UNITS.glob("*.timer")]:
        (folder / path.name).write_text(relocated(path.name, tmp_path))
    lines = re.findall(r"^(?:/dev/nbd0|LABEL=\w+) .*\n", MANUAL.read_text(), re.M)
    (tmp_path / "fstab").write_text("".join(lines))
    generator, made = "/lib/systemd/system-generators/systemd-fstab-generator", tmp_path / "made"
    made.mkdir()
    output_of(generator, made, made, made, env={"SYSTEMD_FSTAB": str(tmp_path / "fstab")})
    for name in ("srv-array.mount", "srv-data.mount"):
        shutil.copy(made / name, folder)
    return folder


def test_systemd_finds_no_fault(units):
    # A misspelt setting or an ordering cycle is only a message, with status 0.
    command = ["systemd-analyze", "verify", "--man=no"]
    command += [str(path).replace("@.", "@data.") for path in sorted(units.iterdir())]
    result = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_the_server_is_confined(units):
    # Exposure runs from 0 to 100, and a unit with no sandbox scores 96.
    options = ["--offline=yes", "--threshold=20"]
    output_of("systemd-analyze", "security", *options, units / "nbdraid.service")


def test_shutdown_unmounts_then_detaches_then_stops_the_server(units):
    chain = ["srv-array.mount", "nbdraid-attach.service", "nbdraid.service"]
    texts = [(units / name).read_text() for name in chain]
    for text, needed in zip(texts, chain[1:], strict=False):
        assert needed in setting(text, "After")
        assert needed in setting(text, "Requires")
    assert int(*setting(texts[-1], "TimeoutStopSec")) > EXIT_SECONDS


def test_an_instance_stays_mounted_while_its_server_restarts(units):
    mount, attach = (
        (units / name).read_text() for name in ("srv-data.mount", "nbdraid-attach@.service")
    )
    assert "nbdraid-attach@data.service" in set(setting(mount, "After")) & set(
        setting(mount, "Requires")
    )
    assert "nbdraid@%i.service" in set(setting(attach, "After")) & set(setting(attach, "Wants"))
    assert not [name for name in ("Requires", "BindsTo", "PartOf") if setting(attach, name)]


@pytest.mark.parametrize(
    "name", ["nbdraid.service", "nbdraid-scrub.service", "nbdraid-scrub.timer"]
)
def test_a_template_differs_from_the_plain_unit_only_in_names(name):
    template = (UNITS / name.replace(".", "@.")).read_text()
    assert re.sub("[-@ ]%i", "", template) == (UNITS / name).read_text()


@pytest.mark.parametrize("at", ["", "@"])
def test_readiness_means_that_the_other_units_can_run(short_tmp, at):
    unit = relocated(f"nbdraid{at}.service", short_tmp)
    assert setting(unit, "Type") == ["notify"]
    variables = dict(word.split("=") for word in setting(unit, "Environment"))
    variables["NOTIFY_SOCKET"] = str(short_tmp / "notify")
    attach = setting(relocated(f"nbdraid-attach{at}.service", short_tmp), "ExecStart")
    run("create", variables["NBDRAID_DIR"], "--level", 5, "--members", 3, "--size", "2M")

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(variables["NOTIFY_SOCKET"])
        manager.settimeout(240)
        server = subprocess.Popen(setting(unit, "ExecStart"), env=environment(variables))
        try:
            assert b"READY=1" in manager.recv(4096).splitlines()
            with socket.socket(socket.AF_UNIX) as nbd:
                nbd.settimeout(240)
                nbd.connect(next(word for word in attach if "://" in word).partition("=")[2])
                assert nbd.recv(8) == b"NBDMAGIC"
            output_of(*setting(relocated(f"nbdraid-scrub{at}.service", short_tmp), "ExecStart"))
            assert client.call(variables["NBDRAID_DIR"], "status")["scrub"]["finished_at"]
            server.send_signal(signal.SIGTERM)
            assert b"STOPPING=1" in manager.recv(4096).splitlines()
            assert server.wait(240) == 0
        finally:
            server.kill()
            server.wait()
