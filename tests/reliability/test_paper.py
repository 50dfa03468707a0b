import pytest

from nbdraid.reliability import paper
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.solution import Solution
from tests.reliability.oracle import YEAR, close, layout_of


def test_table_1_to_the_printed_digit():
    values = paper.table_1()
    assert len(values) == 12
    assert [f"{value.ours:.2e}" for value in values] == [f"{value.paper:.2e}" for value in values]


def test_the_sspiral_layout_is_the_one_in_the_papers_text():
    redundancy = Redundancy.of_layout(layout_of("sspiral", 6))
    assert redundancy.surviving_sets() == [1, 6, 15, 16]
    solution = Solution(build_model(Scenario(redundancy, paper.SSPIRAL_DISK)))
    assert f"{solution.loss_probability(5 * YEAR):.2e}" == "4.72e-07"


def test_table_7_simulation_column_within_5_percent():
    values = paper.RESULTS["table7"][1]()
    assert [value.ours for value in values] == pytest.approx(paper.TABLE_7_SIMULATED, rel=0.05)


def test_figure_3b_rises_and_bends():
    chances = [value.ours for value in paper.figure_3b()]
    assert len(chances) == 100
    assert chances == sorted(chances)
    assert close(1 - chances[99], (1 - chances[49]) ** 2, 1e-4)
    assert chances[99] < 0.9 * 100 * chances[0]
