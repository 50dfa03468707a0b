"""A member that leaves during a resync has the only right copy of some blocks, and keeps it."""

import asyncio
import random
from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import assemble
from nbdraid.errors import OperatorError
from nbdraid.ondisk.unsynced import UnsyncedRecord, decode_unsynced, encode_unsynced
from tests.crash.helpers import FORCE, RAID5, RAID6, changes, filled, refusal_of, scribble
from tests.support.arrays import CHUNK, MANUAL, geometry_id, random_spans


async def left_in_resync(geometry, slots):
    """After a crash that tore every stripe's parity, these members leave, and clients write on."""
    rig = await filled(geometry, size=192 * 1024)
    await rig.write(0, len(rig.model))
    for stripe in range(rig.layout.stripes):
        for cell in range(rig.layout.data_units, len(rig.layout.placements[0].slots)):
            scribble(rig, stripe, cell)
    await rig.restart(crash=True)
    for slot in slots:
        rig.table.slots[slot].fail("it was cut off", cut_off=True)
        for span in random_spans(rig.random, len(rig.model), count=6, grains_max=3):
            await rig.write(*span)
    await rig.array.zero(0, rig.layout.stripe_bytes)
    rig.model[: rig.layout.stripe_bytes] = bytes(rig.layout.stripe_bytes)
    await rig.array.flush()
    assert await rig.unreadable_sectors(CHUNK)
    return rig


async def assert_whole(rig):
    async with asyncio.timeout(60):
        while rig.state != "optimal":
            await asyncio.sleep(0.001)
    await rig.check()
    assert not (await rig.scrub())["mismatches"]
    await rig.array.close()


@pytest.mark.parametrize("way", ["add", "restart", "crash", "force"])
@pytest.mark.parametrize(
    ("geometry", "slots"),
    [(RAID5, [1]), (RAID6, [0, 1]), (("3", 4, ""), [2]), (("sspiral", 6, ""), [0, 1])],
    ids=geometry_id,
)
async def test_its_data_is_trusted_where_nobody_has_written(geometry, slots, way):
    rig = await left_in_resync(geometry, slots)
    if way == "add":
        for slot in slots:
            await rig.array.members.add(rig.disks[slot])
    else:
        await rig.restart(crash=way == "crash", options=FORCE if way == "force" else MANUAL)
    await assert_whole(rig)


async def test_a_copy_from_before_the_resync_is_no_donor():
    rig = await filled(RAID5)
    early = rig.disks[1].copy()
    await rig.write(0, len(rig.model))
    await rig.restart(crash=True, options=replace(MANUAL, rate_limit_bytes=1))
    await rig.restart(crash=True)
    rig.table.slots[1].fail("it was cut off", cut_off=True)
    with pytest.raises(OperatorError, match="cannot add"):
        await rig.array.members.add(early)
    await rig.array.close()
    disks = [rig.disks[0], early, *rig.disks[2:]]
    assert "dirty and degraded" in (await refusal_of(disks)).summary


async def test_after_a_start_by_force_it_is_not_overwritten_unasked():
    rig = await left_in_resync(RAID5, [1])
    away = rig.disks[1]
    await rig.restart([disk for disk in rig.disks if disk is not away], options=FORCE)
    before = changes([away])
    with pytest.raises(OperatorError) as refusal:
        await rig.array.members.add(away)
    assert "only right copy" in refusal.value.cause and changes([away]) == before
    await rig.array.members.add(away, force=True)
    await rig.settle()
    assert rig.state == "optimal"
    await rig.array.close()


async def test_a_record_that_has_grown_too_large_stops_counting(monkeypatch):
    rig = await left_in_resync(RAID5, [1])
    monkeypatch.setattr("nbdraid.ondisk.unsynced.RANGES_MAX", 0)
    for offset in range(0, len(rig.model), 3 * 1024):
        await rig.write(offset, 512)
    await rig.array.flush()
    with pytest.raises(OperatorError, match="dirty and degraded"):
        await assemble([disk.copy() for disk in rig.disks], MANUAL)
    await rig.array.members.add(rig.disks[1])  # the running server still knows
    await assert_whole(rig)


def test_the_record_survives_encoding_and_shows_a_torn_write():
    edges = sorted(random.Random(1).sample(range(1 << 28), 2000))
    spans = tuple(
        (low << 12, high << 12) for low, high in zip(edges[::2], edges[1::2], strict=True)
    )
    record = UnsyncedRecord(7, 1 << 40, 3, (0, 2), ((0, 9), (12, 1 << 33)), spans)
    block = encode_unsynced(record)
    assert decode_unsynced(block) == record
    assert decode_unsynced(block[:512] + bytes(len(block) - 512)) is None
