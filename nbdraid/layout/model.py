"""A layout is data: where each stripe's cells lie, and what each cell holds.

The array is a row of stripes. A stripe's bytes are cut into `data_units` units. It is stored in
cells, each one unit long and each on a different member. A cell holds a linear combination of
the units over GF(256), so a data block, a mirror copy, P and Q are all the same kind of thing.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

# code[cell][unit] is the coefficient of that unit in that cell.
# Invariant: the first cells are the data units themselves, in order.
Code = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Placement:
    """What each cell of one stripe holds, and where it lies."""

    code: Code
    slots: tuple[int, ...]  # of each cell
    offsets: tuple[int, ...]  # of each cell, in bytes from the stripe's base


@dataclass(frozen=True)
class Zone:
    """Stripes that cycle through some placements, moving down the members with each cycle."""

    first_stripe: int
    first_placement: int
    period: int  # placements in a cycle
    advance_bytes: int  # growth of the base with each cycle; the zone's first base is 0


@dataclass(frozen=True)
class Layout:
    """The map from an array's bytes to cells on its members. `build_layout` makes one."""

    level: str  # "0" "1" "3" "4" "5" "6" "10" "sspiral" "triple" "linear"
    name: str  # mdadm's name for the layout, or "" where the level has only one
    members: int
    data_units: int
    unit_bytes: int
    stripe_bytes: int  # data_units * unit_bytes, less any padding that ends the last unit
    stripes: int
    placements: tuple[Placement, ...]
    zones: tuple[Zone, ...]

    @property
    def size_bytes(self) -> int:
        return self.stripes * self.stripe_bytes

    # These four differ only in a `Reshaping` layout.

    @property
    def footprint(self) -> "Layout":
        """A plain layout that has a cell wherever this one may."""
        return self

    @property
    def blocked_bytes(self) -> int:
        """Requests for bytes below this must wait."""
        return 0

    def geometry_of(self, stripe: int) -> "Layout":
        """The plain layout that says which bytes the stripe holds."""
        return self

    def pieces(self, offset: int, length: int) -> list[tuple["Layout", int, int]]:
        """The offset and length of each part of a range that lies in one plain layout."""
        return [(self, offset, length)]

    @cached_property
    def _zone_starts(self) -> list[int]:
        return [zone.first_stripe for zone in self.zones]

    def locate(self, stripe: int) -> tuple[int, int]:
        """Return the index of the stripe's placement, and its base from a member's data start."""
        zones = self.zones
        zone = zones[0] if len(zones) == 1 else zones[bisect_right(self._zone_starts, stripe) - 1]
        cycle, turn = divmod(stripe - zone.first_stripe, zone.period)
        return zone.first_placement + turn, cycle * zone.advance_bytes
