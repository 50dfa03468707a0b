"""md's write-intent bitmap, kept on every member that holds data.

Invariant: a region is durably marked from before any write to it starts until all its writes
have been flushed on a full set of members. So the marks cover every stripe that a crash can have
torn, and everything that an absent member has missed.
"""

import asyncio
import errno
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace

from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.member_table import MemberTable
from nbdraid.ondisk import SECTOR_BYTES
from nbdraid.ondisk.bitmap import (
    BITMAP_HEADER_BYTES,
    REGION_BYTES_MAX,
    BitmapHeader,
    encode_bitmap_header,
)
from nbdraid.ranges import Range, RangeSet

STREAM_REGIONS_MIN = 3
LEAD_BYTES_MAX = 64 << 20


def marked_regions(header: BitmapHeader, image: bytes) -> set[int]:
    return {
        region
        for index, byte in enumerate(image[BITMAP_HEADER_BYTES : header.size_bytes])
        if byte
        for region in range(index * 8, min(index * 8 + 8, header.regions))
        if byte >> region % 8 & 1
    }


class Bitmap:
    """The marks in memory, and their copies on the members."""

    def __init__(self, table: MemberTable, header: BitmapHeader, marked: Iterable[int]) -> None:
        self.header = header
        self.marked = set(marked)  # durably, on every member
        self.recent: set[int] = set()  # marked, and written since the last sweep began
        # Who holds a copy, and at what offset of the disk.
        self.copies: Callable[[], dict[Member, int]] = dict
        self._table = table
        self._unit_bytes, self._region_bytes = table.layout.unit_bytes, header.region_bytes
        self._busy: Counter[int] = Counter()
        self._wanted: set[int] = set()
        self._stream_start = self._stream_end = 0  # stripes
        self._lock = asyncio.Lock()
        self._draw()
        table.refreshed.append(self._follow_layout)

    def _draw(self) -> None:
        header = self.header
        self._image = bytearray(header.size_bytes + -header.size_bytes % SECTOR_BYTES)
        self._image[:BITMAP_HEADER_BYTES] = encode_bitmap_header(header)
        self._flip(self.marked, to=True)

    def _follow_layout(self) -> None:
        self._unit_bytes = self._table.layout.unit_bytes

    def regions(self, start: int, end: int) -> range:
        """The regions of stripes [start, end)."""
        unit_bytes, region_bytes = self._unit_bytes, self._region_bytes
        return range(start * unit_bytes // region_bytes, (end * unit_bytes - 1) // region_bytes + 1)

    def marked_stripes(self) -> RangeSet:
        unit_bytes, region_bytes = self._unit_bytes, self._region_bytes
        return RangeSet(
            (
                region * region_bytes // unit_bytes,
                min(-(-(region + 1) * region_bytes // unit_bytes), self._table.layout.stripes),
            )
            for region in sorted(self.marked)
        )

    def touch(self, start: int, end: int) -> bool:
        """Note a write that does not wait, if its regions are marked already."""
        self._follow(start, end)
        first = start * self._unit_bytes // self._region_bytes
        if end * self._unit_bytes > (first + 1) * self._region_bytes:
            return self._renew(self.regions(start, end))
        if is_marked := first in self.marked:
            self.recent.add(first)
        return is_marked

    def _renew(self, regions: Collection[int]) -> bool:
        if not self.marked.issuperset(regions):
            return False
        self.recent.update(regions)
        return True

    @asynccontextmanager
    async def intent(self, stripes: list[Range]) -> AsyncIterator[None]:
        regions: set[int] = set()
        for start, end in stripes:
            self._follow(start, end)
            regions.update(last := self.regions(start, end))
        self._busy.update(regions)
        try:
            if not self.marked.issuperset(regions):
                await self._mark(regions.union(self._with_lead(last)))
            yield
        finally:
            self.end_intent(regions)

    def try_intent(self, start: int, end: int) -> bool:
        """Keep the stripes' regions marked until `end_intent`, if they are marked already."""
        if not self.touch(start, end):
            return False
        for region in self.regions(start, end):
            self._busy[region] += 1
        return True

    def end_intent(self, regions: Collection[int]) -> None:
        self._renew(regions)
        for region in regions:
            self._busy[region] -= 1
            if not self._busy[region]:
                del self._busy[region]

    def _follow(self, start: int, end: int) -> None:
        """A write continues the stream if it starts within it or at its end."""
        if not self._stream_start <= start <= self._stream_end:
            self._stream_start, self._stream_end = start, end
        elif end > self._stream_end:
            self._stream_end = end

    def _with_lead(self, regions: range) -> range:
        """A stream of writes marks as far ahead as it has come, so that it seldom has to wait."""
        behind = regions.start - self.regions(self._stream_start, self._stream_end).start
        if behind < STREAM_REGIONS_MIN:
            return regions
        lead = min(behind, LEAD_BYTES_MAX // self.header.region_bytes)
        return range(regions.start, min(regions.stop + lead, self.header.regions))

    async def _mark(self, regions: set[int]) -> None:
        self._wanted.update(regions)
        async with self._lock:
            if self.marked.issuperset(regions):
                self._wanted.difference_update(regions)
                return
            group, self._wanted = self._wanted.union(regions) - self.marked, set()
            await self._store(self._flip(group, to=True))
            self.marked |= group

    @property
    def is_quiet(self) -> bool:
        return not self.recent and not self._busy

    def idle(self, unsynced: RangeSet) -> set[int]:
        """The marked regions that nothing has written since the last sweep began."""
        idle = self.marked - self.recent - self._busy.keys()
        for start, end in unsynced:
            idle.difference_update(self.regions(start, end))
        return idle

    async def clear(self, regions: set[int], events: int) -> None:
        """Unmark regions that were idle before a flush, after which every member got `events`."""
        async with self._lock:
            await self._store_header(replace(self.header, events_cleared=events))
            regions = (regions & self.marked) - self.recent - self._busy.keys()
            self.marked -= regions
            await self._store(self._flip(regions, to=False))

    async def resize(self, sync_bytes: int, room_bytes: int) -> None:
        """Cover more of the members, in larger regions if need be. No write is under way."""
        async with self._lock:
            header = replace(self.header, sync_bytes=sync_bytes)
            while header.size_bytes > room_bytes:
                header = replace(header, region_bytes=header.region_bytes * 2)
            if (region_bytes := header.region_bytes) > REGION_BYTES_MAX:
                raise OSError(errno.EFBIG, "the bitmap has no room for members of that size")
            factor = region_bytes // self._region_bytes
            length = max(len(self._image), header.size_bytes + -header.size_bytes % SECTOR_BYTES)
            if factor > 1:  # a crash may pair either header with these bits, so all must be set
                self._image[BITMAP_HEADER_BYTES:] = b"\xff" * (length - BITMAP_HEADER_BYTES)
            self._image += bytes(length - len(self._image))
            await self._store(set(range(length // SECTOR_BYTES)))
            self._region_bytes, self._wanted = region_bytes, set()
            self.marked = {region // factor for region in self.marked}
            self.recent = set(self.marked)
            await self._store_header(header)
            self._draw()
            await self._store(set(range(len(self._image) // SECTOR_BYTES)))

    async def stamp(self, events: int, *, whole: bool) -> None:
        """Write the header, which md wants no older than the superblock; or all, for a newcomer."""
        async with self._lock:
            if whole:
                await self._store(set(range(len(self._image) // SECTOR_BYTES)))
            await self._store_header(replace(self.header, events=events))

    async def _store_header(self, header: BitmapHeader) -> None:
        self.header = header
        self._image[:BITMAP_HEADER_BYTES] = encode_bitmap_header(header)
        await self._store({0})

    def _flip(self, regions: Iterable[int], *, to: bool) -> set[int]:
        """Change bits in memory. Returns their sectors."""
        sectors = set()
        for region in regions:
            at, mask = BITMAP_HEADER_BYTES + region // 8, 1 << region % 8
            self._image[at] = self._image[at] | mask if to else self._image[at] & ~mask
            sectors.add(at // SECTOR_BYTES)
        return sectors

    async def _store(self, sectors: set[int]) -> None:
        if sectors:
            start, end = min(sectors) * SECTOR_BYTES, (max(sectors) + 1) * SECTOR_BYTES
            data = bytes(self._image[start:end])
            await all_done(member.store(at + start, [data]) for member, at in self.copies().items())
