"""The layout of a parity array that is being spread over more members.

A stripe is one row of the members in either geometry, and keeps its number. Bytes below the
position lie in the new geometry's rows, and the rest in the old one's:

    row 0                 vacant                  first_old_stripe                stripes
    | new geometry        | free to be written    | old geometry                  |

The position may split an old row. Its cells that have been moved still count in its parity.
At first no row is vacant, so the first rows have to be converted in place.
"""

from dataclasses import dataclass

from nbdraid.layout.model import Layout

RESHAPED_LEVELS = ("4", "5", "6", "triple")


@dataclass(frozen=True)
class Reshaping(Layout):
    """The inherited fields are the new geometry's, with the old one's placements added."""

    old: Layout
    new: Layout
    position_bytes: int  # a whole number of new stripes

    @property
    def size_bytes(self) -> int:
        return self.old.size_bytes

    @property
    def footprint(self) -> Layout:
        return self.new

    @property
    def first_old_stripe(self) -> int:
        return min(self.position_bytes // self.old.stripe_bytes, self.stripes)

    @property
    def vacant(self) -> tuple[int, int]:
        return self.position_bytes // self.new.stripe_bytes, self.first_old_stripe

    @property
    def first_rows(self) -> int:
        """How many new rows free a row for the next."""
        return -(-self.old.data_units // (self.new.data_units - self.old.data_units))

    @property
    def blocked_bytes(self) -> int:
        return 0 if self.position_bytes else self.first_rows * self.new.stripe_bytes

    def locate(self, stripe: int) -> tuple[int, int]:
        if stripe < self.first_old_stripe:
            return self.new.locate(stripe)
        index, base = self.old.locate(stripe)
        return len(self.new.placements) + index, base

    def geometry_of(self, stripe: int) -> Layout:
        return self.new if stripe < self.first_old_stripe else self.old

    def pieces(self, offset: int, length: int) -> list[tuple[Layout, int, int]]:
        position, end = self.position_bytes, offset + length
        if offset >= position:
            return [(self.old, offset, length)]
        if end <= position:
            return [(self.new, offset, length)]
        return [(self.new, offset, position - offset), (self.old, position, end - position)]


def reshaping(old: Layout, new: Layout, position_bytes: int) -> Reshaping:
    assert (old.unit_bytes, old.stripes) == (new.unit_bytes, new.stripes)
    assert old.data_units < new.data_units and position_bytes % new.stripe_bytes == 0
    return Reshaping(
        *(new.level, new.name, new.members, new.data_units, new.unit_bytes, new.stripe_bytes),
        *(new.stripes, new.placements + old.placements, new.zones),
        old=old,
        new=new,
        position_bytes=position_bytes,
    )
