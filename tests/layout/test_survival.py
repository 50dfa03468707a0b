from functools import reduce
from itertools import combinations
from operator import xor

import pytest

from nbdraid.layout import build_layout, recoverable, survives, tolerance
from nbdraid.parity import gf_mul


def layout_of(level, members, name=""):
    return build_layout(level, members, chunk_bytes=1, member_bytes=600, name=name)


def subsets(items, size):
    return [frozenset(subset) for subset in combinations(items, size)]


@pytest.mark.parametrize(
    "shape",
    [
        *[("0", 3), ("linear", 2), ("1", 4), ("3", 4), ("5", 2), ("5", 5), ("6", 5)],
        *[("6", 6, "ddf-N-continue"), ("10", 6), ("10", 5, "f2"), ("10", 6, "n3"), ("sspiral", 6)],
        *[("triple", 5), ("triple", 7)],
    ],
)
def test_tolerance_agrees_with_trying_every_failure(shape):
    layout = layout_of(*shape)
    slots = range(layout.members)
    failures = [lost for size in range(layout.members + 1) for lost in subsets(slots, size)]
    fatal = [lost for lost in failures if not survives(layout, lost)]
    for lost in failures:
        assert tolerance(layout, lost) == min(len(other - lost) for other in fatal) - 1


@pytest.mark.parametrize(
    ("level", "expected"), [("0", 0), ("1", 31), ("5", 1), ("6", 2), ("10", 1)]
)
def test_tolerance_of_wide_arrays(level, expected):
    assert tolerance(layout_of(level, 32)) == expected


@pytest.mark.parametrize("members", range(5, 33))
def test_triple_parity_survives_any_three_at_every_width(members):
    """Three cells can be recovered if their columns of the parity checks have a determinant."""
    layout = layout_of("triple", members)
    (code,) = {placement.code for placement in layout.placements}
    columns = [*zip(*code[-3:], strict=True), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    assert len(columns) == members
    for (first, a), (second, b) in combinations(enumerate(columns), 2):
        cross = [gf_mul(a[i - 1], b[i - 2]) ^ gf_mul(a[i - 2], b[i - 1]) for i in range(3)]
        for c in columns[second + 1 :]:
            assert reduce(xor, map(gf_mul, cross, c)), (first, second, c)
    assert tolerance(layout) == 3
    for parity in (-3, -2, -1):
        assert sorted(each.slots[parity] for each in layout.placements) == list(range(members))


def test_sspiral_survives_every_pair_and_16_of_20_triples():
    layout = layout_of("sspiral", 6)
    survived = [sum(survives(layout, lost) for lost in subsets(range(6), n)) for n in (2, 3, 4)]
    assert survived == [15, 16, 0]


def test_units_are_lost_one_by_one():
    code = layout_of("sspiral", 6).placements[0].code
    assert recoverable(code, frozenset({0, 3, 5})) == {1, 2}
    assert recoverable(code, frozenset({0, 1, 2})) == set()
