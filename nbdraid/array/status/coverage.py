"""Work out which of an array's bytes cannot be read, without reading any.

The work grows with the number of unreadable ranges, and not with their size. Each placement is
swept on its own, along its rows: row x of a cell lies x bytes beyond that cell's first offset.
"""

import heapq
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from nbdraid.array.state.jobs import array_ranges, stripes_of, zones_in
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.layout import Layout, Placement, Zone, recoverable
from nbdraid.ranges import Range, RangeSet

RANGES_SHOWN_MAX = 1000


@dataclass(frozen=True)
class Loss:
    """Array bytes that give EIO."""

    total_bytes: int
    ranges: RangeSet  # the list ends once it has more than RANGES_SHOWN_MAX


@dataclass(frozen=True)
class _Series:
    """The stripes that share one placement."""

    placement: Placement
    stripes: range
    advance_bytes: int

    @property
    def row_count(self) -> int:
        return len(self.stripes) * self.advance_bytes

    def rows(self, start: int, end: int) -> Range:
        """The rows of those of its stripes that lie in [start, end)."""
        first, step = self.stripes.start, self.stripes.step
        low, high = (-((first - stripe) // step) for stripe in (start, end))
        return low * self.advance_bytes, high * self.advance_bytes


class _Band(NamedTuple):
    """Rows of one series, and the data units that cannot be had in them."""

    start: int
    end: int
    units: set[int]


def loss_of(
    table: MemberTable,
    gaps: Mapping[int, RangeSet],
    *,
    trust_unsynced: bool,
    span: Range | None = None,
) -> Loss:
    """`gaps` holds, by slot, further unreadable ranges. They count from the start of the disk."""
    return _loss(table.layout, lambda series: _erasures(table, series, gaps, trust_unsynced), span)


def total_of(losses: list[Loss]) -> Loss:
    ranges = RangeSet(span for loss in losses for span in loss.ranges)
    return Loss(sum(loss.total_bytes for loss in losses), ranges)


def loss_to_bad_ranges(table: MemberTable, *, without: int | None = None) -> Loss:
    """The loss in rows where a live member has a bad range. `without` takes one more slot away."""

    def erasures(series: _Series) -> list[list[Range]]:
        slots, offsets, bad_rows = series.placement.slots, series.placement.offsets, RangeSet()
        for slot, offset in zip(slots, offsets, strict=True):
            if table.slots[slot].is_live:
                for span in _shifted(table.slots[slot].bad, offset):
                    bad_rows.add(*span)
        cells = _erasures(table, series, {}, table.trusts_unsynced)
        if without in slots:
            cells[slots.index(without)] = [(0, series.row_count)]
        return [[part for span in rows for part in bad_rows.within(*span)] for rows in cells]

    if not any(member.bad for member in table.slots):
        return Loss(0, RangeSet())
    return _loss(table.layout, erasures)


def _loss(
    layout: Layout, erasures: Callable[[_Series], list[list[Range]]], span: Range | None = None
) -> Loss:
    start, end = span or (0, layout.size_bytes)
    if layout.footprint is layout and (start, end) == (0, layout.size_bytes):
        return _plain_loss(layout, erasures)
    total_bytes, ranges = 0, RangeSet()
    for geometry, offset, length in layout.pieces(start, end - start):
        stripes = stripes_of(geometry, offset, length)

        def within(series: _Series, stripes: Range = stripes) -> list[list[Range]]:
            return [RangeSet(rows).within(*series.rows(*stripes)) for rows in erasures(series)]

        loss = _plain_loss(geometry, within)
        kept = RangeSet(loss.ranges.within(offset, offset + length))
        total_bytes += loss.total_bytes - loss.ranges.total() + kept.total()
        ranges = RangeSet([*ranges, *kept])
    return Loss(total_bytes, ranges)


def _plain_loss(layout: Layout, erasures: Callable[[_Series], list[list[Range]]]) -> Loss:
    total_bytes, listings = 0, list[Iterator[tuple[int, Range]]]()
    for zone, first, beyond in zones_in(layout, 0, layout.stripes):
        lost = [(s, list(_lost_rows(s, erasures(s)))) for s in _series_in(layout, zone, beyond)]
        # A long run of stripes with nothing left is listed at once, and not unit by unit.
        whole = RangeSet([(first, beyond)])
        for series, bands in lost:
            total_bytes += _bytes_in(layout, series, bands)
            allowed = _around_lost_stripes(layout, series, bands)
            whole = RangeSet(part for span in allowed for part in whole.within(*span))
        size = layout.stripe_bytes
        listings.append(iter([(start, (start * size, end * size)) for start, end in whole]))
        listings += [_in_array(layout, series, bands, whole) for series, bands in lost]
    ranges, last_stripe = RangeSet(), -1
    for stripe, span in heapq.merge(*listings, key=lambda piece: piece[0]):
        if stripe != last_stripe and len(ranges) > RANGES_SHOWN_MAX:
            break
        ranges.add(*span)
        last_stripe = stripe
    return Loss(total_bytes, ranges)


def _series_in(layout: Layout, zone: Zone, end: int) -> Iterator[_Series]:
    for turn in range(min(zone.period, end - zone.first_stripe)):
        stripes = range(zone.first_stripe + turn, end, zone.period)
        yield _Series(layout.placements[zone.first_placement + turn], stripes, zone.advance_bytes)


def _erasures(
    table: MemberTable, series: _Series, gaps: Mapping[int, RangeSet], trust_unsynced: bool
) -> list[list[Range]]:
    """For each cell, the rows in which it cannot be used."""
    layout, placement, erasures = table.layout, series.placement, []
    end = series.row_count
    for cell, (slot, offset) in enumerate(zip(placement.slots, placement.offsets, strict=True)):
        member = table.slots[slot]
        rows = RangeSet(_shifted(gaps.get(slot, RangeSet()), member.data_offset + offset))
        more = [*_shifted(member.bad, offset), (_rows_held(layout, series, member, offset), end)]
        if cell >= len(placement.code[0]) > 1 and not trust_unsynced:
            more += [series.rows(*stripes) for stripes in table.unsynced]
        for span in more:
            rows.add(*span)
        erasures.append(rows.within(0, end))
    return erasures


def _shifted(ranges: RangeSet, origin: int) -> Iterator[Range]:
    return ((start - origin, end - origin) for start, end in ranges)


def _rows_held(layout: Layout, series: _Series, member: Member, offset: int) -> int:
    if member.state is not State.REBUILDING:
        return series.row_count if member.state is State.ACTIVE else 0
    cycles = (member.rebuilt_bytes - offset - layout.unit_bytes) // series.advance_bytes + 1
    return max(cycles * series.advance_bytes, series.rows(0, member.rebuilt_stripes)[1])


def _lost_rows(series: _Series, erasures: list[list[Range]]) -> Iterator[_Band]:
    code = series.placement.code
    edges = sorted((at, cell) for cell, rows in enumerate(erasures) for span in rows for at in span)
    erased: frozenset[int] = frozenset()
    start = 0
    for at, cell in edges:
        if start < at and (units := set(range(len(code[0]))) - recoverable(code, erased)):
            yield _Band(start, at, units)
        start, erased = at, erased ^ {cell}


def _used(series: _Series, rows: int, width: int) -> int:
    """How many of the first rows belong to this placement, and not to those in between."""
    cycles, rest = divmod(rows, series.advance_bytes)
    return cycles * width + min(rest, width)


def _bytes_in(layout: Layout, series: _Series, bands: list[_Band]) -> int:
    total_bytes = 0
    for start, end, units in bands:
        for unit in units:
            width = min(layout.unit_bytes, layout.stripe_bytes - unit * layout.unit_bytes)
            total_bytes += _used(series, end, width) - _used(series, start, width)
    return total_bytes


def _around_lost_stripes(layout: Layout, series: _Series, bands: list[_Band]) -> Iterator[Range]:
    """Ranges of the array's stripes in which each stripe of this series is lost entirely."""
    step, period = series.advance_bytes, series.stripes.step
    for start, end in RangeSet(band[:2] for band in bands if len(band.units) == layout.data_units):
        first, last = -(-start // step), (end - layout.unit_bytes) // step
        if first <= last:
            yield series.stripes[first] - period + 1, series.stripes[last] + period


def _in_array(
    layout: Layout, series: _Series, bands: list[_Band], skipped: RangeSet
) -> Iterator[tuple[int, Range]]:
    """Array ranges, each with its stripe, in the order of the stripes. `skipped` holds stripes."""
    step, wanted = series.advance_bytes, RangeSet([(0, series.row_count)])
    for stripes in skipped:
        wanted.remove(*series.rows(*stripes))
    for band in bands:
        for start, end in wanted.within(band.start, band.end):
            for cycle in range(start // step, -(-end // step)):
                low, high = max(start - cycle * step, 0), min(end - cycle * step, layout.unit_bytes)
                if low < high:
                    stripe = series.stripes[cycle]
                    for unit in band.units:
                        yield stripe, array_ranges(layout, stripe, unit, low, high)
