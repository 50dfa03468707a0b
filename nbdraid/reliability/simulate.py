"""Monte Carlo simulation with true Weibull times, many histories at once.

Loss is rare, so no history waits for it. At each step a history splits in two: one copy has a
failure before the next repair ends, the other does not, and each carries the probability of
its case as a weight. Heavy copies are then divided and light ones thinned by roulette, which
keeps about as many with two members down as with one.

Invariant: splitting and roulette both preserve expected weight, so the estimate is unbiased.
Everything that descends from one starting history is one sample for the standard error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from nbdraid.errors import OperatorError
from nbdraid.reliability.disk import Weibull
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.scenario import Scenario

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

BATCH_CELLS = 100_000  # histories times members; small enough to stay in cache
WORK_MAX = 1e9  # histories times members times events
EVENTS_MAX = 20_000
Z_95 = 1.959964


@dataclass(frozen=True)
class Estimate:
    """A simulated chance of data loss by a given time."""

    hours: float
    mean: float
    standard_error: float

    @property
    def interval_95(self) -> tuple[float, float]:
        reach = Z_95 * self.standard_error
        return max(0.0, self.mean - reach), self.mean + reach


@dataclass
class _Histories:
    """One row for each history; the two-dimensional arrays have a column for each member."""

    origin: NDArray[np.intp]
    weight: Floats
    now: Floats
    birth: Floats  # when the disk entered service; in the future while it is being rebuilt
    defect_start: Floats  # of the member's present or next latent error
    defect_end: Floats

    def take(self, rows: Flags | NDArray[np.intp]) -> "_Histories":
        return _Histories(*(getattr(self, field.name)[rows] for field in fields(self)))

    def join(self, other: "_Histories") -> "_Histories":
        names = [field.name for field in fields(self)]
        return _Histories(*(np.concatenate((getattr(self, n), getattr(other, n))) for n in names))

    @property
    def down(self) -> Flags:
        return self.birth > self.now[:, None]


def simulate(
    scenario: Scenario,
    hours: Sequence[float],
    *,
    runs: int,
    seed: int,
    count_events: bool = False,
) -> list[Estimate]:
    """Estimate the chance that one group has lost data by each time.

    With `count_events`, estimate instead what the paper tabulates: the expected number of
    failures that lose data, where the group runs on after each, and where a latent error
    that arises during a rebuild is harmless.
    """
    simulation = _Simulation(scenario, hours, np.random.default_rng(seed), count_events)
    simulation.check_size(runs)
    if scenario.redundancy.fatal(scenario.down):
        return [Estimate(time, 1.0, 0.0) for time in hours]
    batch = max(1, BATCH_CELLS // scenario.redundancy.members)
    means, squares = np.zeros(len(hours)), np.zeros(len(hours))
    for done in range(0, runs, batch):
        samples = simulation.run(min(batch, runs - done))
        count, shift = len(samples), samples.mean(axis=0) - means
        squares += count * (samples.var(axis=0) + shift**2 * done / (done + count))
        means += shift * count / (done + count)
    errors = np.sqrt(squares / (runs - 1) / runs)
    errors[errors < 1e-12 * means] = 0  # rounding, where every history gave the same weight
    return [Estimate(*row) for row in zip(hours, means.tolist(), errors.tolist(), strict=True)]


class _Simulation:
    """A Monte Carlo run of one scenario, over many histories at once."""

    def __init__(
        self,
        scenario: Scenario,
        hours: Sequence[float],
        random: np.random.Generator,
        count_events: bool,
    ) -> None:
        if not isinstance(scenario.disk.life, Weibull):
            raise OperatorError(
                "cannot simulate disks with a burn-in",
                cause="the simulation draws Weibull lifetimes",
                action="drop --simulate, or model early failures with a --weibull-shape below 1",
            )
        assert scenario.disk.life.offset_hours == 0
        self._scenario = scenario
        self._disk = scenario.disk
        self._life = scenario.disk.life
        self._hours = np.array(hours, dtype=np.float64)
        self._horizon = max(hours)
        self._random = random
        self._count_events = count_events
        self._members = scenario.redundancy.members
        rules = list(scenario.redundancy.rules)
        self._in_rule = np.array(
            [[slot in rule.slots for rule in rules] for slot in range(self._members)], np.float32
        )
        self._tolerates = np.array([rule.tolerates for rule in rules])
        self._depth = scenario.redundancy.tolerates + 1
        self._samples = np.zeros((0, len(hours)))

    def check_size(self, runs: int) -> None:
        failures = self._members * self._horizon / self._life.mean_hours
        events = (1 + 2 * failures) * self._depth + self._horizon * self._disk.latent_error_rate
        work = runs * self._members * events
        if events > EVENTS_MAX or work > WORK_MAX:
            raise TooLargeError(
                f"{runs:,} runs of {self._members:,} members with about {events:,.0f} events each "
                f"pass the limit of {EVENTS_MAX:,} events, or {WORK_MAX:g} in all",
                "ask for fewer --runs or --years, or drop --simulate",
            )

    def run(self, count: int) -> Floats:
        """Return each starting history's weight of loss by each time."""
        self._samples = np.zeros((count, len(self._hours)))
        histories = self._start(count)
        weight_floors = np.zeros(self._depth + 1)
        while len(histories.now):
            histories = self._balance(self._step(histories), weight_floors, count)
        return self._samples

    def _start(self, count: int) -> _Histories:
        shape = (count, self._members)
        histories = _Histories(
            np.arange(count), np.ones(count), np.zeros(count), *(np.zeros(shape) for _ in range(3))
        )
        if not self._disk.latent_error_rate:
            histories.defect_start[:] = histories.defect_end[:] = np.inf
        for slot in sorted(self._scenario.down):
            self._replace(histories, np.full(count, slot))
        self._lose(histories, np.full(count, self._scenario.start_hazard))
        return histories

    def _step(self, histories: _Histories) -> _Histories:
        """Take each history to its next scheduled event, and a copy to a failure before that."""
        down = histories.down
        critical = self._judge(down)[1]
        until = np.minimum(np.where(down, histories.birth, np.inf).min(axis=1), self._horizon)
        exposed = np.zeros(len(until), dtype=np.bool_)
        if self._disk.latent_error_rate and not self._count_events:
            self._update_defects(histories, critical)
            defect = np.where(critical, histories.defect_start, np.inf).min(axis=1)
            exposed = defect < until
            until = np.minimum(until, np.maximum(defect, histories.now))
        spent = self._hazard(histories.now[:, None] - histories.birth)
        ahead = np.where(down, 0, self._hazard(until[:, None] - histories.birth) - spent)
        total = ahead.sum(axis=1)

        can_fail = total > 0
        failing = histories.take(can_fail)
        failing.weight *= -np.expm1(-total[can_fail])
        self._fail(failing, spent[can_fail], ahead[can_fail], until[can_fail], critical[can_fail])

        histories.weight *= np.exp(-total)
        histories.now = until
        self._lose(histories, np.where(exposed, np.inf, 0))
        return histories.take(until < self._horizon).join(failing)

    def _fail(
        self, histories: _Histories, spent: Floats, ahead: Floats, until: Floats, critical: Flags
    ) -> None:
        """Fail the member that fails first, given that at least one does before `until`."""
        rows = np.arange(len(until))
        running = ahead.cumsum(axis=1)
        # Find the lowest slot that fails in time. Those above it are then unconditioned.
        point = -np.log1p(self._random.random(len(rows)) * np.expm1(-running[:, -1]))
        lowest = (running >= np.minimum(point, running[:, -1])[:, None]).argmax(axis=1)
        draws = self._random.standard_exponential(ahead.shape)
        draws[(np.arange(self._members) < lowest[:, None]) | (ahead == 0)] = np.inf
        draws[rows, lowest] = np.maximum(point - (running - ahead)[rows, lowest], 0)
        times = histories.birth + self._life.scale_hours * (spent + draws) ** (1 / self._life.shape)
        slots = times.argmin(axis=1)
        histories.now = np.clip(times[rows, slots], histories.now, until)
        self._replace(histories, slots)

        fatal, now_critical = self._judge(histories.down)
        if self._disk.latent_error_rate:
            self._update_defects(histories, now_critical)
            fatal |= (now_critical & (histories.defect_start <= histories.now[:, None])).any(axis=1)
        errors = (now_critical & ~critical).sum(axis=1) * self._disk.hard_errors_per_read
        self._lose(histories, np.where(fatal, np.inf, errors))

    def _replace(self, histories: _Histories, slots: NDArray[np.intp]) -> None:
        rows = np.arange(len(slots))
        begin = histories.now
        if self._scenario.serial_repair:
            begin = np.maximum(begin, histories.birth.max(axis=1))
        birth = begin + self._draw(self._disk.repair, len(rows))
        histories.birth[rows, slots] = birth
        if self._disk.latent_error_rate:
            histories.defect_start[rows, slots] = histories.defect_end[rows, slots] = birth

    def _update_defects(self, histories: _Histories, wanted: Flags) -> None:
        """Draw latent errors for the wanted members, up to the first not yet scrubbed away."""
        rows, slots = np.nonzero(wanted & (histories.defect_end <= histories.now[:, None]))
        while len(rows):
            clean_hours = self._random.exponential(1 / self._disk.latent_error_rate, len(rows))
            start = histories.defect_end[rows, slots] + clean_hours
            end = start + (self._draw(self._disk.scrub, len(rows)) if self._disk.scrub else np.inf)
            histories.defect_start[rows, slots] = start
            histories.defect_end[rows, slots] = end
            past = end <= histories.now[rows]
            rows, slots = rows[past], slots[past]

    def _lose(self, histories: _Histories, hazard: Floats) -> None:
        """Record that each history loses data now, with the chance 1 - exp(-hazard)."""
        rows = np.nonzero(hazard)[0]
        lost = histories.weight[rows] * -np.expm1(-hazard[rows])
        in_time = histories.now[rows, None] <= self._hours
        np.add.at(self._samples, histories.origin[rows], lost[:, None] * in_time)
        if not self._count_events:
            histories.weight[rows] *= np.exp(-hazard[rows])

    def _balance(self, histories: _Histories, weight_floors: Floats, count: int) -> _Histories:
        """Even out the weights, to leave at most about `count` histories for each number down."""
        depth = np.minimum(histories.down.sum(axis=1), self._depth)
        totals = np.bincount(depth, histories.weight, len(weight_floors))
        np.maximum(weight_floors, totals / count, out=weight_floors)
        floor = weight_floors[depth]
        kept = histories.weight > floor * self._random.random(len(floor))
        copies = np.maximum(histories.weight // np.maximum(floor, 1e-300), 1)
        histories.weight = np.maximum(histories.weight / copies, floor)
        return histories.take(np.repeat(np.arange(len(kept)), kept * copies.astype(np.intp)))

    def _judge(self, down: Flags) -> tuple[Flags, Flags]:
        """Return whether each history's failures are fatal, and which members are critical."""
        spare = self._tolerates - down.astype(np.float32) @ self._in_rule
        critical = ((spare == 0).astype(np.float32) @ self._in_rule.T > 0) & ~down
        return np.asarray((spare < 0).any(axis=1)), critical

    def _hazard(self, age_hours: Floats) -> Floats:
        return (np.maximum(age_hours, 0) / self._life.scale_hours) ** self._life.shape

    def _draw(self, time: Weibull, count: int) -> Floats:
        return time.offset_hours + time.scale_hours * self._random.weibull(time.shape, count)


def in_any_group(probability: float, groups: int) -> float:
    return -math.expm1(groups * math.log1p(-probability)) if probability < 1 else 1.0
