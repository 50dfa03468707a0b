"""The promise holds at every cut point of a growth. NBDRAID_SOAK=long tries many more."""

import os
from collections import Counter

import pytest

from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.sync import restripe
from nbdraid.layout import Reshaping
from tests.crash.growth import GROWTHS, GrowthSimulation
from tests.crash.promise import BrokenPromise

pytestmark = pytest.mark.slow
STAGES = ("rename", "first rows", "restripe", "enlarge", "rebuild", "recovery")


@pytest.mark.parametrize("seed", range(len(GROWTHS)), ids=map(str, GROWTHS))
def test_every_cut_of_every_kind(seed):
    tally = GrowthSimulation(seed, actions=["fail", "unplug", "rejoin"], workloads=1).run()
    assert tally["during rename"] + tally["during enlarge"] and tally["started"] > 20


def test_other_faults_and_a_second_crash():
    seeds = range(len(GROWTHS), 3 * len(GROWTHS))
    tally = sum((GrowthSimulation(seed, share=0.04).run() for seed in seeds), Counter())
    expected = ["fail", "unplug", "rejoin", "replace", "fill", *(f"during {s}" for s in STAGES)]
    assert [name for name in expected if not tally[name]] == []


def overwrite_before_the_record(patch):
    """Only every fourth position reaches the superblocks."""

    def change_geometry(self, geometry):
        recorded = self.geometry
        real(self, geometry)
        layout = self._table.layout
        if isinstance(layout, Reshaping) and recorded.reshape_position_bytes:
            self.geometry = recorded if layout.vacant[0] % 4 else geometry

    real = MetadataWriter.change_geometry
    patch.setattr(MetadataWriter, "change_geometry", change_geometry)


def forget_the_slices(patch):
    patch.setattr("nbdraid.array.assembly.assemble.columns_done", lambda *arguments: 0)


def leave_old_bytes(patch):
    async def clear(*arguments):
        pass

    patch.setattr(restripe.Restripe, "_clear", clear)


@pytest.mark.parametrize(
    "sabotage", [overwrite_before_the_record, forget_the_slices, leave_old_bytes]
)
def test_the_promise_breaks_if_we(sabotage, monkeypatch):
    settings = {"growth": GROWTHS[0], "actions": [], "share": 0.2, "workloads": 1}
    with monkeypatch.context() as patch, pytest.raises(BrokenPromise):
        sabotage(patch)
        for seed in range(20):
            GrowthSimulation(seed, **settings).run()
    GrowthSimulation(seed, **settings).run()


if os.environ.get("NBDRAID_SOAK") == "long":

    @pytest.mark.parametrize("number", range(3, 9))
    def test_soak(number):
        seeds = range(number * len(GROWTHS), (number + 1) * len(GROWTHS))
        assert sum(GrowthSimulation(seed, share=0.3).run()["states"] for seed in seeds) > 500
