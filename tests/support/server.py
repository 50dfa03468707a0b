"""Run the `nbdraid` command, and real servers as subprocesses.

run("create", folder, "--level", 5, "--members", 4, "--size", "16M")
with serve(folder, "--member-timeout", 1) as server:  # or serve(*members, ...)
    server.run("fail", 2)  # nbdraid fail CONTROL 2
    server.uri, server.status(), server.call("status"), server.log, server.kill()
"""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from nbdraid.service import client

COMMAND = [sys.executable, "-m", "nbdraid"]


def environment(extra=None):
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name == "NBDRAID_PARITY" or not name.startswith(("NBDRAID_", "NOTIFY_SOCKET"))
    }
    return inherited | {name: str(value) for name, value in (extra or {}).items()}


def run(*arguments, check=True, timeout=120, env=None, cwd=None):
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


def wait_for(condition, timeout=60):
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
        return client.call(str(self.control), method, timeout_seconds=60, **params)

    def status(self):
        return self.call("status")

    def wait_until_idle(self, timeout=60):
        return wait_for(lambda: (s := self.status())["task"] is None and s, timeout)

    def events(self):
        return [json.loads(line) for line in self.log.splitlines()]

    def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(number)
        return self.process.wait(30)

    def kill(self):
        self.stop(signal.SIGKILL)

    def _is_ready(self):
        assert self.process.poll() is None, f"the server exited\n{self.log}"
        return "Status:" in self.output


@contextmanager
def serve(*arguments, env=None, cwd=None, prefix=()):
    """`nbdraid serve ARGUMENTS`, ready on entry and ended on exit.

    It listens on a new Unix socket, unless the arguments have --socket or --port. With --port,
    `uri` is the one that it printed. `prefix` is a command to start it under, which must exec it.
    """
    words = list(map(str, arguments))

    def value_of(option):
        return words[words.index(option) + 1] if option in words else None

    with tempfile.TemporaryDirectory(prefix="nr", dir="/tmp") as name:
        work, first = Path(name), Path(cwd or "", words[0])
        if "--socket" not in words and "--port" not in words:
            words += ["--socket", str(work / "nbd.sock")]
        is_folder = first.is_dir() or ("--create" in words and words[1].startswith("-"))
        if "--control" not in words and not is_folder:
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
            yield served
        finally:
            try:
                served.stop()
            finally:
                process.kill()
                process.wait()


def connect(path):
    """A plain connection to a Unix socket."""
    sock = socket.socket(socket.AF_UNIX)
    sock.settimeout(60)
    sock.connect(str(path))
    return sock
