"""Sick members: unreadable ranges, write errors, hangs, and failed flushes."""

import asyncio
import errno

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.array.io import routes
from nbdraid.array.io.engine import READ_ERRORS_PER_MINUTE_MAX
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from tests.support.arrays import CHUNK, REDUNDANT, Rig, geometry_id

RAID4, RAID5, RAID6 = ("4", 4, ""), ("5", 4, ""), ("6", 5, "")
IMPATIENT = Options(sweep_seconds=None, member_timeout_seconds=0.2)


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_unreadable_range_is_reconstructed_and_written_back(geometry, monkeypatch):
    monkeypatch.setattr(routes, "SLOWER_SECONDS", 1000)  # or a busy host could steer round the copy
    rig = await Rig(geometry).start(fill=True)
    slot = rig.layout.placements[0].slots[0]
    await rig.array.members.inject(slot, "read-error", offset=512, length=512)
    await rig.check()
    member = rig.array.status()["members"][slot]
    assert (member["state"], member["faults"]) == ("active", [])
    assert member["errors"] > 0


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
@pytest.mark.parametrize("kind", ["write-error", "dead"])
async def test_member_that_cannot_be_written_is_failed(geometry, kind):
    rig = await Rig(geometry).start(fill=True)
    await rig.array.members.inject(1, kind)
    await rig.write(0, len(rig.model))
    assert rig.table.lost_slots == {1}
    await rig.restart(crash=True)
    assert rig.array.status()["members"][1]["state"] == "stale"
    await rig.check()


async def test_errors_on_different_sectors_of_one_stripe_lose_nothing():
    rig = await Rig(RAID4).start(fill=True)
    for slot in range(4):
        await rig.array.members.inject(slot, "read-error", offset=slot * 512, length=512)
    await rig.check()
    assert rig.state == "optimal"


async def test_only_the_sectors_that_are_lost_give_eio():
    rig = await Rig(RAID4).start(fill=True)
    await rig.array.members.fail(0)
    await rig.array.members.inject(1, "read-error", offset=1024, length=512)
    assert await rig.unreadable_sectors() == [1024, CHUNK + 1024]
    assert rig.table.lost_slots == {0}


@pytest.mark.parametrize(("geometry", "state"), [(RAID5, "optimal"), (RAID6, "degraded")])
async def test_error_rate_fails_a_member_unless_it_is_the_last_redundancy(geometry, state):
    rig = await Rig(geometry, size=READ_ERRORS_PER_MINUTE_MAX * 8 * CHUNK).start(fill=True)
    await rig.array.members.inject(1, "read-error")
    await rig.check()
    assert rig.state == state


async def test_hung_member_holds_up_only_its_own_stripes_and_is_then_failed():
    rig = await Rig(RAID4).start(fill=True, options=IMPATIENT)
    await rig.array.members.inject(0, "hang")
    stuck = asyncio.create_task(rig.write(0, 512))
    await asyncio.sleep(0)
    await rig.write(4 * CHUNK, 512)
    assert not stuck.done() and rig.state == "optimal"
    await stuck
    assert "timeout" in rig.array.status()["members"][0]["reason"]
    await rig.check()


async def test_hung_flush_fails_the_member():
    rig = await Rig(RAID5).start(fill=True, options=IMPATIENT)
    await rig.array.members.inject(2, "hang")
    await rig.array.flush()
    assert rig.table.lost_slots == {2}


async def test_late_write_cannot_land_after_a_rejoin():
    rig = await Rig(("1", 2, "")).start(fill=True, options=IMPATIENT)
    await rig.array.members.inject(0, "delay", ms=60_000)
    await rig.write(0, 512)
    await rig.write(0, 512)
    await rig.array.members.release("disk0", 5)
    await rig.array.members.add(rig.disks[0])
    await rig.settle()
    await rig.array.members.fail(1)
    await rig.check()


async def test_member_with_operations_outstanding_is_not_released():
    class NeverDrains(MemoryDisk):
        def close(self):
            return asyncio.get_running_loop().create_future()

    rig = await Rig(RAID5, disk=NeverDrains).start()
    await rig.array.members.fail(0)
    with pytest.raises(OperatorError, match="could still land"):
        await rig.array.members.release("disk0", 0.01)


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
async def test_failed_flush_fails_the_member_and_is_not_retried(code):
    rig = await Rig(RAID5).start(fill=True)
    attempts = []

    def flush():
        attempts.append(code)
        raise OSError(code, "lost")

    rig.disks[3].flush = flush
    await rig.array.flush()
    await rig.write(0, len(rig.model))
    await rig.array.flush()
    assert rig.table.lost_slots == {3} and len(attempts) == 1


async def test_failing_the_last_redundancy_needs_force_and_is_undone_by_a_restart():
    rig = await Rig(RAID4).start(fill=True)
    await rig.array.members.fail(0)
    with pytest.raises(OperatorError, match="would lose data"):
        await rig.array.members.fail(1)
    await rig.array.members.fail(1, force=True)
    assert rig.state == "failed"
    assert await rig.read(2 * CHUNK, CHUNK) == rig.model[2 * CHUNK : 3 * CHUNK]
    for request in (rig.read(0, 1), rig.write(2 * CHUNK, 1), rig.array.flush()):
        with pytest.raises(OSError) as caught:
            await request
        assert caught.value.errno == errno.EIO
    await rig.restart()
    assert rig.state == "degraded"
    await rig.check()


async def test_mirror_reads_from_the_member_that_answers_fastest():
    rig = await Rig(("1", 2, "")).start(fill=True)
    await rig.array.members.inject(0, "delay", ms=20)
    for _ in range(30):
        await rig.read(0, 512)
    slow, fast = (member.reads for member in rig.table.slots)
    assert slow < fast
