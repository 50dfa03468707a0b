"""Disks as they come: with old signatures on them, a little short, or slow to read."""

from dataclasses import replace

import pytest

from nbdraid.array.metadata.create import MIB, Spec, create
from nbdraid.array.scan.probe import ends_of, probe
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.ondisk import signatures
from tests.support.arrays import CHUNK, Rig

KIB = 1024
RAID1, RAID5 = ("1", 2, ""), ("5", 4, "")
ZFS = 0x00BAB10C.to_bytes(8, "little")
# A negative offset counts from the end.
SIGNED = {
    "gpt": [(510, b"\x55\xaa"), (512, b"EFI PART"), (-512, b"EFI PART")],
    "gpt-4k": [(4096, b"EFI PART"), (-4096, b"EFI PART")],
    "gpt-backup": [(-512, b"EFI PART")],
    "imsm": [(-1024, b"Intel Raid ISM Cfg Sig. "), (0, b"XFSB")],
    "ddf": [(-512, b"\xde\x11\xde\x11")],
    "zfs": [(at * KIB, ZFS) for at in (128, 384, -384, -128)],
}


async def signed(name, size_bytes):
    disk = MemoryDisk(size_bytes, name)
    for offset, magic in SIGNED[name]:
        await disk.write(offset % size_bytes, [magic])
    return disk


@pytest.mark.parametrize("how", ["create", "add", "replace"])
@pytest.mark.parametrize("name", SIGNED)
async def test_force_wipes_both_ends_once_they_are_saved(name, how):
    rig, disk, saved = await Rig(RAID1).start(fill=True), await signed(name, 4 * MIB), []
    before, members = await ends_of(disk), rig.array.members

    async def save(disk, contents):
        saved.append(await ends_of(disk))

    options = {"force": True, "before_overwriting": save}
    if how == "create":
        await create([disk, rig.new_disk()], rig.spec, size_bytes=rig.size, **options)
    else:
        await (
            members.add(disk, **options) if how == "add" else members.replace(0, disk, **options)
        )
        await rig.settle()
    assert saved == [before]
    assert signatures.identify(*await ends_of(disk), disk.size_bytes) is None
    assert (await probe(disk)).superblock


@pytest.mark.parametrize("how", ["add", "replace"])
@pytest.mark.parametrize("short_bytes", [512, 172 * KIB, 260 * KIB])
async def test_a_short_disk_is_taken_and_the_journal_keeps_out_of_its_data(how, short_bytes):
    rig = await Rig(RAID5, consistency="journal").start(fill=True)
    disk = MemoryDisk(rig.disks[1].size_bytes - short_bytes, "short")
    if how == "add":
        await rig.array.members.fail(1)
    await (rig.array.members.add(disk) if how == "add" else rig.array.members.replace(1, disk))
    await rig.settle()
    for _ in range(150):  # more than once round the journal, and none of it near the start
        await rig.write(len(rig.model) - 3 * CHUNK, 3 * CHUNK)
    await rig.check()
    await rig.restart([disk, *rig.disks[2:]], crash=True)
    await rig.check()


async def test_the_refusal_of_a_short_disk_names_the_size_that_is_taken():
    rig = await Rig(RAID5).start()
    with pytest.raises(OperatorError, match="too small") as refused:
        await rig.array.members.add(MemoryDisk(MIB // 2, "tiny"))
    needed = int(refused.value.cause.split()[-1].replace(",", ""))
    with pytest.raises(OperatorError, match="too small"):
        await rig.array.members.add(MemoryDisk(needed - 512, "short"))
    assert (await rig.array.members.add(MemoryDisk(needed, "enough"))).state == "spare"


@pytest.mark.parametrize(
    ("size_bytes", "slack_bytes"), [(64 * MIB, 256 * KIB), (MIB + 64 * KIB, 0)]
)
async def test_slack_is_a_small_share_and_never_all(size_bytes, slack_bytes):
    async def size(**options):
        disks = [MemoryDisk(size_bytes, name) for name in "ab"]
        return (await create(disks, Spec("1", 2), **options)).size_bytes

    assert await size() - await size(leave_slack=True) == slack_bytes


async def mirror(geometry=RAID1):
    rig = Rig(geometry)
    rig.spec = replace(rig.spec, write_mostly=[0])
    return await rig.start(fill=True)


def flags(rig):
    return [member["write_mostly"] for member in rig.array.status()["members"]]


@pytest.mark.parametrize("geometry", [("1", 3, ""), ("10", 3, "n3"), ("10", 3, "f3")])
async def test_a_write_mostly_member_is_read_only_as_a_last_resort(geometry):
    rig = await mirror(geometry)
    slow, members = rig.table.slots[0], rig.array.members
    rig.table.slots[1].latency_seconds = rig.table.slots[2].latency_seconds = 1
    reads = slow.reads
    await rig.check()
    await members.fail(2)
    await members.add(rig.new_disk())
    await rig.settle()
    assert slow.reads == reads
    for slot in (1, 2):
        await members.inject(slot, "read-error")
    await rig.check()
    assert slow.reads > reads
    for slot in (1, 2):
        await members.fail(slot)
    await rig.check()


@pytest.mark.parametrize("by", ["resync", "scrub"])
async def test_a_write_mostly_member_gives_way_where_the_copies_differ(by):
    rig = await mirror()
    await rig.disks[0].write(rig.table.slots[0].data_offset, [b"it lags" * 1000])
    if by == "resync":
        await rig.restart(crash=True)
        await rig.check()
        await rig.settle()
    else:
        assert (await rig.scrub(repair=True))["repaired"]
    await rig.restart(rig.disks[:1])
    await rig.check()


async def test_write_mostly_is_kept_by_a_member_that_returns_unless_it_is_changed():
    rig = await mirror()
    for wanted, expected in [(None, True), (False, False), (None, False), (True, True)]:
        await rig.array.members.fail(0)
        await rig.array.members.add(rig.disks[0], write_mostly=wanted)
        await rig.settle()
        assert flags(rig) == [expected, False]
        await rig.restart()
        assert flags(rig) == [expected, False]
    await rig.array.members.add(rig.new_disk())
    await rig.array.members.add(rig.new_disk(), write_mostly=True)
    assert flags(rig) == [True, False, False, True]


async def test_only_a_mirror_has_write_mostly_members():
    with pytest.raises(OperatorError, match="only RAID 1 and 10"):
        Spec("5", 3, write_mostly=[0])
    rig = await Rig(RAID5).start()
    with pytest.raises(OperatorError, match="only RAID 1 and 10"):
        await rig.array.members.add(rig.new_disk(), write_mostly=True)
