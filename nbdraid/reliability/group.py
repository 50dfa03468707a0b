"""The Markov chain of one array: every member moves through its phases until data is lost.

Data is lost when the members that are down break a rule, when a critical member holds a latent
error, or when a member that has just become critical cannot be read in full. Latent errors on
two members are taken to be in different stripes.
"""

import math
from collections import Counter
from collections.abc import Iterator, Set
from functools import cache

from nbdraid.reliability.chain import Chain, explore
from nbdraid.reliability.disk import LOST, Condition, MemberChain
from nbdraid.reliability.limits import STATES_MAX, TooLargeError
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.symmetry import Block, BlockState, block_of

# Each block's kind and state, sorted: blocks of one kind are interchangeable.
GroupState = tuple[tuple[int, BlockState], ...]
Move = tuple[BlockState | None, float, bool]  # to where, at what rate, and whether it is a repair


def group_chain(
    redundancy: Redundancy,
    member: MemberChain,
    *,
    serial_repair: bool = False,
    down: Set[int] = frozenset(),
    states_max: int = STATES_MAX,
    frozen_at_down: int | None = None,
) -> Chain:
    """Build the chain that starts with the slots in `down` under repair and the rest new.

    With `serial_repair`, the members that are down share the speed of one rebuild. Once
    `frozen_at_down` members are down only repairs happen, as in the paper's listings.
    """
    assert not redundancy.fatal(down)
    failed_phase = member.phases_in(Condition.DOWN)[0]
    pieces = redundancy.blocks()
    kinds = list(dict.fromkeys(piece for _, piece in pieces))
    blocks = [block_of(kind, member) for kind in kinds]
    if max(block.healthy_states() for block in blocks) > states_max:
        raise TooLargeError(f"it has more than {states_max:,} states after symmetry reduction")
    start = []
    for slots, piece in pieces:
        kind = kinds.index(piece)
        phases = [failed_phase if slot in down else 0 for slot in slots]
        start.append((kind, blocks[kind].state(phases)))

    def block_moves(kind: int, state: BlockState) -> list[Move]:
        return list(_block_moves(blocks[kind], member, state))

    moves_of = cache(block_moves) if len(pieces) > 1 else block_moves

    def moves(state: GroupState) -> Iterator[tuple[GroupState | None, float]]:
        alike = Counter(state)
        down_count = sum(blocks[kind].down(own) * count for (kind, own), count in alike.items())
        for (kind, own), count in alike.items():
            others = list(state)
            others.remove((kind, own))
            for target, rate, repairing in moves_of(kind, own):
                if not repairing and down_count == frozen_at_down:
                    continue
                successor = None if target is None else tuple(sorted([*others, (kind, target)]))
                yield successor, count * rate / (down_count if repairing and serial_repair else 1)

    return explore(tuple(sorted(start)), moves, states_max)


def _block_moves(block: Block, member: MemberChain, state: BlockState) -> Iterator[Move]:
    for place, phase, count in block.occupied(state):
        repairing = member.conditions[phase] is Condition.DOWN
        for target, rate in member.moves[phase]:
            successor = None if target == LOST else block.moved(state, place, target)
            failing = not repairing and member.conditions[target] is Condition.DOWN
            if failing and member.hard_errors_per_read:
                errors = block.newly_critical(state, place) * member.hard_errors_per_read
                yield None, count * rate * -math.expm1(-errors), False
                rate *= math.exp(-errors)
            yield successor, count * rate, repairing


def averaged_chain(
    redundancy: Redundancy, member: MemberChain, *, serial_repair: bool = False, down_count: int = 0
) -> Chain:
    """Build the chain that knows how many members are down, but not which.

    All survivable sets of one size are taken to be equally likely. They nearly are while
    repairs are much quicker than failures. The member must have just two phases.
    """
    [(_, failure_rate)], [(_, repair_rate)] = member.moves
    survivable = [*redundancy.surviving_sets(), 0]

    def fatal_choices(down: int) -> float:
        choices = (redundancy.members - down) * survivable[down]
        return (choices - (down + 1) * survivable[down + 1]) / survivable[down]

    def moves(down: int) -> Iterator[tuple[int | None, float]]:
        yield None, fatal_choices(down) * failure_rate
        if survivable[down + 1]:
            rate = (down + 1) * survivable[down + 1] / survivable[down] * failure_rate
            newly_critical = max(0.0, fatal_choices(down + 1) - fatal_choices(down))
            errors = newly_critical * member.hard_errors_per_read
            yield None, rate * -math.expm1(-errors)
            yield down + 1, rate * math.exp(-errors)
        if down:
            yield down - 1, repair_rate * (1 if serial_repair else down)

    return explore(down_count, moves)
