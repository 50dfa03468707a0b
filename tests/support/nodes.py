"""Storage nodes for tests: real nbdkit and qemu-nbd processes, each over an image of its own."""

import os
import signal
import subprocess
from contextlib import contextmanager

from tests.support.server import wait_for

MIB = 1 << 20


class Node:
    """`arguments` are nbdkit's: options, and then parameters. `port` replaces the Unix socket."""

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
            command = ["qemu-nbd", "-f", "raw", "--persistent", "--shared=0", "--discard=unmap"]
            command += ["-k", self.socket, "--pid-file", self._pid_file, self.image]
        else:
            options = [each for each in self.arguments if each.startswith("-")]
            command = ["nbdkit", "--exit-with-parent", "-P", self._pid_file, *options]
            command += ["-p", str(self._port)] if self._port else ["-U", self.socket]
            command += ["file", self.image, *(a for a in self.arguments if a not in options)]
        self.process = subprocess.Popen([*self._prefix, *command], stderr=subprocess.DEVNULL)
        wait_for(lambda: self._pid_file.exists() or self.process.poll() is not None)
        assert self.process.poll() is None, command
        return self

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
