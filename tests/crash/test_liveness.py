"""After any outage the array recovers by itself. NBDRAID_SOAK=long tries many more."""

import os
from collections import Counter
from unittest import mock

import pytest

from tests.crash.liveness import FAULTS, Outages, Scripted
from tests.crash.promise import BrokenPromise

BATCH = 200
PHASES = ("service", "resync", "rebuild", "replace", "replay", "outage")


def tally_of(seeds):
    return sum((Outages(seed).run() for seed in seeds), Counter())


@pytest.mark.slow
def test_the_array_returns_to_optimal_with_every_flushed_byte():
    tally = tally_of(range(BATCH))
    expected = [f"{fault} during {phase}" for fault in FAULTS for phase in PHASES]
    expected += ["assembled again", "lost writes", "ENOSPC"]
    assert [name for name in expected if not tally[name]] == []


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(259, id="another member took its slot"),
        pytest.param(340, id="it left while being replaced"),
        pytest.param(565, id="an outage began as it rejoined"),
        pytest.param(1046, id="it left a resync while being replaced"),
        pytest.param(2899, id="its last flush failed after nobody waited for it"),
    ],
)
def test_a_member_that_returns_is_taken_back(seed):
    assert not Outages(seed).run()["write hole"]


@pytest.mark.parametrize("seed", [2098, 2888])
def test_a_silent_member_that_was_given_up_just_before_an_outage_costs_no_connection(seed):
    tally = Outages(seed).run()
    assert tally["assembled again"] and not tally["lost writes"]


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize(
    "spans",
    [
        pytest.param([(0, 8)] * 6, id="together"),
        pytest.param([(0, 3 + 3 * n) for n in range(6)], id="one after another"),
        pytest.param([(0, 8)], id="only one"),
    ],
)
@pytest.mark.parametrize("seed", [0, 3, 4])  # RAID 5, 1 and 6
def test_members_that_wake_late_cost_no_request_and_no_connection(seed, spans, is_remote):
    tally = Scripted(seed, "stall", spans, is_remote=is_remote).run()
    assert tally["stall"] and not tally["EIO"] and not tally["lost writes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        "nbdraid.service.reconnect.Reconnector._start",
        "nbdraid.array.outage.supervisor.Supervisor._may_resume",
        "nbdraid.array.outage.gate.Gate.has_unflushed",
    ],
)
def test_it_notices_a_missing_step(step):
    nothing = False if step.endswith("has_unflushed") else lambda *arguments: False
    with mock.patch(step, nothing), pytest.raises(BrokenPromise):
        tally_of(range(BATCH))


if os.environ.get("NBDRAID_SOAK") == "long":

    @pytest.mark.parametrize("number", range(1, 16))
    def test_soak(number):
        assert tally_of(range(number * BATCH, (number + 1) * BATCH))["calm"] == BATCH
