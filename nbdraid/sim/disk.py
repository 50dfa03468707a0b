"""A sparse disk that counts the blocks read and written.

A trace fills each block with one value, and parity works on each position alone, so a block is
kept as a single word. Every operation has finished by the time it returns, so no mirror copy ever
looks slower than another and every run is the same.
"""

import struct
from collections.abc import Awaitable, Sequence
from functools import lru_cache
from typing import NamedTuple

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import completed
from nbdraid.ranges import Range

WORD = struct.Struct("q")  # wide enough to keep a 4-byte value's sign, or its lack of one
PAGE_BYTES = 16 * WORD.size  # small, so that scattered writes cost little
_ZERO_PAGE = bytes(PAGE_BYTES)


class DiskAccess(NamedTuple):
    """One operation on consecutive blocks of a disk, for the log."""

    verb: str
    disk: int
    blocks: range


def pages_of(offset: int, length: int) -> range:
    return range(offset // PAGE_BYTES, -(-(offset + length) // PAGE_BYTES))


@lru_cache(maxsize=1024)
def _shared(page: bytes) -> bytes:
    """One copy of a page that recurs, as those of a long write and of mirrors do."""
    return page


class CountingDisk(Disk):
    """A disk in memory that counts the blocks read and written."""

    def __init__(self, number: int, blocks: int, accesses: list[DiskAccess] | None) -> None:
        self.number = number
        self.name = f"disk {number}"
        self.size_bytes = blocks * WORD.size
        self.is_working = True
        self.reads = self.writes = 0
        self._accesses = accesses
        self._pages: dict[int, bytes] = {}  # zeroes are never stored

    @property
    def stored_blocks(self) -> int:
        """Counted in whole pages, as memory is."""
        return len(self._pages) * (PAGE_BYTES // WORD.size)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        self.reads += self._note("READ", offset, length)
        pages = b"".join([self._pages.get(page, _ZERO_PAGE) for page in pages_of(offset, length)])
        lead = offset % PAGE_BYTES
        return completed(pages[lead : lead + length])

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        data = b"".join(parts)
        self.writes += self._note("WRITE", offset, len(data))
        for page in pages_of(offset, len(data)):
            at = page * PAGE_BYTES - offset
            old, piece = self._pages.get(page, _ZERO_PAGE), data[max(at, 0) : at + PAGE_BYTES]
            lead = max(-at, 0)
            new = old[:lead] + piece + old[lead + len(piece) :]
            if new == _ZERO_PAGE:
                self._pages.pop(page, None)
            else:
                self._pages[page] = _shared(new)
        return completed(None)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        return self.write(offset, [bytes(length)])

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        """The simulated disk has no holes, however it is stored."""
        return completed([(offset, offset + length)])

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        return completed(None)

    def flush(self) -> Awaitable[None]:
        return completed(None)

    def close(self) -> Awaitable[None]:
        return completed(None)

    def _note(self, verb: str, offset: int, length: int) -> int:
        assert offset % WORD.size == length % WORD.size == 0, "an access splits a block"
        assert self.is_working and 0 <= offset <= self.size_bytes - length
        if self._accesses is not None:
            blocks = range(offset // WORD.size, (offset + length) // WORD.size)
            self._accesses.append(DiskAccess(verb, self.number, blocks))
        return length // WORD.size
