"""Scrubs find silent damage, and name the member where the code allows."""

import asyncio

import pytest

from nbdraid.array.assembly.assemble import Options
from tests.support.arrays import CHUNK, Rig, geometry_id

LOCATING = [("6", 5, ""), ("1", 3, ""), ("sspiral", 6, "")]


def counts(result):
    return result["mismatches"], result["repaired"], result["unrecoverable"]


@pytest.mark.parametrize("geometry", LOCATING, ids=geometry_id)
async def test_wrong_member_is_found_and_restored(geometry):
    rig = await Rig(geometry).start(fill=True)
    for slot in range(geometry[1]):
        await rig.array.members.inject(slot, "corrupt", offset=CHUNK + 700, length=9)
        for _ in range(2):  # a check changes nothing
            result = await rig.scrub()
            assert counts(result) == (1, 0, 0)
        (finding,) = result["findings"]
        assert (finding["slots"], finding["member_offset"]) == ([slot], CHUNK + 512)
        assert counts(await rig.scrub(repair=True)) == (1, 1, 0)
        await rig.check()
        assert counts(await rig.scrub()) == (0, 0, 0)


async def test_members_wrong_in_different_sectors_are_each_restored():
    rig = await Rig(LOCATING[0]).start(fill=True)
    for slot in range(5):
        await rig.array.members.inject(slot, "corrupt", offset=slot * 512, length=512)
    assert counts(await rig.scrub(repair=True)) == (1, 1, 0)
    await rig.check()


@pytest.mark.parametrize("geometry", LOCATING[:2], ids=geometry_id)
async def test_two_wrong_members_in_one_sector_are_left_alone(geometry):
    rig = await Rig(geometry).start(fill=True)
    for slot in (1, 2):
        await rig.array.members.inject(slot, "corrupt", offset=0, length=512)
    before = await rig.read(0, len(rig.model))
    assert counts(await rig.scrub(repair=True)) == (1, 0, 1)
    assert await rig.read(0, len(rig.model)) == before


async def test_single_parity_gives_offsets_but_cannot_tell_which():
    rig = await Rig(("4", 4, "")).start(fill=True)
    await rig.array.members.inject(3, "corrupt", offset=512, length=512)
    result = await rig.scrub(repair=True)
    (finding,) = result["findings"]
    assert result["unlocated"] == 1 and finding["slots"] is None
    assert finding["array_offsets"] == [512, CHUNK + 512, 2 * CHUNK + 512]
    await rig.array.members.fail(0)
    await rig.check()


async def test_latent_errors_are_rewritten_and_true_losses_counted():
    rig = await Rig(("4", 4, "")).start(fill=True)
    await rig.array.members.inject(3, "read-error", offset=0, length=512)
    for slot in (0, 1):
        await rig.array.members.inject(slot, "read-error", offset=CHUNK, length=512)
    result = await rig.scrub()
    assert (result["unreadable"], result["unrecoverable"]) == (1, 1)
    assert rig.array.status()["members"][3]["faults"] == []


async def test_scrub_can_be_cancelled():
    options = Options(sweep_seconds=None, rate_limit_bytes=1)
    rig = await Rig(("5", 4, ""), size=9 << 20).start(fill=True, options=options)
    rig.array.scrub()
    await asyncio.sleep(0)
    assert rig.array.scheduler.cancel_scrub()
    await rig.settle()
    status = rig.array.status()
    assert status["task"] is None and status["scrub"]["cancelled"]


async def test_scrub_of_a_degraded_array_says_so():
    rig = await Rig(("5", 4, "")).start(fill=True)
    assert not (await rig.scrub())["degraded"]
    await rig.array.members.fail(0)
    assert (await rig.scrub())["degraded"]
