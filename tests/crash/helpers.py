"""What the scripted tests share: arrays on images that count their changes and can be copied."""

from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.scan.probe import probe
from nbdraid.errors import OperatorError
from tests.crash.media import Image
from tests.support.arrays import MANUAL, Rig

KIB = 1024
REGION = 64 * KIB  # of the bitmap, on one member
RAID5, RAID6, RAID10, MIRROR = ("5", 4, ""), ("6", 4, ""), ("10", 4, ""), ("1", 2, "")
FORCE = replace(MANUAL, force=True)
FORCE_READ_ONLY = replace(MANUAL, force=True, read_only=True)


async def filled(geometry, consistency="bitmap", *, size=768 * KIB, disk=Image):
    """A running array, full of data, with no region marked."""
    rig = await Rig(geometry, size=size, consistency=consistency, disk=disk).start(fill=True)
    await rig.restart()
    return rig


def changes(disks):
    return sum(disk.changes for disk in disks)


async def refusal_of(disks, options=MANUAL):
    before = changes(disks)
    with pytest.raises(OperatorError) as refusal:
        await assemble(disks, options)
    assert changes(disks) == before
    return refusal.value


async def superblock_of(disk):
    return (await probe(disk)).superblock


async def contents(disks, options=MANUAL):
    """What an array on copies of these disks holds."""
    array = await assemble([disk.copy() for disk in disks], options)
    data = await array.read(0, array.size_bytes)
    await array.close()
    return data


def scribble(rig, stripe, cell):
    """Change one cell behind the array's back, as a torn write does."""
    index, base = rig.layout.locate(stripe)
    placement = rig.layout.placements[index]
    member = rig.table.slots[placement.slots[cell]]
    member.disk.poke(member.data_offset + base + placement.offsets[cell], b"torn" * 128)


class ObservedImage(Image):
    """Calls `on_change` after each write."""

    def on_change(self):
        pass

    def poke(self, offset, data):
        super().poke(offset, data)
        self.on_change()


def snapshot_each_write(disks):
    """A list that gains a copy of all these disks after each write to one of them."""
    snapshots = []
    for disk in disks:
        disk.on_change = lambda: snapshots.append([disk.copy() for disk in disks])
    return snapshots
