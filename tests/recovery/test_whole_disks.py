"""Members in partitions, and several arrays on the same disks."""

import os
import shutil
import subprocess

import pytest

from nbdraid.disk.local.file import open_file
from nbdraid.service.recovery.examination import examine
from tests.recovery.md_arrays import MIB, make_disk
from tests.recovery.opening import contents, digests, examined, opened, overwrite, punch, refusal
from tests.support.mounts import loop_device


async def arrays_on(paths):
    return (await examine(list(map(str, paths))))["arrays"]


async def test_an_array_is_chosen_by_name_uuid_or_partition(md_arrays):
    disks, expected = md_arrays.members("nas"), md_arrays.contents("nas/system")
    system, swap, data = await arrays_on(disks)
    assert (system["raid_members"], system["missing_slots"]) == (32, list(range(3, 32)))
    digits = system["uuid"].replace("-", "")
    as_mdadm_shows_it = ":".join(digits[at : at + 8] for at in range(0, 32, 8))
    for wanted in ("system", "nas:system", system["uuid"], as_mdadm_shows_it, digits[:6].upper()):
        assert await contents(disks, array=wanted) == expected
    assert await contents(disks[2:], array=swap["uuid"]) == md_arrays.contents("nas/swap")
    assert await contents([f"{disks[1]}:p1"]) == expected
    listing = await refusal(disks)
    assert "--array" in listing and all(each["uuid"] in listing for each in (system, swap, data))
    assert "no array here is called 'home'" in await refusal(disks, array="home")
    assert "has no partition 9" in await refusal([f"{disks[0]}:p9"])


@pytest.mark.parametrize(("name", "number"), [("last-0.90", 1), ("last-1.0", 5)])
async def test_a_last_partitions_superblock_is_not_taken_for_its_disks(md_arrays, name, number):
    disks = md_arrays.members(name)
    assert await contents(disks) == md_arrays.contents(name)
    paths = [member["path"] for member in (await examined(disks))["members"]]
    assert paths == [f"{disk}:p{number}" for disk in disks]


async def test_nor_is_it_when_the_partition_table_was_not_rescued(md_arrays):
    disks = md_arrays.copy("last-0.90")
    punch(disks[0], (0, 512))
    assert "may be a partition's" in await refusal(disks[:1])
    assert await contents(disks) == md_arrays.contents("last-0.90")


async def test_a_table_inside_a_mirror_is_part_of_its_data(md_arrays, tmp_path):
    member, expected = md_arrays.copy("stale-0.90")[1], md_arrays.contents("stale-0.90")
    inner = make_disk(tmp_path / "inner", len(expected), "label: dos\n128,,83\n")
    table = inner.read_bytes()[:512]
    overwrite(member, 0, table)
    assert await contents([member]) == table + expected[512:]


async def test_damaged_and_truncated_disks(md_arrays):
    disks = md_arrays.copy("nas")
    expected = await contents(disks, array="data")
    punch(disks[0], (0, MIB), (4 * MIB, 5 * MIB))  # its first GPT, and the start of its data
    os.truncate(disks[1], 6 * MIB)
    assert await contents(disks, array="data") == expected
    assert (await arrays_on(disks))[2]["data"] == "complete"


async def test_writing_stays_inside_the_partitions(md_arrays):
    disks, originals = md_arrays.copy("nas"), md_arrays.members("nas")
    async with opened(disks, array="data", read_only=False) as result:
        await result.array.write(0, b"x" * result.array.size_bytes)
    assert set(await contents(disks[1:], array="data")) == {ord("x")}
    for disk, original in zip(disks, originals, strict=True):
        now, before = disk.read_bytes(), original.read_bytes()
        assert (now[: 3 * MIB], now[7 * MIB :]) == (before[: 3 * MIB], before[7 * MIB :])


async def test_only_the_chosen_arrays_images_are_held(md_arrays):
    ours, theirs = md_arrays.copy("raid4"), md_arrays.copy("raid0")
    uuid = (await examined(ours))["uuid"]
    async with opened(theirs, read_only=False):
        assert await contents(ours + theirs, array=uuid, read_only=False) == md_arrays.contents(
            "raid4"
        )
        assert len(await arrays_on(ours + theirs)) == 2
    async with opened(ours + theirs, array=uuid):
        await open_file(theirs[0], read_only=False).close()
    await open_file(ours[0], read_only=False).close()


async def test_an_old_whole_disk_superblock_hides_no_partition_and_is_not_written(
    md_arrays, tmp_path
):
    (old, _), (new, _) = md_arrays.members("raid1"), md_arrays.members("raid5-two")
    disk = make_disk(tmp_path / "disk.img", 4 * MIB, "label: dos\n2048,3072,fd\n")
    overwrite(disk, 4096, old.read_bytes()[4096:8192])
    overwrite(disk, MIB, new.read_bytes())
    before, (whole, inner) = digests([disk]), await arrays_on([disk])
    assert await contents([disk], array=inner["uuid"]) == md_arrays.contents("raid5-two")
    assert "overlaps" in await refusal([disk], array=whole["uuid"], read_only=False)
    assert digests([disk]) == before


async def test_an_mbr_on_a_disk_with_4k_sectors(md_arrays, tmp_path):
    disk = make_disk(tmp_path / "disk.img", 4 * MIB)
    with loop_device(disk, sector_bytes=4096) as device:
        command = ["sfdisk", "-q", "--no-reread", "--no-tell-kernel", device]
        subprocess.run(command, input=b"label: dos\n256,384,fd\n", check=True, timeout=240)
    overwrite(disk, MIB, md_arrays.members("raid5-two")[0].read_bytes())
    assert await contents([disk]) == md_arrays.contents("raid5-two")


async def test_of_two_images_of_one_member_examine_offers_the_better(md_arrays):
    members = md_arrays.copy("raid4")
    again = shutil.copy(members[0], members[0].with_name("again.img"))
    punch(members[0], (MIB, MIB + 512))
    assert "given twice" in await refusal([*members, again])
    command = (await examined([*members, again]))["command"]
    assert str(again) in command and str(members[0]) not in command
