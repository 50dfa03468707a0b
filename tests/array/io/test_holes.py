"""What block status, NO_HOLE and FAST_ZERO promise to a client."""

import errno
import random
from itertools import accumulate

import pytest

from nbdraid.array.io import holes
from nbdraid.array.state import pieces
from nbdraid.disk import memory
from nbdraid.disk.local.file import create_image, open_file
from nbdraid.layout import survives
from tests.support.arrays import CHUNK, GEOMETRIES, Rig, geometry_id
from tests.support.mounts import fill, small_tmpfs

MIB = 1 << 20
RAID5 = ("5", 4, "")


async def data_of(array):
    """The data extents, asked for as a client would."""
    extents = []
    while (at := sum(length for length, _ in extents)) < array.size_bytes:
        extents += await array.extents(at, array.size_bytes - at)
    starts = accumulate((length for length, _ in extents), initial=0)
    return [(at, n) for at, (n, is_hole) in zip(starts, extents, strict=False) if not is_hole]


def allocated(rig):
    return [set(disk._pages) for disk in rig.disks]


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
async def test_the_map_has_all_data_and_a_write_to_it_takes_no_more_space(geometry):
    rig, chance = await Rig(geometry).start(), random.Random(1)
    for _ in range(12):
        await rig.write(chance.randrange(len(rig.model) - 9000), chance.randrange(1, 9000))
    before = allocated(rig)
    for at, length in await data_of(rig.array):
        await rig.write(at, length)
    assert allocated(rig) == before
    for slot in range(len(rig.disks)):
        found = bytearray(len(rig.model))
        for at, length in await data_of(rig.array):
            found[at : at + length] = rig.model[at : at + length]
        assert found == rig.model
        if survives(rig.layout, rig.table.lost_slots | {slot}):
            await rig.array.members.fail(slot)


async def test_checksums_keep_a_hole_that_is_damage_out_of_the_map():
    rig = await Rig(RAID5, checksums=True).start()
    await rig.write(0, CHUNK)
    await rig.disks[0].zero(rig.table.slots[0].data_offset, CHUNK)
    assert await data_of(rig.array) == [(0, CHUNK)]
    await rig.check()


async def test_a_list_of_ranges_that_was_cut_short_ends_the_answer(monkeypatch):
    for module in (memory, pieces, holes):
        monkeypatch.setattr(module, "DATA_RANGES_MAX", 4)
    rig = await Rig(RAID5, size=MIB).start()
    written = [(stripe * 3 * CHUNK, 3 * CHUNK) for stripe in range(0, 40, 2)]
    for span in written:
        await rig.write(*span)
    assert await data_of(rig.array) == written


async def test_a_trim_writes_nothing_into_the_holes_of_a_stripe():
    rig = await Rig(RAID5).start()
    await rig.write(0, CHUNK)
    before = allocated(rig)
    await rig.array.trim(100, 3 * CHUNK - 200)
    rig.model[100:CHUNK] = bytes(CHUNK - 100)
    assert allocated(rig) == before
    await rig.check()


async def test_fast_zero_is_refused_where_all_of_it_would_be_written():
    rig = await Rig(RAID5).start(fill=True)
    with pytest.raises(OSError) as raised:
        await rig.array.zero(CHUNK, 3 * CHUNK, fast=True)
    assert raised.value.errno == errno.ENOTSUP
    await rig.array.zero(0, 6 * CHUNK, fast=True)
    rig.model[: 6 * CHUNK] = bytes(6 * CHUNK)
    await rig.check()


@pytest.mark.slow
@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
@pytest.mark.parametrize("promise", ["NO_HOLE", "block status"])
async def test_promised_space_can_be_written_on_a_full_filesystem(consistency, promise):
    with small_tmpfs(16 * MIB) as folder:

        def image(size_bytes, name):
            create_image(str(folder / name), size_bytes)
            return open_file(str(folder / name), read_only=False)

        rig = await Rig(RAID5, size=12 * MIB, consistency=consistency, disk=image).start()
        if promise == "NO_HOLE":
            await rig.array.zero(1000, MIB, allocate=True)
            await rig.array.members.fail(1)  # so that it journals under either policy
            spans = [(1000, MIB)]
        else:
            await rig.write(5 * MIB, 4096)
            await rig.write(8 * MIB + 5, 100_000)
            spans = await data_of(rig.array)
        fill(folder)
        for span in spans * 3:
            await rig.write(*span)
        await rig.check()
        assert await rig.array.close()
