"""Members that run out of space after a write's commit point, where nothing can be reserved."""

import asyncio
import errno
import random

import pytest

from nbdraid.array.io import backlog
from nbdraid.array.state.owed import OwedWrites, overlaid
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.ondisk.control import JOURNAL_OFFSET
from tests.support.arrays import CHUNK, GEOMETRIES, Rig, geometry_id

RAID4, RAID5 = ("4", 3, ""), ("5", 3, "")
DATA = 1 << 20  # where a small member's data starts
STRIPE = 2 * CHUNK


class FullDisk(MemoryDisk):
    """From `full_from` on, it takes only the first sector of a write. Holes can be punched."""

    full_from = None

    def poke(self, offset, data):
        if self.full_from is None or offset < self.full_from:
            return super().poke(offset, data)
        if offset >= DATA and len(data) > 512:
            super().poke(offset, data[:512])
        raise OSError(errno.ENOSPC, "full")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(backlog, "RETRY_SECONDS", 0.01)


async def start(geometry, consistency="bitmap"):
    return await Rig(geometry, consistency=consistency, disk=FullDisk).start(fill=True)


async def refused(request):
    with pytest.raises(OSError) as caught:
        await request
    assert caught.value.errno == errno.ENOSPC


async def owe(rig, offset, length, *disks):
    """Have a write pass its commit point, and then find these disks full."""
    for disk in disks:
        disk.full_from = DATA
    data = rig.random.randbytes(length)
    await refused(rig.array.write(offset, data))
    rig.model[offset : offset + length] = data


async def make_room(rig):
    """No request is made, so whatever lands does so by itself."""
    for disk in rig.disks:
        disk.full_from = None
    async with asyncio.timeout(30):
        while rig.table.waits_for_room or not rig.table.is_on_record:
            await asyncio.sleep(0.005)
    await rig.settle()


async def require_whole(rig):
    await rig.restart()
    assert rig.state == "optimal" and rig.array.status()["cause"] is None
    assert (await rig.scrub())["mismatches"] == 0
    await rig.check()


def test_owed_writes_read_as_the_last_one_says():
    chance, owed, stored = random.Random(1), OwedWrites(), b"." * 64
    model = bytearray(stored)
    for _ in range(500):
        start, end = sorted(chance.sample(range(65), 2))
        data = chance.choice([chance.randbytes(end - start), None, stored[start:end]])
        if data == stored[start:end]:
            owed.remove(start, end)
        else:
            owed.add(start, end - start, data and [data[:1], data[1:]])
        model[start:end] = data or bytes(end - start)
        low, high = sorted(chance.sample(range(65), 2))
        assert overlaid(stored[low:high], low, owed.within(low, high)) == model[low:high]


@pytest.mark.parametrize("inline", [True, False])
@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
async def test_an_owed_write_is_read_back_and_lands_by_itself(geometry, inline):
    rig = await start(geometry)
    for disk in rig.disks:
        disk.inline = inline
    await owe(rig, CHUNK, 2048, *rig.disks)
    await refused(rig.write(20 * CHUNK, CHUNK))
    await refused(rig.array.flush())
    await rig.check()
    status = rig.array.status()
    assert status["state"] == "optimal" and "no room on slot" in status["cause"]
    assert any(member["full"] and member["owed_bytes"] for member in status["members"])
    assert not any(member["bad_ranges"] or member["errors"] for member in status["members"])
    await make_room(rig)
    assert rig.array.status()["cause"] is None
    await require_whole(rig)


async def test_the_first_write_after_there_is_room_succeeds(monkeypatch):
    monkeypatch.setattr(backlog, "RETRY_SECONDS", 1000)
    rig = await start(RAID4)
    await owe(rig, 0, CHUNK, rig.disks[2])
    rig.disks[2].full_from = None
    await rig.write(CHUNK, CHUNK)
    await require_whole(rig)


async def test_an_owed_write_is_not_called_a_hole():
    rig = await Rig(RAID4, disk=FullDisk).start()
    await owe(rig, 0, 512, *rig.disks)
    assert (await rig.array.extents(0, 2 * STRIPE)) == [(512, False), (2 * STRIPE - 512, True)]
    await rig.array.abort()


async def test_neither_a_sweep_nor_a_stop_vouches_for_an_owed_write():
    rig = await start(RAID4)
    await owe(rig, 0, CHUNK, rig.disks[2])
    for _ in range(3):
        await rig.array.metadata.sweep()
        await rig.array.engine.until_on_record()
    assert not await rig.array.close()
    await rig.restart(crash=True)  # on storage that is still full
    assert rig.table.unsynced.overlaps(0, 1)
    await rig.check()
    await make_room(rig)
    await require_whole(rig)


@pytest.mark.parametrize("full_from", [0, JOURNAL_OFFSET, DATA], ids=["all", "journal", "data"])
@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
async def test_a_degraded_array_loses_nothing_across_kills(consistency, full_from):
    rig = await start(RAID4, consistency)
    await rig.array.members.fail(0)
    del rig.disks[0]
    await owe(rig, CHUNK, CHUNK, rig.disks[0])  # slot 0's chunk now depends on what is owed
    for disk in rig.disks:
        disk.full_from = full_from
    for _ in range(2):
        await rig.check()
        await refused(rig.write(0, CHUNK))
        await rig.restart(crash=True)
    assert rig.state == "degraded" and "no room" in rig.array.status()["cause"]
    await make_room(rig)
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    await require_whole(rig)


@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
async def test_a_discard_gets_through_and_replaces_what_was_owed(consistency):
    rig = await start(RAID5, consistency)
    await owe(rig, 0, 2 * STRIPE, rig.disks[1])
    await refused(rig.array.zero(4 * STRIPE, STRIPE, allocate=True))
    await rig.array.trim(STRIPE, 2 * STRIPE)
    rig.model[STRIPE : 3 * STRIPE] = bytes(2 * STRIPE)
    await rig.check()
    assert rig.table.slots[1].owed.size_bytes == CHUNK
    await make_room(rig)
    await require_whole(rig)


async def test_a_full_member_can_be_replaced_but_the_others_are_not_spare():
    rig = await start(RAID5)
    await owe(rig, 0, STRIPE, rig.disks[1])
    with pytest.raises(OperatorError, match="other members are full"):
        await rig.array.members.fail(0)
    await rig.array.members.replace(1, rig.new_disk())
    await rig.settle()
    await rig.write(5 * STRIPE, CHUNK)
    del rig.disks[1]
    await require_whole(rig)


async def test_a_rebuild_with_no_room_waits_and_holds_up_no_client():
    rig = await start(RAID5)
    await rig.array.members.fail(0)
    del rig.disks[0]
    rig.new_disk().full_from = DATA
    await rig.array.members.add(rig.disks[-1])
    async with asyncio.timeout(30):
        while not rig.array.status()["task"]["waiting_for"]:
            await asyncio.sleep(0.005)
    await rig.write(0, STRIPE)
    await rig.array.flush()
    rig.disks[-1].full_from = None
    rig.array.scheduler.interrupt()
    await make_room(rig)
    await require_whole(rig)
