"""Decide what is wrong when a block does not match its checksum: the block, or the entry.

The executor and the model checker share this rule. It takes one block of each readable cell in a
row. A value may be anything that can be compared, and that `compute` can combine.

Invariant: a block is never replaced on the word of its entry alone. The replacement comes from
cells that match their own entries, or else it matches this one's.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from functools import lru_cache
from typing import TypeVar

from nbdraid.layout import Code
from nbdraid.plan.sources import Recipe, Sources

V = TypeVar("V")


class Match(Enum):
    """How a block compares with its entry."""

    YES = "yes"
    NO = "no"
    BLANK = "blank"  # no, but the entry is 0, which is also what a wiped table holds
    UNKNOWN = "unknown"  # it has no entry that can be relied on


class Verdict(Enum):
    """What to do with a block that does not match."""

    UNVERIFIED = "unverified"  # nothing speaks for it or against it: use it
    ENTRY_WRONG = "entry wrong"  # use it, and correct its entry
    DATA_WRONG = "data wrong"  # use the reconstruction, and rewrite the block
    LOST = "lost"  # use neither


@lru_cache(maxsize=1024)
def _recipe(code: Code, cell: int, cells: frozenset[int]) -> Recipe | None:
    sources = Sources(code, frozenset(range(len(code))) - cells)
    recipes = sources.cheapest([sources.rows[cell]])
    return recipes[0] if recipes else None


def discredited(code: Code, cell: int) -> frozenset[int]:
    """A lost data cell takes the parity with it, or the planner would use that in its place."""
    units = len(code[0])
    is_data = units > 1 and cell < units
    return frozenset({cell, *range(units, len(code))} if is_data else {cell})


def judge(
    code: Code,
    cell: int,
    value: V,
    matches: Mapping[int, Match],
    fits_entry: Callable[[int, V], bool],
    compute: Callable[[Recipe], V],
) -> tuple[Verdict, V]:
    """The verdict on `cell`, which was read as `value`, and the value to use for it."""

    def among(*kinds: Match) -> frozenset[int]:
        return frozenset(c for c, match in matches.items() if match in kinds and c != cell)

    def reconstruct(cells: frozenset[int], target: int = cell) -> V | None:
        recipe = _recipe(code, target, cells)
        return None if recipe is None else compute(recipe)

    def is_accused(witness: int) -> bool:
        """The same reasoning, from this cell, would replace the witness instead."""
        other = reconstruct(frozenset(matches) - {witness}, witness)
        return other is not None and fits_entry(witness, other)

    own, verified = matches[cell], among(Match.YES)
    if (sure := reconstruct(verified)) is not None:
        if sure == value:
            return Verdict.ENTRY_WRONG, value
        # A third answer may come from stale parity, so for a data cell it needs a second witness.
        is_data = len(code[0]) > 1 and cell < len(code[0])
        if own is not Match.NO or not is_data or fits_entry(cell, sure):
            return Verdict.DATA_WRONG, sure
        if all(reconstruct(verified - {other}) == sure for other in verified):
            return Verdict.DATA_WRONG, sure
        return Verdict.LOST, value
    # Two blocks can be damaged alike, so one that fails its own entry is no witness for another.
    likely = reconstruct(among(Match.YES, Match.UNKNOWN))
    if own is not Match.NO and likely is None:
        likely = reconstruct(among(Match.YES, Match.UNKNOWN, Match.BLANK))
    if likely == value:
        return Verdict.ENTRY_WRONG, value
    if own is Match.UNKNOWN:
        return Verdict.UNVERIFIED, value
    accused = [other for other in among(Match.NO, Match.BLANK) if is_accused(other)]
    for kinds in ((Match.YES, Match.UNKNOWN), (Match.YES, Match.UNKNOWN, Match.BLANK), Match):
        candidate = reconstruct(among(*kinds).difference(accused))
        if candidate is not None and fits_entry(cell, candidate):
            return Verdict.DATA_WRONG, candidate
    return Verdict.LOST, value
