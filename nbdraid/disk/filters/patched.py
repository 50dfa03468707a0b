"""A disk as it would be after some changes, which are kept in memory and never reach it."""

import asyncio
from collections.abc import Awaitable, Sequence

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import completed, mapped, with_ranges
from nbdraid.disk.memory import MemoryDisk
from nbdraid.ranges import Range, RangeSet


class PatchedDisk(Disk):
    def __init__(self, inner: Disk) -> None:
        self.inner = inner
        self.name, self.size_bytes = inner.name, inner.size_bytes
        self._patches = MemoryDisk(inner.size_bytes)
        self._patched = RangeSet()

    def try_read(self, offset: int, into: memoryview) -> bool:
        is_patched = self._patched.overlaps(offset, offset + len(into))
        return not is_patched and self.inner.try_read(offset, into)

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

    def close(self) -> Awaitable[None]:
        return self.inner.close()
