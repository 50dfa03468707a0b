"""Answers about a model made of independent parts, any one of which can lose the data.

Invariant: parts combine by adding cumulative hazards, H = -log(survival). That is exact for
independent parts, keeps tiny probabilities accurate, and costs nothing per copy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nbdraid.errors import OperatorError
from nbdraid.reliability.chain import Chain
from nbdraid.reliability.limits import (
    HOURS_PER_YEAR,
    STATES_DENSE_MAX,
    STATES_PLAIN_PYTHON_MAX,
    analysis_extra,
)
from nbdraid.reliability.mttdl import mean_hours_to_loss
from nbdraid.reliability.transient import Ladder

MEAN_HOURS_MAX = 1e250
HORIZON_HOURS_MIN = 5.0 * HOURS_PER_YEAR


@dataclass(frozen=True)
class Model:
    """Independent Markov chains. Data is lost when any one of them reaches loss."""

    parts: tuple[tuple[Chain, int], ...]  # each chain, and how many copies of it run
    start_hazard: float = 0.0  # of loss at time 0; infinite if the data is already lost
    approximations: tuple[str, ...] = ()

    @classmethod
    def of(cls, chain: Chain, copies: int = 1) -> "Model":
        return cls(((chain, copies),))

    @property
    def states(self) -> int:
        return sum(len(chain) for chain, _ in self.parts)


class Solution:
    """A solved model: its chance of data loss over time, and its mean time to loss."""

    def __init__(self, model: Model, horizon_hours: float = HORIZON_HOURS_MIN) -> None:
        """Solve the model. Only chains too large for dense matrices depend on the horizon."""
        self._start_hazard = model.start_hazard
        self._parts: list[tuple[Callable[[float], float], int]] = []
        self.extrapolated_after_hours = math.inf
        means = []
        for chain, copies in model.parts:
            mean_hours = mean_hours_to_loss(chain)
            if not mean_hours < MEAN_HOURS_MAX:
                raise OperatorError(
                    "data loss is too unlikely to compute",
                    cause=f"the mean time to it is over {MEAN_HOURS_MAX:g} hours",
                    action="model fewer tolerated failures; other risks matter far more here",
                )
            means.append(mean_hours / copies)
            self._parts.append((self._solve(chain, horizon_hours, mean_hours), copies))
        self._scale_hours = min(means)
        alone = len(model.parts) == 1 and model.parts[0][1] == 1
        running_hours = means[0] if alone else self._integrate_survival()
        self.mttdl_hours = running_hours * math.exp(-model.start_hazard)
        # What the extrapolated tail adds to an integral is no better than the extrapolation.
        self.mttdl_extrapolated = (
            not alone
            and math.isfinite(self.extrapolated_after_hours)
            and self._hazard(self.extrapolated_after_hours) < 20
        )

    def loss_probability(self, hours: float) -> float:
        return -math.expm1(-self._start_hazard - self._hazard(hours))

    def hours_to_nines(self, nines: int) -> float:
        """Return the time at which the chance of loss reaches 10**-nines."""
        target = -math.log1p(-(10.0**-nines)) - self._start_hazard
        if target <= 0:
            return 0.0

        def excess(log_hours: float) -> float:
            return math.log(min(max(self._hazard(math.exp(log_hours)) / target, 1e-300), 1e300))

        return math.exp(_rising_root(excess, math.log(self._scale_hours * target)))

    def _solve(
        self, chain: Chain, horizon_hours: float, mean_hours: float
    ) -> Callable[[float], float]:
        if len(chain) <= STATES_PLAIN_PYTHON_MAX:
            return Ladder(chain).hazard
        with analysis_extra(f"a model of {len(chain):,} states"):
            from nbdraid.reliability.sparse import Uniformized, dense_ladder
        if len(chain) <= STATES_DENSE_MAX:
            return dense_ladder(chain).hazard
        self.extrapolated_after_hours = max(horizon_hours, HORIZON_HOURS_MIN)
        return Uniformized(chain, self.extrapolated_after_hours, mean_hours).hazard

    def _hazard(self, hours: float) -> float:
        return sum(copies * hazard(hours) for hazard, copies in self._parts)

    def _integrate_survival(self) -> float:
        """Use the trapezoid rule in log time, where its error falls exponentially with the step."""
        step = 1 / 12
        ratio = math.exp(step)
        total = 0.0
        hours = self._scale_hours
        while (hazard := self._hazard(hours)) < 45:
            total += hours * math.exp(-hazard)
            hours *= ratio
        hours = self._scale_hours / ratio
        while (hazard := self._hazard(hours)) * hours > 1e-13 * total:
            total += hours * math.exp(-hazard)
            hours /= ratio
        return step * (total + hours / (1 - 1 / ratio))  # survival is 1 from here down


def _rising_root(function: Callable[[float], float], guess: float) -> float:
    """Find where a rising function crosses zero, by the Illinois form of false position."""
    old, old_value = guess, function(guess)
    stride = -1.0 if old_value > 0 else 1.0
    new, new_value = old + stride, function(old + stride)
    while old_value * new_value > 0:
        stride = math.copysign(min(2 * abs(stride), 16), stride)
        old, old_value = new, new_value
        new, new_value = old + stride, function(old + stride)
    while abs(new_value) > 1e-13 and abs(new - old) > 1e-12:
        between = new - new_value * (new - old) / (new_value - old_value)
        value = function(between)
        if value * new_value < 0:
            old, old_value = new, new_value
        else:
            old_value /= 2
        new, new_value = between, value
    return new
