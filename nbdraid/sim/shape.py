"""From the simulator's flags to the server's layouts."""

from dataclasses import dataclass

from nbdraid import layout as layouts
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, build_layout, parse_level
from nbdraid.sim.disk import WORD

LEVELS = tuple(level for level in layouts.LEVELS if level != "linear")
DISKS_MAX = 256
SIZE_BLOCKS_MAX = 10**15
_LAYOUT_NAMES = {"5": "right-asymmetric", "6": "right-asymmetric"}


@dataclass(frozen=True)
class SimGeometry:
    """The geometry given on raidsim's command line. `strip` and `size` count blocks."""

    level: str
    strip: int
    disks: int
    size: int

    def __post_init__(self) -> None:
        if self.level not in LEVELS:
            raise _refusal(f"there is no level {self.level!r}", f"use one of: {', '.join(LEVELS)}")
        if self.level in ("4", "5") and self.disks < 3:
            raise _refusal(f"level {self.level} takes 3 disks or more", "raise -disks")
        if self.level == "10" and self.disks % 2:
            raise _refusal("level 10 pairs its disks", "give an even number for -disks")
        self.layout(strip=1, rows=1)

    @property
    def pieces(self) -> int:
        """How many disks share each block. Each piece is stored and counted like a block."""
        return self.disks - 1 if self.level == "3" else 1

    @property
    def disk_blocks(self) -> int:
        return self.size * self.pieces

    @property
    def strip_blocks(self) -> int:
        """The strip means nothing at levels 1 and 3."""
        return {"1": self.size, "3": 1}.get(self.level, min(self.strip, self.size))

    def layout(self, *, strip: int, rows: int) -> Layout:
        return build_layout(
            self.level,
            self.disks,
            chunk_bytes=strip * self.pieces * WORD.size,
            member_bytes=rows * strip * WORD.size,
            name=_LAYOUT_NAMES.get(self.level, ""),
        )


def shapes_for(levels: str, strip: int, disks: int, size: int) -> list[SimGeometry]:
    """`levels` is a list with commas, or "all" for those that suit the number of disks."""
    for flag, value, most in (
        ("-strip", strip, None),
        ("-disks", disks, DISKS_MAX),
        ("-size", size, SIZE_BLOCKS_MAX),
    ):
        if value < 1 or (most and value > most):
            bounds = f"from 1 to {most:,}" if most else "of 1 or more"
            raise _refusal(f"{flag} is {value:,}", f"give {flag} a number {bounds}")
    if levels.strip().lower() != "all":
        named = dict.fromkeys(map(_level, levels.split(",")))
        return [SimGeometry(level, strip, disks, size) for level in named]
    shapes = []
    for level in LEVELS:
        try:
            shapes.append(SimGeometry(level, strip, disks, size))
        except OperatorError:
            continue
    return shapes


def _level(text: str) -> str:
    try:
        return parse_level(text)
    except OperatorError:
        return text  # SimGeometry refuses it, listing the simulator's levels, not the server's


def _refusal(cause: str, action: str) -> OperatorError:
    return OperatorError("cannot simulate this array", cause=cause, action=action)
