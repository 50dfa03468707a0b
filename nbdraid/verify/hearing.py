"""The arbiter's work on symbolic values: judge each cell that does not match its checksum."""

from nbdraid.layout import Code
from nbdraid.plan.sources import Recipe
from nbdraid.plan.verdict import Match, Verdict, judge
from nbdraid.verify.properties import combination
from nbdraid.verify.state import Losses


def hear(code: Code, stored: tuple[int, ...], losses: Losses) -> dict[int, tuple[Verdict, int]]:
    """By cell, the verdict and the value to use."""
    checksums = dict(losses.mismatches)
    absent = losses.failed | losses.unbuilt | losses.unreadable | losses.abandoned
    matches = {
        cell: Match.NO if cell in checksums else Match.YES
        for cell in range(len(code))
        if cell not in absent
    }

    def fits(cell: int, value: int) -> bool:
        return checksums[cell] == value

    def compute(recipe: Recipe) -> int:
        return combination(tuple(stored[cell] for cell in recipe), bytes(recipe.values()))

    return {
        cell: judge(code, cell, stored[cell], matches, fits, compute)
        for cell in sorted(checksums.keys() - absent)
    }
