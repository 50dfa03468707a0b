import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbdraid.errors import OperatorError
from nbdraid.reliability.chain import mean_hours_by_elimination
from nbdraid.reliability.disk import BurnIn, DiskModel, Weibull, member_of
from nbdraid.reliability.group import group_chain
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.paper import weibull_group
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.solution import Model, Solution
from nbdraid.reliability.sparse import Uniformized, dense_ladder, mean_hours_by_renewal
from nbdraid.reliability.transient import Ladder
from tests.reliability import oracle
from tests.reliability.oracle import YEAR, close

STIFF = [(4, 1, 24), (8, 2, 24), (12, 3, 8), (20, 4, 8), (20, 10, 8), (3, 0, 8)]


def group(members, tolerates, mttf, mttr, serial=False, errors=0.0, **more):
    disk = DiskModel(Weibull(1, mttf), Weibull(1, mttr), hard_errors_per_read=errors)
    return build_model(Scenario(Redundancy.any_of(members, tolerates), disk, serial, **more))


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize(("members", "tolerates", "mttr"), STIFF)
def test_stiff_groups_agree_with_exact_arithmetic(members, tolerates, mttr, serial):
    solution = Solution(group(members, tolerates, 10**6, mttr, serial))
    matrix = oracle.group_generator(members, tolerates, 10**6, mttr, serial)
    assert close(solution.mttdl_hours, oracle.exact_mean(matrix), 1e-12)
    assert close(solution.loss_probability(24), oracle.rational_loss(matrix, 24), 1e-12)
    for hours in (0.01, YEAR, 100 * YEAR, solution.mttdl_hours):
        assert close(solution.loss_probability(hours), oracle.precise_loss(matrix, hours), 1e-10)


def test_the_stiffest_case_is_below_what_one_minus_survival_can_show():
    assert 1e-18 < Solution(group(20, 4, 10**6, 8, True)).loss_probability(YEAR) < 1e-15


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 4), st.integers(1, 40), st.integers(0, 9), st.integers(0, 5), st.booleans())
def test_any_rates_agree_with_exact_arithmetic(tolerates, data, life_digits, mttr_digits, serial):
    shape = (tolerates + data, tolerates, 3 * 10**life_digits, 10**mttr_digits, serial)
    solution, matrix = Solution(group(*shape)), oracle.group_generator(*shape)
    assert close(solution.mttdl_hours, oracle.exact_mean(matrix))
    for nines in (1, 5):
        assert close(10.0**-nines, oracle.precise_loss(matrix, solution.hours_to_nines(nines)))


@pytest.mark.parametrize(("members", "tolerates", "mttr"), STIFF[:4])
def test_the_solvers_for_large_chains_are_as_exact(members, tolerates, mttr):
    [(chain, _)] = group(members, tolerates, 10**6, mttr).parts
    matrix = oracle.group_generator(members, tolerates, 10**6, mttr, False)
    mean = oracle.exact_mean(matrix)
    assert close(mean_hours_by_renewal(chain), mean)
    for solver in (dense_ladder(chain), Uniformized(chain, YEAR, float(mean))):
        for hours in (1, 100, YEAR):
            assert close(-math.expm1(-solver.hazard(hours)), oracle.precise_loss(matrix, hours))


def test_the_solvers_agree_on_a_chain_with_slow_phases():
    chain = weibull_group(3, 1)
    mean = mean_hours_by_elimination(chain)
    assert close(mean_hours_by_renewal(chain), mean)
    dense, stepped = dense_ladder(chain), Uniformized(chain, 5 * YEAR, mean)
    assert close(stepped.hazard(5 * YEAR), dense.hazard(5 * YEAR))
    assert close(stepped.hazard(100 * YEAR), dense.hazard(100 * YEAR), 1e-5)  # extrapolated
    assert close(Ladder(chain).hazard(1), dense.hazard(1))


@pytest.mark.parametrize(("tolerates", "mttf", "groups"), [(1, 1000, 3), (2, 10**6, 2)])
def test_independent_groups_agree_with_their_product_chain(tolerates, mttf, groups):
    def moves(downs):
        for index, down in enumerate(downs):
            for step, rate in ((1, Fraction(6 - down, mttf)), (-1, Fraction(down, 24))):
                after = (*downs[:index], down + step, *downs[index + 1 :])
                if rate:
                    yield (after if down + step <= tolerates else None), rate

    matrix = oracle.generator((0,) * groups, moves)
    solution = Solution(group(6, tolerates, mttf, 24, groups=groups))
    assert close(solution.mttdl_hours, oracle.exact_mean(matrix))
    assert close(solution.loss_probability(100), oracle.precise_loss(matrix, 100))


@pytest.mark.parametrize("disk_gb", [100, 2000, 14_000, 30_000, 10**6])
def test_hard_errors_follow_the_papers_formula_with_a_true_probability(disk_gb):
    d, fail, repair = 10, 1e-5, 1 / 30
    h = 1 - math.exp(-(d - 1) * disk_gb * 8e-6)
    wanted = ((2 * d - 1 - d * h) * fail + repair) / (d * fail * ((d - 1) * fail + h * repair))
    found = Solution(group(d, 1, 1 / fail, 1 / repair, errors=disk_gb * 8e-6)).mttdl_hours
    assert close(found, wanted)
    assert found >= (1 - 1e-12) / (d * fail)  # no worse than having no parity


def test_a_degraded_array_must_first_get_through_its_rebuild():
    clean = Solution(group(4, 1, 10**6, 24, down=frozenset({2})))
    assert close(clean.loss_probability(1000), 3 * 24e-6, 0.01)
    worn = Solution(group(4, 1, 10**6, 24, errors=0.1, down=frozenset({2})))
    assert close(worn.loss_probability(0), 1 - math.exp(-0.3))
    assert worn.hours_to_nines(1) == 0


def test_a_farm_has_the_papers_states_and_edges_and_an_exact_mean():
    young, old, mature, retire, repair = (Fraction(1, h) for h in (10**4, 10**5, 3000, 40000, 30))
    life = BurnIn(*map(float, (young, old, mature, retire)))
    member = member_of(DiskModel(life, Weibull(1, 30)))
    chain = group_chain(Redundancy.any_of(50, 1), member)
    edges = sum(map(len, chain.rates)) + sum(map(bool, chain.loss_rates))
    assert (len(chain) + 1, edges + 1) == (102, 399)  # the paper counts loss, and a loop on it

    def moves(state):
        youths, down = state
        elders = 8 - down - youths
        for successor, rate in (
            (None if down else (youths - 1, 1), youths * young),
            (None if down else (youths, 1), elders * old),
            ((youths - 1, down), youths * mature),
            ((youths + 1, down), elders * retire),
            ((youths + 1, 0), down * repair),
        ):
            if rate:
                yield successor, rate

    solution = Solution(Model.of(group_chain(Redundancy.any_of(8, 1), member)))
    assert close(solution.mttdl_hours, oracle.exact_mean(oracle.generator((8, 0), moves)))


def test_a_farm_of_2000_disks_that_never_age_is_a_plain_group():
    disk = DiskModel(BurnIn(1e-5, 1e-5, 1 / 3000, 1 / 40000), Weibull(1, 30))
    model = build_model(Scenario(Redundancy.any_of(2000, 1), disk))
    assert model.states == 4001
    farm, plain = Solution(model), Solution(group(2000, 1, 10**5, 30))
    assert close(farm.mttdl_hours, plain.mttdl_hours)
    assert close(farm.hours_to_nines(5), plain.hours_to_nines(5))
    for hours in (10, 500, YEAR, 100 * YEAR):
        assert close(farm.loss_probability(hours), plain.loss_probability(hours))


def test_what_doubles_cannot_hold_is_refused():
    with pytest.raises(OperatorError, match="too unlikely"):
        Solution(group(60, 59, 10**9, 1))


def test_too_many_steps_are_refused_before_any_is_taken():
    with pytest.raises(TooLargeError, match="fewer --years"):
        Solution(Model.of(weibull_group(5, 1)), 10**6 * YEAR)
