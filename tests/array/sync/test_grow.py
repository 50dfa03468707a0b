"""Growing a running array, on members in memory."""

import asyncio
import errno
from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.array.scan.probe import probe
from nbdraid.array.scan.select import has_diverged
from nbdraid.array.sync import restripe
from nbdraid.array.sync.rebuild import UNFLUSHED_BYTES_MAX
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.layout import Reshaping
from nbdraid.plan.rules import Operation
from tests.support.arrays import CHUNK, Rig, random_spans

LARGER = 900 * 1024
GROWTHS = [
    (("5", 3, ""), {"members": 4}),
    (("5", 3, "right-asymmetric"), {"members": 6}),
    (("5", 6, ""), {"members": 7, "size": LARGER}),
    (("4", 3, ""), {"members": 4}),
    (("6", 4, ""), {"members": 5}),
    (("1", 2, ""), {"members": 4}),
    (("1", 2, ""), {"level": "5"}),
    (("1", 2, ""), {"level": "5", "members": 3}),
    (("5", 3, ""), {"level": "6"}),
    (("5", 3, "parity-last"), {"level": "6", "members": 6, "size": LARGER}),
    (("5", 3, ""), {"level": "6", "members": 5}),
    (("1", 2, ""), {"size": LARGER}),
    (("5", 4, ""), {"size": 280 * 1024}),
    (("6", 4, ""), {"size": 40 << 20}),
    (("10", 3, "n2"), {"size": LARGER}),
    (("10", 4, "n2"), {"size": LARGER}),
]
every_growth = pytest.mark.parametrize(("geometry", "request_"), GROWTHS, ids=str)


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(restripe, "WINDOW_MEMBER_BYTES", 4 * CHUNK)


async def begin(rig, *, are_used=True, **request):
    """As the command does it, on used disks."""
    plan = rig.array.grower.plan(**request)
    for member, size_bytes in plan.too_small.items():
        old_bytes = member.disk.size_bytes
        assert await member.enlarge(size_bytes) is None
        await member.disk.write(old_bytes, [b"\xa5" * min(size_bytes - old_bytes, 1 << 20)])
    for _ in range(plan.goal.members - plan.goal.members_before):
        rig.disks.append(disk := MemoryDisk(plan.new_member_bytes, f"disk{len(rig.disks)}"))
        if are_used:
            await disk.write(1 << 20, [b"\x5a" * (disk.size_bytes - (1 << 20))])
        await rig.array.members.add(disk, force=True)
    await rig.array.grower.start(plan)
    return plan


async def assert_grown(rig, plan):
    await rig.settle()
    status = rig.array.status()
    assert (status["state"], status["size"], status["growth"]) == ("optimal", plan.size_bytes, None)
    assert status["raid_members"] == plan.goal.members
    rig.model += bytes(plan.size_bytes - len(rig.model))
    await rig.check()
    await rig.write(len(rig.model) - 5000, 5000)
    await rig.restart([member.disk for member in rig.table.slots])
    assert not any(member["unverified_bytes"] for member in rig.array.status()["members"])
    assert (await rig.scrub())["mismatches"] == 0
    assert not any(member["checksum_errors"] for member in rig.array.status()["members"])
    await rig.array.members.fail(0)
    await rig.check()


async def until_moved(rig, position_bytes):
    while not (
        isinstance(rig.table.layout, Reshaping)
        and rig.table.layout.position_bytes >= position_bytes
    ):
        await asyncio.sleep(0)


@every_growth
@pytest.mark.parametrize("checksums", [False, True])
async def test_it_grows_while_clients_carry_on(geometry, request_, checksums):
    rig = await Rig(geometry, checksums=checksums, size=252 * 1024).start(fill=True)
    plan = await begin(rig, **request_)
    for offset, length in random_spans(rig.random, len(rig.model), count=40, grains_max=9):
        if rig.random.random() < 0.2:
            await rig.array.zero(offset, length)
            rig.model[offset : offset + length] = bytes(length)
        else:
            await rig.write(offset, length)
        assert await rig.read(0, len(rig.model)) == rig.model
    await assert_grown(rig, plan)
    assert not any(member.checksum_errors for member in rig.table.slots)


@pytest.mark.parametrize("slot", [0, 3])
@pytest.mark.parametrize("comeback", ["never", "itself", "another"])
async def test_it_survives_the_loss_of_a_member(slot, comeback):
    rig = await Rig(("5", 3, ""), checksums=True).start(fill=True)
    plan = await begin(rig, members=4)
    await until_moved(rig, 64 * 1024)
    lost = rig.table.slots[slot].disk
    await rig.array.members.fail(slot)
    await rig.write(0, len(rig.model))
    if comeback == "never":
        await rig.settle()
        await rig.check()
    disk = lost if comeback == "itself" else MemoryDisk(lost.size_bytes, "another")
    await rig.array.members.add(disk)
    await assert_grown(rig, plan)


@pytest.mark.parametrize("crash", [False, True])
async def test_it_goes_on_after_a_stop_and_can_be_read_meanwhile(crash):
    rig = await Rig(("6", 4, ""), checksums=True).start(fill=True)
    plan = await begin(rig, members=5)
    await until_moved(rig, 64 * 1024)
    await rig.restart(rig.disks[2:], crash=crash, options=Options(read_only=True))
    assert isinstance(rig.table.layout, Reshaping)
    await rig.check()
    await rig.restart()
    await assert_grown(rig, plan)


@pytest.mark.parametrize("request_", [{"members": 4}, {"size": LARGER}], ids=str)
async def test_rot_from_before_is_healed_and_not_carried_along(request_):
    rig = await Rig(("5", 3, ""), checksums=True).start(fill=True)
    member = rig.table.slots[1]
    await member.disk.write(member.data_offset, [bytes(8 * CHUNK)])
    await begin(rig, **request_)
    await rig.settle()
    await rig.check()
    assert member.checksum_errors


async def test_holes_stay_holes():
    rig = await Rig(("5", 3, ""), checksums=True, size=64 << 20).start()
    for offset in (0, 40 << 20):
        await rig.write(offset, 100_000)
    plan = await begin(rig, members=5, are_used=False)
    await rig.settle()
    for member in rig.table.slots:
        stored = await member.data_ranges(0, 32 << 20)
        assert sum(end - start for start, end in stored) < 1 << 20
    await assert_grown(rig, plan)


async def test_data_that_cannot_be_read_holds_it_up_until_it_is_overwritten():
    rig = await Rig(("5", 3, ""), checksums=True).start(fill=True)
    for member in rig.table.slots[:2]:
        await member.disk.write(member.data_offset + 20 * CHUNK, [b"rot"])
    plan = await begin(rig, members=4)
    while not (rig.array.status()["task"] or {}).get("waiting_for"):
        await asyncio.sleep(0)
    with pytest.raises(OSError) as caught:
        await rig.read(40 * CHUNK, 2 * CHUNK)
    assert caught.value.errno == errno.EIO
    await rig.write(40 * CHUNK, 2 * CHUNK)
    rig.array.scheduler.interrupt()
    await assert_grown(rig, plan)


@pytest.mark.parametrize(
    ("geometry", "request_", "complaint"),
    [
        (("0", 2, ""), {"members": 3}, "without redundancy"),
        (("5", 4, ""), {"members": 3}, "cannot shrink"),
        (("5", 4, ""), {"size": 4096}, "cannot shrink"),
        (("5", 4, ""), {"members": 33}, "at most 32"),
        (("5", 4, ""), {"members": 4}, "already"),
        (("5", 4, ""), {"size": "max"}, "no unused space"),
        (("5", 4, ""), {"level": "1"}, "cannot become"),
        (("1", 3, ""), {"level": "5"}, "2 members"),
        (("10", 4, ""), {"members": 6}, "cannot take more"),
        (("10", 4, "f2"), {"size": LARGER}, "near layout"),
        (("3", 4, ""), {"size": LARGER}, "cannot use larger"),
    ],
    ids=str,
)
async def test_what_cannot_be_done_is_refused(geometry, request_, complaint):
    rig = await Rig(geometry).start()
    with pytest.raises(OperatorError, match=complaint):
        rig.array.grower.plan(**request_)


async def test_unused_space_is_what_max_adds():
    rig = await Rig(("5", 3, ""), checksums=True).start(fill=True)
    for member in rig.table.slots:
        await member.enlarge(3 << 20)
    unused_bytes = rig.array.status()["unused_bytes"]
    plan = await begin(rig, size="max")
    assert unused_bytes > 3 << 20 and not plan.too_small
    assert plan.size_bytes == len(rig.model) + unused_bytes
    await assert_grown(rig, plan)


@pytest.mark.parametrize("left_at", [0, 64 * 1024])
async def test_force_does_not_read_rows_that_moved_without_the_member(left_at):
    rig = await Rig(("5", 3, "")).start(fill=True)
    await begin(rig, members=4)
    await until_moved(rig, left_at)
    await rig.array.members.fail(0)
    position = rig.array.metadata.stored[rig.table.slots[0]].superblock.reshape_position_bytes
    await rig.settle()
    left = [disk for disk in rig.disks if disk is not rig.disks[1]]
    await rig.restart(left, options=Options(read_only=True, force=True))
    lost = await rig.unreadable_sectors(CHUNK)
    assert lost and min(lost) >= position
    with pytest.raises(OperatorError, match="left while its data was being moved"):
        await rig.restart(left, options=Options(force=True))


async def test_a_plan_is_refused_if_an_earlier_one_has_changed_the_level_meanwhile():
    rig = await Rig(("1", 2, "")).start(fill=True)
    late = rig.array.grower.plan(members=3)
    plan = await begin(rig, level="5")
    await rig.settle()
    with pytest.raises(OperatorError, match="changed since"):
        await rig.array.grower.start(late)
    await assert_grown(rig, plan)


@pytest.mark.parametrize("checksums", [False, True])
async def test_an_enlargement_that_is_called_off_does_not_happen(checksums):
    rig = await Rig(("5", 3, ""), checksums=checksums).start(fill=True)
    async with rig.array.engine.lock(Operation.READ, 0, 1):  # its last step waits for this
        await begin(rig, size=LARGER)
        while (task := rig.array.status()["task"])["done"] < task["total"]:
            await asyncio.sleep(0)
        for _ in range(100):
            await asyncio.sleep(0)
        plan = rig.array.grower.plan(members=3)
        assert "call off" in plan.steps[0]
        calling_off = asyncio.ensure_future(rig.array.grower.start(plan))
        await asyncio.sleep(0)
    await calling_off
    await assert_grown(rig, plan)


async def test_a_request_for_nothing_does_not_call_off_a_growth():
    rig = await Rig(("5", 3, "")).start()
    await begin(rig, size=LARGER)
    with pytest.raises(OperatorError, match="growing already"):
        rig.array.grower.plan()


class CachingDisk(MemoryDisk):
    """It zeroes by writing, and tells the most that any flush has had to cover."""

    zeroes_quickly = False
    cached_bytes = cached_bytes_max = 0

    def zero(self, offset, length, **options):
        self.cached_bytes += length
        self.cached_bytes_max = max(self.cached_bytes_max, self.cached_bytes)
        return super().zero(offset, length, **options)

    def flush(self):
        self.cached_bytes = 0
        return super().flush()


async def test_zeroing_the_new_space_leaves_no_flush_that_outlasts_the_timeout():
    rig = await Rig(("1", 2, ""), disk=CachingDisk).start()
    plan = await begin(rig, size=8 * UNFLUSHED_BYTES_MAX)
    await rig.settle()
    assert rig.array.size_bytes == plan.size_bytes
    assert all(0 < disk.cached_bytes_max <= 2 * UNFLUSHED_BYTES_MAX for disk in rig.disks)


async def test_sweeps_do_not_restart_a_slow_step_of_an_array_without_a_bitmap(monkeypatch):
    rig = await Rig(("5", 3, "")).start(fill=True)
    metadata, converted = rig.array.metadata, restripe.converted
    metadata.bitmap = None  # as mdadm makes small arrays

    async def slowly(*arguments):
        changes = await converted(*arguments)
        await metadata.sweep()
        await metadata.sweep()
        return changes

    await begin(rig, members=4)
    await until_moved(rig, 1)
    monkeypatch.setattr(restripe, "converted", slowly)
    async with asyncio.timeout(10):
        await rig.settle()
    assert rig.array.status()["growth"] is None
    await rig.check()


@pytest.mark.parametrize(
    ("geometry", "request_"), [each for each in GROWTHS if "members" in each[1]], ids=str
)
async def test_a_member_from_before_the_growth_shows_no_split_brain(geometry, request_):
    rig = await Rig(geometry, size=252 * 1024).start(fill=True)
    former = rig.disks[0]

    async def renew(slot, size_bytes):
        await rig.array.members.fail(slot)
        await rig.array.members.add(MemoryDisk(size_bytes, f"new{slot}"))
        await rig.settle()

    for slot in range(geometry[1]):  # so that it knows none of today's members
        await renew(slot, former.size_bytes)
    plan = await begin(rig, **request_)
    await rig.settle()
    rig.model += bytes(plan.size_bytes - len(rig.model))
    await rig.restart([former, *(member.disk for member in rig.table.slots)])
    assert rig.array.status()["state"] == "optimal"
    await rig.check()
    await rig.array.close()


@pytest.mark.parametrize("request_", [{"members": 4}, {"level": "5", "members": 3}], ids=str)
async def test_a_growth_hides_no_split_brain(request_):
    rig = await Rig(("1", 2, ""), size=252 * 1024).start(fill=True)
    await rig.restart(rig.disks[:1])
    await rig.write(0, 512)
    await rig.restart(rig.disks[1:])
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    await begin(rig, **request_)
    await rig.settle()
    with pytest.raises(OperatorError, match="split brain"):
        await rig.restart()


async def test_slots_that_a_member_of_md_never_knew_show_no_split_brain():
    rig = await Rig(("1", 2, ""), size=252 * 1024).start(fill=True)
    former = replace((await probe(rig.disks[0])).superblock, tag=0)
    for request in ({"level": "5", "members": 4}, {"level": "6"}):
        await begin(rig, **request)
        await rig.settle()
    current = [(await probe(member.disk)).superblock for member in rig.table.slots[2:]]
    assert not has_diverged(former, current, rig.table.layout)
    await rig.array.close()
