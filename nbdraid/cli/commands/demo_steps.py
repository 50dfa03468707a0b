"""The demo: a real server in a temporary folder, a real NBD client, and every byte compared."""

import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from nbdraid.cli.common.output import say
from nbdraid.cli.common.report import status_lines
from nbdraid.cli.common.target import live_status
from nbdraid.errors import OperatorError
from nbdraid.nbd.client.connection import Client, connect

MIB = 1 << 20
SIZE_MIB = 24
COMMAND_SECONDS = 30
_SOCKET = "nbd.sock"
_TEMPORARY_PATH_BYTES_MAX = 64  # which leaves room for the socket's name


class Demo:
    """The demo's steps against a running server, with a copy of what the array should hold."""

    def __init__(self, work: str, client: Client) -> None:
        self._work, self._client = work, client
        self._expected = bytearray(SIZE_MIB * MIB)
        self._random = random.Random()

    async def perform(self) -> None:
        _step(2, f"Write {SIZE_MIB} MiB of random data over NBD, and read it back")
        await self._write(range(SIZE_MIB))
        await self._verify()
        _step(3, "Damage a block behind the array's back: its checksum gives it away")
        self._command("inject", "array", "0", "corrupt")
        await self._verify()
        self._show_healing()
        _step(4, "Fail a member")
        self._command("fail", "array", "1")
        self._show_status("degraded")
        _step(5, "Write and read while degraded: parity stands in for the missing member")
        await self._write(range(0, SIZE_MIB, 3))
        await self._verify()
        _step(6, "Rebuild onto a new member")
        self._command("add", "array", "--wait")
        self._show_status("optimal")
        _step(7, "Verify: scrub, then fail another member, so that reads depend on the new one")
        self._command("scrub", "array", "--wait")
        if live_status(f"{self._work}/array")["scrub"]["mismatches"]:
            raise _failure("the scrub found mismatches")
        self._command("fail", "array", "2")
        await self._verify()

    async def _write(self, blocks: range) -> None:
        for offset in (block * MIB for block in blocks):
            self._expected[offset : offset + MIB] = data = self._random.randbytes(MIB)
            await self._client.write(offset, [data])
        await self._client.flush()
        say(f"   Wrote and flushed {len(blocks)} MiB.")

    async def _verify(self) -> None:
        for offset in range(0, len(self._expected), MIB):
            if await self._client.read(offset, MIB) != self._expected[offset : offset + MIB]:
                raise _failure(f"the MiB at offset {offset} is not what was written")
        say(f"   Read {SIZE_MIB} MiB: every byte matches.")

    def _command(self, *words: str) -> None:
        with _start(self._work, *words, stderr=subprocess.STDOUT) as process:
            try:
                output, _ = process.communicate(timeout=COMMAND_SECONDS)
            except subprocess.TimeoutExpired:
                raise _failure(f"nbdraid {words[0]} did not end") from None
            finally:
                process.kill()
        say(*(f"   {line}" for line in output.splitlines()))
        if process.returncode:
            raise _failure(f"nbdraid {words[0]} failed")

    def _show_healing(self) -> None:
        """The scrub in a later step shows that the block was rewritten too."""
        counts = [m["checksum_errors"] for m in live_status(f"{self._work}/array")["members"]]
        if counts != [1, 0, 0, 0]:
            raise _failure("the damaged block was not noticed")
        say("   Slot 0 had 1 checksum error. The block was healed from the other members.")

    def _show_status(self, expected_state: str) -> None:
        status = live_status(f"{self._work}/array")
        lines = status_lines(status, "array")
        say("   $ nbdraid status array", *(f"   {line}".rstrip() for line in lines))
        if status["state"] != expected_state:
            raise _failure(f"the array should be {expected_state}")


async def perform() -> None:
    is_short = len(os.fsencode(tempfile.gettempdir())) <= _TEMPORARY_PATH_BYTES_MAX
    parent = None if is_short else "/tmp"
    with tempfile.TemporaryDirectory(prefix="nbdraid-demo-", dir=parent) as work:
        _step(1, "Create a RAID 5 array of four image files, and serve it")
        with _server(work):
            uri = f"nbd+unix:///?socket={quote(os.fsencode(work))}/{_SOCKET}"
            client = await connect(uri, timeout_seconds=COMMAND_SECONDS)
            try:
                await Demo(work, client).perform()
            finally:
                client.abort()
    say("", "No byte was lost, and the temporary array is gone.")
    say("To make one of your own, run: nbdraid serve array --create")


@contextmanager
def _server(work: str) -> Iterator[None]:
    log = Path(work, "server.log")
    words = ["serve", "array", "--create", "--size", f"{SIZE_MIB}M", "--socket", _SOCKET]
    with log.open("w") as file, _start(work, *words, stderr=file.fileno()) as server:
        try:
            assert server.stdout
            if not (greeting := server.stdout.readline()):
                raise _failure(f"the server did not start: {log.read_text().strip()}")
            say(f"   {greeting.strip()}")
            yield
        finally:
            server.terminate()


def _start(work: str, *words: str, stderr: int) -> "subprocess.Popen[str]":
    """The variables that configure the user's own server must not reach this one."""
    say(f"   $ nbdraid {' '.join(words)}")
    own = ("NBDRAID_", "NOTIFY_SOCKET")
    return subprocess.Popen(
        [sys.executable, "-m", "nbdraid", *words],
        cwd=work,
        env={name: value for name, value in os.environ.items() if not name.startswith(own)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    )


def _step(number: int, title: str) -> None:
    if number > 1:
        say("")
    say(f"{number}. {title}")


def _failure(cause: str) -> OperatorError:
    action = "check that the temporary folder has room; if it has, please report this"
    return OperatorError("the demo failed", cause=cause, action=action)
