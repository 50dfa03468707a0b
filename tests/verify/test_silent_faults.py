"""The checker on members that go wrong without an error, and the engine in the same states."""

import random

import pytest

from nbdraid.layout.algebra import terms
from nbdraid.parity import combine
from nbdraid.plan import Operation
from nbdraid.plan.verdict import Verdict
from nbdraid.verify import Design, Property, SilentFault, example_design, hearing, verify
from nbdraid.verify.model import StripeModel
from nbdraid.verify.search import lone_requests
from tests.array.io.test_checksums import peek, place, poke
from tests.support.arrays import CHUNK, Rig, geometry_id


def events(found):
    return [step["event"] for step in found.steps()]


@pytest.mark.parametrize(
    "kind", [SilentFault.CORRUPTION, SilentFault.MISDIRECTED_WRITE, SilentFault.LOST_WRITE]
)
def test_each_fault_pollutes_parity_whose_sources_are_not_verified(kind):
    design = example_design("raid5-unverified-parity", 3)
    design.silent_faults = (kind,)
    found = verify(design).counterexample
    assert found.broken is Property.CONSISTENCY and found.reason.startswith("P holds")
    assert kind.value in events(found)


def test_without_silent_faults_that_design_holds():
    assert verify(example_design("raid5-unverified-parity", 3), silent=False).holds


@pytest.mark.parametrize(
    ("operation", "reason"), [(Operation.READ, "the read returns"), (Operation.RESTORE, "holds")]
)
def test_reads_and_rebuilds_must_verify_too(operation, reason):
    design = Design(((1,), (1,), (1,)))
    design.verifies = lambda each: each is not operation
    assert reason in verify(design, races=False).counterexample.reason


def test_a_judge_that_believes_every_checksum_undoes_a_write(monkeypatch):
    def judge(code, cell, value, matches, fits, compute):
        other = compute({1 - cell: 1}) if 1 - cell in matches else None
        if other is not None and fits(cell, other):
            return Verdict.DATA_WRONG, other
        return real(code, cell, value, matches, fits, compute)

    design, real = Design(((1,), (1,))), hearing.judge
    assert verify(design, faults=2).holds
    monkeypatch.setattr(hearing, "judge", judge)
    assert {"lost write", "stale checksum"} <= set(events(verify(design, faults=2).counterexample))


def damaged_states(model, chance):
    """The ends of random walks, with some cell at odds with its checksum and nothing else amiss."""
    scenarios = [each for each in lone_requests(model.design, 1) if not each[0].is_rebuild]
    while True:
        state = model.initial(chance.choice(scenarios))
        while moves := list(model.progress(state)):
            state = chance.choice(moves + list(model.errors_and_stalls(state))).state
        if state.losses.mismatches and state.losses.cells == dict(state.losses.mismatches).keys():
            yield state


@pytest.mark.parametrize("geometry", [("1", 2, ""), ("5", 3, ""), ("6", 4, "")], ids=geometry_id)
async def test_the_engine_repairs_what_the_model_does_and_no_more(geometry):
    rig, chance = await Rig(geometry, size=1, checksums=True).start(), random.Random(0)
    code = rig.layout.placements[0].code
    design = Design(code)
    design.fault_kinds = ()
    unknowns, seen = [chance.randbytes(CHUNK) for _ in range(3 * design.units + 1)], set()

    def bytes_of(value):
        factors, out = terms(value), bytearray(CHUNK)
        combine(out, [unknowns[index] for index in factors], bytes(factors.values()))
        return bytes(out)

    states = damaged_states(StripeModel(design, design.tolerance + 1, tuple(SilentFault)), chance)
    for _ in range(80):
        state = next(states)
        for cell, value in enumerate(state.stored):
            slot, offset = place(rig, 0, cell)
            summed = dict(state.losses.mismatches).get(cell, value)
            await rig.table.slots[slot].write(offset, [bytes_of(summed)])
            await poke(rig, slot, offset, bytes_of(value))
        rulings = hearing.hear(code, state.stored, state.losses)
        verdicts = {verdict for verdict, _ in rulings.values()}
        assert (await rig.scrub(repair=True))["unrecoverable"] == (Verdict.LOST in verdicts)
        for cell, value in enumerate(state.stored):
            expected = bytes_of(rulings[cell][1] if cell in rulings else value)
            assert await peek(rig, *place(rig, 0, cell), CHUNK) == expected
        seen |= verdicts
    assert seen == {Verdict.DATA_WRONG, Verdict.ENTRY_WRONG, Verdict.LOST}
