"""The promise holds at every cut point. NBDRAID_SOAK=long runs a hundred times the seeds."""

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


def test_every_cut_point_of_two_rounds():
    tally = tally_of(range(2 * ROUND))
    assert tally["states"] >= 10_000
    expected = [*ACTIONS, *OUTCOMES, *(f"during {phase}" for phase in PHASES)]
    assert [name for name in expected if not tally[name]] == []


def test_some_cut_points_of_many_workloads():
    assert tally_of(range(2 * ROUND, 6 * ROUND), share=0.04)["states"] >= 1000


@pytest.mark.parametrize("first", range(1000, 1000 + 200 * ROUND, ROUND) if IS_SOAK else [1000])
def test_soak(first):
    seeds = range(first, first + (ROUND if IS_SOAK else 1))
    assert tally_of(seeds)["states"] > 0


def test_a_seed_replays_exactly():
    assert Simulation(4, share=0.3).run() == Simulation(4, share=0.3).run()
