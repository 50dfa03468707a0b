"""Storage nodes for tests: real nbdkit, qemu-nbd and nbd-server processes, each over an image."""

import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support.server import wait_for

MIB = 1 << 20


class Node:
    """`arguments` are nbdkit's options and parameters, or qemu-nbd's. `port` is for nbdkit."""

    def __init__(
        self, folder, name, *arguments, kind="nbdkit", size=17 * MIB, port=None, prefix=()
    ):
        self.image, self.socket = folder / f"{name}.img", folder / f"{name}.sock"
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.arguments, self.process = arguments, None
        self._kind, self._port, self._prefix = kind, port, prefix
        self._pid_file = folder / f"{name}.pid"
        with open(self.image, "wb") as file:
            file.truncate(size)

    def start(self):
        self.socket.unlink(missing_ok=True)
        self._pid_file.unlink(missing_ok=True)
        if self._kind == "qemu":
            command = ["qemu-nbd", "-f", "raw", "--persistent", "--shared=0"]
            command += self.arguments or ["--discard=unmap"]
            command += ["-k", self.socket, "--pid-file", self._pid_file, self.image]
        elif self._kind == "nbd-server":
            command = ["nbd-server", "--dont-fork", "-C", self._write_config()]
        else:
            options = [each for each in self.arguments if each.startswith("-")]
            command = ["nbdkit", "--exit-with-parent", "-P", self._pid_file, *options]
            command += ["-p", str(self._port)] if self._port else ["-U", self.socket]
            command += ["file", self.image, *(a for a in self.arguments if a not in options)]
        self.process = subprocess.Popen([*self._prefix, *command], stderr=subprocess.DEVNULL)
        is_up = self._is_listening if self._kind == "nbd-server" else self._pid_file.exists
        wait_for(lambda: is_up() or self.process.poll() is not None)
        assert self.process.poll() is None, command
        return self

    def _write_config(self):
        """Without forking, nbd-server serves one connection and exits."""
        self.uri = f"nbd+unix:///disk?socket={self.socket}"
        path = self.image.with_suffix(".conf")
        path.write_text(
            f"[generic]\nunixsock = {self.socket}\n"
            f"[disk]\nexportname = {self.image}\nflush = true\nfua = true\ntrim = true\n"
        )
        return path

    def _is_listening(self):
        rows = map(str.split, Path("/proc/net/unix").read_text().splitlines())
        return any(row[3] == "00010000" and row[-1] == str(self.socket) for row in rows)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        freeze(self.process)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


def freeze(process):
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


@contextmanager
def cluster(folder):
    """Yields a function that starts a node. All are killed on exit."""
    started = []

    def start(*arguments, **options):
        started.append(Node(folder, f"node{len(started)}", *arguments, **options))
        return started[-1].start()

    try:
        yield start
    finally:
        for node in started:
            node.kill()
