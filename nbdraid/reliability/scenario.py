"""A question about some arrays, and the choice of the smallest model that answers it.

Invariant: a model that is not exact for its scenario says why, in `Model.approximations`.
"""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

from nbdraid.errors import OperatorError
from nbdraid.reliability.chain import Chain
from nbdraid.reliability.disk import DiskModel, MemberChain, Weibull, member_of
from nbdraid.reliability.group import averaged_chain, group_chain
from nbdraid.reliability.limits import (
    HOURS_PER_YEAR,
    STATES_MAX,
    STATES_PLAIN_PYTHON_MAX,
    TooLargeError,
    analysis_extra,
)
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.solution import Model

Parts = list[tuple[Chain, int]]

FIT_ERROR_MAX = 0.25
PATTERNED_STATES_MAX = 5_000  # each state costs a search through the renamings


@dataclass(frozen=True)
class Scenario:
    """A question to answer: an array's redundancy, its disks and its repair policy."""

    redundancy: Redundancy
    disk: DiskModel
    serial_repair: bool = False
    down: frozenset[int] = frozenset()  # slots whose repair starts at time 0
    groups: int = 1  # independent copies of the array; a loss in any one counts

    @property
    def start_hazard(self) -> float:
        """Return the hazard of the reads that the repairs now under way still depend on."""
        if self.redundancy.fatal(self.down):
            return math.inf
        exposed = self.redundancy.critical(self.down) - self.redundancy.critical(frozenset())
        return len(exposed) * self.disk.hard_errors_per_read


def build_model(scenario: Scenario) -> Model:
    disk, approximations = _in_phases(scenario.disk)
    member = member_of(disk)
    start_hazard = scenario.start_hazard * scenario.groups
    if math.isinf(start_hazard):
        scenario = replace(scenario, down=frozenset())
    parts, averaged = _parts(scenario, member)
    if averaged:
        approximations.append("the model counts the members that are down, but not which they are")
    return Model(
        tuple((chain, copies * scenario.groups) for chain, copies in parts),
        start_hazard,
        tuple(approximations),
    )


def _parts(scenario: Scenario, member: MemberChain) -> tuple[Parts, bool]:
    """Return independent chains with their counts, and whether they are only an average."""
    redundancy = scenario.redundancy
    with suppress(TooLargeError):
        return _whole(scenario, member, STATES_PLAIN_PYTHON_MAX), False
    if all(len(block.rules) == 1 for _, block in redundancy.blocks()):
        return _exact(scenario, member, STATES_MAX), False
    # An average hides how many members one failure exposes, unless the first already does.
    reads_average = not member.hard_errors_per_read or redundancy.tolerates == 1
    if len(member.conditions) > 2 or not reads_average:
        return _exact(scenario, member, PATTERNED_STATES_MAX), False
    if len(scenario.down) > 1:  # then it matters which slots are down
        with suppress(TooLargeError):
            return _exact(scenario, member, PATTERNED_STATES_MAX), False
    chain = averaged_chain(
        redundancy, member, serial_repair=scenario.serial_repair, down_count=len(scenario.down)
    )
    return [(chain, 1)], True


def _whole(scenario: Scenario, member: MemberChain, states_max: int) -> Parts:
    chain = group_chain(
        scenario.redundancy,
        member,
        serial_repair=scenario.serial_repair,
        down=scenario.down,
        states_max=states_max,
    )
    return [(chain, 1)]


def _exact(scenario: Scenario, member: MemberChain, states_max: int) -> Parts:
    """Blocks that share no rule are independent, unless they queue for repair."""
    if scenario.serial_repair:
        return _whole(scenario, member, states_max)
    alike = Counter(
        (block, frozenset(index for index, slot in enumerate(slots) if slot in scenario.down))
        for slots, block in scenario.redundancy.blocks()
    )
    return [
        (group_chain(block, member, down=down, states_max=states_max), copies)
        for (block, down), copies in alike.items()
    ]


def _in_phases(disk: DiskModel) -> tuple[DiskModel, list[str]]:
    notes = [
        f"{name} times are approximated by a {time.erlang_stages}-stage Erlang distribution"
        for name, time in (("repair", disk.repair), ("scrub", disk.scrub))
        if time and time.shape != 1
    ]
    if not isinstance(disk.life, Weibull) or disk.life.shape == 1:
        return disk, notes
    with analysis_extra("a Weibull lifetime"):
        from nbdraid.reliability.fit import fit_burn_in, fitted_ages_hours
    fitted, error = fit_burn_in(disk.life)
    youngest, oldest = (hours / HOURS_PER_YEAR for hours in fitted_ages_hours(disk.life))
    ages = f"at ages from {youngest:.2g} to {oldest:.2g} years"
    if error > FIT_ERROR_MAX:
        raise OperatorError(
            f"cannot approximate a Weibull lifetime of shape {disk.life.shape:g} by a Markov model",
            cause=f"the best three-state disk is off by more than {FIT_ERROR_MAX:.0%} {ages}",
            action="add --simulate, which uses the true distribution",
        )
    notes.append(
        f"the Weibull lifetime is approximated by a three-state disk, within {error:.1%} {ages}; "
        "later times, and the mean time to data loss, go beyond that fit"
    )
    return replace(disk, life=fitted), notes
