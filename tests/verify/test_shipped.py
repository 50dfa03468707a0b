"""Every layout that the server offers passes the checker."""

import pytest

from nbdraid.verify import shipped_designs, verify

WIDTHS = {
    **dict.fromkeys(("0", "linear", "10"), range(2, 9)),
    **dict.fromkeys(("5", "4"), range(2, 9)),
    "3": range(3, 9),
    "1": range(2, 6),
    "6": range(4, 7),
    "sspiral": [6],
    "triple": [5],
}
SILENT_CELLS_MAX = 5


def distinct_designs():
    """A design depends on its code alone, so each code is checked once."""
    found = {}
    for level, widths in WIDTHS.items():
        for members in widths:
            for number, design in enumerate(shipped_designs(level, members, "all")):
                # The other RAID 6 codes differ only in Q's coefficients, which no lock sees.
                found.setdefault(design.code, pytest.param(design, number == 0, id=design.name))
    return found.values()


@pytest.mark.parametrize(("design", "races"), distinct_designs())
def test_holds(design, races):
    is_small = len(design.code) <= SILENT_CELLS_MAX or design.name.startswith("sspiral")
    result = verify(design, races=races, silent=races and is_small)
    assert result.holds, result.counterexample.story()


@pytest.mark.parametrize(("level", "members"), [("1", 2), ("5", 4), ("6", 4)])
def test_one_fault_too_many_gives_errors_and_never_wrong_data(level, members):
    (design,) = shipped_designs(level, members)
    result = verify(design, faults=design.tolerance + 1, races=False)
    assert result.holds, result.counterexample.story()
    assert result.states > verify(design, races=False).states
