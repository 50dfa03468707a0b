"""Members of different ages, and bitmaps that cannot say what has changed."""

import pytest

from nbdraid.array.assembly.assemble import Options, assemble
from nbdraid.array.metadata.create import BITMAP_OFFSET
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.ranges import RangeSet
from tests.support.arrays import CHUNK, MANUAL, Rig, geometry_id

RAID5, SIZE = ("5", 4, ""), 2 << 20
LOOK = Options(read_only=True, force=True)


async def copies(disks):
    made = [MemoryDisk(disk.size_bytes, f"copy of {disk.name}") for disk in disks]
    for copy, disk in zip(made, disks, strict=True):
        await copy.write(0, [disk.peek(0, disk.size_bytes)])
    return made


async def quiet(rig):
    for _ in range(4):
        await rig.array.metadata.sweep()
        await rig.array.engine.until_on_record()


async def check_own_data(array, old, new):
    """Each chunk is one that was written, and the newest unless it is said to be at risk."""
    status = array.status()
    at_risk = RangeSet((r["offset"], r["offset"] + r["length"]) for r in status["at_risk"])
    data = bytes(await array.read(0, len(new)))
    for at in range(0, len(new), CHUNK):
        versions = (old, new) if at_risk.covers(at, at + CHUNK) else (new,)
        assert data[at : at + CHUNK] in [each[at : at + CHUNK] for each in versions], at
    return status


@pytest.mark.parametrize("read_only", [True, False])
@pytest.mark.parametrize(
    ("geometry", "early"),
    [(RAID5, 2), (RAID5, 3), (("6", 5, ""), 3), (("6", 5, ""), 4), (("10", 4, ""), 3)],
    ids=lambda value: geometry_id(value) if isinstance(value, tuple) else value,
)
async def test_copies_of_different_ages_give_their_own_data(geometry, early, read_only):
    rig = await Rig(geometry, size=SIZE).start(fill=True)
    await quiet(rig)
    await rig.write(0, CHUNK)
    disks, old = await copies(rig.disks[:early]), bytes(rig.model)
    await rig.write(SIZE // 2 + CHUNK, 20 * CHUNK)
    await quiet(rig)
    await rig.restart()
    disks += await copies(rig.disks[early:])
    with pytest.raises(OperatorError, match="too few"):
        await assemble(disks, MANUAL)
    array = await assemble(disks, Options(read_only=read_only, force=True, sweep_seconds=None))
    await array.scheduler.idle()
    status = await check_own_data(array, old, rig.model)
    assert status["at_risk"] == [{"offset": 0, "length": len(old)}]
    forced = [member for member in status["members"] if member["forced"]]
    assert forced and all("by force" in member["reason"] for member in forced)
    if read_only:
        assert status["state"] == "degraded" and "by force" in status["cause"]
    await array.close()


@pytest.mark.parametrize("geometry", [RAID5, ("1", 2, "")], ids=geometry_id)
async def test_a_copy_that_is_one_event_behind_is_known_by_the_bitmap(geometry):
    rig = await Rig(geometry, size=SIZE).start(fill=True)
    await quiet(rig)
    await rig.write(0, CHUNK)
    disks, old, events = (
        await copies(rig.disks[:1]),
        bytes(rig.model),
        rig.array.metadata.newest.events,
    )
    await rig.write(SIZE // 2, 20 * CHUNK)
    bitmap = rig.array.metadata.bitmap
    bitmap.recent.clear()  # as a sweep does
    await rig.array.metadata.checkpoint(bitmap.idle(rig.table.unsynced))
    assert rig.array.metadata.newest.events == events + 1
    array = await assemble(disks + await copies(rig.disks[1:]), Options(read_only=True))
    status = await check_own_data(array, old if geometry == RAID5 else rig.model, rig.model)
    assert "differ in age" in status["cause"]


async def test_a_member_that_left_long_before_the_last_is_not_forced():
    rig = await Rig(RAID5, size=SIZE).start(fill=True)
    await rig.array.members.fail(0)
    await rig.write(0, SIZE)
    await quiet(rig)
    disks = await copies(rig.disks[:2])
    await rig.restart(rig.disks[1:])
    rig.array = await assemble(disks + await copies(rig.disks[2:]), LOOK)
    assert [m["forced"] for m in rig.array.status()["members"]] == [False, True, False, False]
    await rig.check()


async def test_a_bitmap_of_an_unknown_version_is_left_alone():
    rig = await Rig(RAID5).start(fill=True)
    await rig.array.close()
    for disk in rig.disks:
        await disk.write(BITMAP_OFFSET + 4, [(6).to_bytes(4, "little")])
    before = [disk.peek(0, disk.size_bytes) for disk in rig.disks]
    for force in (False, True):
        with pytest.raises(OperatorError, match="unknown version 6"):
            await assemble(rig.disks, Options(force=force))
    rig.array = await assemble(rig.disks, Options(read_only=True))
    await rig.check()
    assert [disk.peek(0, disk.size_bytes) for disk in rig.disks] == before
