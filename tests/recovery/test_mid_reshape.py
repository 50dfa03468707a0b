"""Arrays that Linux md stopped in mid-reshape read the same as they did in md."""

import errno
import itertools
from dataclasses import replace

import pytest

from nbdraid.ondisk.superblock import decode_superblock, encode_superblock
from tests.recovery.md_arrays import KIB, RESHAPED
from tests.recovery.opening import (
    contents,
    digests,
    examined,
    lost_in,
    opened,
    overwrite,
    punch,
    refusal,
    unreadable,
)
from tests.support.server import attached, run, serve

GROWN_IN_PLACE = "more-in-place"  # the one kind that nbdraid can carry on


@pytest.mark.parametrize("name", RESHAPED)
async def test_whole_and_without_any_one_member(md_arrays, name):
    members, expected = md_arrays.members(name), md_arrays.contents(name)
    before = digests(members)
    for lost in [(), *itertools.combinations(members, 1)]:
        assert await contents([path for path in members if path not in lost]) == expected, lost
    found = await examined(members)
    assert found["size"] == len(expected) and found["stated_command"] is None
    assert name in (GROWN_IN_PLACE, "more-0.90") or 0 < found["reshape_position"] < len(expected)
    assert digests(members) == before


@pytest.mark.parametrize(
    ("name", "is_exposed"),
    [("more", False), ("more-10", False), ("chunk", True), ("chunk-backwards", True)],
)
async def test_what_a_crash_could_have_damaged_is_at_risk(md_arrays, name, is_exposed):
    members, size_bytes = md_arrays.members(name), len(md_arrays.contents(name))
    async with opened(members) as result:
        status = result.array.status()
    position = status["reshape_position"]
    unmoved = (0, position) if name.endswith("backwards") else (position, size_bytes - position)
    expected = [dict(zip(("offset", "length"), unmoved, strict=True))] * is_exposed
    assert status["at_risk"] == (await examined(members))["at_risk"] == expected


async def test_gaps_count_only_on_the_side_that_uses_them(md_arrays):
    members, expected = md_arrays.copy("more"), md_arrays.contents("more")
    start = (await examined(members))["members"][0]["data_offset"]
    for path in members[:2]:
        punch(path, (start + 32 * KIB, start + 36 * KIB), (start + 400 * KIB, start + 404 * KIB))
    lost = await unreadable(members, expected)
    assert lost.total() >= 8 * KIB and list(lost) == list(lost_in(await examined(members)))


async def test_gaps_count_where_only_the_shifted_geometry_reaches(md_arrays):
    members, expected = md_arrays.copy("fewer"), md_arrays.contents("fewer")
    end = (await examined(members))["members"][0]["data_offset"] + (512 + 128) * KIB
    for path in members[:2]:
        punch(path, (end - 4 * KIB, end))
    lost = await unreadable(members, expected)
    assert lost and list(lost) == list(lost_in(await examined(members)))


async def test_force_looks_for_no_moved_data_on_a_member_that_left_earlier(md_arrays):
    members, expected = md_arrays.copy("more"), md_arrays.contents("more")
    image = members[0].read_bytes()
    sb = decode_superblock(image[4 * KIB : 8 * KIB], version="1.2", offset=4 * KIB)
    stale = replace(sb, events=sb.events - 2, reshape_position_bytes=0)
    overwrite(members[0], 4 * KIB, encode_superblock(stale))
    overwrite(members[0], sb.data_offset_bytes + sb.new_offset_bytes, bytes(128 * KIB))
    async with opened([members[0], *members[2:]], force=True) as result:
        with pytest.raises(OSError) as caught:
            await result.array.read(0, 4 * KIB)
        assert caught.value.errno == errno.EIO
        assert await result.array.read(len(expected) - 64 * KIB, 64 * KIB) == expected[-64 * KIB :]


async def test_it_is_served_read_only_and_md_is_not_advised(md_arrays):
    members, expected = md_arrays.copy("fewer"), md_arrays.contents("fewer")
    text = await refusal(members, read_only=False)
    assert "a reshape is in progress" in text and "--read-only" in text and "Linux md" not in text
    with serve(*members, "--read-only") as server:
        async with attached(server) as client:
            assert await client.read(0, len(expected)) == expected
        assert "middle of a reshape" in server.run("status").stdout
        assert "reshape" in server.run("scrub", check=False).stderr
        assert server.stop() == 0
    assert "middle of a reshape" in run("status", members[0].parent).stdout


async def test_we_finish_a_growth_that_md_began_in_place(md_arrays):
    members, expected = md_arrays.copy(GROWN_IN_PLACE), md_arrays.contents(GROWN_IN_PLACE)
    async with opened(members, read_only=False) as result:
        await result.array.scheduler.idle()
    assert await contents(members[1:]) == expected + bytes(len(expected) // 2)
