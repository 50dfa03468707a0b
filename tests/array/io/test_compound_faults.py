"""One fault on top of another: nothing that was still sound may be given up."""

import asyncio

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.array.io.engine import READ_ERRORS_PER_MINUTE_MAX
from nbdraid.array.metadata.create import Spec
from nbdraid.array.state.member import BAD_ENTRIES_RESERVED
from nbdraid.array.state.transitions import State
from nbdraid.errors import OperatorError
from tests.support.arrays import CHUNK, Rig, geometry_id

RAID4, RAID5, RAID6 = ("4", 4, ""), ("5", 4, ""), ("6", 5, "")
MIB = 1 << 20
ONE_STEP = Options(sweep_seconds=None, rate_limit_bytes=1)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0)


async def with_large_chunks(geometry):
    rig = Rig(geometry, size=48 * CHUNK)
    rig.spec = Spec(geometry[0], geometry[1], 4 * CHUNK, "", "bitmap")
    return await rig.start(fill=True)


async def spoil_one_stripe(rig, corrupt_offset):
    """The first data cell has an unreadable sector, and the first redundant one a wrong one."""
    slots = rig.layout.placements[0].slots
    await rig.array.members.inject(slots[0], "read-error", offset=0, length=512)
    await rig.array.members.inject(
        slots[rig.layout.data_units], "corrupt", offset=corrupt_offset, length=512
    )


@pytest.mark.parametrize("geometry", [RAID5, RAID6, ("1", 3, "")], ids=geometry_id)
@pytest.mark.parametrize("corrupt_offset", [1024, 2 * CHUNK])
async def test_scrub_sees_a_mismatch_beside_an_unreadable_sector(geometry, corrupt_offset):
    rig = await with_large_chunks(geometry)
    await spoil_one_stripe(rig, corrupt_offset)
    result = await rig.scrub(repair=True)
    assert (result["mismatches"], result["unreadable"]) == (1, 1)
    assert result["unlocated"] == (geometry == RAID5)
    await rig.check()


async def test_write_back_leaves_readable_pages_alone():
    rig = await with_large_chunks(RAID6)
    await spoil_one_stripe(rig, 2 * CHUNK)
    await rig.read(0, 4 * CHUNK)
    assert (await rig.scrub(repair=True))["repaired"] == 1
    await rig.check()


async def test_a_spare_is_not_charged_with_the_read_errors_of_the_member_before_it():
    rig = Rig(RAID6, size=READ_ERRORS_PER_MINUTE_MAX * 12 * CHUNK)
    rig.new_disk()
    await rig.start(fill=True)
    await rig.array.members.inject(1, "read-error")
    assert await rig.read(0, len(rig.model)) == rig.model
    await rig.settle()
    assert rig.state == "optimal" and rig.table.slots[1].disk.name == "disk5"


async def test_read_errors_fail_no_member_while_parity_is_unsynced():
    rig = Rig(RAID6, size=READ_ERRORS_PER_MINUTE_MAX * 12 * CHUNK)
    await rig.start(fill=True)
    await rig.array.scheduler.stop()
    rig.table.unsynced.add(rig.layout.stripes - 5, rig.layout.stripes)
    rig.table.changed()
    await rig.array.members.inject(1, "read-error", length=600 * CHUNK)
    await rig.check()
    assert rig.state == "optimal"


async def test_failing_a_member_that_covers_a_bad_range_needs_force():
    rig = await Rig(RAID4).start(fill=True)
    rig.table.slots[1].mark_bad(0, 512)
    rig.table.changed()
    with pytest.raises(OperatorError, match="would lose data"):
        await rig.array.members.fail(0)
    await rig.array.members.fail(1)
    await rig.check()


async def test_a_rebuild_that_cannot_list_its_losses_waits_and_uses_up_no_spare():
    rig = Rig(RAID4)
    rig.new_disk(), rig.new_disk()
    await rig.start(fill=True)
    for spare in rig.array.members.spares():
        spare.bad_entries_max = BAD_ENTRIES_RESERVED + 2
    for stripe in range(3):
        await rig.array.members.inject(1, "read-error", offset=stripe * CHUNK, length=512)
    await rig.array.members.fail(0)
    await until(lambda: rig.state == "rebuilding")
    await until(lambda: (rig.array.status()["task"] or {"waiting_for": 1})["waiting_for"])
    assert rig.state == "rebuilding" and len(rig.array.members.spares()) == 1
    await rig.array.members.inject(1, "clear")
    rig.array.scheduler.interrupt()
    await rig.settle()
    assert rig.state == "optimal"
    await rig.check()


async def test_a_flush_does_not_outwait_a_member_that_has_been_replaced():
    rig = await Rig(RAID5, size=5 * MIB).start(fill=True, options=ONE_STEP)
    old, replacement = rig.table.slots[1], await rig.array.members.replace(1, rig.new_disk())
    await until(lambda: replacement.rebuilt_stripes)
    await rig.write(0, 3 * CHUNK)
    old.disk.flush = asyncio.get_running_loop().create_future
    flush = asyncio.create_task(rig.array.flush())
    await asyncio.sleep(0)
    rig.array.set_rate_limit(0)
    await until(lambda: old.state is State.STALE)
    await asyncio.wait_for(flush, 2)


async def test_a_scrub_ends_as_cancelled_when_the_array_fails():
    rig = await Rig(RAID5, size=5 * MIB).start(fill=True, options=ONE_STEP)
    rig.array.scrub()
    await until(lambda: rig.array.status()["task"]["done"])
    for slot in (0, 1):
        await rig.array.members.fail(slot, force=True)
    rig.array.set_rate_limit(0)
    await rig.settle()
    assert rig.array.status()["scrub"]["cancelled"]


@pytest.mark.parametrize("mark", ["open_for_writes", "close_for_writes"])
async def test_reads_go_on_while_a_hung_member_holds_up_the_clean_flag(mark):
    rig = await Rig(RAID4).start(fill=True)
    await rig.array.members.inject(0, "hang")
    getattr(rig.array.metadata, mark)()
    await asyncio.sleep(0)
    assert await asyncio.wait_for(rig.read(CHUNK, CHUNK), 2) == rig.model[CHUNK : 2 * CHUNK]
    assert rig.state == "optimal" and not rig.table.is_on_record
    await rig.array.members.fail(0)
    await rig.write(0, CHUNK)
    await rig.check()
