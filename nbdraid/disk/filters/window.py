"""A stretch of another disk, such as a partition.

Invariant: nothing outside the stretch is read or changed.

Closing is counted: the last open window on a disk closes that disk. So make all of a disk's windows
before closing any, and close the disk yourself only if you made none.
"""

import asyncio
import errno
from collections.abc import Awaitable, Sequence
from weakref import WeakKeyDictionary

from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.disk.common import InFlight, bounds_error, failed, mapped
from nbdraid.disk.filters.base import Filter
from nbdraid.ranges import Range

_open_windows: WeakKeyDictionary[Disk, int] = WeakKeyDictionary()


class Window(Filter):
    """`size_bytes` of `inner`, from `offset` on."""

    def __init__(self, inner: Disk, offset: int, size_bytes: int, name: str) -> None:
        if error := bounds_error(inner, offset, size_bytes):
            raise ValueError(f"{name}: {error.strerror}")
        super().__init__(inner)
        self.offset = offset
        self.size_bytes = size_bytes
        self._end = offset + size_bytes
        self.name = name
        self._changes = InFlight()
        self._closing: asyncio.Task[None] | None = None
        _open_windows[inner] = _open_windows.get(inner, 0) + 1

    async def enlarge(self, size_bytes: int) -> None:
        await Disk.enlarge(self, size_bytes)  # what follows it is not its own

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        """`offset` has been shifted already, so it counts from the start of `inner`."""
        return self._closing is None and offset >= self.offset and offset + length <= self._end

    def try_read(self, offset: int, into: memoryview) -> bool:
        return super().try_read(self.offset + offset, into)

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        return super().try_read_parts(self.offset + offset, parts)

    def try_reserve(self, offset: int, length: int) -> bool:
        return super().try_reserve(self.offset + offset, length)

    def write_now(self, offset: int, data: memoryview) -> None:
        super().write_now(self.offset + offset, data)

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        super().write_parts_now(self.offset + offset, parts)

    def is_reserved(self, offset: int, length: int) -> bool:
        return super().is_reserved(self.offset + offset, length)

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        if error := self._refusal(offset, sum(map(len, parts))):
            return done(error)
        return self.inner.submit_read(self.offset + offset, parts, done)

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        Disk.submit_write(self, offset, parts, done)  # by way of `write`, which `close` waits for

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if error := self._refusal(offset, length):
            return failed(error)
        return self.inner.read(self.offset + offset, length, uncached=uncached)

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        if error := self._refusal(offset, length):
            return failed(error)
        return self.inner.reserve(self.offset + offset, length)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        if error := self._refusal(offset, sum(map(len, parts))):
            return failed(error)
        return self._changes.track(self.inner.write(self.offset + offset, parts, fua=fua))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        if error := self._refusal(offset, length):
            return failed(error)
        return self._changes.track(self.inner.zero(self.offset + offset, length, allocate=allocate))

    async def confirm_quick_zeroing(self, offset: int, length: int) -> bool:
        if self._refusal(offset, length):
            return False
        return await super().confirm_quick_zeroing(self.offset + offset, length)

    def flush(self) -> Awaitable[None]:
        if error := self._refusal(0, 0):
            return failed(error)
        return self.inner.flush()

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := self._refusal(offset, length):
            return failed(error)
        return mapped(
            self.inner.data_ranges(self.offset + offset, length),
            lambda ranges: [(start - self.offset, end - self.offset) for start, end in ranges],
        )

    def close(self) -> Awaitable[None]:
        if self._closing is None:
            self._closing = asyncio.create_task(self._close())
        return asyncio.shield(self._closing)

    async def _close(self) -> None:
        await self._changes.wait()
        _open_windows[self.inner] -= 1
        if not _open_windows[self.inner]:
            await self.inner.close()

    def _refusal(self, offset: int, length: int) -> OSError | None:
        if self._closing is not None:
            return OSError(errno.ENODEV, "it has been closed")
        return bounds_error(self, offset, length)
