"""Ranges that an earlier release marked bad for lack of space are rewritten without a scrub."""

import pytest

from tests.support.arrays import CHUNK, REDUNDANT, Rig, geometry_id

RAID4 = ("4", 3, "")


async def tear(rig, slot, start, end):
    """What that release left behind a write that found no room: wrong bytes, marked bad."""
    member = rig.table.slots[slot]
    assert await member.write(start, [rig.random.randbytes(end - start)]) is None
    assert member.mark_bad(start, end)
    rig.table.changed()


def bad_ranges(rig):
    return [list(member.bad) for member in rig.table.slots]


@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_bad_ranges_heal_at_the_start(geometry, consistency):
    rig = await Rig(geometry, consistency=consistency).start(fill=True)
    await rig.settle()
    await tear(rig, 0, 512, 1024)
    await tear(rig, 1, 3 * CHUNK, 5 * CHUNK)
    await rig.restart()
    await rig.settle()
    await rig.restart()
    assert not any(bad_ranges(rig))
    assert (await rig.scrub())["mismatches"] == 0
    await rig.check()


async def test_only_the_rows_that_parity_cannot_supply_stay_bad():
    rig = await Rig(RAID4).start(fill=True)
    await rig.settle()
    await tear(rig, 0, 0, 1024)
    await tear(rig, 2, 512, 2048)
    await rig.restart()
    await rig.settle()
    assert bad_ranges(rig) == [[(512, 1024)], [], [(512, 1024)]]
    assert await rig.unreadable_sectors() == [512]


async def test_healing_follows_a_rebuild():
    rig = await Rig(("6", 4, "")).start(fill=True)
    await rig.array.members.fail(0)
    await tear(rig, 1, 0, CHUNK)
    await rig.restart(rig.disks[1:])
    await rig.settle()
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    assert not any(bad_ranges(rig))
    assert (await rig.scrub())["mismatches"] == 0
    await rig.check()
