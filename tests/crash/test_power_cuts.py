"""The promise holds at every cut point. NBDRAID_SOAK=long checks about two million states."""

import os
from collections import Counter

import pytest

from tests.crash.life import ACTIONS
from tests.crash.simulator import GEOMETRIES, Simulation

ROUND = 2 * len(GEOMETRIES)  # these many seeds meet every geometry under both policies
IS_SOAK = os.environ.get("NBDRAID_SOAK") == "long"
PHASES = ("recovery", "serving", "resync", "rebuild", "replace", "closing", "closed")
OUTCOMES = ("started", "read-only", "refused", "write hole", "too few members")


def tally_of(seeds, **settings):
    return sum((Simulation(seed, **settings).run() for seed in seeds), Counter())


def test_every_cut_point_of_a_round():
    tally = tally_of(range(ROUND + ROUND // 4))
    assert tally["states"] >= 10_000
    expected = [*ACTIONS, *OUTCOMES, *(f"during {phase}" for phase in PHASES)]
    assert [name for name in expected if not tally[name]] == []


@pytest.mark.parametrize("number", range(1, 200 if IS_SOAK else 6))
def test_further_rounds(number):
    """Outside a soak, a few cut points of many workloads find more than all those of a few."""
    seeds = range(number * ROUND, (number + 1) * ROUND)
    assert tally_of(seeds, share=1 if IS_SOAK else 0.05)["states"] >= 200


def test_a_seed_replays_exactly():
    assert Simulation(4, share=0.3).run() == Simulation(4, share=0.3).run()
