"""After a crash: what is refused, what is resynced, and when the journal counts."""

import asyncio
import errno
from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.metadata.create import BITMAP_OFFSET
from nbdraid.array.state.transitions import State
from nbdraid.ondisk.bitmap import decode_bitmap_header, encode_bitmap_header
from nbdraid.ondisk.control import CONTROL_OFFSETS, JOURNAL_OFFSET
from tests.crash.helpers import (
    FORCE,
    FORCE_READ_ONLY,
    KIB,
    RAID5,
    RAID6,
    REGION,
    ObservedImage,
    changes,
    contents,
    filled,
    refusal_of,
    scribble,
    snapshot_each_write,
)
from tests.crash.verdict import rewrite_superblock
from tests.support.arrays import CHUNK, MANUAL

SPAN = 3 * REGION  # the bytes of a RAID 5 of four that one region covers
STRIPES = REGION // CHUNK  # in a region
PARITY = 3  # the cell


async def crashed_in_second_region(consistency="bitmap"):
    """The parity of the stripe that was written is torn."""
    rig = await filled(RAID5, consistency)
    await rig.write(SPAN, CHUNK)
    await rig.array.flush()
    scribble(rig, STRIPES, PARITY)
    await rig.array.abort()
    return rig


async def test_dirty_and_degraded_is_refused_with_the_ranges_at_risk():
    rig = await crashed_in_second_region()
    refusal = await refusal_of(rig.disks[:3])
    assert "dirty and degraded" in refusal.summary
    assert f"bytes {SPAN}-{2 * SPAN - 1} " in refusal.cause
    assert "--read-only --force" in refusal.action
    await refusal_of(rig.disks[:3], replace(MANUAL, read_only=True))


async def test_a_forced_look_writes_nothing_and_is_wrong_only_where_it_says():
    rig = await crashed_in_second_region()
    survivors, before = rig.disks[:2] + rig.disks[3:], changes(rig.disks)
    array = await assemble(survivors, FORCE_READ_ONLY)
    assert array.status()["at_risk"] == [{"offset": SPAN, "length": SPAN}]
    data = await array.read(0, array.size_bytes)
    with pytest.raises(OSError, match="read-only"):
        await array.write(0, b"x")
    await array.close()
    assert changes(rig.disks) == before
    assert data != rig.model
    assert (data[:SPAN], data[2 * SPAN :]) == (rig.model[:SPAN], rig.model[2 * SPAN :])
    assert await contents(rig.disks) == rig.model  # with the member back, nothing is lost


async def test_force_is_needed_only_once():
    rig = await crashed_in_second_region()
    array = await assemble(rig.disks[:3], FORCE)
    data = await array.read(0, array.size_bytes)
    await array.abort()
    assert await contents(rig.disks[:3]) == data


async def test_only_marked_regions_are_resynced():
    rig = await crashed_in_second_region()
    scribble(rig, 3 * STRIPES, PARITY)  # no crash could do this, so the resync must not find it
    rig.array = await assemble(rig.disks, MANUAL)
    assert rig.array.status()["unsynced_bytes"] == SPAN
    await rig.settle()
    (finding,) = (await rig.scrub())["findings"]
    assert finding["member_offset"] == 3 * REGION
    await rig.check()
    await rig.array.close()


async def test_sweeps_unmark_an_idle_region_and_keep_a_busy_one():
    rig = await filled(RAID5)
    await rig.write(0, CHUNK)
    for _ in range(3):
        await rig.write(2 * SPAN, CHUNK)
        await rig.array.metadata.sweep()
    await rig.array.abort()
    assert f"bytes {2 * SPAN}-{3 * SPAN - 1} " in (await refusal_of(rig.disks[1:])).cause


async def test_an_idle_array_is_marked_clean():
    rig = await filled(RAID5)
    await rig.write(0, CHUNK)
    for _ in range(2):
        await rig.array.metadata.sweep()
    await rig.array.engine.until_on_record()
    await rig.array.abort()
    assert await contents(rig.disks[1:]) == rig.model


@pytest.mark.parametrize("missing", range(4))
async def test_the_journal_closes_the_write_hole(missing):
    rig = await crashed_in_second_region("journal")
    assert await contents(rig.disks[:missing] + rig.disks[missing + 1 :]) == rig.model


async def test_a_degraded_array_journals_under_the_bitmap_policy():
    rig = await filled(RAID6)
    await rig.array.members.fail(0)
    await rig.write(CHUNK, CHUNK)
    scribble(rig, 0, 1)
    await rig.array.abort()
    assert await contents(rig.disks[1:3]) == rig.model


@pytest.mark.parametrize("updated", [1, 4])
async def test_the_journal_is_not_replayed_over_what_md_wrote(updated):
    rig = await filled(RAID5, "journal")
    await rig.write(0, CHUNK)
    await rig.array.abort()
    for disk in rig.disks[:updated]:
        rewrite_superblock(disk, tag=0)
    scribble(rig, 0, 0)
    rig.model[:512] = b"torn" * 128
    assert "dirty and degraded" in (await refusal_of(rig.disks[:3])).summary
    for _ in range(2):  # nor does it come back with our next tag
        rig.array = await assemble(rig.disks, MANUAL)
        await rig.check()
        await rig.array.abort()


@pytest.mark.parametrize("marked", range(3))
async def test_a_copy_that_mdadm_marked_clean_does_not_hide_the_journal(marked):
    """`mdadm --assemble --force --readonly` does that, and leaves the tag and the event count."""
    rig = await crashed_in_second_region("journal")
    survivors = rig.disks[:2] + rig.disks[3:]
    rewrite_superblock(survivors[marked], resync_offset_bytes=None)
    assert await contents(survivors) == rig.model


async def test_md_finds_flushed_data_in_place_at_every_moment_of_a_replay():
    rig = await filled(RAID5, "journal", disk=ObservedImage)
    for offset, length in (0, 3 * CHUNK), (512, 2 * CHUNK), (CHUNK, 100):
        await rig.write(offset, length)
    await rig.array.flush()
    await rig.array.abort()
    snapshots = snapshot_each_write(rig.disks)
    await (await assemble(rig.disks, MANUAL)).abort()
    assert len(snapshots) > 20
    for disks in snapshots:
        for disk in disks:
            rewrite_superblock(disk, tag=0)
        assert await contents(disks) == rig.model


async def test_a_replacement_takes_over_from_a_member_that_fails_in_the_journal():
    """The write is in the others' logs but not in place when the new member gets the slot."""
    rig = await filled(RAID5, "journal", size=6 * 1024 * KIB, disk=ObservedImage)
    await rig.write(0, 3 * CHUNK)
    rig.array.set_rate_limit(1)  # the copy rests after its first step
    old, replacement = rig.disks[0], await rig.array.members.replace(0, rig.new_disk())
    while not replacement.rebuilt_stripes:
        await asyncio.sleep(0)

    def fail(*_, **__):
        raise OSError(errno.EIO, "worn out")

    before, old.write, snapshots = rig.model[:CHUNK], fail, snapshot_each_write(rig.disks[1:])
    await rig.write(0, CHUNK)
    assert rig.table.slots[0] is replacement
    await rig.array.abort()
    for disks in snapshots:
        rig.array = await assemble(disks, MANUAL)
        assert await rig.read(0, CHUNK) in (before, rig.model[:CHUNK])
        assert await rig.read(CHUNK, 2 * CHUNK) == rig.model[CHUNK : 3 * CHUNK]
        await rig.settle()
        assert (await rig.scrub())["mismatches"] == 0
        await rig.array.abort()


async def test_a_member_whose_log_has_rotted_is_left_out():
    rig = await filled(RAID5, "journal")
    for _ in range(2):
        await rig.write(0, 3 * CHUNK)
    await rig.array.abort()
    rig.disks[1].poke(JOURNAL_OFFSET + 600, b"rot")
    rig.array = await assemble(rig.disks, MANUAL)
    member = rig.table.slots[1]
    assert (member.state, member.reason) == (State.FAILED, "its journal is damaged")
    await rig.check()
    await rig.array.close()


async def test_without_any_control_record_a_crash_falls_back_on_the_bitmap():
    rig = await crashed_in_second_region("journal")
    for disk in rig.disks:
        for offset in CONTROL_OFFSETS:
            disk.poke(offset + 20, b"rot")
    assert "dirty and degraded" in (await refusal_of(rig.disks[:3])).summary
    rig.array = await assemble(rig.disks, MANUAL)
    assert (await rig.settle(), await rig.scrub())[1]["mismatches"] == 0
    await rig.check()
    await rig.array.close()


async def test_a_bitmap_that_reaches_into_our_area_is_not_written_over():
    """mdadm makes one when asked for very small regions."""
    rig = await filled(RAID5)
    await rig.array.close()
    for disk in rig.disks:
        header = decode_bitmap_header(disk.peek(BITMAP_OFFSET, 512))
        disk.poke(BITMAP_OFFSET, encode_bitmap_header(replace(header, sync_bytes=REGION << 21)))
    assert "its bitmap reaches" in (await refusal_of(rig.disks)).cause
    assert await contents(rig.disks, replace(MANUAL, read_only=True)) == rig.model
