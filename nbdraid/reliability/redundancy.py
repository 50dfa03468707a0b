"""Which sets of failed members lose data, in a form that need not list them all.

Invariant: for a redundancy taken from a layout, `fatal(down)` is `not survives(layout, down)`.
"""

from collections import defaultdict
from collections.abc import Iterable, Set
from dataclasses import dataclass
from itertools import combinations

from nbdraid.layout import survives, tolerance
from nbdraid.layout.model import Layout
from nbdraid.reliability.limits import TooLargeError

TALLIES_MAX = 20_000


@dataclass(frozen=True)
class Rule:
    """Data is lost when more than `tolerates` of these slots are down."""

    slots: frozenset[int]
    tolerates: int

    @classmethod
    def not_all(cls, slots: Iterable[int]) -> "Rule":
        together = frozenset(slots)
        return cls(together, len(together) - 1)


@dataclass(frozen=True)
class Redundancy:
    """Which sets of failed members lose data, as a set of rules."""

    members: int
    rules: frozenset[Rule]

    @classmethod
    def any_of(cls, members: int, tolerates: int) -> "Redundancy":
        return cls(members, frozenset({Rule(frozenset(range(members)), tolerates)}))

    @classmethod
    def of_layout(cls, layout: Layout) -> "Redundancy":
        tolerates = tolerance(layout)
        rules: set[Rule] = set()
        for slots, units in _codewords(layout):
            if len(slots) - units == tolerates:
                # The tolerance is exact: one more failure leaves fewer cells than data units.
                rules.add(Rule(slots, tolerates))
                continue
            for size in range(tolerates + 1, len(slots) - units + 2):
                for lost in map(frozenset, combinations(slots, size)):
                    known = any(len(rule.slots & lost) > rule.tolerates for rule in rules)
                    if not known and not survives(layout, lost):
                        rules.add(Rule.not_all(lost))
        return cls(layout.members, frozenset(rules))

    @property
    def tolerates(self) -> int:
        return min(rule.tolerates for rule in self.rules)

    def fatal(self, down: Set[int]) -> bool:
        return any(len(rule.slots & down) > rule.tolerates for rule in self.rules)

    def critical(self, down: Set[int]) -> frozenset[int]:
        """Return the critical members: those whose failure would now lose data."""
        spent = (rule.slots for rule in self.rules if len(rule.slots & down) == rule.tolerates)
        return frozenset().union(*spent) - down

    def blocks(self) -> list[tuple[list[int], "Redundancy"]]:
        """Split into sets of slots that share no rule. Each is renumbered from 0."""
        blocks = []
        for linked in _merge_overlapping(rule.slots for rule in self.rules):
            slots = sorted(linked)
            number = {slot: index for index, slot in enumerate(slots)}
            rules = frozenset(
                Rule(frozenset(number[slot] for slot in rule.slots), rule.tolerates)
                for rule in self.rules
                if rule.slots <= linked
            )
            blocks.append((slots, Redundancy(len(slots), rules)))
        return sorted(blocks, key=lambda block: block[0])

    def surviving_sets(self) -> list[int]:
        """Count the sets of 0, 1, 2, ... failed members that lose nothing.

        Slots are decided in order, remembering only the tallies of rules that are still open.
        """
        ways: dict[tuple[int, frozenset[tuple[Rule, int]]], int] = {(0, frozenset()): 1}
        for slot in range(self.members):
            touched = [rule for rule in self.rules if slot in rule.slots]
            following: dict[tuple[int, frozenset[tuple[Rule, int]]], int] = defaultdict(int)
            for (down, open_rules), count in ways.items():
                for failed in (0, 1):
                    tallies = dict(open_rules)
                    for rule in touched:
                        tally = tallies.pop(rule, 0) + failed
                        if tally > rule.tolerates:
                            break
                        if tally and tally + sum(s > slot for s in rule.slots) > rule.tolerates:
                            tallies[rule] = tally
                    else:
                        following[down + failed, frozenset(tallies.items())] += count
            ways = following
            if len(ways) > TALLIES_MAX:
                raise TooLargeError("its copies overlap in too many ways to count")
        return [ways[down, frozenset()] for down in range(len(ways))]


def _codewords(layout: Layout) -> set[tuple[frozenset[int], int]]:
    """Return the sets of slots that decode alone, each with its count of data units."""
    slots_by_code = defaultdict(list)
    for placement in layout.placements:
        slots_by_code[placement.code].append(placement.slots)
    found = set()
    for code, arrangements in slots_by_code.items():
        held = [frozenset(unit for unit, factor in enumerate(row) if factor) for row in code]
        for units in _merge_overlapping(held):
            cells = [cell for cell, own in enumerate(held) if own & units]
            for slots in arrangements:
                found.add((frozenset(slots[cell] for cell in cells), len(units)))
    return found


def _merge_overlapping(sets: Iterable[frozenset[int]]) -> list[frozenset[int]]:
    merged: list[frozenset[int]] = []
    for new in sets:
        touching = [old for old in merged if old & new]
        merged = [old for old in merged if not old & new] + [new.union(*touching)]
    return merged
