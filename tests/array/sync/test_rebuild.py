"""Rebuilds, spares, replacement, and the first resync."""

import asyncio
import errno

import pytest

from nbdraid.array.assembly.assemble import Options, assemble
from nbdraid.array.metadata.create import create
from nbdraid.array.sync import scheduler
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from tests.support.arrays import CHUNK, GEOMETRIES, REDUNDANT, Rig, geometry_id

RAID4, RAID5, RAID6 = ("4", 4, ""), ("5", 4, ""), ("6", 5, "")
MIB = 1 << 20
ONE_STEP = Options(sweep_seconds=None, rate_limit_bytes=1)


async def first_step(rig):
    while not rig.array.status()["task"]["done"]:
        await asyncio.sleep(0)


async def finish(rig):
    rig.array.set_rate_limit(0)
    await rig.settle()


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_rebuild_onto_a_dirty_disk_under_writes(geometry):
    rig = await Rig(geometry, size=5 * MIB).start(options=ONE_STEP)
    await rig.write(0, 4 * MIB + 100)
    await rig.array.members.fail(1)
    disk = rig.new_disk()
    disk.poke(MIB, b"\xa5" * (disk.size_bytes - MIB))
    await rig.array.members.add(disk)
    await first_step(rig)
    assert rig.state == "rebuilding"
    for offset in range(0, 4 * MIB, 300_000):
        await rig.write(offset, 20_000)
    await finish(rig)
    assert rig.state == "optimal" and (await rig.scrub())["mismatches"] == 0
    await rig.array.members.fail(0)
    await rig.check()


async def test_rebuild_resumes_after_a_restart():
    rig = await Rig(RAID5, size=9 * MIB).start(fill=True, options=ONE_STEP)
    await rig.array.members.fail(1)
    await rig.array.members.add(rig.new_disk())
    await first_step(rig)
    done = rig.array.status()["task"]["done"]
    await rig.restart()
    assert rig.array.status()["task"]["done"] == done < len(rig.model)
    await rig.settle()
    await rig.array.members.fail(0)
    await rig.check()


async def test_rebuild_follows_the_data_and_not_the_capacity():
    rig = Rig(RAID5, size=1 << 40)
    layout = await create(rig.disks, rig.spec, size_bytes=rig.size)
    array = await assemble(rig.disks, Options(sweep_seconds=None))
    await array.write(layout.size_bytes // 2, b"x" * 3 * CHUNK)
    await array.members.fail(1)
    member = await array.members.add(rig.new_disk())
    await array.scheduler.idle()
    assert member.writes <= 2
    await array.members.fail(0)
    assert await array.read(layout.size_bytes // 2, 3 * CHUNK) == b"x" * 3 * CHUNK


async def test_two_members_rebuild_in_one_pass():
    rig = Rig(RAID6, size=3 * MIB)
    rig.new_disk(), rig.new_disk()
    await rig.start(fill=True)
    survivor, lengths = rig.table.slots[4], []
    real = survivor.disk.peek
    survivor.disk.peek = lambda offset, length: lengths.append(length) or real(offset, length)
    for slot in (0, 1):
        rig.table.slots[slot].fail("test")
    await rig.settle()
    assert rig.state == "optimal" and sum(lengths) == rig.layout.stripes * CHUNK
    await rig.array.members.fail(2)
    await rig.array.members.fail(3)
    await rig.check()


async def test_spare_starts_by_itself_at_assembly():
    rig = Rig(RAID5)
    rig.new_disk()
    await rig.start(fill=True)
    await rig.restart(rig.disks[1:])
    await rig.settle()
    assert rig.array.status()["members"][0]["path"] == "disk4"
    await rig.array.members.fail(1)
    await rig.check()


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
async def test_replace_never_loses_redundancy(geometry):
    rig = await Rig(geometry, size=5 * MIB).start(fill=True, options=ONE_STEP)
    await rig.array.members.replace(1, rig.new_disk())
    await first_step(rig)
    for offset in range(0, 4 * MIB, 300_000):
        await rig.write(offset, 20_000)
    assert rig.state == "optimal"
    await finish(rig)
    await rig.restart([disk for disk in rig.disks if disk.name != "disk1"])
    assert rig.state == "optimal" and (await rig.scrub())["mismatches"] == 0
    await rig.check()


async def test_replacement_takes_over_when_the_old_member_dies():
    rig = await Rig(RAID5, size=9 * MIB).start(fill=True, options=ONE_STEP)
    await rig.array.members.replace(1, rig.new_disk())
    await first_step(rig)
    await rig.array.members.fail(1)
    assert rig.array.status()["task"]["kind"] == "rebuild"
    await finish(rig)
    await rig.array.members.fail(0)
    await rig.check()


async def test_read_error_during_a_rebuild_loses_only_those_sectors():
    rig = await Rig(RAID4).start(fill=True)
    await rig.array.members.fail(0)
    await rig.array.members.inject(1, "read-error", offset=1024, length=512)
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    await rig.restart(crash=True)
    await rig.settle()
    lost = [1024, CHUNK + 1024]
    assert rig.state == "optimal" and await rig.unreadable_sectors() == lost
    assert rig.array.status()["lost"] == [{"offset": at, "length": 512} for at in lost]

    await rig.write(lost[0], 512)
    await rig.restart()
    assert await rig.unreadable_sectors() == lost[1:]
    await rig.write(lost[1], 512)
    await rig.restart()
    assert not any(member["bad_ranges"] for member in rig.array.status()["members"])
    await rig.array.members.fail(2)
    await rig.check()


async def test_only_true_losses_are_copied_to_a_new_member():
    rig = await Rig(RAID6).start(fill=True)
    rig.table.slots[1].mark_bad(0, 512)
    rig.table.changed()
    await rig.array.members.fail(0)
    await rig.array.members.add(rig.new_disk())
    await rig.array.members.replace(1, rig.new_disk())
    await rig.settle()
    assert not any(member.bad for member in rig.table.slots)
    await rig.check()


async def dirty_rig(geometry):
    rig = Rig(geometry, size=9 * MIB)
    for disk in rig.disks:
        disk.poke(MIB, rig.random.randbytes(disk.size_bytes - MIB))
    await rig.start(options=ONE_STEP)
    rig.model[:] = await rig.read(0, len(rig.model))
    return rig


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_array_on_used_disks_is_resynced(geometry):
    rig = await dirty_rig(geometry)
    await first_step(rig)
    await rig.write(8 * MIB, 100)
    await rig.restart(options=ONE_STEP)
    assert 0 < rig.array.status()["unsynced_bytes"] < len(rig.model)
    await finish(rig)
    await rig.array.members.fail(0)
    await rig.check()


@pytest.mark.parametrize("geometry", [RAID5, RAID6], ids=geometry_id)
async def test_failure_during_the_first_resync_keeps_what_was_written(geometry):
    rig = await dirty_rig(geometry)
    await first_step(rig)
    written = [(offset, 30_000) for offset in range(0, 8 * MIB, 700_001)]
    for span in written[::2]:
        await rig.write(*span)
    with pytest.raises(OperatorError, match="resync"):
        await rig.array.members.fail(1)
    await rig.array.members.inject(1, "dead")
    for span in written[1::2]:
        await rig.write(*span)

    async def check_written():
        for offset, length in written:
            assert await rig.read(offset, length) == rig.model[offset : offset + length]

    await check_written()
    assert await rig.unreadable_sectors(step=CHUNK)  # and none that was readable was wrong
    await rig.restart(options=Options(sweep_seconds=None, force=True))
    await check_written()


async def test_add_refuses_what_it_would_harm():
    rig = await Rig(RAID5).start()
    other = await Rig(RAID5).start()
    await rig.array.members.fail(0)
    other.disks[0].name = "foreign"
    small = MemoryDisk(rig.disks[0].size_bytes // 2, "small")
    for disk, cause in [
        (other.disks[0], "member of array"),
        (small, "too small"),
        (rig.disks[1], "current"),
    ]:
        before = disk.peek(0, disk.size_bytes)
        with pytest.raises(OperatorError, match=cause):
            await rig.array.members.add(disk)
        assert disk.peek(0, disk.size_bytes) == before
    with pytest.raises(OperatorError, match="in service"):
        await rig.array.members.remove(1)
    await rig.array.members.remove(0)
    assert rig.array.status()["members"][0]["state"] == "missing"


async def test_outage_of_a_survivor_holds_the_rebuild_up_and_loses_nothing():
    def refuse(offset, length, *, uncached=False):
        raise OSError(errno.EIO, "no link")

    rig = await Rig(RAID4, size=1).start(fill=True)
    await rig.array.members.fail(0)
    rig.disks[1].read, rig.disks[1].try_read = refuse, lambda offset, into: False
    await rig.array.members.add(rig.new_disk())
    while not (cause := rig.array.status()["task"]["waiting_for"]):
        await asyncio.sleep(0)
    assert "slot 1" in cause
    del rig.disks[1].read, rig.disks[1].try_read
    await finish(rig)
    assert rig.state == "optimal"
    await rig.check()


async def test_removed_spare_stays_out_after_a_restart():
    rig = Rig(RAID5)
    rig.new_disk(), rig.new_disk()
    await rig.start()
    await rig.array.members.remove("disk4")
    await rig.restart()
    assert [spare.disk.name for spare in rig.array.members.spares()] == ["disk5"]


@pytest.mark.parametrize("has_client", [False, True])
async def test_it_yields_to_a_client_that_skips_some_steps(has_client, monkeypatch):
    monkeypatch.setattr(scheduler, "BUSY_SECONDS", 1e9)
    rig = await Rig(RAID5, size=12 * MIB).start(fill=True, options=ONE_STEP)
    await rig.array.members.fail(1)
    await rig.array.members.add(rig.new_disk())
    await first_step(rig)
    if has_client:
        await rig.read(0, CHUNK)
    rests, real = [], asyncio.timeout
    monkeypatch.setattr(asyncio, "timeout", lambda seconds: rests.append(seconds) or real(0))
    await finish(rig)
    assert len(rests) >= 3 if has_client else not rests
