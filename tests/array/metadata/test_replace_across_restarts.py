"""A replacement carries on after a restart, and keeps only what it is sure to hold."""

import asyncio

import pytest

from nbdraid.array.assembly.assemble import Options
from tests.support.arrays import CHUNK, Rig, geometry_id

RAID5 = ("5", 4, "")
MIB = 1 << 20
ONE_STEP = Options(sweep_seconds=None, rate_limit_bytes=1)


async def half_replaced(geometry=RAID5):
    rig = await Rig(geometry, size=5 * MIB).start(fill=True, options=ONE_STEP)
    replacement = await rig.array.members.replace(1, rig.new_disk())
    while not replacement.rebuilt_stripes:
        await asyncio.sleep(0)
    await rig.write(0, 8 * CHUNK)
    return rig


async def check_replaced(rig):
    await rig.settle()
    assert rig.table.slots[1].disk is rig.disks[-1]
    await rig.restart([disk for disk in rig.disks if disk.name != "disk1"])
    assert rig.state == "optimal" and (await rig.scrub())["mismatches"] == 0
    await rig.check()


@pytest.mark.parametrize("geometry", [RAID5, ("0", 3, ""), ("10", 4, "f2")], ids=geometry_id)
@pytest.mark.parametrize("crash", [False, True])
async def test_replace_carries_on(geometry, crash):
    rig = await half_replaced(geometry)
    await rig.restart(crash=crash)
    await check_replaced(rig)


async def test_a_clean_stop_keeps_what_was_copied():
    rig = await half_replaced()
    done = rig.array.status()["task"]["done"]
    await rig.restart()
    await asyncio.sleep(0)
    task = rig.array.status()["task"]
    assert task["kind"] == "replace" and task["done"] == done > 0
    assert not rig.table.replacements[1].writes


async def test_writes_that_came_before_the_resumption_are_copied():
    rig = await half_replaced()
    await rig.restart()
    await rig.write(0, 8 * CHUNK)
    await check_replaced(rig)


@pytest.mark.parametrize("geometry", [RAID5, ("0", 3, "")], ids=geometry_id)
@pytest.mark.parametrize("crash", [False, True])
async def test_writes_made_while_the_new_member_was_away_are_copied(geometry, crash):
    rig = await half_replaced(geometry)
    await rig.restart(rig.disks[:-1])
    await rig.write(0, 8 * CHUNK)
    await rig.restart(crash=crash)
    await check_replaced(rig)


async def test_a_replacement_that_was_removed_is_not_resumed():
    rig = await half_replaced()
    await rig.array.members.remove("disk4")
    await rig.restart()
    await rig.settle()
    assert rig.table.slots[1].disk.name == "disk1"
