"""Run the `nbdraid` command, and real servers as subprocesses.

run("create", folder, "--level", 5, "--members", 4, "--size", "16M")
with serve(folder, "--member-timeout", 1) as server:  # or serve(*members, ...)
    server.run("fail", 2)  # nbdraid fail CONTROL 2
    server.uri, server.status(), server.call("status"), server.log, server.kill()
"""

import asyncio
import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from nbdraid.array.metadata.create import Spec
from nbdraid.nbd.client.connection import connect as nbd_connect
from nbdraid.service.control import client
from nbdraid.service.provision.creation import CreateRequest, create_in_folder

COMMAND = [sys.executable, "-m", "nbdraid"]
# Only a failing test waits this long, so it is sized for a heavily loaded host.
DEADLINE_SECONDS = 240


def environment(extra=None):
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name == "NBDRAID_PARITY" or not name.startswith(("NBDRAID_", "NOTIFY_SOCKET"))
    }
    inherited["NBDRAID_TRACEBACK"] = "1"
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)  # or every command compiles the package anew
    return inherited | {name: str(value) for name, value in (extra or {}).items()}


def run(*arguments, check=True, timeout=DEADLINE_SECONDS, env=None, cwd=None):
    """Returns the CompletedProcess. A traceback always fails the test."""
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=environment(env),
        cwd=cwd,
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert not check or result.returncode == 0, f"{arguments}\n{result.stdout}\n{result.stderr}"
    return result


def wait_for(condition, timeout=DEADLINE_SECONDS):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Served:
    def __init__(self, process, work, socket_path, control):
        self.process, self.pid, self._work = process, process.pid, work
        self.socket, self.control = socket_path, control  # `control` is what to pass as ARRAY
        self.uri = f"nbd+unix:///?socket={socket_path}"

    @property
    def log(self):
        return (self._work / "stderr").read_text()

    @property
    def output(self):
        return (self._work / "stdout").read_text()

    def run(self, command, *arguments, **options):
        return run(command, self.control, *arguments, **options)

    def call(self, method, **params):
        """Straight to the control socket, which is much quicker than `run`."""
        return client.call(str(self.control), method, timeout_seconds=DEADLINE_SECONDS, **params)

    def status(self):
        return self.call("status")

    def wait_until_idle(self, timeout=DEADLINE_SECONDS):
        return wait_for(lambda: (s := self.status())["task"] is None and s, timeout)

    def events(self):
        return [json.loads(line) for line in self.log.splitlines()]

    def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(number)
        return self.process.wait(DEADLINE_SECONDS)

    def kill(self):
        self.stop(signal.SIGKILL)

    def _is_ready(self):
        assert self.process.poll() is None, f"the server exited\n{self.log}"
        return "Status:" in self.output


@contextmanager
def serve(*arguments, env=None, cwd=None, prefix=(), control=True):
    """`nbdraid serve ARGUMENTS`, ready on entry and ended on exit.

    It listens on a new Unix socket, unless the arguments have --socket or --port. With --port,
    `uri` is the one that it printed. `prefix` is a command to start it under, which must exec it.
    With `control=False`, members are served with the default control socket.
    """
    words = list(map(str, arguments))

    def value_of(option):
        return words[words.index(option) + 1] if option in words else None

    with tempfile.TemporaryDirectory(prefix="nr", dir="/tmp") as name:
        work, first = Path(name), Path(cwd or "", words[0])
        if "--socket" not in words and "--port" not in words:
            words += ["--socket", str(work / "nbd.sock")]
        is_folder = first.is_dir() or ("--create" in words and words[1].startswith("-"))
        if control and "--control" not in words and not is_folder:
            words += ["--control", str(work / "control.sock")]
        with open(work / "stdout", "w") as stdout, open(work / "stderr", "w") as stderr:
            process = subprocess.Popen(
                [*prefix, *COMMAND, "serve", *words],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment(env),
                cwd=cwd,
            )
        served = Served(process, work, value_of("--socket"), value_of("--control") or first)
        try:
            wait_for(served._is_ready)
            served.uri = served.output.partition("URI:")[2].split()[0]
            if not control:
                served.control = served.output.partition("Status:")[2].split()[2]
            yield served
        finally:
            try:
                served.stop()
            finally:
                process.kill()
                process.wait()


def make_array(folder, level=5, members=4, size_bytes=3 << 20, spares=0):
    """Like `nbdraid create DIR`, without the wait for a new process. Returns the images."""
    order = CreateRequest(Spec(str(level), members), size_bytes, spares)
    with ThreadPoolExecutor(1) as pool:  # the caller may have a running loop
        created = pool.submit(asyncio.run, create_in_folder(str(folder), order, print)).result()
    return [Path(member) for member in created.members]


def snapshot(folder):
    """Every name under the folder, with a digest of what each file holds."""
    return {
        path: hashlib.sha1(path.read_bytes()).digest() if path.is_file() else None
        for path in Path(folder).rglob("*")
    }


@asynccontextmanager
async def attached(server):
    """An NBD client of the server."""
    nbd = await nbd_connect(server.uri, timeout_seconds=DEADLINE_SECONDS)
    try:
        yield nbd
    finally:
        nbd.abort()


def connect(path):
    """A plain connection to a Unix socket."""
    sock = socket.socket(socket.AF_UNIX)
    sock.settimeout(DEADLINE_SECONDS)
    sock.connect(str(path))
    return sock
