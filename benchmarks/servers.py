"""Start and stop the servers under test."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from nbdraid.nbd.client.connection import connect

NBDRAID = str(Path(sys.executable).with_name("nbdraid"))


def run(*command, env=None):
    result = subprocess.run(command, capture_output=True, text=True, timeout=900, env=env)
    if result.returncode:
        sys.exit(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def nbdraid(*arguments):
    return run(NBDRAID, *map(str, arguments))


@dataclass
class Server:
    uri: str
    pid: int
    folder: Path  # holds its images
    start_seconds: float

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory_mib(self, field="VmHWM"):
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

    def call(self, method, **params):
        """Through the control socket, so that no command's start-up falls in a measurement."""
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.folder / "control.sock"))
            request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
            control.sendall(json.dumps(request).encode() + b"\n")
            reply = json.loads(control.makefile().readline())
        return reply["result"] if "result" in reply else sys.exit(f"{method}: {reply}")

    def log(self):
        return self.folder.with_suffix(".log").read_text()

    def flush(self):
        async def flush():
            client = await connect(self.uri, timeout_seconds=60)
            await client.flush()
            await client.close()

        asyncio.run(flush())

    def wait_for_task(self):
        while self.call("status")["task"]:
            time.sleep(0.02)

    def drop_cache(self):
        for image in self.folder.glob("*.img"):
            with image.open("rb") as file:
                os.fdatasync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _accepts(address):
    family = socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX
    with socket.socket(family) as client:
        return client.connect_ex(address) == 0


@contextmanager
def started(command, address, folder, variables=None):
    """Run `command` until the block ends. `address` is a socket's path, or a host and port."""
    log, began = folder.with_suffix(".log"), time.monotonic()
    with log.open("w") as output:
        env = os.environ | (variables or {})
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, env=env)
    try:
        while not _accepts(address):
            if process.poll() is not None or time.monotonic() > began + 120:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.005)
        is_tcp = isinstance(address, tuple)
        uri = "nbd://{}:{}".format(*address) if is_tcp else f"nbd+unix:///?socket={address}"
        yield Server(uri, process.pid, folder, time.monotonic() - began)
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _address(folder, tcp):
    return ("127.0.0.1", _free_port()) if tcp else f"{folder}.sock"


def serve_array(folder, *options, tcp=False, variables=None):
    address = _address(folder, tcp)
    where = ["--port", address[1]] if tcp else ["--socket", address]
    return started([NBDRAID, "serve", folder, *where, *options], address, folder, variables)


def serve_members(folder, members):
    folder.mkdir()
    address = f"{folder}.sock"
    sockets = ["--socket", address, "--control", folder / "control.sock"]
    return started([NBDRAID, "serve", *members, *sockets], address, folder)


def serve_nbdkit(folder, *arguments, tcp=False):
    address = _address(folder, tcp)
    where = ["-i", address[0], "-p", address[1]] if tcp else ["-U", address]
    return started(["nbdkit", "-f", *where, *arguments], address, folder)


def serve_qemu(folder, *arguments, tcp=False):
    address = _address(folder, tcp)
    where = ["-b", address[0], "-p", address[1]] if tcp else ["-k", address]
    return started(["qemu-nbd", "-t", "-e", "8", *where, *arguments], address, folder)


def sparse_image(path, size_bytes):
    with path.open("wb") as file:
        file.truncate(size_bytes)
    return path
