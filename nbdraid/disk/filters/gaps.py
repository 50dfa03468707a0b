"""An image of a disk that could be copied only in part.

Invariant: a byte that was not rescued is never returned, nor called a hole, until it has been
rewritten. The image holds zeroes there, which would otherwise pass for data.
"""

import errno
from collections.abc import Awaitable, Sequence

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import InFlight, bounds_error, completed, failed, mapped, with_ranges
from nbdraid.disk.filters.base import Filter
from nbdraid.ranges import Range, RangeSet


class GappedDisk(Filter):
    """An image whose `gaps` give EIO."""

    def __init__(self, inner: Disk, gaps: RangeSet, size_bytes: int | None = None) -> None:
        """With a `size_bytes` beyond the end of `inner`, the missing tail is one more gap."""
        super().__init__(inner)
        self.size_bytes = inner.size_bytes if size_bytes is None else size_bytes
        self._stored_bytes = min(inner.size_bytes, self.size_bytes)
        self.gaps = RangeSet(gaps.within(0, self.size_bytes))
        self.gaps.add(self._stored_bytes, self.size_bytes)
        self._repairs = InFlight()

    async def enlarge(self, size_bytes: int) -> None:
        await Disk.enlarge(self, size_bytes)  # a rescued image keeps its disk's size

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        return self._is_intact(offset, length)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if self._is_intact(offset, length):
            return self.inner.read(offset, length, uncached=uncached)
        error = bounds_error(self, offset, length)
        return failed(error or OSError(errno.EIO, "this range was not rescued"))

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        if error := self._change_refusal(offset, length):
            return failed(error)
        return self.inner.reserve(offset, length)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        length = sum(map(len, parts))
        if error := self._change_refusal(offset, length):
            return failed(error)
        return self._fill(offset, length, self.inner.write(offset, parts, fua=fua))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        if error := self._change_refusal(offset, length):
            return failed(error)
        return self._fill(offset, length, self.inner.zero(offset, length, allocate=allocate))

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        end = offset + length
        gaps = self.gaps.within(offset, end)
        if offset >= self._stored_bytes:
            return completed(gaps)
        stored = self.inner.data_ranges(offset, min(end, self._stored_bytes) - offset)
        return mapped(stored, lambda ranges: with_ranges(ranges, gaps, end))

    def _is_intact(self, offset: int, length: int) -> bool:
        end = offset + length
        return offset >= 0 and end <= self._stored_bytes and not self.gaps.overlaps(offset, end)

    def _change_refusal(self, offset: int, length: int) -> OSError | None:
        if self._stored_bytes < offset + length <= self.size_bytes:
            return OSError(errno.EIO, "the image ends before this range does")
        return bounds_error(self, offset, length)

    def _fill(self, offset: int, length: int, change: Awaitable[None]) -> Awaitable[None]:
        def ended(error: BaseException | None) -> None:
            if error is None:
                self.gaps.remove(offset, offset + length)

        return change if self._is_intact(offset, length) else self._repairs.track(change, ended)
