"""When a deleted image may be failed. tests/system/test_deleted_images.py has the user's view."""

import errno
import os

import pytest

from nbdraid.array.assembly.assemble import Options, assemble
from nbdraid.array.io import image_watch
from nbdraid.disk.local.file import create_image, open_file
from nbdraid.errors import OperatorError
from nbdraid.ranges import RangeSet
from tests.support.arrays import Rig


@pytest.fixture
async def rig(tmp_path):
    def new_file(size_bytes, name):
        create_image(tmp_path / name, size_bytes)
        return open_file(tmp_path / name, read_only=False)

    made = await Rig(("5", 3, ""), disk=new_file).start(fill=True)
    yield made
    await made.array.abort()


@pytest.fixture
def no_inotify(monkeypatch):
    def refuse():
        raise OSError(errno.EMFILE, "too many")

    monkeypatch.setattr(image_watch, "Inotify", refuse)


async def test_a_flush_notices_without_inotify(no_inotify, rig):
    await rig.array.flush()
    os.unlink(rig.disks[0].name)
    await rig.array.flush()
    assert rig.state == "degraded" and rig.table.is_on_record


async def test_a_spare_takes_over_and_is_watched_too(rig):
    await rig.array.members.add(rig.new_disk())
    os.unlink(rig.disks[0].name)
    await rig.array.flush()
    await rig.settle()
    assert rig.state == "optimal"
    os.unlink(rig.disks[3].name)
    await rig.array.flush()
    assert rig.state == "degraded"
    await rig.check()


@pytest.mark.parametrize("need", ["bad range", "unsynced"])
async def test_an_image_that_parity_cannot_replace_is_kept(rig, need):
    await rig.array.scheduler.stop()
    if need == "unsynced":
        rig.table.load_unsynced(RangeSet([(0, 1)]))
    else:
        rig.table.slots[1].mark_bad(0, 4096)
        rig.table.refresh()
    os.unlink(rig.disks[0].name)
    with pytest.raises(OSError, match="deleted"):
        await rig.array.flush()
    assert not rig.array.try_write(len(rig.model) - 512, memoryview(bytes(512)))
    await rig.check()


async def test_a_reader_keeps_the_image_and_is_told(rig):
    await rig.array.close()
    disks = [open_file(disk.name, read_only=True) for disk in rig.disks]
    os.unlink(disks[0].name)
    rig.array = await assemble(disks, Options(read_only=True))
    await rig.array._images.check()
    status = rig.array.status()
    assert status["state"] == "optimal" and f"/fd/{disks[0].fd} " in status["action"]
    await rig.check()


@pytest.mark.parametrize("command", ["add", "set"])
async def test_a_change_to_an_array_whose_images_are_kept_advises_the_rescue(rig, command):
    for disk in rig.disks[:2]:
        os.unlink(disk.name)
    await rig.array._images.check()
    with pytest.raises(OperatorError) as refusal:
        if command == "add":
            await rig.array.members.add(rig.new_disk())
        else:
            await rig.array.settings.change(consistency="journal")
    assert "deleted" in refusal.value.cause and "nbdraid status" in refusal.value.action
    assert "in force" not in refusal.value.summary
