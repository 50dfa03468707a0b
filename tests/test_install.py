"""The package, installed as a user would install it, serves an array outside the checkout."""

import json
import os
import random
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pytest

PROJECT_ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if name not in ("PYTHONPATH", "NBDRAID_PARITY", "VIRTUAL_ENV") and not name.startswith("GIT_")
}


def run(*command, cwd, **variables):
    result = subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT | variables, capture_output=True, text=True
    )
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout


@pytest.fixture
def source(tmp_path):
    """What a clone would hold if everything were committed, so with nothing built."""
    listing = run("git", "ls-files", "-zco", "--exclude-standard", cwd=PROJECT_ROOT)
    for name in listing.split("\0"):
        if (PROJECT_ROOT / name).is_file():
            target = tmp_path / "source" / name
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT_ROOT / name, target)
    return tmp_path / "source"


def install(requirement, source, *, borrow_dependencies=True, **variables):
    """Install into a new environment, then remove the source. Returns the command.

    Downloading the dependencies is slow, and one test that does so shows that they suffice.
    """
    work = source.parent
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=work)
    pip = [sys.executable, "-m", "pip", "--python", work / "venv/bin/python"]
    options = ["--no-deps"] if borrow_dependencies else []
    run(*pip, "install", "--no-compile", *options, requirement, cwd=work, **variables)
    shutil.rmtree(source)
    (packages,) = work.glob("venv/lib/*/site-packages")
    if borrow_dependencies:
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    probe = "import nbdraid; print(nbdraid.__file__)"
    assert run(work / "venv/bin/python", "-c", probe, cwd=work).startswith(str(packages))
    return work / "venv/bin/nbdraid"


def wait_until_listening(path, server, log):
    for _ in range(1200):
        assert server.poll() is None, log.read_text()
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(path)) == 0:
                return
        time.sleep(0.05)
    pytest.fail(f"the server did not start\n{log.read_text()}")


def serve_and_use(nbdraid, work):
    """Write, lose a member and read back. Returns the parity backend and the server's log."""
    log, uri = work / "log", f"nbd+unix:///?socket={work}/nbd.sock"
    content = random.Random(1).randbytes(3 << 19)
    (work / "in").write_bytes(content)
    command = [nbdraid, "serve", "array", "--create", "--size", "3M", "--socket", "nbd.sock"]
    command += ["--cache", "none"]
    with open(log, "w") as stderr:
        server = subprocess.Popen(command, cwd=work, env=ENVIRONMENT, stderr=stderr)
    try:
        wait_until_listening(work / "nbd.sock", server, log)
        run("nbdcopy", "in", uri, cwd=work)
        run(nbdraid, "fail", "array", "1", cwd=work)
        run("nbdcopy", uri, "out", cwd=work)
        status = json.loads(run(nbdraid, "status", "array", "--json", cwd=work))
        server.terminate()
        assert server.wait(30) == 0, log.read_text()
    finally:
        server.kill()
        server.wait()
    assert status["state"] == "degraded"
    assert status["direct_io"] == (
        "threads" if status["parity_backend"] == "python" else "io_uring"
    )
    assert (work / "out").read_bytes().startswith(content)
    return status["parity_backend"], log.read_text()


def test_from_a_wheel(source, tmp_path, short_tmp):
    # `build` makes the wheel out of the source archive, which tests that archive too.
    run(sys.executable, "-m", "build", "--outdir", "dist", source, cwd=tmp_path)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    nbdraid = install(wheel, source, borrow_dependencies=False, CC="/no/compiler")
    backend, log = serve_and_use(nbdraid, short_tmp)
    assert backend != "python"
    assert "slow path" not in log


def test_from_a_git_url(source, short_tmp):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        run(*git, *arguments, cwd=source)
    backend, log = serve_and_use(install(f"git+{source.as_uri()}", source), short_tmp)
    assert backend != "python"
    assert "slow path" not in log


def test_without_a_compiler(source, short_tmp):
    backend, log = serve_and_use(install(source, source, CC="/no/compiler"), short_tmp)
    assert backend == "python"
    assert "slow path" in log
