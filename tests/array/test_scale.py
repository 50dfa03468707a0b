"""Work follows what there is to do, and not the size of the array or of the damage."""

import asyncio
import random

import pytest

from nbdraid.array.state.jobs import member_spans, stripes_touching
from nbdraid.array.status import coverage
from nbdraid.array.sync import rebuild, scrub
from nbdraid.disk import memory
from nbdraid.ranges import RangeSet
from tests.support.arrays import CHUNK, GEOMETRIES, REDUNDANT, Rig, geometry_id

RAID5 = ("5", 4, "")
MIB = 1 << 20


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def counted(*args, **options):
        calls.append(args)
        return original(*args, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
async def test_stripes_touching_misses_none(geometry):
    layout, chance = (await Rig(geometry).start()).layout, random.Random(0)
    cells = [member_spans(layout, stripe, stripe + 1) for stripe in range(layout.stripes)]
    for _ in range(50):
        slot, start = chance.randrange(layout.members), chance.randrange(0, 16 * CHUNK, 512)
        span = start, start + chance.randrange(512, 6 * CHUNK, 512)
        found = stripes_touching(layout, slot, [span], (2, layout.stripes))
        for stripe in range(2, layout.stripes):
            assert found.covers(stripe, stripe + 1) or not cells[stripe][slot].overlaps(*span)


async def test_block_status_of_a_wide_array_takes_a_step_for_each_extent(monkeypatch):
    rig = await Rig(("5", 32, ""), size=32 * MIB).start()
    for stripe in range(0, 200, 2):
        await rig.write(stripe * rig.layout.stripe_bytes, rig.layout.stripe_bytes)
    adds = count_calls(monkeypatch, RangeSet, "add")
    assert len(await rig.array.extents(0, len(rig.model))) == 200
    assert len(adds) < 5 * 32 * 100


async def test_rebuild_skips_the_holes_beyond_a_list_of_extents_that_was_cut_short(monkeypatch):
    monkeypatch.setattr(memory, "DATA_RANGES_MAX", 4)
    rig = await Rig(RAID5, size=96 * MIB).start()
    for stripe in range(0, 16, 2):
        await rig.write(stripe * 3 * CHUNK, 3 * CHUNK)
    await rig.array.members.fail(1)
    disk = rig.new_disk()
    member = await rig.array.members.add(disk)
    await rig.settle()
    monkeypatch.undo()
    stored = await disk.data_ranges(member.data_offset, 32 * MIB)
    assert RangeSet(stored).total() <= 16 * CHUNK
    await rig.array.members.fail(0)
    assert await rig.read(0, MIB) == rig.model[:MIB]


@pytest.mark.parametrize("bad_slots", [[0], [0, 2], [0, 1]])
async def test_status_does_not_visit_every_bad_stripe(monkeypatch, bad_slots):
    rig = await Rig(("3", 3, ""), size=32 * MIB).start()
    for slot in bad_slots:
        rig.table.slots[slot].mark_bad(0, 16 * MIB)
    rig.table.refresh()
    visits = count_calls(monkeypatch, coverage, "array_ranges")
    status = rig.array.status()
    assert len(visits) < 2 * coverage.RANGES_SHOWN_MAX
    if bad_slots == [0, 2]:
        assert len(status["lost"]) == coverage.RANGES_SHOWN_MAX
        assert "at least" in status["consequence"]
    else:
        assert status["lost"] == [{"offset": 0, "length": 32 * MIB}] * (bad_slots == [0, 1])


@pytest.mark.parametrize("geometry", [g for g in REDUNDANT if g[0] != "3"], ids=geometry_id)
async def test_lost_ranges_are_exactly_those_that_give_eio(geometry):
    rig, chance = await Rig(geometry).start(fill=True), random.Random(1)
    for member in rig.table.slots:
        start = chance.randrange(0, 3 * CHUNK, 512)
        member.mark_bad(start, start + chance.randrange(512, 15 * CHUNK, 512))
        member.mark_bad(16 * CHUNK, 17 * CHUNK)
    rig.table.slots[0].mark_bad(0, 16 * CHUNK)
    rig.table.changed()
    sectors = await rig.unreadable_sectors()
    assert sectors and coverage.loss_to_bad_ranges(rig.table).ranges == RangeSet(
        (at, at + 512) for at in sectors
    )


async def test_scrub_lets_others_run_while_it_looks_for_the_wrong_member(monkeypatch):
    rig = await Rig(("6", 8, "")).start(fill=True)
    await rig.array.members.inject(1, "corrupt", offset=0, length=CHUNK)
    trials, longest = count_calls(monkeypatch, scrub.Scrub, "_agrees_without"), 0
    rig.array.scrub()
    while rig.array.status()["task"]:
        trials.clear()
        await asyncio.sleep(0)
        longest = max(longest, len(trials))
    assert 0 < longest <= 1 + 8


async def test_a_copy_leaves_little_for_its_last_flush(monkeypatch):
    """Or that flush outlasts the member timeout on a slow disk, and fails the new member."""
    monkeypatch.setattr(rebuild, "UNFLUSHED_BYTES_MAX", MIB)
    rig = await Rig(RAID5, size=12 * MIB).start(fill=True)
    disk = rig.new_disk()
    replacement, writes_at_flush = await rig.array.members.replace(1, disk), [0]
    flush = disk.flush
    disk.flush = lambda: writes_at_flush.append(replacement.writes) or flush()
    await rig.settle()
    assert len(set(writes_at_flush)) >= 4
