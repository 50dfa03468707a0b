"""Writes that passed their commit point, and for which one member then had no room.

Invariant: a member's contents are its disk's, overlaid with what it is owed. Whatever the disk
holds under an owed range is undefined.

An owed write counts as still in flight. It lives in memory only, so the bitmap's mark or the
journal's record that covers it must stay until it has landed and been flushed.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nbdraid.disk.base import Buffer


class OwedWrite(NamedTuple):
    """New contents for bytes [start, end), counted from the member's data start."""

    start: int
    end: int
    data: memoryview | None  # None: zeroes
    allocate: bool = False  # for zeroes: they must not be a hole

    def part(self, start: int, end: int) -> "OwedWrite":
        start, end = max(start, self.start), min(end, self.end)
        data = self.data and self.data[start - self.start : end - self.start]
        return OwedWrite(start, end, data, self.allocate)


class OwedWrites:
    """One member's owed writes, sorted. None overlap: a later one replaces what it covers."""

    def __init__(self) -> None:
        self._writes: list[OwedWrite] = []

    def __len__(self) -> int:
        return len(self._writes)

    def __iter__(self) -> Iterator[OwedWrite]:
        return iter(self._writes)

    @property
    def size_bytes(self) -> int:
        return sum(write.end - write.start for write in self._writes)

    def add(
        self, offset: int, length: int, parts: Sequence[Buffer] | None, *, allocate: bool = False
    ) -> None:
        """`parts` are copied, since their memory is about to be used again."""
        data = None if parts is None else memoryview(b"".join(parts))
        assert length > 0 and (data is None or len(data) == length)
        self._assign(offset, offset + length, [OwedWrite(offset, offset + length, data, allocate)])

    def remove(self, start: int, end: int) -> None:
        self._assign(start, end, [])

    def within(self, start: int, end: int) -> list[OwedWrite]:
        return [write.part(start, end) for write in self._writes[self._overlapping(start, end)]]

    def _overlapping(self, start: int, end: int) -> slice:
        first = bisect_right(self._writes, start, key=lambda write: write.end)
        return slice(first, bisect_left(self._writes, end, key=lambda write: write.start))

    def _assign(self, start: int, end: int, new: list[OwedWrite]) -> None:
        old = self._writes[where := self._overlapping(start, end)]
        before = [write.part(write.start, start) for write in old[:1] if write.start < start]
        behind = [write.part(end, write.end) for write in old[-1:] if write.end > end]
        self._writes[where] = before + new + behind


def overlaid(stored: Buffer, offset: int, writes: list[OwedWrite]) -> Buffer:
    """`stored`, which was read at `offset`, as it will be once these writes have landed."""
    result = bytearray(stored)
    for start, end, data, _ in writes:
        result[start - offset : end - offset] = data or bytes(end - start)
    return result
