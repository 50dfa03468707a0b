"""Members that each format version left behind. Every later release must open them."""

import tarfile
from dataclasses import replace
from pathlib import Path

import pytest

from nbdraid.array.assembly.assemble import assemble
from tests.crash.helpers import FORCE_READ_ONLY, REGION, contents
from tests.crash.media import SECTOR, Image
from tests.crash.promise import read_sectors
from tests.crash.verdict import rewrite_superblock
from tests.support.arrays import CHUNK, MANUAL

LOST = [CHUNK + SECTOR, 2 * CHUNK + SECTOR]
STATUS = {
    "v1-clean": {"level": 6, "state": "optimal", "unsynced_bytes": 0},
    "v1-raid3": {"level": 3, "state": "optimal"},
    "v1-sspiral": {"level": "sspiral", "state": "optimal"},
    "v1-triple": {"level": "triple", "state": "optimal"},
    "v1-dirty-bitmap": {"state": "optimal", "unsynced_bytes": 3 * REGION},
    "v1-unreplayed-journal": {"state": "degraded", "consistency": "journal", "at_risk": []},
    "v1-rebuilding-with-bad-ranges": {
        "state": "rebuilding",
        "lost": [{"offset": offset, "length": SECTOR} for offset in LOST],
    },
}
STATUS |= {f"v2{name[2:]}": status | {"checksums": True} for name, status in STATUS.items()}
STATUS["v2-building"] = {"state": "optimal", "checksums": True}


def unpack(name):
    with tarfile.open(Path(__file__).with_name("golden") / f"{name}.tar.xz") as archive:
        files = {entry.name: archive.extractfile(entry).read() for entry in archive}
    expected, disks = files.pop("contents"), []
    for file_name, data in files.items():
        disks.append(Image(len(data), file_name))
        disks[-1].poke(0, data)
    return disks, expected


@pytest.mark.parametrize("read_only", [True, False], ids=["read-only", "writable"])
@pytest.mark.parametrize("name", STATUS)
async def test_golden_members_open(name, read_only):
    disks, data = unpack(name)
    lost = LOST if "lost" in STATUS[name] else []
    expected = [
        None if at in lost else data[at : at + SECTOR] for at in range(0, len(data), SECTOR)
    ]
    array = await assemble(disks, replace(MANUAL, read_only=read_only))
    status = array.status()
    assert {key: status[key] for key in STATUS[name]} == STATUS[name]
    assert array.size_bytes == len(data)
    assert await read_sectors(array, 0, len(expected)) == expected
    if not read_only and status["state"] != "degraded":
        await array.scheduler.idle()
        array.scrub()
        await array.scheduler.idle()
        assert array.status()["scrub"]["mismatches"] == 0
        await array.members.fail(2, force=bool(lost))
        assert await read_sectors(array, 0, len(expected)) == expected
    assert not any(member["checksum_errors"] for member in array.status()["members"])
    await array.close()


@pytest.mark.parametrize("name", ["clean", "raid3", "sspiral", "triple", "building"])
async def test_the_golden_tables_are_believed(name):
    disks, data = unpack(f"v2-{name}")
    array = await assemble(disks, replace(MANUAL, read_only=True))
    layout, slots = array.engine.layout, array.engine.table.slots
    unverified = [member["unverified_bytes"] for member in array.status()["members"][: len(slots)]]
    assert all(unverified) if name == "building" else not any(unverified)
    member = slots[layout.placements[0].slots[0]]
    member.disk.poke(member.data_offset, b"rot")
    assert await array.read(0, len(data)) == data
    assert [each for each in slots if each.checksum_errors] == [member]
    await array.close()


async def test_the_golden_rebuild_resumes_where_it_stopped():
    array = await assemble(unpack("v1-rebuilding-with-bad-ranges")[0], MANUAL)
    assert array.status()["task"]["done"] == 3 * 3 * CHUNK
    await array.close()


async def test_the_golden_journal_is_needed():
    disks, expected = unpack("v1-unreplayed-journal")
    for disk in disks:
        rewrite_superblock(disk, tag=0)
    assert await contents(disks, FORCE_READ_ONLY) != expected
