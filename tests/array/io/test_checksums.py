"""Bytes changed behind the array's back, on members with checksums."""

import asyncio
import errno
from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.array.metadata import checksums as attaching
from nbdraid.disk.common import failed
from nbdraid.disk.memory import MemoryDisk
from nbdraid.layout import tolerance
from nbdraid.ondisk import checksums as stored
from tests.support.arrays import CHUNK, REDUNDANT, Rig, geometry_id, random_spans

RAID5, MIRROR = ("5", 4, ""), ("1", 2, "")
every_level = pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)


async def started(geometry, **arguments):
    return await Rig(geometry, checksums=True, **arguments).start(fill=True)


async def poke(rig, slot, offset, data):
    member = rig.table.slots[slot]
    await member.disk.write(member.data_offset + offset, [data])


async def peek(rig, slot, offset, length):
    member = rig.table.slots[slot]
    return bytes(await member.disk.read(member.data_offset + offset, length))


def place(rig, stripe, cell):
    index, base = rig.layout.locate(stripe)
    placement = rig.layout.placements[index]
    return placement.slots[cell], base + placement.offsets[cell]


async def flip(rig, stripe, cell, row=0):
    slot, offset = place(rig, stripe, cell)
    (byte,) = await peek(rig, slot, offset + row, 1)
    await poke(rig, slot, offset + row, bytes([byte ^ 0xFF]))
    return slot


def errors(rig):
    return [member["checksum_errors"] for member in rig.array.status()["members"]]


def table_area(rig):
    data_bytes = rig.array.identity.member_bytes
    block_bytes = stored.block_bytes_for(rig.layout.unit_bytes)
    return stored.table_offset(data_bytes), stored.table_bytes(data_bytes, block_bytes)


async def assert_whole(rig):
    await rig.settle()
    await rig.check()
    result = await rig.scrub()
    assert (result["mismatches"], result["unrecoverable"], result["unreadable"]) == (0, 0, 0)
    assert not any(member["unverified_bytes"] for member in rig.array.status()["members"])


@every_level
async def test_a_read_heals_a_flipped_bit_and_names_the_member(geometry):
    rig = await started(geometry)
    await rig.restart()
    slot = await flip(rig, 0, 0, row=7)
    await rig.check()
    assert errors(rig) == [int(each == slot) for each in range(rig.layout.members)]
    await assert_whole(rig)


@every_level
@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
async def test_rot_within_the_tolerance_never_shows_while_writing(geometry, consistency):
    rig = await started(geometry, consistency=consistency)
    layout, chance = rig.layout, rig.random
    for offset, length in random_spans(chance, len(rig.model), count=25, grains_max=6):
        stripe = offset // layout.stripe_bytes
        cells = range(len(layout.placements[layout.locate(stripe)[0]].slots))
        for cell in chance.sample(cells, tolerance(layout, frozenset())):
            await flip(rig, stripe, cell, chance.randrange(layout.unit_bytes))
        await rig.write(offset, length)
        await rig.check()
        await rig.settle()
        assert not (await rig.scrub(repair=True))["unrecoverable"]
    await rig.restart()
    await assert_whole(rig)
    assert not any(errors(rig))


@every_level
async def test_a_scrub_names_every_cell_and_repairs_only_when_asked(geometry):
    rig = await started(geometry)
    for cell in range(len(rig.layout.placements[0].slots)):
        slot = await flip(rig, 0, cell)
        for repair in (False, True):
            result = await rig.scrub(repair=repair)
            assert (result["mismatches"], result["repaired"]) == (1, repair)
            assert [finding["slots"] for finding in result["findings"]] == [[slot]]
    assert sum(errors(rig)) == cell + 1
    await assert_whole(rig)


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
async def test_two_blocks_damaged_alike_give_eio_and_a_rescuer_can_have_them(geometry):
    rig = await started(geometry)
    for cell in (0, 1):
        await flip(rig, 0, cell)
    lost = [0, CHUNK] if geometry is RAID5 else [0]
    assert await rig.unreadable_sectors(CHUNK) == lost
    assert (await rig.scrub(repair=True))["unrecoverable"] == 1
    await rig.restart(options=Options(read_only=True, force=True))
    assert await rig.read(1, 100) == rig.model[1:101]
    assert await rig.read(0, 1) != rig.model[:1]
    await rig.restart()
    await rig.write(0, rig.layout.stripe_bytes)
    await assert_whole(rig)


async def test_a_degraded_read_does_not_use_a_rotten_source():
    rig = await started(RAID5)
    await flip(rig, 0, 1)
    await rig.array.members.fail(place(rig, 0, 0)[0])
    assert await rig.unreadable_sectors(CHUNK) == [0, CHUNK]
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    assert await rig.unreadable_sectors(CHUNK) == [0, CHUNK]


async def test_a_rebuild_goes_round_a_rotten_source():
    rig = await started(("6", 5, ""))
    await flip(rig, 0, 1)
    await rig.array.members.fail(place(rig, 0, 0)[0])
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    assert sum(errors(rig)) == 1
    await assert_whole(rig)


async def test_part_of_a_rotten_block_can_be_written_without_hiding_the_rest():
    rig = await started(MIRROR)
    await rig.array.members.fail(1)
    await poke(rig, 0, 0, bytes(CHUNK))
    await rig.write(512, 512)
    await rig.restart(rig.disks[:1])
    assert await rig.unreadable_sectors() == [0, *range(1024, CHUNK, 512)]
    for offset in range(0, CHUNK, 512):
        await rig.write(offset, 512)
    await rig.check()


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
@pytest.mark.parametrize("skip", [0, stored.HEADER_BYTES], ids=["all", "entries"])
@pytest.mark.parametrize("fill", [b"\0", b"\xa5"], ids=["zeroes", "garbage"])
async def test_damaged_tables_refuse_no_good_block(geometry, skip, fill):
    rig = await started(geometry)
    await rig.restart()
    offset, length = table_area(rig)
    for slot in range(rig.layout.members):
        await poke(rig, slot, offset + skip, fill * (length - skip))
    await assert_whole(rig)
    await rig.restart()
    await flip(rig, 0, 0)
    await rig.check()
    assert sum(errors(rig)) == 1


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
@pytest.mark.parametrize("fill", [b"\0", b"\xa5"], ids=["zeroes", "garbage"])
async def test_damage_to_data_and_table_together_is_healed(geometry, fill):
    rig = await started(geometry)
    await rig.restart()
    await poke(rig, 0, 0, fill * sum(table_area(rig)))
    await rig.check()
    await rig.scrub(repair=True)
    await rig.restart(rig.disks[:-1])
    await rig.check()


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
async def test_a_stale_table_undoes_no_write(geometry):
    rig = await started(geometry)
    await rig.restart()
    old = await peek(rig, 0, *table_area(rig))
    await rig.write(0, len(rig.model))
    await rig.restart()
    await poke(rig, 0, table_area(rig)[0], old)
    await assert_whole(rig)


async def test_stale_parity_is_not_taken_for_a_rotten_block():
    rig = await started(RAID5)
    await rig.restart()
    slot, offset = place(rig, 0, 3)
    old = await peek(rig, slot, 0, sum(table_area(rig)))
    await rig.write(CHUNK, CHUNK)
    await rig.restart()
    await poke(rig, slot, offset, old)  # it lost the parity and its entry alike
    await flip(rig, 0, 0)
    with pytest.raises(OSError) as caught:
        await rig.read(0, CHUNK)
    assert caught.value.errno == errno.EIO


@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
@pytest.mark.parametrize("is_degraded", [False, True])
async def test_a_crash_raises_no_false_alarm(consistency, is_degraded):
    rig = await started(RAID5, consistency=consistency)
    await rig.restart()
    if is_degraded:
        await rig.array.members.fail(3)
    await rig.write(0, len(rig.model))
    for _ in range(2):
        await rig.restart(crash=True)
    await assert_whole(rig)
    assert not any(errors(rig))


async def test_under_the_journal_a_crash_leaves_no_window():
    rig = await started(RAID5, consistency="journal")
    await rig.restart()
    await rig.write(0, CHUNK)
    await rig.array.flush()
    await flip(rig, 0, 1)
    await rig.restart(crash=True)
    await assert_whole(rig)
    assert sum(errors(rig)) == 1


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
@pytest.mark.parametrize("is_degraded", [False, True])
async def test_nor_for_a_write_that_the_journal_no_longer_holds(geometry, is_degraded):
    rig = await started(geometry, consistency="journal")
    if is_degraded:
        await rig.array.members.fail(rig.layout.members - 1)
    await rig.write(0, CHUNK)
    epoch = rig.array.metadata.control.epoch
    while rig.array.metadata.control.epoch == epoch:
        await rig.write(16 * CHUNK, 16 * CHUNK)
    await flip(rig, 0, 0)
    await rig.restart(crash=True)
    await rig.settle()
    assert await rig.unreadable_sectors(CHUNK) == ([0] if is_degraded else [])
    assert errors(rig)[0] == 1


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
async def test_a_lost_block_and_a_lost_entry_that_accuse_each_other_give_eio(geometry):
    rig = await started(geometry)
    await rig.restart()
    other, _ = place(rig, 0, rig.layout.members - 1)
    block, table = await peek(rig, 0, 0, CHUNK), await peek(rig, other, *table_area(rig))
    await rig.write(0, CHUNK)
    await rig.restart()
    await poke(rig, 0, 0, block)
    await poke(rig, other, table_area(rig)[0], table)
    for _ in range(2):
        assert await rig.unreadable_sectors(CHUNK) == [0]
        assert (await rig.scrub(repair=True))["unrecoverable"] == 1


async def test_used_disks_get_their_tables_in_the_background():
    rig = Rig(RAID5, checksums=True)
    for disk in rig.disks:
        await disk.write(1 << 20, [rig.random.randbytes(disk.size_bytes - (1 << 20))])
    await rig.start()
    await rig.settle()
    rig.model[:] = await rig.read(0, len(rig.model))
    await rig.restart()
    await flip(rig, 0, 0)
    await assert_whole(rig)
    assert sum(errors(rig)) == 1


async def test_a_used_disk_that_is_added_has_right_entries_over_holes():
    rig = await Rig(RAID5, checksums=True, size=48 << 20).start()
    await rig.write(0, CHUNK)
    disk = rig.new_disk()
    await disk.write(disk.size_bytes - (1 << 20), [b"\xa5" * (1 << 20)])
    await rig.array.members.fail(0)
    await rig.array.members.add(disk)
    await rig.settle()
    await rig.restart(rig.disks[2:])
    await rig.check()
    await flip(rig, rig.layout.stripes - 1, 2)
    assert (await rig.scrub())["mismatches"] == 1


async def test_the_cache_stays_within_its_bound_and_a_discard_empties_the_table(monkeypatch):
    monkeypatch.setattr(attaching, "ARRAY_PAGES_MAX", 4)
    rig = await Rig(MIRROR, checksums=True, size=40 << 20).start()
    for _ in range(2):
        for offset in range(0, len(rig.model), 1 << 20):
            await rig.write(offset, CHUNK)
            assert len(rig.table.slots[0].checksums.table.pages) <= 2
    await rig.restart()
    await rig.check()
    await rig.array.trim(0, len(rig.model))
    rig.model[:] = bytes(len(rig.model))
    await rig.restart(rig.disks[:1])
    await rig.check()
    assert not any(errors(rig))
    offset, length = table_area(rig)
    assert not any(await peek(rig, 0, offset + stored.HEADER_BYTES, length - stored.HEADER_BYTES))


class FullTable(MemoryDisk):
    """As on copy-on-write storage, where even a hole needs room."""

    full_from = None
    refusals = 0

    def zero(self, offset, length, *, allocate=False):
        if self.full_from is None or offset < self.full_from:
            return super().zero(offset, length, allocate=allocate)
        self.refusals += 1
        return failed(OSError(errno.ENOSPC, "no space left"))


async def test_entries_that_a_discard_had_no_room_to_clear_stay_in_doubt():
    rig = await Rig(MIRROR, checksums=True, size=8 << 20, disk=FullTable).start()
    await rig.write(4 << 20, CHUNK)
    await rig.restart()
    for member in rig.table.slots:
        member.disk.full_from = member.data_offset + table_area(rig)[0]
    await rig.array.trim(0, len(rig.model))
    rig.model[:] = bytes(len(rig.model))
    await rig.restart()
    while (task := rig.array.status()["task"]) and not task["waiting_for"]:
        await asyncio.sleep(0)
    assert all(disk.refusals > 1 for disk in rig.disks)
    await rig.check()
    for disk in rig.disks:
        disk.full_from = None
    await rig.array.scheduler.idle()
    await assert_whole(rig)
    assert not any(errors(rig))


async def test_a_size_that_leaves_no_room_goes_without():
    rig = Rig(RAID5)
    rig.spec = replace(rig.spec, checksums=True)
    await rig.start(fill=True)
    assert rig.array.status()["checksums"] is False
