"""The promise holds at every cut point. NBDRAID_SOAK=long checks ten times as many states."""

import os
from collections import Counter

import pytest

from tests.crash.simulator import GEOMETRIES, Simulation
from tests.crash.workload import ACTIONS

ROUND = 2 * len(GEOMETRIES)  # these many seeds meet every geometry under both policies
IS_SOAK = os.environ.get("NBDRAID_SOAK") == "long"
PHASES = ("recovery", "serving", "resync", "rebuild", "replace", "closing", "closed")
OUTCOMES = ("started", "read-only", "refused", "write hole", "too few members")


def tally_of(seeds, **settings):
    return sum((Simulation(seed, **settings).run() for seed in seeds), Counter())


@pytest.mark.slow
@pytest.mark.timeout(2400)  # about 80 seconds of CPU, on a machine that may be shared
def test_the_promise_holds():
    tally = tally_of(range(ROUND))
    # Faults that need a rare order of events show sooner in a few cuts of many workloads.
    tally += tally_of(range(ROUND, 6 * ROUND), share=0.08)
    assert tally["states"] >= 10_000
    expected = [*ACTIONS, "unplug in recovery", *OUTCOMES, *(f"during {p}" for p in PHASES)]
    expected += ["checksums and bitmap", "checksums and journal"]
    assert [name for name in expected if not tally[name]] == []


if IS_SOAK:

    @pytest.mark.parametrize("number", range(6, 22))
    def test_soak(number):
        assert tally_of(range(number * ROUND, (number + 1) * ROUND))["states"] >= 5000


def test_a_seed_replays_exactly():
    assert Simulation(4, share=0.3).run() == Simulation(4, share=0.3).run()
