"""A sparse disk in memory, for tests and the simulator.

Every operation has finished by the time it returns. `close` keeps the contents and leaves the disk
usable, so that one object can stand for a disk across restarts.
"""

from collections.abc import Awaitable, Sequence

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import DATA_RANGES_MAX, bounds_error, completed, failed
from nbdraid.ranges import Range, RangeSet

PAGE_BYTES = 4096
_ZERO_PAGE = bytes(PAGE_BYTES)


class MemoryDisk(Disk):
    """`inline=False` makes it decline the calls that never wait, as a slow disk does."""

    zeroes_quickly = True

    def __init__(self, size_bytes: int, name: str = "memory", *, inline: bool = True) -> None:
        self.name = name
        self.size_bytes = size_bytes
        self.inline = inline
        self._pages: dict[int, bytes] = {}  # a page that is absent is a hole

    def peek(self, offset: int, length: int) -> bytes:
        if error := bounds_error(self, offset, length):
            raise error
        pages = b"".join([self._pages.get(page, _ZERO_PAGE) for page in _span(offset, length)])
        lead = offset % PAGE_BYTES
        return pages[lead : lead + length]

    def poke(self, offset: int, data: Buffer) -> None:
        if error := bounds_error(self, offset, len(data)):
            raise error
        rest = memoryview(data)
        while rest:
            page, lead = divmod(offset, PAGE_BYTES)
            piece, rest = rest[: PAGE_BYTES - lead], rest[PAGE_BYTES - lead :]
            old = self._pages.get(page, _ZERO_PAGE)
            self._pages[page] = old[:lead] + piece + old[lead + len(piece) :]
            offset += len(piece)

    def try_read(self, offset: int, into: memoryview) -> bool:
        if not self.inline or bounds_error(self, offset, len(into)):
            return False
        into[:] = self.peek(offset, len(into))
        return True

    def try_reserve(self, offset: int, length: int) -> bool:
        return self.inline and not bounds_error(self, offset, length)

    def write_now(self, offset: int, data: memoryview) -> None:
        self.poke(offset, data)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        return completed(self.peek(offset, length))

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        return completed(None)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        data = b"".join(parts)
        if error := bounds_error(self, offset, len(data)):
            return failed(error)
        self.poke(offset, data)
        return completed(None)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        for page in _span(offset, length) if allocate else self._pages_in(offset, length):
            start = max(offset, page * PAGE_BYTES)
            count = min(offset + length, (page + 1) * PAGE_BYTES) - start
            if count < PAGE_BYTES:
                self.poke(start, bytes(count))
            elif allocate:
                self._pages[page] = _ZERO_PAGE
            else:
                del self._pages[page]
        return completed(None)

    async def enlarge(self, size_bytes: int) -> None:
        self.size_bytes = max(self.size_bytes, size_bytes)

    def flush(self) -> Awaitable[None]:
        return completed(None)

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        found = RangeSet()
        for page in self._pages_in(offset, length):
            if len(found) == DATA_RANGES_MAX - 1:
                found.add(page * PAGE_BYTES, offset + length)
                break
            found.add(page * PAGE_BYTES, (page + 1) * PAGE_BYTES)
        return completed(found.within(offset, offset + length))

    def close(self) -> Awaitable[None]:
        return completed(None)

    def _pages_in(self, offset: int, length: int) -> list[int]:
        """In order, and in time that follows the data rather than the length."""
        span = _span(offset, length)
        if len(span) <= len(self._pages):
            return [page for page in span if page in self._pages]
        return sorted(page for page in self._pages if page in span)


def _span(offset: int, length: int) -> range:
    return range(offset // PAGE_BYTES, -(-(offset + length) // PAGE_BYTES)) if length else range(0)
