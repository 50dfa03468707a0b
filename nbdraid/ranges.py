"""A set of integers, kept as sorted half-open ranges that neither touch nor overlap."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Range = tuple[int, int]


class RangeSet:
    __slots__ = ("_edges",)

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._edges: list[int] = []  # start, end, start, end, ...
        for start, end in ranges:
            self.add(start, end)

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __len__(self) -> int:
        """The number of ranges."""
        return len(self._edges) // 2

    def __iter__(self) -> Iterator[Range]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RangeSet) and self._edges == other._edges

    def __repr__(self) -> str:
        return f"RangeSet({list(self)})"

    def total(self) -> int:
        """The number of integers."""
        return sum(end - start for start, end in self)

    def add(self, start: int, end: int) -> None:
        self._assign(start, end, inside=1)

    def remove(self, start: int, end: int) -> None:
        self._assign(start, end, inside=0)

    def overlaps(self, start: int, end: int) -> bool:
        index = bisect_right(self._edges, start)
        return start < end and (index % 2 == 1 or index < bisect_left(self._edges, end))

    def covers(self, start: int, end: int) -> bool:
        index = bisect_right(self._edges, start)
        return start >= end or (index % 2 == 1 and end <= self._edges[index])

    def next_from(self, start: int, *, default: int) -> int:
        """The least integer in the set that is `start` or more."""
        index = bisect_right(self._edges, start)
        if index % 2:
            return start
        return self._edges[index] if index < len(self._edges) else default

    def within(self, start: int, end: int) -> list[Range]:
        """The parts of this set that lie in [start, end)."""
        if start >= end:
            return []
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, end)
        edges = [start] * (low % 2) + self._edges[low:high] + [end] * (high % 2)
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _assign(self, start: int, end: int, *, inside: int) -> None:
        if start < end:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[low:high] = [start] * (low % 2 != inside) + [end] * (high % 2 != inside)
