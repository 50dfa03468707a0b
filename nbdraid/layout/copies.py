"""Placements of the levels whose stripe is a single unit: linear, 0, 1 and 10."""

from collections.abc import Sequence
from math import gcd
from typing import NamedTuple

from nbdraid.layout.model import Placement, Zone
from nbdraid.layout.names import Copies


class Arrangement(NamedTuple):
    """The parts of a `Layout` that depend on how its level spreads stripes over members."""

    stripes: int
    placements: tuple[Placement, ...]
    zones: tuple[Zone, ...]


def copy_placement(slots: Sequence[int], offsets: Sequence[int]) -> Placement:
    return Placement(((1,),) * len(slots), tuple(slots), tuple(offsets))


def arrange_linear(rows: Sequence[int], unit_bytes: int) -> Arrangement:
    """rows is the number of units that each member holds."""
    zones = [Zone(sum(rows[:slot]), slot, 1, unit_bytes) for slot in range(len(rows))]
    placements = [copy_placement([slot], [0]) for slot in range(len(rows))]
    return Arrangement(sum(rows), tuple(placements), tuple(zones))


def arrange_striped(rows: Sequence[int], unit_bytes: int, *, is_alternate: bool) -> Arrangement:
    """Each zone goes round the members that still have room.

    md's original layout picks the member from a chunk's number in the array, and its alternate
    layout from its number in the zone.
    """
    placements: list[Placement] = []
    zones = []
    stripes = first_row = 0
    for end_row in sorted(set(rows)):
        slots = [slot for slot, count in enumerate(rows) if count >= end_row]
        zones.append(Zone(stripes, len(placements), len(slots), unit_bytes))
        start = 0 if is_alternate else stripes % len(slots)
        placements += [
            copy_placement([slot], [first_row * unit_bytes])
            for slot in slots[start:] + slots[:start]
        ]
        stripes += (end_row - first_row) * len(slots)
        first_row = end_row
    return Arrangement(stripes, tuple(placements), tuple(zones))


def arrange_raid10(members: int, rows: int, unit_bytes: int, copies: Copies) -> Arrangement | None:
    """Return None where md's rules put two copies on one member, or two chunks in one place."""
    near, far, is_offset, _ = copies
    section_rows = rows // far
    row_pitch, far_pitch = (far, 1) if is_offset else (1, section_rows)
    period = members // gcd(members, near)
    placements = []
    places = set()
    for stripe in range(period):
        first_row, first_slot = divmod(stripe * near, members)
        slots, offsets = [], []
        for near_copy in range(near):
            wrapped, slot = divmod(first_slot + near_copy, members)
            row = first_row * row_pitch + wrapped
            for far_copy in range(far):
                slots.append(slot)
                offsets.append((row + far_copy * far_pitch) * unit_bytes)
                places.add((slot, row + far_copy, 0) if is_offset else (slot, row, far_copy))
                slot = _next_far_slot(slot, members, copies)
        if len(set(slots)) < near * far or max(slots) >= members:
            return None
        placements.append(copy_placement(slots, offsets))
    if len(places) < period * near * far:
        return None
    zone = Zone(0, 0, period, period * near // members * row_pitch * unit_bytes)
    return Arrangement(section_rows * members // near, tuple(placements), (zone,))


def _next_far_slot(slot: int, members: int, copies: Copies) -> int:
    """Far copies shift within a set of members. Members left over join the last set."""
    set_size = (members, members // copies.far, copies.near * copies.far)[copies.far_sets]
    last_set = (members // set_size - 1) * set_size
    shifted = slot + copies.near
    if members % set_size and shifted > last_set:
        return last_set + (shifted - last_set) % (members - last_set)
    return slot - slot % set_size + shifted % set_size
