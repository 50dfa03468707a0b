"""Small pieces that several kinds of disk share."""

import asyncio
import ctypes
import errno
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from nbdraid.disk.base import Disk
from nbdraid.ranges import Range, RangeSet

T = TypeVar("T")
U = TypeVar("U")

DATA_RANGES_MAX = 1024  # the longest list that `data_ranges` returns
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


ALIGNMENT_BYTES = 4096  # suits direct I/O on every device
_UNALIGNED_BYTES_MAX = 16 << 10


def aligned_buffer(size_bytes: int) -> memoryview:
    """Zeroed memory that direct I/O can use as it is.

    It is freed with its last view, so an operation that outlives its request harms no other.
    """
    memory = bytearray(size_bytes + ALIGNMENT_BYTES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % ALIGNMENT_BYTES
    return memoryview(memory)[start : start + size_bytes]


def transfer_buffer(size_bytes: int) -> memoryview:
    """Like `aligned_buffer`, but a small one is not aligned: copying it costs less than that."""
    if size_bytes <= _UNALIGNED_BYTES_MAX:
        return memoryview(bytearray(size_bytes))
    return aligned_buffer(size_bytes)


class OutOfBoundsError(OSError):
    """The caller asked for a range outside the disk. The disk itself is well."""


class DestroyedError(OSError):
    """ENODEV from a disk that is not merely away, so that nobody need wait for it."""


class WriteBackFullError(OSError):
    """Lack of space lost completed writes, so its errno is EIO. The disk itself is well."""


def lost_writes(cause: OSError) -> OSError:
    """The error for every flush and durable write, once one has failed with `cause`."""
    kind = WriteBackFullError if cause.errno in NO_ROOM else OSError
    return kind(errno.EIO, f"written data may have been lost ({cause.strerror or cause})")


def completed(value: T) -> asyncio.Future[T]:
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    future.set_result(value)
    return future


def failed(error: BaseException) -> asyncio.Future[T]:
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    future.set_exception(error)
    return future


async def awaited(submit: Callable[[Callable[[T | BaseException], None]], None]) -> T:
    """The result of an operation that reports it, or its error, to a callback."""
    future: asyncio.Future[T | BaseException] = asyncio.get_running_loop().create_future()

    def done(result: T | BaseException) -> None:
        if not future.cancelled():
            future.set_result(result)

    submit(done)
    if isinstance(result := await future, BaseException):
        raise result
    return result


def shielded(operation: Awaitable[T]) -> Awaitable[T]:
    """For a caller that may stop waiting. The operation goes on, and its error is then dropped."""
    future = asyncio.ensure_future(operation)
    future.add_done_callback(lambda _: future.cancelled() or future.exception())
    return asyncio.shield(future)


def bounds_error(disk: Disk, offset: int, length: int) -> OSError | None:
    """The error for a range that is not inside the disk, or None."""
    if 0 <= offset <= offset + length <= disk.size_bytes:
        return None
    return OutOfBoundsError(
        errno.EINVAL, f"{length:,} bytes at {offset:,} lie outside a disk of {disk.size_bytes:,}"
    )


def with_ranges(ranges: list[Range], more: list[Range], end: int) -> list[Range]:
    """The union of two answers to `data_ranges`, bounded as one answer is."""
    union = list(RangeSet(sorted(ranges + more)))
    if len(union) > DATA_RANGES_MAX:
        union[DATA_RANGES_MAX - 1 :] = [(union[DATA_RANGES_MAX - 1][0], end)]
    return union


def mapped(operation: Awaitable[T], convert: Callable[[T], U]) -> asyncio.Future[U]:
    """The converted result of an operation that has already started."""

    async def wait() -> U:
        return convert(await operation)

    return asyncio.ensure_future(wait())


class InFlight:
    """Operations that have not really ended, whether or not anyone still waits for them."""

    def __init__(self) -> None:
        self._running: set[asyncio.Future[Any]] = set()

    def track(
        self, operation: Awaitable[T], ended: Callable[[BaseException | None], None] | None = None
    ) -> asyncio.Future[T]:
        """Return a future that is safe to cancel. `ended` hears the outcome before it does."""
        future = asyncio.ensure_future(operation)

        def finish(_: object) -> None:
            self._running.discard(future)
            if ended is not None:
                ended(asyncio.CancelledError() if future.cancelled() else future.exception())

        if future.done():
            finish(future)
            return future
        self._running.add(future)
        future.add_done_callback(finish)
        return asyncio.shield(future)

    async def wait(self) -> None:
        while self._running:
            await asyncio.wait(self._running)
