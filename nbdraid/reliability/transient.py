"""The chance that a small chain has reached loss by a given time.

Invariant: the loss probability is read from its own entry, which is built from sums and
products of non-negative numbers. It keeps its relative accuracy however small it is, where
1 - survival would be rounding noise below 1e-16.
"""

import math
from collections.abc import Callable
from operator import mul
from typing import Any

from nbdraid.reliability.chain import Chain

Row = list[float]

# Far past the slowest time that a model may hold, so the hazard is constant from here on.
SETTLED_HOURS = 2.0**50


def cumulative_hazard(lost: float, intact: float) -> float:
    """Return -log(survival), from whichever of the two probabilities holds more digits."""
    if lost < 0.5:
        return -math.log1p(-lost)
    return -math.log(intact) if intact > 0 else math.inf


def square_rows(matrix: list[Row]) -> list[Row]:
    columns = list(zip(*matrix, strict=True))
    return [_normalised([sum(map(mul, row, column)) for column in columns]) for row in matrix]


def apply_rows(vector: Row, matrix: list[Row]) -> Row:
    return [sum(map(mul, vector, column)) for column in zip(*matrix, strict=True)]


def _normalised(row: Row) -> Row:
    total = math.fsum(row)
    return [entry / total for entry in row]


class Ladder:
    """Transition matrices for 1, 2, 4, ... short steps. Any time is a sum of some of these."""

    def __init__(
        self,
        chain: Chain,
        square: Callable[[Any], Any] = square_rows,
        apply: Callable[[Row, Any], Row] = apply_rows,
    ) -> None:
        self._square = square
        self._apply = apply
        exit_rates = chain.exit_rates()
        rate_max = max(exit_rates)
        loss = len(chain)
        # The generator plus rate_max on its diagonal, which leaves no entry negative.
        self._shifted = [
            [*row.items(), (loss, chain.loss_rates[state]), (state, rate_max - exit_rates[state])]
            for state, row in enumerate(chain.rates)
        ] + [[(loss, rate_max)]]
        self._step_hours = 2.0 ** math.floor(math.log2(0.25 / rate_max))
        self._rungs: list[Any] = [
            [self._short_step(state, self._step_hours) for state in range(loss + 1)]
        ]

    def hazard(self, hours: float) -> float:
        if hours > SETTLED_HOURS:
            half, full = self.hazard(SETTLED_HOURS / 2), self.hazard(SETTLED_HOURS)
            if math.isinf(full):
                return full
            return full + (full - half) * 2 * (hours / SETTLED_HOURS - 1)
        whole_steps, rest_hours = divmod(hours, self._step_hours)
        steps = int(whole_steps)
        while len(self._rungs) < steps.bit_length():
            self._rungs.append(self._square(self._rungs[-1]))
        vector = self._short_step(0, rest_hours)
        for bit in range(steps.bit_length()):
            if steps >> bit & 1:
                vector = self._apply(vector, self._rungs[bit])
        return cumulative_hazard(vector[-1], math.fsum(vector[:-1]))

    def _short_step(self, start: int, hours: float) -> Row:
        """Sum the exponential series until its terms no longer change even the least entry."""
        total = [0.0] * len(self._shifted)
        total[start] = 1.0
        term = {start: 1.0}
        order = 0
        while any(value > 1e-18 * total[state] for state, value in term.items()):
            order += 1
            following: dict[int, float] = {}
            for state, value in term.items():
                scaled = value * hours / order
                for target, rate in self._shifted[state]:
                    following[target] = following.get(target, 0.0) + scaled * rate
            term = following
            for state, value in term.items():
                total[state] += value
        return _normalised(total)
