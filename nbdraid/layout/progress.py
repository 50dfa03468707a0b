"""Convert between a place in the row of stripes and a place on one member.

md records a rebuild's progress as a member offset; the engine counts stripes. Each conversion
errs towards less progress, so nothing that is unbuilt is ever taken for built.
"""

from collections.abc import Iterator

from nbdraid.layout.model import Layout


def stripe_offset(layout: Layout, slot: int, stripe: int) -> int:
    """Return the least offset of the slot's cells from that stripe on, or the end of its last."""
    starts, end_bytes = [], 0
    for stripes, offset, advance_bytes in _series(layout, slot):
        end_bytes = max(end_bytes, offset + (len(stripes) - 1) * advance_bytes + layout.unit_bytes)
        cycle = max(0, -((stripes.start - stripe) // stripes.step))
        if cycle < len(stripes):
            starts.append(offset + cycle * advance_bytes)
    return min(starts, default=end_bytes)


def first_stripe_beyond(layout: Layout, slot: int, offset: int) -> int:
    """Return the first stripe whose cell on the slot ends beyond offset, or layout.stripes."""
    first = layout.stripes
    for stripes, start, advance_bytes in _series(layout, slot):
        cycle = max(0, (offset - start - layout.unit_bytes) // advance_bytes + 1)
        if cycle < len(stripes):
            first = min(first, stripes[cycle])
    return first


def _series(layout: Layout, slot: int) -> Iterator[tuple[range, int, int]]:
    """For each placement that uses the slot: its stripes, its first offset there, and its step."""
    ends = [zone.first_stripe for zone in layout.zones[1:]] + [layout.stripes]
    for zone, end in zip(layout.zones, ends, strict=True):
        for turn in range(min(zone.period, end - zone.first_stripe)):
            placement = layout.placements[zone.first_placement + turn]
            if slot in placement.slots:
                offset = placement.offsets[placement.slots.index(slot)]
                yield range(zone.first_stripe + turn, end, zone.period), offset, zone.advance_bytes
