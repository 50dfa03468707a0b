"""Images with gaps: what was not rescued is reconstructed or gives EIO, and is never zeroes."""

import os
import random
import subprocess

import pytest

from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.status.coverage import loss_of
from nbdraid.disk.memory import MemoryDisk
from nbdraid.layout import build_layout
from nbdraid.ranges import RangeSet
from nbdraid.service.recovery.examination import examine
from tests.recovery.md_arrays import KIB, MIB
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

RAID5 = "raid5-left-symmetric"


async def test_images_that_ddrescue_made_of_failing_disks_give_a_whole_array(md_arrays, tmp_path):
    images = []
    for slot, source in enumerate(md_arrays.members(RAID5)):
        faults, image = tmp_path / "faults", tmp_path / f"sd{slot}.img"
        start = MIB + slot * 3584  # all in one stripe
        faults.write_text(f"0 +\n0 {start} +\n{start} 3584 -\n{start + 3584} {MIB} +\n")
        command = ["ddrescue", "-q", "--test-mode", faults, source, image, f"{image}.map"]
        subprocess.run(command, check=True, timeout=240)
        images.append(image)
    everything = sorted(tmp_path.glob("sd*"))
    assert await contents(everything) == await contents(images) == md_arrays.contents(RAID5)
    array = await examined(everything)
    assert array["data"] == "complete"
    assert [member["lacking_bytes"] for member in array["members"]] == [3584] * 4
    before = digests(images)
    assert "is incomplete" in await refusal(images, read_only=False, force=True)
    assert digests(images) == before


@pytest.mark.parametrize(
    "name",
    [RAID5, "raid6-ddf-N-continue", "raid10-f2-5", "raid10-o2-3", "raid0-alternate", "raid1"],
)
async def test_examine_names_exactly_the_sectors_that_give_eio(md_arrays, name):
    members, generator = md_arrays.copy(name), random.Random(name)
    for path in members:
        starts = [MIB + generator.randrange(500) * 512 for _ in range(6)]
        starts += [MIB + 300 * KIB] * (path.stat().st_size > MIB + 400 * KIB)
        punch(path, *((start, start + generator.randrange(1, 40) * 512) for start in starts))
    lost, array = await unreadable(members, md_arrays.contents(name)), await examined(members)
    assert lost and lost == lost_in(array)
    assert (array["data"], array["lost_bytes"]) == ("partial", lost.total())
    async with opened(members) as result:
        assert lost_in(result.array.status()) == lost


def test_a_huge_loss_is_counted_and_not_walked():
    member_bytes = 16 << 40
    layout = build_layout("5", 4, chunk_bytes=64 * KIB, member_bytes=member_bytes)
    members = [Member(MemoryDisk(0), slot=slot, state=State.ACTIVE) for slot in range(3)]
    gaps = {0: RangeSet([(member_bytes // 2, member_bytes)])}
    loss = loss_of(MemberTable(layout, members), gaps, trust_unsynced=False)
    assert loss.total_bytes == member_bytes // 2 * 2 * 3 // 4
    assert next(iter(loss.ranges))[0] == layout.size_bytes // 2


async def test_a_gap_is_not_reported_as_a_hole(md_arrays):
    members = md_arrays.copy("raid0")
    punch(members[0], (MIB, members[0].stat().st_size))
    for path in members:
        size_bytes = path.stat().st_size
        os.truncate(path, MIB)
        os.truncate(path, size_bytes)
    async with opened(members) as result:
        assert (await result.array.extents(0, 16 * KIB)) == [(16 * KIB, False)]


async def test_gaps_in_a_dirty_array_are_filled_only_by_force(md_arrays):
    members, expected = md_arrays.copy("dirty"), md_arrays.contents("dirty")
    punch(members[0], (MIB, MIB + 4096))
    array = await examined(members)
    assert await unreadable(members, expected) == lost_in(array) == RangeSet([(0, 4096)])
    assert "--force to fill 4,096" in array["action"]
    assert await contents(members, force=True) == expected


async def test_gaps_over_metadata(md_arrays):
    members, expected = md_arrays.copy("raid5-bitmap"), md_arrays.contents("raid5-bitmap")
    for path in members:
        punch(path, (0, 4096), (4096 + 1024, MIB))  # all of it but the superblock proper
    assert await contents(members) == expected
    punch(members[1], (4096, 8192))
    assert await contents(members) == expected
    result = await examine(list(map(str, members)))
    assert result["arrays"][0]["missing_slots"] == [1]
    assert "not rescued" in result["others"][0]["note"]


async def test_a_member_whose_bad_block_list_was_not_rescued_is_left_out(md_arrays):
    members = md_arrays.copy("bad-blocks")
    punch(members[0], (8192, MIB))
    assert await contents(members) == md_arrays.contents("bad-blocks")
    assert (await examined(members))["members"][0]["state"] == "failed"


@pytest.mark.parametrize("has_map", [False, True])
async def test_the_tail_of_a_truncated_image_is_a_gap(md_arrays, has_map):
    members, expected = md_arrays.copy(RAID5), md_arrays.contents(RAID5)
    if has_map:
        punch(members[0])
    os.truncate(members[0], MIB + 100 * KIB + 7)
    punch(members[1], (MIB, MIB + 100 * KIB))
    assert await contents(members) == expected
    lost = await unreadable(members[:3], expected, 16 * KIB)
    assert lost == lost_in(await examined(members[:3]))
    assert "cannot" in await refusal([members[0], *members[2:]], read_only=False)


async def test_a_map_tells_where_the_disk_ended(md_arrays):
    members = md_arrays.copy("raid5-1.0")
    punch(members[0])
    os.truncate(members[0], 4 * MIB)  # as on a larger disk
    assert await contents(members[:2]) == md_arrays.contents("raid5-1.0")


async def test_a_finished_map_does_not_stand_in_the_way_of_writing(md_arrays):
    members = md_arrays.copy(RAID5)
    maps = [punch(path) for path in members]
    assert await contents(members + maps, read_only=False) == md_arrays.contents(RAID5)


async def test_a_map_is_found_beside_a_link_and_beside_its_target(md_arrays, tmp_path):
    members = md_arrays.copy(RAID5)
    links = [tmp_path / f"link{slot}" for slot in range(4)]
    for link, path in zip(links, members, strict=True):
        link.symlink_to(path)
    punch(members[0], (MIB, MIB + 4096))
    punch(members[1], (MIB + 4096, MIB + 8192), map_path=tmp_path / "link1.mapfile")
    assert await contents(links) == md_arrays.contents(RAID5)


async def test_maps_that_cannot_be_relied_on(md_arrays):
    members = md_arrays.copy(RAID5)
    path, second = members[0].with_suffix(".map"), members[0].with_suffix(".img.map")
    path.write_text("0 +\n0 4096 +\n4096 oops\n")
    assert "line 3" in await refusal(members, force=True)
    assert "line 3" in (await examined(members))["cause"]
    path.write_text(f"0 +\n0 {MIB} ?\n{MIB} {members[0].stat().st_size} +\n")
    assert "does not fit" in await refusal(members)
    punch(members[0])
    punch(members[0], (MIB, MIB + 512), map_path=second)
    assert "more than one map" in await refusal(members)
    stray = second.rename(second.with_name("rescue.map"))
    assert "not applied" in (await examine([str(stray.parent)]))["others"][0]["note"]


async def test_damaged_metadata_gives_a_verdict_and_never_wrong_bytes(md_arrays):
    members, expected = md_arrays.copy("raid5-two"), md_arrays.contents("raid5-two")
    original, generator = members[0].read_bytes(), random.Random(3)
    for _ in range(20):
        overwrite(members[0], 4096 + generator.randrange(8, 216), bytes([generator.randrange(256)]))
        if members[0].read_bytes() != original:
            assert f"cannot use {members[0]}" in await refusal(members)
            assert await contents(members, force=True) == expected
            assert str(members[0]) not in (await examined(members))["command"]
        members[0].write_bytes(original)
    for size_bytes in (0, 100, 4096, 4096 + 200, 8192, 9000, MIB):
        members[0].write_bytes(original[:size_bytes])
        assert await contents(members) == expected
        assert (await examined(members))["data"] == "complete"
