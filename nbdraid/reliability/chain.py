"""A continuous-time Markov chain that ends in data loss, and its mean time to get there.

Invariant: only non-negative rates between different states are stored. A generator's diagonal
would be the sum of a repair rate and a loss rate many orders smaller, and whatever subtracts
the repair rate again has lost the answer. So nothing here subtracts.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from nbdraid.reliability.limits import STATES_MAX, TooLargeError

State = TypeVar("State", bound=Hashable)


@dataclass(frozen=True)
class Chain:
    """States in which the data is intact. The chain starts in state 0."""

    rates: list[dict[int, float]]  # rates[source][target]
    loss_rates: list[float]

    def __len__(self) -> int:
        return len(self.rates)

    def exit_rates(self) -> list[float]:
        return [
            sum(row.values(), loss) for row, loss in zip(self.rates, self.loss_rates, strict=True)
        ]


def explore(
    start: State,
    moves: Callable[[State], Iterable[tuple[State | None, float]]],
    states_max: int = STATES_MAX,
) -> Chain:
    """Number the states reachable from `start`, breadth first. A move to None is data loss."""
    numbers = {start: 0}
    queue = [start]
    chain = Chain([], [])
    for source, state in enumerate(queue):
        row: dict[int, float] = {}
        loss_rate = 0.0
        for successor, rate in moves(state):
            assert rate >= 0
            if successor is None:
                loss_rate += rate
            elif rate > 0:
                target = numbers.setdefault(successor, len(queue))
                if target == len(queue):
                    queue.append(successor)
                if target != source:
                    row[target] = row.get(target, 0.0) + rate
        if len(queue) > states_max:
            raise TooLargeError(f"it has more than {states_max:,} states after symmetry reduction")
        chain.rates.append(row)
        chain.loss_rates.append(loss_rate)
    return chain


def mean_hours_by_elimination(chain: Chain) -> float:
    """Remove states from the last to the second, passing their rates on to their sources.

    Each state keeps the equation  exit_rate * T = dwell + sum(rate * T[target]).  A path that
    leads back to its source is dropped from both sides, so exit rates are sums of what remains.
    """
    rates = [dict(row) for row in chain.rates]
    loss_rates = list(chain.loss_rates)
    dwell = [1.0] * len(chain)
    sources: list[set[int]] = [set() for _ in rates]
    for source, row in enumerate(rates):
        for target in row:
            sources[target].add(source)
    for state in range(len(chain) - 1, 0, -1):
        onward = rates[state]
        exit_rate = sum(onward.values(), loss_rates[state])
        if exit_rate == 0:
            return math.inf
        for source in sources[state]:
            if source > state:
                continue
            row = rates[source]
            share = row.pop(state) / exit_rate
            dwell[source] += share * dwell[state]
            loss_rates[source] += share * loss_rates[state]
            for target, rate in onward.items():
                if target in row:
                    row[target] += share * rate
                elif target != source:
                    row[target] = share * rate
                    sources[target].add(source)
    return dwell[0] / loss_rates[0] if loss_rates[0] else math.inf
