"""The states of one block of members, merging states that differ only by renumbering members.

Invariant: a state is only ever replaced by its image under a renaming of members that keeps
every rule. The reduced chain therefore has exactly the loss times of the full one, even when
the search below stops before it has found every such renaming.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from operator import itemgetter

from nbdraid.reliability.disk import Condition, MemberChain
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.redundancy import Redundancy, Rule

BlockState = tuple[int, ...]

PATTERNED_MEMBERS_MAX = 20
RENAMINGS_MAX = 256
SEARCH_STEPS_MAX = 20_000


class CountedBlock:
    """Members under one rule are all alike: a state counts the members in each phase."""

    def __init__(self, redundancy: Redundancy, member: MemberChain) -> None:
        self._members = redundancy.members
        self._tolerates = redundancy.tolerates
        self._phases = len(member.conditions)
        self._down = member.phases_in(Condition.DOWN)
        self._latent = member.phases_in(Condition.LATENT)

    def healthy_states(self) -> int:
        """Return how many states have no member down: the least that a chain will have."""
        up_phases = self._phases - len(self._down) - (0 if self._tolerates else len(self._latent))
        return math.comb(self._members + up_phases - 1, up_phases - 1)

    def state(self, phases: Sequence[int]) -> BlockState:
        return tuple(phases.count(phase) for phase in range(self._phases))

    def occupied(self, state: BlockState) -> Iterator[tuple[int, int, int]]:
        """Yield each place in the state, with its phase and how many members it stands for."""
        return ((phase, phase, count) for phase, count in enumerate(state) if count)

    def moved(self, state: BlockState, place: int, phase: int) -> BlockState | None:
        """Return the state once a member at `place` has entered `phase`, or None for loss."""
        counts = list(state)
        counts[place] -= 1
        counts[phase] += 1
        spare = self._tolerates - self.down(counts)
        if spare < 0 or (spare == 0 and any(counts[latent] for latent in self._latent)):
            return None
        return tuple(counts)

    def down(self, state: Sequence[int]) -> int:
        return sum(state[self._down[0] :])

    def newly_critical(self, state: BlockState, place: int) -> int:
        """Return how many members become critical when one at `place` fails."""
        down = self.down(state) + 1
        return self._members - down if down == self._tolerates else 0


class PatternedBlock:
    """Members under overlapping rules: a state is each one's phase, under the least renaming."""

    def __init__(self, redundancy: Redundancy, member: MemberChain) -> None:
        self._redundancy = redundancy
        self._conditions = member.conditions
        self._renamings = [itemgetter(*renaming) for renaming in renamings(redundancy)]

    def healthy_states(self) -> int:
        up_phases = sum(condition is not Condition.DOWN for condition in self._conditions)
        return int(up_phases**self._redundancy.members) // len(self._renamings)

    def state(self, phases: Sequence[int]) -> BlockState:
        least: BlockState = min(rename(phases) for rename in self._renamings)
        return least

    def occupied(self, state: BlockState) -> Iterator[tuple[int, int, int]]:
        return ((slot, phase, 1) for slot, phase in enumerate(state))

    def moved(self, state: BlockState, place: int, phase: int) -> BlockState | None:
        phases = list(state)
        phases[place] = phase
        down = self._slots(phases, Condition.DOWN)
        latent = self._slots(phases, Condition.LATENT)
        if self._redundancy.fatal(down) or (latent and latent & self._redundancy.critical(down)):
            return None
        return self.state(phases)

    def down(self, state: Sequence[int]) -> int:
        return len(self._slots(state, Condition.DOWN))

    def newly_critical(self, state: BlockState, place: int) -> int:
        down = self._slots(state, Condition.DOWN)
        return len(self._redundancy.critical(down | {place}) - self._redundancy.critical(down))

    def _slots(self, phases: Sequence[int], condition: Condition) -> set[int]:
        return {slot for slot, phase in enumerate(phases) if self._conditions[phase] is condition}


Block = CountedBlock | PatternedBlock


def block_of(redundancy: Redundancy, member: MemberChain) -> Block:
    if len(redundancy.rules) == 1:
        return CountedBlock(redundancy, member)
    if redundancy.members > PATTERNED_MEMBERS_MAX:
        raise TooLargeError(
            f"copies overlap across {redundancy.members} members; "
            f"this disk model allows {PATTERNED_MEMBERS_MAX} in such a layout"
        )
    return PatternedBlock(redundancy, member)


def renamings(redundancy: Redundancy) -> list[tuple[int, ...]]:
    """Return permutations of the slots that keep the rules, the identity first."""
    shared = Counter(pair for rule in redundancy.rules for pair in product(rule.slots, repeat=2))
    slots = range(redundancy.members)
    found: list[tuple[int, ...]] = []
    pending: list[tuple[int, ...]] = [()]
    for _ in range(SEARCH_STEPS_MAX):
        if not pending or len(found) == RENAMINGS_MAX:
            break
        images = pending.pop()
        slot = len(images)
        if slot < redundancy.members:
            pending.extend(
                (*images, image)
                for image in reversed(slots)
                if image not in images
                and all(shared[old, slot] == shared[images[old], image] for old in range(slot))
            )
        elif redundancy.rules == {
            Rule(frozenset(images[old] for old in rule.slots), rule.tolerates)
            for rule in redundancy.rules
        }:
            found.append(images)
    return found
