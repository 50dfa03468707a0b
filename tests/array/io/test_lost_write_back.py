"""The kernel fails to write a page, and then serves the disk's older bytes. Nothing uses them."""

import errno
import os
from pathlib import Path

import pytest

from nbdraid.array.io import runner
from nbdraid.array.state.transitions import State
from nbdraid.array.sync import task
from nbdraid.array.sync.rebuild import Rebuild
from nbdraid.disk.local.file import create_image, open_file
from nbdraid.disk.local.pace import Pace
from tests.support.arrays import CHUNK, Rig
from tests.support.sick_disk import write_back

RAID6 = ("6", 6, "")  # it can still show whether parity is right without the sick member


@pytest.fixture
async def start(sick_disk, tmp_path, monkeypatch):
    """The sick disk holds the array's first chunk, and the cache has all of the array."""
    monkeypatch.setattr(Pace, "record", lambda *arguments: None)
    rigs = []

    async def start(*, in_c, filesystem=None):
        monkeypatch.setattr(runner, "COMPILED_FROM_RUN", 1 if in_c else 0)
        sick = sick_disk(16 << 20, filesystem=filesystem)

        def new_disk(size_bytes, name):
            if name == "disk1":
                return open_file(sick.member(size_bytes), read_only=False)
            create_image(tmp_path / name, size_bytes)
            return open_file(tmp_path / name, read_only=False)

        rigs.append(rig := await Rig(RAID6, disk=new_disk).start())
        assert rig.layout.placements[0].slots[0] == 1
        await rig.settle()
        await rig.write(0, len(rig.model))
        await rig.array.flush()
        return rig, sick, rig.table.slots[1]

    yield start
    for rig in rigs:
        await rig.array.abort()


async def lose_a_write(rig, sick, member, offset=0):
    await rig.write(offset, CHUNK)
    sick.lose_write_back(member.disk.name)
    stale = Path(member.disk.name).read_bytes()  # which puts it in the cache, for inline reads
    assert rig.model[offset : offset + CHUNK] not in stale[member.data_offset :]


async def read_one_cell(rig):
    assert await rig.read(0, CHUNK) == rig.model[:CHUNK]


async def read_a_stripe(rig):
    assert await rig.read(0, 4 * CHUNK) == rig.model[: 4 * CHUNK]


async def read_modify_write(rig):
    await rig.write(0, 512)


async def read_by_completions(rig):
    assert await rig.array.read(0, 4 * CHUNK) == rig.model[: 4 * CHUNK]


async def read_by_executor(rig):
    assert await rig.array.engine.read(0, CHUNK) == rig.model[:CHUNK]


async def write_by_executor(rig):
    rig.model[:512] = bytes(512)
    await rig.array.engine.write(0, bytes(512))


async def scrub(rig):
    assert (await rig.scrub(repair=True))["mismatches"] == 0


async def search_for_holes(rig):
    await rig.array.extents(0, len(rig.model))


async def flush(rig):
    await rig.array.flush()


@pytest.mark.parametrize(
    "use",
    [
        *(read_one_cell, read_a_stripe, read_modify_write, read_by_completions),
        *(read_by_executor, write_by_executor, scrub, search_for_holes, flush),
    ],
)
async def test_each_use_of_the_member_fails_it(start, use):
    rig, sick, member = await start(in_c=False)
    await lose_a_write(rig, sick, member)
    await use(rig)
    assert member.state is State.FAILED
    await rig.check()
    assert (await rig.scrub())["mismatches"] == 0


@pytest.mark.parametrize(
    ("writing", "filesystem"), [(False, None), (True, None), (True, "ext4"), (False, "xfs")]
)
async def test_the_c_runner_notices_it(start, monkeypatch, writing, filesystem):
    rig, sick, member = await start(in_c=True, filesystem=filesystem)
    attempt, length = (rig.array.try_write, 512) if writing else (rig.array.try_read, 4 * CHUNK)
    assert attempt(0, memoryview(rig.model[:length]))
    await lose_a_write(rig, sick, member)
    with monkeypatch.context() as patch:
        patch.delattr(runner, "InlineRun")  # so that Python cannot be what declines
        assert not attempt(0, memoryview(bytearray(length)))
    await rig.check()  # the kernel tells each descriptor only once
    assert member.state is State.FAILED
    assert (await rig.scrub())["mismatches"] == 0


@pytest.mark.parametrize("is_inline", [False, True])
async def test_a_rebuild_copies_nothing_stale(start, monkeypatch, is_inline):
    """The write is lost just before its stripe's step. Steps after the first go inline."""
    monkeypatch.setattr(task, "STEP_MEMBER_BYTES", CHUNK)
    rig, sick, member = await start(in_c=True)
    await rig.array.members.fail(2)
    offset, step = 6 * rig.layout.stripe_bytes * is_inline, Rebuild.step  # placed as the first

    async def step_after_loss(rebuild):
        if rebuild.stripes_done * rig.layout.stripe_bytes == offset and member.is_live:
            await lose_a_write(rig, sick, member, offset)
        await step(rebuild)

    monkeypatch.setattr(Rebuild, "step", step_after_loss)
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    assert rig.table.lost_slots == {1}
    await rig.check()
    assert (await rig.scrub())["mismatches"] == 0


@pytest.mark.parametrize("notice", [lambda disk: disk.read(0, 1), lambda disk: disk.flush()])
async def test_the_next_server_sees_the_disk_and_not_the_unwritten_page(sick_disk, notice):
    sick = sick_disk(16 << 20, filesystem="ext4")
    path = sick.member(1 << 20)
    disk = open_file(path, read_only=False)
    await disk.write(0, [b"a" * 4096], fua=True)
    await disk.write(0, [b"b" * 4096])
    sick.write_errno = errno.EIO
    write_back(path)
    sick.heal()
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        await notice(disk)
    assert path.read_bytes()[:4096] == b"a" * 4096
    await disk.close()
