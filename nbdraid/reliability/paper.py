"""The models of Gopinath, Elerath and Long (UCSC-SSRC-09-05), beside the values that they print.

Invariant: every rate here is printed in the paper, or marked as assumed. None is fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from nbdraid.reliability.chain import Chain
from nbdraid.reliability.disk import LOST, BurnIn, DiskModel, Weibull, member_of
from nbdraid.reliability.group import averaged_chain, group_chain
from nbdraid.reliability.limits import HOURS_PER_YEAR, analysis_extra
from nbdraid.reliability.mttdl import mean_hours_to_loss
from nbdraid.reliability.redundancy import Redundancy, Rule
from nbdraid.reliability.scenario import Scenario
from nbdraid.reliability.solution import Model, Solution

# Section 4.1.1. Slots 0 to 5 are the disks 1, 2, 3, 12, 23 and 31.
SSPIRAL_DISK = DiskModel(Weibull(1, 100_000), Weibull(1, 30))
SSPIRAL_TRIPLES = Redundancy(
    6, frozenset(map(Rule.not_all, [(0, 1, 2), (0, 3, 5), (1, 3, 4), (2, 4, 5)]))
)
HARD_ERRORS_PER_GB = 8e-6  # section 4.2.1

# Section 4.3.1, from the field data of Elerath and Pecht.
FIELD_LIFE = Weibull(1.12, 461_386)
FIELD_SCRUB = Weibull(3, 168, 6)
FIELD_LATENT_HOURS = 9259.0
FIELD_DISK = DiskModel(FIELD_LIFE, Weibull(2, 12, 6), 1 / FIELD_LATENT_HOURS, FIELD_SCRUB)

# Section 4.3.2: the same disk in exponential phases. How they combine is assumed.
PHASED_DISK = DiskModel(
    BurnIn(young_failure_rate=1e-7, old_failure_rate=1.7e-6, maturing_rate=3.5e-4),
    Weibull.with_mean(3 / 0.2821, shape=2),
    1 / FIELD_LATENT_HOURS,
    Weibull.with_mean(3 / 0.01922, shape=3),
)

TABLE_1_YEARS = (4, 5, 20, 100)
TABLE_1 = {
    "PRISM": (3.77e-7, 4.72e-7, 1.89e-6, 9.44e-6),
    "Analyt": (3.78e-7, 4.73e-7, 1.89e-6, 9.46e-6),
    "Analyt(PRISM)": (3.78e-7, 4.72e-7, 1.89e-6, 9.45e-6),
}
TABLE_6 = {5: 1510785, 6: 1029710, 7: 748776, 8: 570302, 9: 460601, 10: 380293}
TABLE_7_SIMULATED = (10.1, 22.9, 35.1, 48.5, 61.3, 75.9, 89.8, 105.1, 120.4, 136.0)
TABLE_7_MARKOV = (15.7, 30.9, 45.8, 60.3, 74.6, 88.7, 102.6, 116.2, 129.7, 142.9)
TABLE_8_SIMULATED = (1.92, 3.84, 6.46, 9.32, 12.16, 14.82, 18.24, 21.52, 24.56, 28.16)
TABLE_8_MARKOV = (2.27, 4.52, 6.77, 9.00, 11.24, 13.47, 15.70, 17.94, 20.17, 22.40)


@dataclass(frozen=True)
class Value:
    """One figure from the paper, beside the one computed here."""

    case: str
    paper: float | None  # None where the paper only draws it
    ours: float
    standard_error: float | None = None


def sspiral_listing() -> Chain:
    """The listing's guard lets no fourth disk fail, although the text calls that fatal."""
    return group_chain(SSPIRAL_TRIPLES, member_of(SSPIRAL_DISK), frozen_at_down=3)


def sspiral_aggregated() -> Chain:
    any_four = Rule(frozenset(range(6)), 3)
    return averaged_chain(
        Redundancy(6, SSPIRAL_TRIPLES.rules | {any_four}), member_of(SSPIRAL_DISK)
    )


def sspiral_latent(disk_gb: float = 500) -> Chain:
    """Figure 3(b). Its disk is not given: we assume Table 1's, at the size in section 4.2.1."""
    member = member_of(replace(SSPIRAL_DISK, latent_error_rate=1e-4, scrub=Weibull(1, 50)))
    unreadable = 2 * disk_gb * HARD_ERRORS_PER_GB
    [(new, rate)] = member.moves[-1]
    rebuild = ((new, (1 - unreadable) * rate), (LOST, unreadable * rate))
    member = replace(member, moves=(*member.moves[:-1], rebuild))
    return group_chain(SSPIRAL_TRIPLES, member, frozen_at_down=4)


def weibull_group(members: int, tolerates: int) -> Chain:
    return group_chain(Redundancy.any_of(members, tolerates), member_of(PHASED_DISK))


def table_1() -> list[Value]:
    listing = Solution(Model.of(sspiral_listing()))
    aggregated = Solution(Model.of(sspiral_aggregated()))
    # The digits printed under "Analyt" follow from a year of 365.25 days.
    columns = ((listing, HOURS_PER_YEAR), (aggregated, 8766), (aggregated, HOURS_PER_YEAR))
    return [
        Value(f"{name}, year {years}", printed, solution.loss_probability(years * year_hours))
        for (name, column), (solution, year_hours) in zip(TABLE_1.items(), columns, strict=True)
        for years, printed in zip(TABLE_1_YEARS, column, strict=True)
    ]


def figure_3b() -> list[Value]:
    solution = Solution(Model.of(sspiral_latent()))
    return [
        Value(f"year {years}", None, solution.loss_probability(years * HOURS_PER_YEAR))
        for years in range(1, 101)
    ]


def table_6() -> list[Value]:
    return [
        Value(f"{members} disks", printed, mean_hours_to_loss(weibull_group(members, 1)))
        for members, printed in TABLE_6.items()
    ]


def _markov(tolerates: int, column: tuple[float, ...], per: float) -> list[Value]:
    solution = Solution(Model.of(weibull_group(8, tolerates)), len(column) * HOURS_PER_YEAR)
    return [
        Value(f"year {years}", printed, per * solution.loss_probability(years * HOURS_PER_YEAR))
        for years, printed in enumerate(column, start=1)
    ]


def _simulated(tolerates: int, column: tuple[float, ...], per: float) -> list[Value]:
    with analysis_extra("simulation"):
        from nbdraid.reliability.simulate import simulate
    hours = [years * HOURS_PER_YEAR for years in range(1, len(column) + 1)]
    scenario = Scenario(Redundancy.any_of(8, tolerates), FIELD_DISK)
    estimates = simulate(scenario, hours, runs=400_000, seed=0, count_events=True)
    return [
        Value(f"year {years}", printed, per * estimate.mean, per * estimate.standard_error)
        for years, (printed, estimate) in enumerate(zip(column, estimates, strict=True), start=1)
    ]


RESULTS: dict[str, tuple[str, Callable[[], list[Value]]]] = {
    "table1": ("SSPiRAL 3+3: probability of loss", table_1),
    "figure3b": ("SSPiRAL 3+3 with latent errors (assumed disk): probability of loss", figure_3b),
    "table6": ("Weibull RAID 5 (assumed phases): mean hours to data loss", table_6),
    "table7": (
        "Weibull RAID 5, simulated: losses per 1,000 groups",
        lambda: _simulated(1, TABLE_7_SIMULATED, 1e3),
    ),
    "table7-markov": (
        "Weibull RAID 5 (assumed phases): losses per 1,000 groups",
        lambda: _markov(1, TABLE_7_MARKOV, 1e3),
    ),
    "table8": (
        "Weibull RAID 6, simulated: losses per 1,000,000 groups",
        lambda: _simulated(2, TABLE_8_SIMULATED, 1e6),
    ),
    "table8-markov": (
        "Weibull RAID 6 (assumed phases): losses per 1,000,000 groups",
        lambda: _markov(2, TABLE_8_MARKOV, 1e6),
    ),
}
