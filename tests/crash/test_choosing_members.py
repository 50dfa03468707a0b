"""Stale members, split brains, gaps in the event count, and members that come back."""

import asyncio
from itertools import permutations

import pytest

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.state.transitions import State
from nbdraid.errors import OperatorError
from tests.crash.helpers import (
    FORCE,
    FORCE_READ_ONLY,
    MIRROR,
    RAID5,
    RAID6,
    RAID10,
    REGION,
    ObservedImage,
    changes,
    contents,
    filled,
    refusal_of,
    snapshot_each_write,
    superblock_of,
)
from tests.crash.media import Image
from tests.crash.verdict import rewrite_superblock
from tests.support.arrays import CHUNK, MANUAL


async def come_back(rig, disk, **options):
    """Returns how many bytes of data were copied to it."""
    await rig.array.members.release(disk.name, 1)
    copied, real = [], disk.write

    def write(offset, parts, *, fua=False):
        copied.append(0 if fua else sum(map(len, parts)))
        return real(offset, parts, fua=fua)

    disk.write, disk.write_now = write, lambda offset, data: write(offset, [data])
    await rig.array.members.add(disk, **options)
    await rig.settle()
    del disk.write, disk.write_now
    assert rig.state == "optimal"
    assert (await rig.scrub())["mismatches"] == 0
    await rig.check()
    return sum(copied)


async def run_on(disks, data):
    array = await assemble(disks, MANUAL)
    await array.write(0, data)
    await array.close()


async def test_a_stale_member_never_wins():
    rig = await filled(("1", 3, ""))
    for slot in (0, 1):
        await rig.array.members.fail(slot)
        await rig.write(0, CHUNK)
    await rig.array.abort()
    for disks in permutations(rig.disks):
        for options in MANUAL, FORCE, FORCE_READ_ONLY:
            assert await contents(disks, options) == rig.model
    rig.array = await assemble(rig.disks, MANUAL)
    for member in rig.array.status()["members"][:2]:
        assert member["state"] == "stale"
        assert "went on without it" in member["reason"]
    await rig.array.close()


async def test_a_failure_is_on_record_before_the_next_write_is_acknowledged():
    rig = await filled(MIRROR)
    await rig.write(0, CHUNK)
    rig.table.slots[0].fail("its cable was pulled")
    await rig.write(0, CHUNK)
    assert await contents(rig.disks) == rig.model
    await rig.array.close()


@pytest.mark.parametrize("extra_runs", [0, 3])
@pytest.mark.parametrize("geometry", [MIRROR, RAID10, RAID6], ids=lambda geometry: geometry[0])
async def test_a_split_brain_is_refused_until_a_side_is_picked(geometry, extra_runs):
    rig = await filled(geometry)
    await rig.array.close()
    kept, other = rig.disks[::2], rig.disks[1::2]
    await run_on(kept, b"kept")
    rig.model[:4] = b"kept"
    for _ in range(1 + extra_runs):
        await run_on(other, b"the other side")
    events = {(await superblock_of(disk)).events for disk in rig.disks}
    assert len(events) == (2 if extra_runs else 1)
    for options in MANUAL, FORCE, FORCE_READ_ONLY:
        refusal = await refusal_of(rig.disks, options)
        assert "split brain" in refusal.summary
        assert all(disk.name in refusal.cause for disk in rig.disks)

    rig.array = await assemble(kept, MANUAL)
    for disk in other:
        with pytest.raises(OperatorError, match="ran apart"):
            await rig.array.members.add(disk)
        await rig.array.members.add(disk, force=True)
    await rig.settle()
    await rig.array.close()
    assert await contents(rig.disks) == await contents(other) == rig.model


async def test_a_split_shows_after_one_side_has_lost_its_first_member():
    rig = await filled(MIRROR)
    await rig.array.close()
    await run_on(rig.disks[:1], b"one side")
    rig.array = await assemble(rig.disks[1:], MANUAL)
    await rig.array.members.replace(1, rig.new_disk())
    await rig.settle()
    await rig.array.close()
    assert "split brain" in (await refusal_of([rig.disks[0], rig.disks[2]])).summary


@pytest.mark.parametrize("geometry", [MIRROR, RAID10, RAID6], ids=lambda geometry: geometry[0])
async def test_members_that_leave_in_turn_are_no_split(geometry):
    """Every disk is offered at each restart, with old copies of those that have been replaced."""
    rig = await filled(geometry)
    for slot in [*range(geometry[1])] * 2:
        gone = rig.table.slots[slot].disk
        await rig.array.members.fail(slot)
        await rig.write(0, CHUNK)
        await rig.restart(crash=True)
        await rig.settle()
        await come_back(rig, gone if len(rig.disks) % 2 == slot % 2 else rig.new_disk())
        await rig.array.members.replace(slot, rig.new_disk())
        await rig.settle()
        await rig.restart()
    await rig.array.close()


@pytest.mark.parametrize("ahead", range(4))
async def test_a_crash_between_two_superblock_writes_loses_no_member(ahead):
    rig = await filled(RAID10)
    await rig.array.close()
    events = (await superblock_of(rig.disks[ahead])).events
    rewrite_superblock(rig.disks[ahead], events=events + 1)
    rig.array = await assemble(rig.disks, MANUAL)
    assert rig.state == "optimal"
    assert len({(await superblock_of(disk)).events for disk in rig.disks}) == 1
    await rig.array.close()


async def test_a_small_gap_in_the_event_count_is_explained_and_can_be_forced():
    rig = await filled(RAID10)
    await rig.array.close()
    for disk, events in zip(rig.disks, (6531, 6531, 6527, 6527), strict=True):
        rewrite_superblock(disk, events=events)
    refusal = await refusal_of(rig.disks)
    assert refusal.cause.count("its event count is 6,527, and the array's is 6,531") == 2
    before, array = changes(rig.disks), await assemble(rig.disks, FORCE_READ_ONLY)
    assert await array.read(0, array.size_bytes) == rig.model
    await array.close()
    assert changes(rig.disks) == before
    await (await assemble(rig.disks, FORCE)).close()
    assert await contents(rig.disks) == rig.model


async def test_a_forced_start_that_is_cut_short_can_be_forced_again():
    rig = await filled(RAID5, disk=ObservedImage)
    await rig.array.members.fail(0)
    await rig.array.close()
    disks = rig.disks[:3]
    snapshots = snapshot_each_write(disks)
    await (await assemble(disks, FORCE)).close()
    assert len(snapshots) > 10
    for snapshot in snapshots:
        assert await contents(snapshot, FORCE) == rig.model


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
async def test_a_rejoin_copies_only_what_changed(consistency, restart):
    rig = await filled(RAID5, consistency)
    await rig.array.members.fail(1)
    await rig.write(3 * REGION, 3 * CHUNK)
    for _ in range(3):
        await rig.array.metadata.sweep()
    if restart:
        await rig.restart(crash=True)
    assert await come_back(rig, rig.disks[1]) == REGION
    await rig.array.close()


async def test_a_rejoin_copies_everything_once_the_marks_of_its_absence_are_gone():
    rig = await filled(RAID5)
    await rig.array.members.fail(1)
    await rig.write(0, 3 * CHUNK)
    await come_back(rig, rig.new_disk())
    await rig.restart()
    await rig.array.members.fail(1)
    assert await come_back(rig, rig.disks[1]) == 4 * REGION
    await rig.array.close()


async def test_a_member_whose_data_starts_inside_the_journal_is_laid_out_anew():
    rig = await filled(RAID5, "journal")
    await rig.array.members.fail(1)
    disk, start = rig.disks[1], rig.table.slots[0].data_offset
    disk.poke(start // 2, disk.peek(start, 4 * REGION))
    rewrite_superblock(disk, data_offset_bytes=start // 2)
    await come_back(rig, disk)
    for _ in range(4):
        await rig.write(0, len(rig.model) // 2)
    assert (await rig.scrub())["mismatches"] == 0
    await rig.array.close()


async def test_a_disk_that_a_crash_left_blank_is_left_out():
    rig = await filled(RAID5)
    await rig.array.close()
    blank = Image(rig.disks[0].size_bytes, "blank")
    assert await contents([*rig.disks, blank]) == rig.model
    assert await contents([*rig.disks[1:], blank]) == rig.model
    blank.poke(0, b"a path that was mistyped" * 1024)
    assert await contents([*rig.disks, blank]) == rig.model
    assert "no md superblock" in (await refusal_of([*rig.disks[1:], blank])).cause


async def test_device_numbers_that_are_used_again_neither_show_a_split_nor_hide_one():
    rig = await filled(("1", 3, ""), size=64 * 1024)

    async def flap(slot):
        await rig.array.members.fail(slot)
        await rig.array.members.add(rig.disks[slot])
        await rig.settle()

    for number in range(125):
        await flap(number % 3)
    await rig.array.members.fail(2)
    for _ in range(3):
        await flap(0)
        await flap(1)
        await rig.write(0, 512)
        await rig.restart()
        assert rig.table.lost_slots == {2}
    await rig.restart(rig.disks[2:])
    await rig.array.close()
    assert "split brain" in (await refusal_of(rig.disks)).summary


async def test_a_spare_whose_number_was_given_away_is_left_out():
    rig = await filled(RAID5)
    earlier = [disk.copy() for disk in rig.disks]
    await rig.array.members.add(forgotten := rig.new_disk())
    await rig.array.abort()  # as if only the spare's own superblock had been written
    rig.array = await assemble(earlier, MANUAL)
    await rig.array.members.add(spare := rig.new_disk())
    await rig.restart([*earlier, forgotten, spare])
    states = {member.disk.name: member.state for member in rig.table.others}
    assert states == {spare.name: State.SPARE, forgotten.name: State.STALE}
    await rig.array.close()


async def test_a_crash_between_the_superblocks_of_two_newcomers():
    async def let_all_run():
        for _ in range(200):
            await asyncio.sleep(0)

    rig = await filled(("5", 4, ""), disk=ObservedImage)
    array, replacement, blank = rig.array, rig.new_disk(), rig.new_disk()
    await array.members.fail(3)
    array.set_rate_limit(1)
    await array.members.replace(2, replacement)
    await let_all_run()  # the copy is whole, and rests before it takes the slot
    snapshots = snapshot_each_write([*rig.disks[:3], replacement, blank])
    async with array.engine.locks.hold(0, 1, exclusive=True):  # so that one record has both
        array.set_rate_limit(0)
        await let_all_run()
        adding = asyncio.ensure_future(array.members.add(blank))
        await let_all_run()
    await adding
    await rig.settle()
    assert len(snapshots) > 10
    for snapshot in snapshots:
        assert await contents(snapshot) == rig.model
