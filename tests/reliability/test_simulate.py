import math
import statistics
from dataclasses import replace

import pytest

from nbdraid.errors import OperatorError
from nbdraid.reliability.disk import DiskModel, Weibull
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.simulate import simulate
from nbdraid.reliability.solution import Solution
from tests.reliability.oracle import YEAR, close, layout_of

PLAIN = DiskModel(Weibull(1, 10**6), Weibull(1, 24))
LATENT = replace(PLAIN, latent_error_rate=1e-3, scrub=Weibull(1, 50))
RAID_6 = Scenario(Redundancy.any_of(8, 2), PLAIN)


def of_level(level, members, disk, **more):
    return Scenario(Redundancy.of_layout(layout_of(level, members)), disk, **more)


EXPONENTIAL = {
    "raid6": RAID_6,
    "near 1e-16": Scenario(Redundancy.any_of(20, 4), replace(PLAIN, repair=Weibull(1, 8))),
    "serial": replace(RAID_6, serial_repair=True),
    "frequent": of_level("5", 4, DiskModel(Weibull(1, 5000), Weibull(1, 100))),
    "latent": of_level("6", 6, LATENT),
    "never scrubbed": of_level("5", 4, replace(PLAIN, latent_error_rate=1e-5)),
    "raid0 latent": of_level("0", 2, replace(LATENT, latent_error_rate=1e-5)),
    "sspiral": of_level("sspiral", 6, LATENT),
    "hard errors": of_level("10", 5, replace(PLAIN, hard_errors_per_read=0.1)),
    "degraded": of_level("6", 6, replace(PLAIN, hard_errors_per_read=0.01), down=frozenset({1})),
    "critical": of_level("5", 4, replace(LATENT, hard_errors_per_read=0.01), down=frozenset({1})),
}


@pytest.mark.parametrize("name", EXPONENTIAL)
def test_with_exponential_times_it_agrees_with_the_chain(name):
    scenario = EXPONENTIAL[name]
    solution = Solution(build_model(scenario))
    for estimate in simulate(scenario, [YEAR, 3 * YEAR], runs=50_000, seed=1):
        wanted = solution.loss_probability(estimate.hours)
        assert abs(estimate.mean - wanted) < 4 * estimate.standard_error
        assert estimate.standard_error < 0.06 * wanted


@pytest.mark.parametrize("shape", [0.5, 1.12, 3])
def test_lifetimes_are_truly_weibull(shape):
    scenario = of_level(
        "1", 2, DiskModel(Weibull(shape, 50_000), Weibull(1, 1e12))
    )  # never repaired
    for estimate in simulate(scenario, [YEAR, 5 * YEAR], runs=50_000, seed=2):
        wanted = math.expm1(-((estimate.hours / 50_000) ** shape)) ** 2
        assert abs(estimate.mean - wanted) < 4 * estimate.standard_error + 1e-6 * wanted


def test_the_intervals_are_as_wide_as_the_scatter():
    wanted = Solution(build_model(RAID_6)).loss_probability(YEAR)
    estimates = [simulate(RAID_6, [YEAR], runs=500, seed=seed)[0] for seed in range(100)]
    covering = sum(low <= wanted <= high for low, high in (e.interval_95 for e in estimates))
    assert covering >= 88
    scatter = statistics.stdev(estimate.mean for estimate in estimates)
    assert close(statistics.mean(estimate.standard_error for estimate in estimates), scatter, 0.2)


def test_a_seed_fixes_the_answer():
    first, again, other = (simulate(RAID_6, [YEAR], runs=500, seed=seed) for seed in (7, 7, 8))
    assert first == again != other


@pytest.mark.parametrize(("shape", "tolerates"), [(1.12, 1), (1.12, 2), (0.8, 1)])
def test_the_phase_approximation_is_near_the_true_weibull(shape, tolerates):
    disk = DiskModel(Weibull(shape, 461_386), Weibull(2, 12))
    scenario = Scenario(Redundancy.any_of(8, tolerates), disk)
    model = build_model(scenario)
    assert any("three-state disk" in note for note in model.approximations)
    [estimate] = simulate(scenario, [5 * YEAR], runs=50_000, seed=3)
    assert close(Solution(model).loss_probability(5 * YEAR), estimate.mean, 0.05)


def test_short_lives_are_fitted_at_the_ages_that_they_reach():
    scenario = of_level("0", 1, DiskModel(Weibull(1.2, 100), Weibull(1, 1)))
    solution = Solution(build_model(scenario))
    for hours in (10, 100):
        assert close(solution.loss_probability(hours), -math.expm1(-((hours / 100) ** 1.2)), 0.06)


def test_a_shape_that_phases_cannot_follow_is_sent_to_the_simulation():
    with pytest.raises(OperatorError, match="--simulate"):
        build_model(replace(RAID_6, disk=replace(PLAIN, life=Weibull(4, 50_000))))


def test_endless_simulations_are_refused():
    with pytest.raises(TooLargeError, match="fewer --runs"):
        simulate(RAID_6, [10**9 * YEAR], runs=100, seed=0)
