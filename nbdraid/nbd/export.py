"""What the server needs from the thing that it serves.

The server checks every range and flag first, and passes on no empty range. An export reports
failure by raising OSError; the server turns its errno into one of the protocol's few codes.
Any other exception is a defect: its request fails with EIO, and its traceback is logged.
The server never cancels a call, since half a write could leave the export inconsistent.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

Buffer = bytes | bytearray | memoryview
ReadDone = Callable[[Buffer | BaseException], None]
WriteDone = Callable[[BaseException | None], None]


class Export(Protocol):
    """The block device that a server offers to its clients."""

    @property
    def name(self) -> str: ...

    @property
    def size_bytes(self) -> int:
        """May grow while clients are connected. Read for each batch of requests: keep it cheap."""

    @property
    def read_only(self) -> bool: ...

    @property
    def stripe_bytes(self) -> int:
        """Writes are cheapest in aligned multiples of this, so the server splits and merges them.

        It may change while clients are connected.
        """

    def try_read(self, offset: int, into: memoryview) -> bool:
        """Fill `into` without waiting. False means: disregard `into`, and call `submit_read`."""

    def try_write(self, offset: int, data: memoryview) -> bool:
        """Write without waiting, keeping no reference to `data`.

        False means that part of it may have been written, and all must go to `submit_write`.
        """

    def submit_read(self, offset: int, length: int, done: ReadDone) -> None:
        """Never raises. `done` hears the data or the error once, perhaps before this returns."""

    def submit_write(self, offset: int, data: Buffer, done: WriteDone) -> None:
        """Like `submit_read`. The export may keep `data`, so the caller never reuses it."""

    async def flush(self) -> None:
        """Make durable every change that has completed. FUA is a change and then a flush."""

    async def zero(self, offset: int, length: int, *, allocate: bool, fast: bool) -> None:
        """With `fast`, raise ENOTSUP and change nothing unless this is faster than writing."""

    async def trim(self, offset: int, length: int) -> None: ...

    async def prefetch(self, offset: int, length: int) -> None: ...

    async def extents(self, offset: int, length: int) -> list[tuple[int, bool]]:
        """Consecutive (length, is a hole that reads as zero) pairs from `offset`.

        There is at least one, and they may cover less than `length` but never more.
        """


_running: set[asyncio.Task[Any]] = set()  # the loop's own references are weak


def _report_to(done: Callable[[Any], None], work: Callable[[], Awaitable[Any]]) -> None:
    async def run() -> None:
        try:
            result = await work()
        except (Exception, asyncio.CancelledError) as error:  # the client needs an answer
            result = error
        done(result)

    _running.add(task := asyncio.create_task(run()))
    task.add_done_callback(_running.discard)


class CoroutineExport(ABC):
    """A base for exports that can afford a task for each read and write."""

    @abstractmethod
    async def read(self, offset: int, length: int) -> Buffer: ...

    @abstractmethod
    async def write(self, offset: int, data: Buffer) -> None: ...

    def submit_read(self, offset: int, length: int, done: ReadDone) -> None:
        _report_to(done, lambda: self.read(offset, length))

    def submit_write(self, offset: int, data: Buffer, done: WriteDone) -> None:
        _report_to(done, lambda: self.write(offset, data))
