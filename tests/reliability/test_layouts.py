from collections import Counter
from fractions import Fraction
from itertools import combinations
from math import comb

import pytest

from nbdraid.layout import survives, tolerance
from nbdraid.reliability.chain import explore, mean_hours_by_elimination
from nbdraid.reliability.disk import DiskModel, Weibull, member_of
from nbdraid.reliability.group import group_chain
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.solution import Model, Solution
from nbdraid.reliability.symmetry import renamings
from tests.reliability import oracle
from tests.reliability.oracle import YEAR, close, layout_of

GEOMETRIES = [
    ("0", 3), ("linear", 3), ("1", 1), ("1", 3), ("3", 4), ("4", 4), ("5", 5), ("6", 6),
    ("triple", 5), ("triple", 7),
    ("sspiral", 6), ("10", 2), ("10", 6), ("10", 5), ("10", 6, "f2"), ("10", 5, "o2"),
    ("10", 6, "n3"), ("10", 5, "n3"),
]  # fmt: skip
DISK = DiskModel(Weibull(1, 1000), Weibull(1, 30))


def redundancy_of(*geometry):
    return Redundancy.of_layout(layout_of(*geometry))


@pytest.mark.parametrize("geometry", [*GEOMETRIES, ("10", 9, "n3"), ("10", 8, "n2f2")], ids=str)
def test_the_rules_are_the_layouts_own(geometry):
    layout = layout_of(*geometry)
    redundancy = Redundancy.of_layout(layout)
    slots = range(layout.members)
    survivable = Counter()
    for size in range(layout.members + 1):
        for down in map(frozenset, combinations(slots, size)):
            assert redundancy.fatal(down) != survives(layout, down)
            if survives(layout, down):
                survivable[size] += 1
                last = {slot for slot in slots if not survives(layout, down | {slot})}
                assert redundancy.critical(down) == last
    assert redundancy.surviving_sets() == list(survivable.values())
    assert redundancy.tolerates == tolerance(layout)


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("geometry", GEOMETRIES, ids=str)
def test_symmetry_reduction_changes_nothing(geometry, serial):
    layout = layout_of(*geometry)

    def moves(down):
        for slot in range(layout.members):
            if slot in down:
                yield down - {slot}, Fraction(1, 30 * (len(down) if serial else 1))
            else:
                after = down | {slot}
                yield (after if survives(layout, after) else None), Fraction(1, 1000)

    for down in (frozenset(), frozenset({0, 2})):
        if layout.members > max(down, default=0) and survives(layout, down):
            model = build_model(Scenario(Redundancy.of_layout(layout), DISK, serial, down))
            wanted = oracle.exact_mean(oracle.generator(down, moves))
            assert close(Solution(model).mttdl_hours, wanted, 1e-12)
            assert not model.approximations


@pytest.mark.parametrize("geometry", [("5", 3), ("6", 4), ("10", 4), ("10", 5), ("0", 2)], ids=str)
def test_latent_errors_agree_with_a_chain_that_names_every_member(geometry):
    layout = layout_of(*geometry)
    rates = {"u": {"d": 1e-3, "l": 1e-2}, "l": {"d": 1e-3, "u": 0.05}, "d": {"u": 1 / 30}}

    def moves(state):
        for slot, now in enumerate(state):
            for following, rate in rates[now].items():
                after = state[:slot] + following + state[slot + 1 :]
                down = frozenset(i for i, each in enumerate(after) if each == "d")
                stripes = [down, *(down | {i} for i, each in enumerate(after) if each == "l")]
                yield (after if all(survives(layout, lost) for lost in stripes) else None), rate

    disk = DiskModel(DISK.life, DISK.repair, 1e-2, Weibull(1, 20))
    solution = Solution(build_model(Scenario(Redundancy.of_layout(layout), disk)))
    wanted = mean_hours_by_elimination(explore("u" * layout.members, moves))
    assert close(solution.mttdl_hours, wanted)


def test_sspiral_has_24_symmetries():
    assert len(renamings(redundancy_of("sspiral", 6))) == 24


def test_32_mirrored_members_take_17_states_and_match_16_independent_pairs():
    model = build_model(Scenario(redundancy_of("10", 32), DISK))
    pairs = build_model(Scenario(redundancy_of("1", 2), DISK, groups=16))
    assert model.states == 17
    assert close(Solution(model).mttdl_hours, Solution(pairs).mttdl_hours)


def test_mirrors_split_into_independent_parts_when_the_whole_is_large():
    disk = DiskModel(DISK.life, DISK.repair, 1e-2, Weibull(1, 20), hard_errors_per_read=0.1)
    redundancy, down = redundancy_of("10", 12), frozenset({3})
    model = build_model(Scenario(redundancy, disk, down=down))
    assert sorted(copies for _, copies in model.parts) == [1, 5]
    chain = group_chain(redundancy, member_of(disk), down=down)
    whole, parts = Solution(Model(((chain, 1),), start_hazard=0.1)), Solution(model)
    assert close(parts.mttdl_hours, whole.mttdl_hours)
    assert close(parts.loss_probability(100), whole.loss_probability(100))


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize(("geometry", "errors"), [((16, "f2"), 0), ((17,), 0.1), ((13, "n3"), 0)])
def test_a_wide_ring_of_copies_is_averaged_closely_and_says_so(geometry, errors, serial):
    disk = DiskModel(Weibull(1, 10**5), Weibull(1, 30), hard_errors_per_read=errors)
    redundancy = redundancy_of("10", *geometry)
    model = build_model(Scenario(redundancy, disk, serial))
    assert "not which" in model.approximations[0]
    exact = Model.of(group_chain(redundancy, member_of(disk), serial_repair=serial))
    found, wanted = (Solution(each).loss_probability(5 * YEAR) for each in (model, exact))
    assert close(found, wanted, 1e-3)


def test_a_ring_of_31_is_counted_without_listing_its_sets():
    wanted = [31 * comb(31 - down, down) // (31 - down) for down in range(16)]
    assert redundancy_of("10", 31).surviving_sets() == wanted


@pytest.mark.parametrize("geometry", [("10", 31), ("10", 19), ("6", 200)], ids=str)
def test_models_past_the_limit_are_refused(geometry):
    disk = DiskModel(DISK.life, DISK.repair, 1e-4, Weibull(3 if geometry[0] == "6" else 1, 168))
    with pytest.raises(TooLargeError, match="--simulate"):
        build_model(Scenario(redundancy_of(*geometry), disk))
