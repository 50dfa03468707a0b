"""The one interface of a member disk. Wrappers stack on it.

Errors are OSError, and the errno says what kind:
- ENOSPC: there is no room. The disk itself is well.
- ENODEV: the disk is gone, with whatever had not been flushed.
- Anything else: on a read, the range is unreadable; on a change or a flush, the disk is bad.

An operation starts when it is called and is never cancelled. Whoever stops waiting for one must
assume that it can still land, until `close` has returned.
"""

import asyncio
import errno
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import TypeVar

from nbdraid.disk.file_handle import FileHandle
from nbdraid.ranges import Range

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview
# Hears how an operation ended: None, or its error. Anything but an OSError is a defect of ours.
Done = Callable[[BaseException | None], None]


class Disk(ABC):
    """A member's storage. The `try_` and `_now` calls are optional, and never wait."""

    name: str  # the path or URI, for people
    size_bytes: int
    zeroes_quickly: bool = False  # `zero` without `allocate` costs far less than writing

    def try_read(self, offset: int, into: memoryview) -> bool:
        """Fill `into` without waiting. On any trouble, return False and let `read` meet it."""
        return False

    def try_reserve(self, offset: int, length: int) -> bool:
        """Like `reserve`, without waiting. True permits `write_now` until the caller next waits."""
        return False

    def write_now(self, offset: int, data: memoryview) -> None:
        """Write on the calling thread, keeping no reference to `data`."""
        raise AssertionError("write_now needs a successful try_reserve")

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        """`try_read` into several buffers, end to end."""
        starts = accumulate(map(len, parts), initial=offset)
        return all(map(self.try_read, starts, parts))

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        """`write_now` from several buffers, end to end."""
        for part in parts:
            self.write_now(offset, part)
            offset += len(part)

    def file_handle(self) -> FileHandle | None:
        """For the C runner, if the calls above would only be system calls on a file."""
        return None

    def is_reserved(self, offset: int, length: int) -> bool:
        """Whether `reserve` would have nothing to do. It makes no call that can block."""
        return False

    def flush_progress(self) -> int:
        """A count that grows while a long flush is getting on, asked for or not."""
        return 0

    async def confirm_quick_zeroing(self, offset: int, length: int) -> bool:
        """Whether `zeroes_quickly` holds in fact. A trial in this range changes no byte."""
        return self.zeroes_quickly

    async def enlarge(self, size_bytes: int) -> None:
        """Make it at least this large, durably, and bring `size_bytes` up to date.

        An image is extended, and a device is measured again. OSError: it stays too small.
        """
        if size_bytes > self.size_bytes:
            raise OSError(errno.EOPNOTSUPP, "nbdraid cannot enlarge this kind of member")

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        """Start to fill `parts`, end to end. A disk that waits should do this without a future.

        `done` is called once, on the event loop, perhaps before this returns. The disk holds on to
        `parts` until then, even if the caller has given up.
        """
        reading = self.read(offset, sum(map(len, parts)))
        report(reading, done, partial(_scatter, parts))

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        """Like `submit_read`, for a `write` without FUA."""
        report(self.write(offset, parts), done)

    @abstractmethod
    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        """Return exactly `length` bytes. `uncached` goes past read-ahead, and does not feed it."""

    @abstractmethod
    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        """Set space aside where that is possible, so that ENOSPC comes now and not in a write."""

    @abstractmethod
    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        """Write `parts` end to end. `fua` makes this write durable, and promises no more."""

    @abstractmethod
    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        """Make the range read as zero: as a hole where possible, unless `allocate`."""

    @abstractmethod
    def flush(self) -> Awaitable[None]:
        """Make every completed change durable. Once a flush has failed, all later ones fail."""

    @abstractmethod
    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        """Sorted ranges, inside the given one, outside which it is certain to read as zero.

        The list is bounded: past its limit, the last range runs to the end.
        """

    @abstractmethod
    def close(self) -> Awaitable[None]:
        """Wait until no operation can land any more, then give up the disk and its lock."""


def report(operation: Awaitable[T], done: Done, use: Callable[[T], None] = lambda _: None) -> None:
    """Tell `done` how an operation has ended, after giving its result to `use`."""

    def finish(future: asyncio.Future[T]) -> None:
        try:
            use(future.result())
        except (Exception, asyncio.CancelledError) as error:
            done(error)
        else:
            done(None)

    if (future := asyncio.ensure_future(operation)).done():
        finish(future)
    else:
        future.add_done_callback(finish)


def _scatter(parts: Sequence[memoryview], data: Buffer) -> None:
    rest = memoryview(data)
    for part in parts:
        part[:], rest = rest[: len(part)], rest[len(part) :]
