"""Journalled writes that come together share a commit, and lose nothing by it."""

import asyncio
import errno

import pytest

from nbdraid.array.metadata.journal import read_log
from tests.support.arrays import CHUNK, REDUNDANT, Rig, geometry_id
from tests.support.disks import Tripwire

RAID5 = ("5", 4, "")


async def write_together(rig, spans):
    writes = [(offset, rig.random.randbytes(length)) for offset, length in spans]
    outcomes = await asyncio.gather(
        *(rig.array.write(*write) for write in writes), return_exceptions=True
    )
    for (offset, data), outcome in zip(writes, outcomes, strict=True):
        if outcome is None:
            rig.model[offset : offset + len(data)] = data
    return outcomes


def in_each_stripe(rig, count=8):
    return [(stripe * rig.layout.stripe_bytes + 100, 700) for stripe in range(count)]


async def groups_logged(rig):
    epoch = rig.array.metadata.control.epoch
    return max([max(await read_log(m, epoch), default=0) for m in rig.table.data_members()])


@pytest.mark.parametrize("degraded", [False, True])
@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_one_group_and_no_graph_in_the_executor(geometry, degraded, monkeypatch):
    rig = await Rig(geometry, size=1 << 20, consistency="journal").start(fill=True)
    if degraded:
        await rig.array.members.fail(1)
    before = await groups_logged(rig)
    with monkeypatch.context() as patch:
        patch.setattr(rig.array.engine.executor, "prepare", None)
        assert not any(await write_together(rig, in_each_stripe(rig, min(rig.layout.stripes, 8))))
    assert await groups_logged(rig) == before + 1
    await rig.restart(crash=True)
    await rig.check()
    assert degraded or not (await rig.scrub())["mismatches"]


async def test_writes_to_one_stripe_keep_their_order_and_its_parity():
    rig = await Rig(RAID5, consistency="journal").start(fill=True)
    assert not any(await write_together(rig, [(at, CHUNK) for at in range(0, 6 * CHUNK, 1024)]))
    await rig.array.members.fail(0)
    await rig.check()


async def test_more_than_the_log_holds():
    rig = await Rig(RAID5, size=3 << 20, consistency="journal").start(fill=True)
    size = rig.layout.stripe_bytes
    assert not any(await write_together(rig, [(at, size) for at in range(0, 3 << 20, size)]))
    await rig.check()


@pytest.mark.parametrize("slot", range(4))
async def test_a_member_dies_at_each_step(slot):
    for step in range(100):
        wire = Tripwire()
        rig = await Rig(RAID5, size=6 << 20, consistency="journal", disk=wire.disk).start()
        await write_together(rig, in_each_stripe(rig, 4))
        wire.kills[wire.steps + step] = [rig.disks[slot]]
        assert not any(await write_together(rig, in_each_stripe(rig, 4)))
        is_past_the_end = bool(wire.kills)
        assert await rig.read(0, 16 * CHUNK) == rig.model[: 16 * CHUNK]
        await rig.array.abort()
        if is_past_the_end:
            break
    assert 16 <= step < 99


async def test_a_write_with_no_room_fails_alone(monkeypatch):
    rig = await Rig(RAID5, consistency="journal").start(fill=True)
    for member in rig.table.slots:
        full = range(member.data_offset + 3 * CHUNK, member.data_offset + 4 * CHUNK)

        def reserve(offset, length, full=full, real=member.disk.reserve):
            if offset in full:
                raise OSError(errno.ENOSPC, "no space left")
            return real(offset, length)

        monkeypatch.setattr(member.disk, "reserve", reserve)
        monkeypatch.setattr(member.disk, "try_reserve", lambda at, _, full=full: at not in full)
    outcomes = await write_together(rig, in_each_stripe(rig))
    assert [error and error.errno for error in outcomes] == [*[None] * 3, errno.ENOSPC, *[None] * 4]
    assert rig.state == "optimal"
    await rig.check()


async def test_a_defect_after_the_commit_point_is_not_hidden_by_a_second_try(monkeypatch):
    def fail_once(offset, data):
        monkeypatch.undo()
        raise MemoryError

    rig = await Rig(RAID5, consistency="journal").start(fill=True)
    monkeypatch.setattr(rig.disks[3], "write_now", fail_once)
    outcomes = await write_together(rig, in_each_stripe(rig, 2))
    assert [error and error.errno for error in outcomes] == [errno.EIO, None]
    assert rig.state == "optimal" and rig.table.slots[3].bad  # the parity that was not written


async def test_an_empty_write():
    rig = await Rig(RAID5, consistency="journal").start(fill=True)
    await rig.array.write(CHUNK, b"")
    await rig.check()
