"""Run a shell script under a real Linux kernel, with its nbd and md drivers.

`guest_runner` says what the guest has. Its shell is busybox's, and a script does not stop
at a failing command unless it begins with `set -e`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

RUNNER = Path(__file__).with_name("guest_runner.py")


def run_guest(script: str, *, disks=(), nbd_socket=None, timeout=300) -> str:
    """Return the script's output, or fail the test if it exits non-zero.

    This blocks: if the server runs in the test's own event loop, use `asyncio.to_thread`.
    """
    command = [sys.executable, RUNNER, "--timeout", str(timeout)]
    for disk in disks:
        command += ["--disk", disk]
    if nbd_socket is not None:
        command += ["--nbd-socket", nbd_socket]
    with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
        file.write(script)
        file.flush()
        result = subprocess.run(
            [*command, file.name], capture_output=True, text=True, errors="replace"
        )
    if result.returncode:
        pytest.fail(f"the guest exited with {result.returncode}\n{result.stdout}\n{result.stderr}")
    return result.stdout
