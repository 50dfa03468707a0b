"""The runner does the same to the members as the executor, whether or not it has to wait."""

import asyncio
import random
from functools import partial

import pytest

from nbdraid.array.io import shape_cache
from nbdraid.disk.local.file import create_image, open_file
from tests.support.arrays import CHUNK, GEOMETRIES, Rig, geometry_id, random_spans
from tests.support.disks import ShuffledDisk


@pytest.mark.parametrize("degraded", [False, True])
@pytest.mark.parametrize("geometry", [*GEOMETRIES, ("3", 5, "")], ids=geometry_id)
async def test_inline_matches_the_executor(geometry, degraded, monkeypatch):
    monkeypatch.setattr(shape_cache, "SHAPE_BYTES_MAX", 8 * CHUNK)
    quick, slow = [await Rig(geometry).start(fill=True) for _ in range(2)]
    chance, size = random.Random(1), len(quick.model)

    for offset, length in random_spans(chance, size, count=150, grains_max=30):
        data = chance.randbytes(length)
        assert quick.array.try_write(offset, memoryview(data))
        await slow.array.engine.write(offset, data)
        slow.model[offset : offset + length] = data
    for one, other in zip(quick.table.slots, slow.table.slots, strict=True):
        span = one.data_offset, one.disk.size_bytes - one.data_offset
        assert one.disk.peek(*span) == other.disk.peek(*span)
    if degraded and geometry[0] != "0":
        await quick.array.members.fail(0)
    for offset, length in random_spans(chance, size, count=150, grains_max=30):
        into = bytearray(length)
        assert quick.array.try_read(offset, memoryview(into))
        assert into == slow.model[offset : offset + length]


@pytest.mark.parametrize("part_bytes", [1000, 4096, 65536])
async def test_file_takes_and_gives_parts_in_order(tmp_path, part_bytes):
    create_image(tmp_path / "image", 4 << 20)
    disk = open_file(tmp_path / "image", read_only=False)
    data, into = random.Random(1).randbytes(40 * part_bytes), bytearray(40 * part_bytes)

    def parts(buffer):
        return [memoryview(buffer)[at : at + part_bytes] for at in range(0, len(data), part_bytes)]

    disk.write_parts_now(77, parts(data))
    assert (tmp_path / "image").read_bytes()[77 : 77 + len(data)] == data
    assert not disk.try_read_parts(77, parts(into)) or into == data
    await disk.close()


@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
async def test_members_that_wait_need_no_executor(geometry, consistency, monkeypatch):
    chance = random.Random(2)
    disk = partial(ShuffledDisk, random=chance)
    rig = await Rig(geometry, consistency=consistency, disk=disk).start(fill=True)
    for each in rig.disks:
        each.inline = False
    spans = list(random_spans(chance, len(rig.model), count=40, grains_max=8))
    writes = [(offset, chance.randbytes(length)) for offset, length in spans]
    with monkeypatch.context() as patch:
        patch.setattr(rig.array.engine.executor, "prepare", None)
        await asyncio.gather(*(rig.array.write(*write) for write in writes))
        for offset, data in writes:  # overlapping writes take effect in the order of asking
            rig.model[offset : offset + len(data)] = data
        reads = await asyncio.gather(*(rig.array.read(*span) for span in spans))
    assert reads == [rig.model[offset : offset + length] for offset, length in spans]
    assert not rig.array.engine.locks.holds
    assert not (await rig.scrub())["mismatches"]
