"""The base class of disks that wrap another disk.

To add a filter, subclass `Filter` and override the operations that it changes. Override `passes`
too, so that the fast calls go round the filter only where it has nothing to do.
"""

from collections.abc import Awaitable, Sequence

from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.ranges import Range


class Filter(Disk):
    """Forwards every call to `inner`, except `file_handle`, which would bypass the filter."""

    def __init__(self, inner: Disk) -> None:
        self.inner = inner
        self.name = inner.name
        self.size_bytes = inner.size_bytes
        self.zeroes_quickly = inner.zeroes_quickly

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        """Whether this access may go straight to `inner`."""
        return True

    def try_read(self, offset: int, into: memoryview) -> bool:
        return self.passes(offset, len(into), is_change=False) and self.inner.try_read(offset, into)

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        if not self.passes(offset, sum(map(len, parts)), is_change=False):
            return False
        return self.inner.try_read_parts(offset, parts)

    def try_reserve(self, offset: int, length: int) -> bool:
        if not self.passes(offset, length, is_change=True):
            return False
        return self.inner.try_reserve(offset, length)

    def write_now(self, offset: int, data: memoryview) -> None:
        self.inner.write_now(offset, data)

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        self.inner.write_parts_now(offset, parts)

    def is_reserved(self, offset: int, length: int) -> bool:
        if not self.passes(offset, length, is_change=True):
            return False
        return self.inner.is_reserved(offset, length)

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        if self.passes(offset, sum(map(len, parts)), is_change=False):
            self.inner.submit_read(offset, parts, done)
        else:
            super().submit_read(offset, parts, done)  # by way of this filter's `read`

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        if self.passes(offset, sum(map(len, parts)), is_change=True):
            self.inner.submit_write(offset, parts, done)
        else:
            super().submit_write(offset, parts, done)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        return self.inner.read(offset, length, uncached=uncached)

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        return self.inner.reserve(offset, length)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        return self.inner.write(offset, parts, fua=fua)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        return self.inner.zero(offset, length, allocate=allocate)

    async def confirm_quick_zeroing(self, offset: int, length: int) -> bool:
        return self.zeroes_quickly and await self.inner.confirm_quick_zeroing(offset, length)

    async def enlarge(self, size_bytes: int) -> None:
        await self.inner.enlarge(size_bytes)
        self.size_bytes = self.inner.size_bytes

    def flush(self) -> Awaitable[None]:
        return self.inner.flush()

    def flush_progress(self) -> int:
        return self.inner.flush_progress()

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        return self.inner.data_ranges(offset, length)

    def close(self) -> Awaitable[None]:
        return self.inner.close()


def layers(disk: Disk) -> list[Disk]:
    """The disk and all that it wraps, outermost first."""
    return [disk, *layers(disk.inner)] if isinstance(disk, Filter) else [disk]
