"""Cut array ranges into jobs, and map ranges of stripes to ranges of members and back."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from nbdraid.layout import Layout, Zone
from nbdraid.ranges import Range, RangeSet

NO_CELLS: frozenset[int] = frozenset()
NO_DATA = memoryview(b"")


class Job:
    """Rows [start, end) of one stripe's cells: the part of a request that one graph serves.

    The client's bytes for units `first` to `last` lie one unit apart in `data`.
    """

    __slots__ = (
        *("base", "data", "end", "erased", "first", "last"),
        *("placement", "rotten", "start", "stripe", "targets"),
    )

    def __init__(
        self,
        stripe: int,
        location: tuple[int, int],
        start: int,
        end: int,
        first: int = 0,
        last: int = -1,
        data: memoryview = NO_DATA,
        targets: frozenset[int] = NO_CELLS,
    ) -> None:
        self.stripe = stripe
        self.placement, self.base = location
        self.start, self.end = start, end
        self.first, self.last, self.data = first, last, data
        self.targets = targets  # cells to restore
        self.erased = NO_CELLS  # cells whose read has failed
        self.rotten = NO_CELLS  # cells that were read, and found wrong by their checksums

    @property
    def is_damaged(self) -> bool:
        return bool(self.erased or self.rotten)

    def part(self, start: int, end: int) -> "Job":
        """Some of the rows. It forgets the erasures, which may lie in other rows."""
        location, data = (self.placement, self.base), self.data[start - self.start :]
        return Job(self.stripe, location, start, end, self.first, self.last, data, self.targets)


def whole_stripe(layout: Layout, stripe: int) -> Job:
    return Job(stripe, layout.locate(stripe), 0, layout.unit_bytes)


def stripes_of(layout: Layout, offset: int, length: int) -> Range:
    pieces = layout.pieces(offset, length)
    return offset // pieces[0][0].stripe_bytes, -(-(offset + length) // pieces[-1][0].stripe_bytes)


def cut(layout: Layout, offset: int, data: memoryview, *, writing: bool) -> Iterator[Job]:
    """Yield up to three jobs a stripe: one for each band of rows that touches the same units."""
    for geometry, start, length in layout.pieces(offset, len(data)):
        yield from _cut(layout, geometry, start, data[start - offset :][:length], writing)


def _cut(
    layout: Layout, geometry: Layout, offset: int, data: memoryview, writing: bool
) -> Iterator[Job]:
    unit_bytes, stripe_bytes = geometry.unit_bytes, geometry.stripe_bytes
    padding_bytes = geometry.data_units * unit_bytes - stripe_bytes
    stripe, at = divmod(offset, stripe_bytes)
    while data:
        here, data = data[: stripe_bytes - at], data[stripe_bytes - at :]
        if writing and padding_bytes and at + len(here) == stripe_bytes:
            here = memoryview(bytes(here) + bytes(padding_bytes))  # so that it need not be read
        location = layout.locate(stripe)
        first, low = divmod(at, unit_bytes)
        last, high = divmod(at + len(here) - 1, unit_bytes)
        high += 1
        if first == last or (low == 0 and high == unit_bytes):
            yield Job(stripe, location, low, high, first, last, here)
        else:
            for start, end in pairwise(sorted({0, low, high, unit_bytes})):
                band_first, band_last = first + (start < low), last - (end > high)
                if band_first <= band_last:
                    band = here[band_first * unit_bytes + start - at :]
                    yield Job(stripe, location, start, end, band_first, band_last, band)
        stripe, at = stripe + 1, 0


def zones_in(layout: Layout, start: int, end: int) -> Iterator[tuple[Zone, int, int]]:
    """Each zone that stripes [start, end) reach, with its share of them."""
    ends = [zone.first_stripe for zone in layout.zones[1:]] + [layout.stripes]
    for zone, zone_end in zip(layout.zones, ends, strict=True):
        if max(start, zone.first_stripe) < min(end, zone_end):
            yield zone, max(start, zone.first_stripe), min(end, zone_end)


def _add_cells(layout: Layout, spans: dict[int, RangeSet], start: int, end: int) -> None:
    for stripe in range(start, end):
        index, base = layout.locate(stripe)
        placement = layout.placements[index]
        for slot, offset in zip(placement.slots, placement.offsets, strict=True):
            spans[slot].add(base + offset, base + offset + layout.unit_bytes)


def member_spans(layout: Layout, start: int, end: int) -> dict[int, RangeSet]:
    """For each slot, exactly the bytes that stripes [start, end) occupy on it."""
    spans: dict[int, RangeSet] = defaultdict(RangeSet)
    layout = layout.footprint
    for zone, low, high in zones_in(layout, start, end):
        cycles, rest = divmod(high - low, zone.period)
        if cycles:
            cycle: dict[int, RangeSet] = defaultdict(RangeSet)
            _add_cells(layout, cycle, low, low + zone.period)
            for slot, ranges in cycle.items():
                for span in ranges:
                    _add_repeated(spans[slot], span, zone.advance_bytes, cycles)
        _add_cells(layout, spans, high - rest, high)
    return spans


def _add_repeated(spans: RangeSet, span: Range, step: int, count: int) -> None:
    start, end = span
    if end - start >= step:
        spans.add(start, end + (count - 1) * step)
    else:
        for shift in range(0, count * step, step):
            spans.add(start + shift, end + shift)


def _top_of_column(layout: Layout, zone: Zone, slot: int) -> int | None:
    """Where the slot's first cell lies, if it has one for every stripe and they lie end to end."""
    placements = layout.placements[zone.first_placement : zone.first_placement + zone.period]
    tops = {
        p.offsets[p.slots.index(slot)] - turn * layout.unit_bytes if slot in p.slots else None
        for turn, p in enumerate(placements)
    }
    is_column = len(tops) == 1 and zone.advance_bytes == zone.period * layout.unit_bytes
    return tops.pop() if is_column else None


def stripes_touching(layout: Layout, slot: int, spans: list[Range], within: Range) -> RangeSet:
    """At least those stripes of `within` that have a cell in one of the slot's spans."""
    found = RangeSet()
    for zone, low, high in zones_in(layout, *within):
        if (top := _top_of_column(layout, zone, slot)) is not None:
            for start, end in spans:
                first, last = ((at - top) // layout.unit_bytes for at in (start, end - 1))
                origin = zone.first_stripe
                found.add(max(origin + first, low), min(origin + last + 1, high))
            continue
        for turn in range(zone.period):
            placement = layout.placements[zone.first_placement + turn]
            if slot not in placement.slots:
                continue
            offset, origin = (
                placement.offsets[placement.slots.index(slot)],
                zone.first_stripe + turn,
            )
            for start, end in spans:
                first_cycle = (start - offset - layout.unit_bytes) // zone.advance_bytes + 1
                last_cycle = (end - 1 - offset) // zone.advance_bytes
                first, last = (origin + cycle * zone.period for cycle in (first_cycle, last_cycle))
                found.add(max(first, low), min(last + 1, high))
    return found


def bytes_in(layout: Layout, stripes: RangeSet) -> RangeSet:
    """The array bytes that these stripes hold."""
    found = RangeSet()
    for geometry, offset, length in layout.pieces(0, layout.size_bytes):
        size = geometry.stripe_bytes
        for start, end in stripes:
            found.add(max(start * size, offset), min(end * size, offset + length))
    return found


def array_ranges(layout: Layout, stripe: int, unit: int, start: int, end: int) -> Range:
    """The array bytes that rows [start, end) of a unit hold, without padding."""
    layout = layout.geometry_of(stripe)
    origin, at = stripe * layout.stripe_bytes, unit * layout.unit_bytes
    return origin + min(at + start, layout.stripe_bytes), origin + min(
        at + end, layout.stripe_bytes
    )
