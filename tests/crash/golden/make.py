"""Write the golden members of the current format version: python -m tests.crash.golden.make

An archive that exists is never written again, since later releases must open it as it is.
Each holds the members, `contents` (what the array must read as), and nothing else.
"""

import asyncio
import io
import tarfile
from pathlib import Path
from unittest import mock

from nbdraid.ondisk.control import FORMAT_VERSION
from tests.crash.helpers import KIB, RAID5, REGION, scribble
from tests.crash.media import SECTOR, Image
from tests.support.arrays import CHUNK, Rig


async def write(rig, offset, length, label):
    """Text, so that the archives are small."""
    lines = (f"{label} at {at}\n" for at in range(offset, offset + length, SECTOR))
    data = b"".join(line.encode().ljust(SECTOR, label[0].encode()) for line in lines)
    await rig.array.write(offset, data)
    rig.model[offset : offset + length] = data


async def start(geometry, consistency="bitmap", size=96 * KIB):
    rig = await Rig(
        geometry, size=size, consistency=consistency, disk=Image, checksums=True
    ).start()
    await write(rig, 0, len(rig.model), "old")
    await rig.restart()
    return rig


async def stopped(geometry):
    rig = await start(geometry)
    await rig.array.members.add(rig.new_disk())
    await rig.array.close()
    return rig


async def dirty_bitmap():
    rig = await start(RAID5, size=6 * REGION)
    await write(rig, 3 * REGION, CHUNK, "new")
    scribble(rig, REGION // CHUNK, 3)
    await rig.array.abort()
    return rig


async def unreplayed_journal():
    """None of the writes has reached its place, and a member that they concern is gone."""
    rig = await start(RAID5, "journal")
    origin = rig.table.slots[0].data_offset
    before = [disk.peek(origin, disk.size_bytes - origin) for disk in rig.disks]
    await write(rig, SECTOR, 2 * CHUNK, "new")
    await write(rig, CHUNK, 6 * CHUNK, "later")
    await rig.array.zero(9 * CHUNK, 3 * CHUNK)
    rig.model[9 * CHUNK : 12 * CHUNK] = bytes(3 * CHUNK)
    await rig.array.abort()
    for disk, data in zip(rig.disks, before, strict=True):
        disk.poke(origin, data)
    del rig.disks[1]
    return rig


async def rebuilding_with_bad_ranges():
    """The second sector of slot 2 could not be read, which has cost slot 1 its own as well."""
    rig = await start(RAID5)
    await rig.array.members.fail(1)
    rig.disks[2].unreadable = frozenset([rig.table.slots[2].data_offset + SECTOR])
    rig.array.set_rate_limit(1)
    with mock.patch("nbdraid.array.sync.task.STEP_STRIPES_MAX", 3):
        member = await rig.array.members.add(rig.new_disk())
        while not member.bad:
            await asyncio.sleep(0)
    await rig.array.close()
    del rig.disks[1]
    return rig


async def building():
    """Checksums have just been turned on again, so the entries in the old tables are stale."""
    rig = await start(RAID5)
    await rig.array.settings.change(has_checksums=False)
    await write(rig, 0, len(rig.model), "new")
    rig.array.set_rate_limit(1)
    with mock.patch("nbdraid.array.sync.task.STEP_STRIPES_MAX", 3):
        await rig.array.settings.change(has_checksums=True)
        while rig.table.slots[0].checksums.table.unverified.covers(0, CHUNK):
            await asyncio.sleep(0)
    await rig.array.close()
    return rig


BUILDERS = {
    "clean": lambda: stopped(("6", 5, "")),
    "raid3": lambda: stopped(("3", 4, "")),
    "sspiral": lambda: stopped(("sspiral", 6, "")),
    "triple": lambda: stopped(("triple", 6, "")),
    "building": building,
    "dirty-bitmap": dirty_bitmap,
    "unreplayed-journal": unreplayed_journal,
    "rebuilding-with-bad-ranges": rebuilding_with_bad_ranges,
}


def main():
    for name, build in BUILDERS.items():
        path = Path(__file__).with_name(f"v{FORMAT_VERSION}-{name}.tar.xz")
        if not path.exists():
            rig = asyncio.run(build())
            files = {disk.name: disk.peek(0, disk.size_bytes) for disk in rig.disks}
            with tarfile.open(path, "w:xz") as archive:
                for file_name, data in (files | {"contents": rig.model}).items():
                    entry = tarfile.TarInfo(file_name)
                    entry.size = len(data)
                    archive.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    main()
