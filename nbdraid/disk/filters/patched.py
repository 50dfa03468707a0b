"""A disk as it would be after some changes, which are kept in memory and never reach it."""

import asyncio
from collections.abc import Awaitable, Sequence

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import completed, mapped, with_ranges
from nbdraid.disk.filters.base import Filter
from nbdraid.disk.memory import MemoryDisk
from nbdraid.ranges import Range, RangeSet


class PatchedDisk(Filter):
    """Lets a read-only server replay the journal."""

    def __init__(self, inner: Disk) -> None:
        super().__init__(inner)
        self.zeroes_quickly = False
        self._patches = MemoryDisk(inner.size_bytes)
        self._patched = RangeSet()

    async def enlarge(self, size_bytes: int) -> None:
        await Disk.enlarge(self, size_bytes)  # no change may reach `inner`

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        return not is_change and not self._patched.overlaps(offset, offset + length)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        async def read() -> Buffer:
            result = bytearray(self._patches.peek(offset, length))
            unpatched = RangeSet([(offset, offset + length)])
            for start, end in self._patched.within(offset, offset + length):
                unpatched.remove(start, end)
            for start, end in unpatched:
                data = await self.inner.read(start, end - start, uncached=uncached)
                result[start - offset : end - offset] = data
            return result

        return asyncio.ensure_future(read())

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        return completed(None)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        self._patched.add(offset, offset + sum(map(len, parts)))
        return self._patches.write(offset, parts)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        self._patched.add(offset, offset + length)
        return self._patches.zero(offset, length)

    def flush(self) -> Awaitable[None]:
        return completed(None)

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        patched, end = self._patched.within(offset, offset + length), offset + length
        stored = self.inner.data_ranges(offset, length)
        return mapped(stored, lambda ranges: with_ranges(ranges, patched, end))
