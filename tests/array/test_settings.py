"""Turning checksums on and off, and changing the policy, while the array runs or crashes."""

import asyncio
import itertools
import random
from functools import partial

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.disk.base import Disk
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.ondisk.control import CONTROL_OFFSETS
from tests.array.io.test_checksums import MIRROR, RAID5, assert_whole, errors, flip
from tests.support.arrays import CHUNK, REDUNDANT, Rig, geometry_id, random_spans
from tests.support.disks import ShuffledDisk


class FixedDisk(MemoryDisk):
    enlarge = Disk.enlarge


def versions(rig):
    return {disk.peek(offset + 16, 1)[0] for disk in rig.disks for offset in CONTROL_OFFSETS}


async def assert_heals(rig):
    await rig.settle()
    before = errors(rig)
    slot = await flip(rig, 0, 0)
    await assert_whole(rig)
    before[slot] += 1
    assert errors(rig) == before


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_an_array_gains_checksums_and_loses_them_again(geometry):
    rig = await Rig(geometry).start(fill=True)
    assert versions(rig) == {1}
    for _ in range(2):
        await rig.array.settings.change(has_checksums=True)
        assert 2 in versions(rig)
        await assert_heals(rig)
        await rig.restart()
        await assert_heals(rig)
        await rig.array.settings.change(has_checksums=False)
        assert versions(rig) == {1} and not rig.array.status()["checksums"]
        await rig.write(0, len(rig.model))  # which the old tables know nothing of


@pytest.mark.parametrize("geometry", [RAID5, MIRROR], ids=geometry_id)
@pytest.mark.parametrize("seed", range(3))
async def test_settings_change_under_writes_in_flight(geometry, seed):
    disk = partial(ShuffledDisk, random=random.Random(seed))
    rig = await Rig(geometry, seed=seed, disk=disk).start(fill=True)
    quarter, is_done = len(rig.model) // 4, False

    async def write(base):
        while not is_done:
            for offset, length in random_spans(rig.random, quarter, count=1, grains_max=4):
                await rig.write(base + offset, length)
                await asyncio.sleep(0)

    writers = [asyncio.create_task(write(index * quarter)) for index in range(4)]
    for policy, is_on in [("journal", True), ("bitmap", False), (None, True), ("journal", None)]:
        await rig.array.settings.change(consistency=policy, has_checksums=is_on)
        await rig.settle()
    is_done = True
    await asyncio.gather(*writers)
    await assert_whole(rig)
    assert not any(errors(rig))


class Fuse:
    """Stops the array, as a kill would, just before its nth write to any member."""

    def __init__(self):
        self.writes_left, self.blow = None, None

    def disk(self, size_bytes, name):
        fuse = self

        class FusedDisk(MemoryDisk):
            def poke(self, offset, data):
                if fuse.writes_left is not None:
                    fuse.writes_left -= 1
                    if fuse.writes_left < 0:
                        return fuse.blow()
                return super().poke(offset, data)

        return FusedDisk(size_bytes, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "before, after, loses_a_member",
    [
        (("bitmap", False), ("journal", True), False),
        (("journal", False), ("bitmap", True), True),
        (("bitmap", True), ("journal", False), True),
        (("journal", True), ("bitmap", False), False),
    ],
)
async def test_a_crash_at_any_write_of_a_change_does_no_harm(before, after, loses_a_member):
    for count in itertools.count():
        fuse, geometry = Fuse(), ("1", 3, "") if loses_a_member else RAID5
        rig = Rig(
            geometry, size=12 * CHUNK, consistency=before[0], checksums=before[1], disk=fuse.disk
        )
        await rig.start(fill=True)
        await rig.array.flush()
        fuse.writes_left = count
        fuse.blow = lambda rig=rig: rig.table.fail_all_unrecorded("the power is off")
        try:
            await rig.array.settings.change(consistency=after[0], has_checksums=after[1])
            await rig.array.scheduler.idle()
        except OperatorError:
            assert fuse.writes_left < 0
        is_finished = fuse.writes_left >= 0
        await rig.array.abort()
        fuse.writes_left = None
        await rig.restart(rig.disks[loses_a_member:], crash=True)
        status = rig.array.status()
        found = status["consistency"], status["checksums"]
        assert found == after if is_finished else found in (before, after)
        await rig.check()
        await rig.write(CHUNK, 5 * CHUNK)
        if loses_a_member:
            await rig.array.members.add(rig.disks[0], force=True)
        await rig.settle()
        await rig.restart(crash=True)
        await assert_whole(rig)
        assert not any(errors(rig))
        if status["checksums"] and not loses_a_member:
            await assert_heals(rig)
        await rig.array.abort()
        if is_finished:
            break
    assert count > 5


@pytest.mark.parametrize("policy, needs_resync", [("journal", False), ("bitmap", True)])
async def test_the_new_policy_governs_the_next_crash(policy, needs_resync):
    rig = Rig(RAID5, consistency="journal" if needs_resync else "bitmap")
    await rig.start(fill=True)
    await rig.array.settings.change(consistency=policy)
    assert rig.array.status()["consistency"] == policy
    await rig.write(0, CHUNK)
    await rig.array.abort()
    if needs_resync:
        with pytest.raises(OperatorError, match="dirty and degraded"):
            await rig.restart(rig.disks[1:], crash=True)
    await rig.restart(rig.disks[not needs_resync :], crash=True)
    await rig.check()


async def test_members_without_room_are_told_what_they_need():
    rig = await Rig(RAID5, disk=FixedDisk).start(fill=True)
    with pytest.raises(OperatorError) as caught:
        await rig.array.settings.change(consistency="journal", has_checksums=True)
    needed = rig.disks[0].size_bytes + 8192
    for disk in rig.disks:
        assert f"{disk.name} needs 8,192 more bytes, {needed:,} in all" in caught.value.cause
        disk.size_bytes = needed
    status = rig.array.status()
    assert (status["state"], status["consistency"]) == ("optimal", "bitmap")
    assert not status["checksums"] and versions(rig) == {1}
    await rig.array.settings.change(has_checksums=True)
    await assert_heals(rig)


async def test_a_member_that_lost_its_table_gets_a_new_one():
    rig = await Rig(RAID5, checksums=True).start(fill=True)
    await rig.array.close()
    rig.disks[0].size_bytes -= 4096
    await rig.restart(crash=True)
    await rig.write(0, len(rig.model))
    status = rig.array.status()
    assert status["cause"] == "disk0 has no room for a checksum table"
    assert status["action"] == "nbdraid set ARRAY --checksums"
    await rig.array.settings.change(has_checksums=True)
    assert [bool(m["unverified_bytes"]) for m in rig.array.status()["members"]][1:] == [False] * 3
    await assert_whole(rig)
    assert not any(errors(rig)) and rig.array.status()["cause"] is None
    await assert_heals(rig)


async def test_a_member_that_was_away_during_the_change_rejoins_with_a_table():
    rig = await Rig(RAID5).start(fill=True)
    await rig.array.members.fail(0)
    await rig.array.settings.change(has_checksums=True)
    await rig.settle()
    await rig.array.members.remove(0)
    await rig.array.members.add(rig.disks[0])
    await rig.settle()
    await rig.array.settings.change(has_checksums=True)
    await assert_whole(rig)
    await assert_heals(rig)


async def test_refusals():
    striped, rig = await Rig(("0", 3, "")).start(), await Rig(RAID5).start()
    for array, change, cause in [
        (striped.array, {"has_checksums": True}, "no redundancy"),
        (rig.array, {}, "no setting"),
        (rig.array, {"consistency": "ppl"}, "no policy"),
    ]:
        with pytest.raises(OperatorError) as caught:
            await array.settings.change(**change)
        assert cause in caught.value.cause
    await rig.restart(options=Options(read_only=True))
    with pytest.raises(OperatorError) as caught:
        await rig.array.settings.change(consistency="journal")
    assert "read-only" in caught.value.cause


async def test_status_tells_of_lost_blocks_until_a_scrub_finds_none():
    rig = await Rig(MIRROR, checksums=True).start(fill=True)
    for cell in (0, 1):
        await flip(rig, 0, cell)
    assert await rig.unreadable_sectors(CHUNK) == [0]
    await rig.scrub(repair=True)
    status = rig.array.status()
    assert status["checksum_loss"] and "--read-only --force" in status["action"]
    await rig.write(0, CHUNK)
    await rig.scrub()
    status = rig.array.status()
    assert not status["checksum_loss"] and status["cause"] is None


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
@pytest.mark.parametrize("kind", ["lost-write", "misdirected-write"])
async def test_injected_stray_writes_are_caught_and_healed(geometry, kind):
    rig = await Rig(geometry, checksums=True).start(fill=True)
    await rig.array.members.inject(0, kind)
    assert rig.array.status()["members"][0]["faults"] == [kind]
    await rig.write(0, len(rig.model) // 4)
    await rig.array.members.inject(0, "clear")
    await rig.restart()  # so neither its superblock nor its table went astray
    found = await rig.scrub(repair=True)
    assert found["mismatches"] == found["repaired"] > 0
    assert errors(rig)[0] and not any(errors(rig)[1:])
    await assert_whole(rig)
