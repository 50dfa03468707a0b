"""How one disk fails, grows bad sectors, is scrubbed and is rebuilt.

`DiskModel` gives the true distributions, which the simulation samples. `MemberChain` is the same
disk made of exponential phases, which a Markov chain needs.
"""

import math
from dataclasses import dataclass
from enum import Enum

LOST = -1  # as the target of a member's move: the move itself loses data
STAGES_MAX = 3  # each further stage multiplies the states of a group, and changes little


@dataclass(frozen=True)
class Weibull:
    """The distribution of a time to failure, repair or scrub."""

    shape: float  # 1 is the exponential distribution
    scale_hours: float
    offset_hours: float = 0.0

    @classmethod
    def with_mean(cls, mean_hours: float, shape: float = 1.0) -> "Weibull":
        return cls(shape, mean_hours / math.gamma(1 + 1 / shape))

    @property
    def mean_hours(self) -> float:
        return self.offset_hours + self.scale_hours * math.gamma(1 + 1 / self.shape)

    @property
    def erlang_stages(self) -> int:
        """Return how many equal exponential stages in a row come nearest in variance."""
        spread = math.gamma(1 + 2 / self.shape) - math.gamma(1 + 1 / self.shape) ** 2
        stages = (self.mean_hours / self.scale_hours) ** 2 / spread
        return max(1, min(STAGES_MAX, int(stages + 1e-9)))


@dataclass(frozen=True)
class BurnIn:
    """The three-state disk: young, then old, and failing at a different rate in each."""

    young_failure_rate: float
    old_failure_rate: float
    maturing_rate: float
    retirement_rate: float = 0.0  # at which old disks are swapped for young ones, at no risk


@dataclass(frozen=True)
class DiskModel:
    """How one disk fails and is repaired."""

    life: Weibull | BurnIn
    repair: Weibull
    latent_error_rate: float = 0.0
    scrub: Weibull | None = None  # from a latent error to its repair; None if never scrubbed
    hard_errors_per_read: float = 0.0  # expected, in reading the whole disk once


class Condition(Enum):
    """What a disk can contribute to its array in a given phase."""

    UP = "up"
    LATENT = "up, with a sector that cannot be read"
    DOWN = "down"


@dataclass(frozen=True)
class MemberChain:
    """One disk as a Markov chain. Phase 0 is a new disk; the first DOWN phase starts a repair."""

    conditions: tuple[Condition, ...]  # of each phase
    moves: tuple[tuple[tuple[int, float], ...], ...]  # from each phase: (target, rate)
    hard_errors_per_read: float = 0.0

    def phases_in(self, condition: Condition) -> list[int]:
        return [phase for phase, found in enumerate(self.conditions) if found is condition]


def member_of(disk: DiskModel) -> MemberChain:
    """Lay out the phases: each age has a clean one and its scrub stages; then come the repairs."""
    life = disk.life
    if isinstance(life, BurnIn):
        failure_rates = [life.young_failure_rate, life.old_failure_rate]
    else:
        assert life.shape == 1 and life.offset_hours == 0, "fit a BurnIn to it first"
        failure_rates = [1 / life.scale_hours]
    scrub_stages = disk.scrub.erlang_stages if disk.scrub else 1
    per_age = 1 + (scrub_stages if disk.latent_error_rate else 0)
    down = len(failure_rates) * per_age
    conditions: list[Condition] = []
    moves: list[tuple[tuple[int, float], ...]] = []
    for phase in range(down):
        age, stage = divmod(phase, per_age)
        onward = [(down, failure_rates[age])]
        if isinstance(life, BurnIn):
            aging = (0, life.retirement_rate) if age else (phase + per_age, life.maturing_rate)
            onward.append(aging)
        if stage == 0:
            onward.append((phase + 1, disk.latent_error_rate))
        elif disk.scrub:
            following = age * per_age + (stage + 1) % per_age
            onward.append((following, scrub_stages / disk.scrub.mean_hours))
        conditions.append(Condition.LATENT if stage else Condition.UP)
        moves.append(tuple(move for move in onward if move[1] > 0))
    repair_stages = disk.repair.erlang_stages
    for stage in range(1, repair_stages + 1):
        following = down + stage if stage < repair_stages else 0
        conditions.append(Condition.DOWN)
        moves.append(((following, repair_stages / disk.repair.mean_hours),))
    return MemberChain(tuple(conditions), tuple(moves), disk.hard_errors_per_read)
