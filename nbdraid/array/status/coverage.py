"""Work out which of an array's bytes cannot be read, without reading any.

The work grows with the number of unreadable ranges, and not with their size. Each placement is
swept on its own, along its rows: row x of a cell lies x bytes beyond that cell's first offset.
"""

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from nbdraid.array.state.jobs import array_ranges
from nbdraid.array.state.member import Member, State
from nbdraid.array.state.member_table import MemberTable
from nbdraid.layout import Layout, Placement, recoverable
from nbdraid.ranges import Range, RangeSet

PIECES_LISTED_MAX = 10_000


@dataclass(frozen=True)
class Loss:
    total_bytes: int
    ranges: RangeSet  # the first ones only, if their total is less


@dataclass(frozen=True)
class _Series:
    """The stripes that share one placement."""

    placement: Placement
    stripes: range
    advance_bytes: int

    def rows(self, start: int, end: int) -> Range:
        """The rows of those of its stripes that lie in [start, end)."""
        first, step = self.stripes.start, self.stripes.step
        low, high = (-((first - stripe) // step) for stripe in (start, end))
        return low * self.advance_bytes, high * self.advance_bytes


def loss_of(table: MemberTable, gaps: Mapping[int, RangeSet], *, trust_unsynced: bool) -> Loss:
    """`gaps` holds, by slot, further unreadable ranges. They count from the start of the disk."""
    layout, total_bytes, listings = table.layout, 0, []
    for series in _all_series(layout):
        lost = list(_lost_rows(series, _erasures(table, series, gaps, trust_unsynced)))
        for start, end, units in lost:
            for unit in units:
                width = min(layout.unit_bytes, layout.stripe_bytes - unit * layout.unit_bytes)
                total_bytes += _used(series, end, width) - _used(series, start, width)
        listings.append(_in_array(layout, series, lost))
    pieces = islice(heapq.merge(*listings), PIECES_LISTED_MAX)
    return Loss(total_bytes, RangeSet(span for _, span in pieces))


def _all_series(layout: Layout) -> Iterator[_Series]:
    ends = [zone.first_stripe for zone in layout.zones[1:]] + [layout.stripes]
    for zone, end in zip(layout.zones, ends, strict=True):
        for turn in range(zone.period):
            stripes = range(zone.first_stripe + turn, end, zone.period)
            yield _Series(
                layout.placements[zone.first_placement + turn], stripes, zone.advance_bytes
            )


def _erasures(
    table: MemberTable, series: _Series, gaps: Mapping[int, RangeSet], trust_unsynced: bool
) -> list[list[Range]]:
    """For each cell, the rows in which it cannot be used."""
    layout, placement, erasures = table.layout, series.placement, []
    end = len(series.stripes) * series.advance_bytes
    for cell, (slot, offset) in enumerate(zip(placement.slots, placement.offsets, strict=True)):
        member = table.slots[slot]
        rows = RangeSet(_shifted(gaps.get(slot, RangeSet()), member.data_offset + offset))
        more = [*_shifted(member.bad, offset), (_rows_held(layout, series, member, offset), end)]
        if cell >= layout.data_units > 1 and not trust_unsynced:
            more += [series.rows(*stripes) for stripes in table.unsynced]
        for span in more:
            rows.add(*span)
        erasures.append(rows.within(0, end))
    return erasures


def _shifted(ranges: RangeSet, origin: int) -> Iterator[Range]:
    return ((start - origin, end - origin) for start, end in ranges)


def _rows_held(layout: Layout, series: _Series, member: Member, offset: int) -> int:
    if member.state is not State.REBUILDING:
        return len(series.stripes) * series.advance_bytes * (member.state is State.ACTIVE)
    cycles = (member.rebuilt_bytes - offset - layout.unit_bytes) // series.advance_bytes + 1
    return max(cycles * series.advance_bytes, series.rows(0, member.rebuilt_stripes)[1])


def _lost_rows(series: _Series, erasures: list[list[Range]]) -> Iterator[tuple[int, int, set[int]]]:
    """Bands of rows, each with the data units that cannot be had in it."""
    code = series.placement.code
    edges = sorted((at, cell) for cell, rows in enumerate(erasures) for span in rows for at in span)
    erased: frozenset[int] = frozenset()
    start = 0
    for at, cell in edges:
        if start < at and (units := set(range(len(code[0]))) - recoverable(code, erased)):
            yield start, at, units
        start, erased = at, erased ^ {cell}


def _used(series: _Series, rows: int, width: int) -> int:
    """How many of the first rows belong to this placement, and not to those in between."""
    cycles, rest = divmod(rows, series.advance_bytes)
    return cycles * width + min(rest, width)


def _in_array(
    layout: Layout, series: _Series, lost: list[tuple[int, int, set[int]]]
) -> Iterator[tuple[int, Range]]:
    """Array ranges, each with its stripe, in the order of the stripes."""
    step = series.advance_bytes
    for start, end, units in lost:
        for cycle in range(start // step, -(-end // step)):
            low, high = max(start - cycle * step, 0), min(end - cycle * step, layout.unit_bytes)
            for unit in sorted(units) if low < high else ():
                stripe = series.stripes[cycle]
                yield stripe, array_ranges(layout, stripe, unit, low, high)
