"""Solvers for chains too large for plain Python. Like the small ones, they never subtract rates."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse  # type: ignore[import-untyped]
from scipy.sparse.linalg import splu  # type: ignore[import-untyped]

from nbdraid.reliability.chain import Chain
from nbdraid.reliability.limits import HOURS_PER_YEAR, TooLargeError
from nbdraid.reliability.transient import Ladder, Row, cumulative_hazard

Floats = NDArray[np.float64]

PRODUCTS_MAX = 5e10  # multiplications that one solver may spend: about a minute
STEP_OVERHEAD_PRODUCTS = 20_000
NEGLIGIBLE = 1e-280  # set to zero, because arithmetic on subnormal numbers is very slow
SURVIVAL_MIN = 1e-20


def dense_ladder(chain: Chain) -> Ladder:
    def square(matrix: Floats | list[Row]) -> Floats:
        product: Floats = np.asarray(matrix) @ np.asarray(matrix)
        product[product < NEGLIGIBLE] = 0
        product /= product.sum(axis=1, keepdims=True)
        return product

    def apply(vector: Row, matrix: Floats | list[Row]) -> Row:
        product: Row = (np.asarray(vector) @ np.asarray(matrix)).tolist()
        return product

    return Ladder(chain, square, apply)


def _inflow(chain: Chain) -> Any:
    """Return the matrix whose entry [target, source] is the rate between them."""
    starts = np.cumsum([0, *map(len, chain.rates)])
    targets = [target for row in chain.rates for target in row]
    rates = [rate for row in chain.rates for rate in row.values()]
    return sparse.csc_matrix((rates, targets, starts), shape=(len(chain), len(chain))).tocsr()


def mean_hours_by_renewal(chain: Chain) -> float:
    """Restart the chain at each loss; the mean time between losses is then 1 / the loss flux.

    Gauss-Seidel on the time to loss itself creeps, by one repair cycle a sweep. On the
    stationary vector it converges as fast as the chain mixes, however rare loss is.
    """
    loss_rates = np.array(chain.loss_rates)
    inflow = _inflow(chain)
    lower = sparse.diags(chain.exit_rates()) - sparse.tril(inflow)
    solve = splu(lower.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0).solve
    upper = sparse.triu(inflow).tocsr()
    share = np.full(len(chain), 1 / len(chain))
    last_change = 0.0
    sweeps_max = int(PRODUCTS_MAX / (10 * inflow.nnz + STEP_OVERHEAD_PRODUCTS))
    for _ in range(sweeps_max):
        arriving = upper @ share
        arriving[0] += loss_rates @ share
        swept = solve(arriving)
        # Keeping some of the old vector stops a periodic chain from oscillating.
        swept = 0.9 * swept / swept.sum() + 0.1 * share
        flux = float(loss_rates @ swept)
        if flux == 0:
            return math.inf
        moved = np.abs(swept - share)
        change = max(moved.sum(), loss_rates @ moved / flux)
        share = swept
        # What is still to come is a geometric series in change / last_change.
        if change < 1e-15 or change * last_change < 1e-11 * (last_change - change):
            return 1 / flux
        last_change = change
    raise TooLargeError(f"its mean time to loss did not settle in {sweeps_max:,} sweeps")


class Uniformized:
    """Steps the chain at its fastest rate up to a horizon, and keeps the loss after each step.

    Past the horizon it extrapolates, with the constant hazard that gives the true mean.
    """

    def __init__(self, chain: Chain, horizon_hours: float, mean_hours: float) -> None:
        exit_rates = np.array(chain.exit_rates())
        self._rate = float(exit_rates.max())
        step = ((_inflow(chain) + sparse.diags(self._rate - exit_rates)) / self._rate).tocsr()
        self._intact, self._lost = self._step_to_horizon(
            step, np.array(chain.loss_rates) / self._rate, horizon_hours
        )
        self._horizon_hours = horizon_hours
        first, weights = self._poisson(horizon_hours)
        hours_before_step = (np.cumsum(self._intact) - self._intact) / self._rate
        hours_lived = weights @ hours_before_step.take(first + np.arange(len(weights)), mode="clip")
        hours_left = mean_hours - float(hours_lived)
        survival = math.exp(-self.hazard(horizon_hours))
        measurable = hours_left > 1e-8 * mean_hours and survival > 0
        self._tail_rate = survival / hours_left if measurable else 1 / mean_hours

    def hazard(self, hours: float) -> float:
        if hours > self._horizon_hours:
            beyond_hours = hours - self._horizon_hours
            return self.hazard(self._horizon_hours) + beyond_hours * self._tail_rate
        if hours == 0:
            return 0.0
        first, weights = self._poisson(hours)
        steps = first + np.arange(len(weights))
        return cumulative_hazard(
            float(weights @ self._lost.take(steps, mode="clip")),
            float(weights @ self._intact.take(steps, mode="clip")),
        )

    def _window(self, hours: float) -> tuple[int, int]:
        mean = self._rate * hours
        reach = 9 * math.sqrt(mean) + 60
        return max(0, int(mean - reach)), int(mean + reach)

    def _poisson(self, hours: float) -> tuple[int, Floats]:
        """Return the first step count that matters at this time, and the chances from there."""
        first, last = self._window(hours)
        ratios = self._rate * hours / np.arange(first + 1, last + 1)
        logs = np.concatenate(([0.0], np.cumsum(np.log(ratios))))
        weights = np.exp(logs - logs.max())
        return first, weights / weights.sum()

    def _step_to_horizon(
        self, step: Any, loss_chances: Floats, hours: float
    ) -> tuple[Floats, Floats]:
        steps = self._window(hours)[1]
        steps_max = int(PRODUCTS_MAX / (step.nnz + STEP_OVERHEAD_PRODUCTS))
        if steps > steps_max:
            raise TooLargeError(
                f"{hours / HOURS_PER_YEAR:g} years take {steps:,} steps over "
                f"{len(loss_chances):,} states; the limit at that size is {steps_max:,}",
                "ask for fewer --years, use fewer members, or add --simulate",
            )
        vector = np.zeros(len(loss_chances))
        vector[0] = 1
        intact, lost = np.zeros(steps + 1), np.zeros(steps + 1)
        for count in range(steps):
            intact[count] = vector.sum()
            if intact[count] < SURVIVAL_MIN:
                break
            lost[count + 1] = np.einsum("i,i", loss_chances, vector)  # no BLAS threads
            vector = step @ vector
            if count % 8 == 0:
                vector[vector < NEGLIGIBLE] = 0
        else:
            intact[steps] = vector.sum()
        return intact, np.cumsum(lost)
