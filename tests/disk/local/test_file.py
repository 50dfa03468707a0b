"""Opening, locking and creating files and devices."""

import errno
import os
import stat
import subprocess
import sys

import pytest

from nbdraid.disk.local.file import DiskBusyError, create_image, file_identity, open_file
from nbdraid.errors import OperatorError
from tests.support.mounts import loop_device, small_tmpfs

SIZE = 4 << 20


@pytest.fixture
def image(tmp_path):
    create_image(tmp_path / "a.img", SIZE)
    return tmp_path / "a.img"


def test_a_new_image_is_private_and_sparse_unless_preallocated(image, tmp_path):
    status = image.stat()
    assert (stat.S_IMODE(status.st_mode), status.st_size, status.st_blocks) == (0o600, SIZE, 0)
    create_image(tmp_path / "full", SIZE, preallocate=True)
    assert (tmp_path / "full").stat().st_blocks * 512 >= SIZE


def test_create_never_touches_what_exists(image):
    image.write_bytes(b"precious")
    with pytest.raises(OperatorError, match="exists"):
        create_image(image, SIZE)
    assert image.read_bytes() == b"precious"


@pytest.mark.parametrize("size_bytes", [SIZE, 1 << 70])
def test_a_failed_create_leaves_nothing(size_bytes):
    with small_tmpfs(1 << 20) as folder:
        with pytest.raises(OperatorError, match="smaller size"):
            create_image(folder / "a", size_bytes, preallocate=True)
        assert not list(folder.iterdir())


def test_what_is_not_a_disk_is_named(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for name, cause in [("", "directory"), ("fifo", "pipe"), ("no", "No such"), ("\0", "null")]:
        with pytest.raises(OperatorError, match=cause):
            open_file(tmp_path / name, read_only=True)


def test_permission_is_explained(image):
    image.chmod(0)
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        with pytest.raises(OperatorError, match="Permission denied"):
            open_file(image, read_only=True)
    finally:
        os.seteuid(user)


@pytest.mark.parametrize(("first", "second"), [(False, False), (False, True), (True, False)])
async def test_a_writer_has_the_file_to_itself(image, first, second):
    holder = open_file(image, read_only=first)
    with pytest.raises(DiskBusyError):
        open_file(image, read_only=second)
    await open_file(image, read_only=True, lock=False).close()
    await holder.close()
    await open_file(image, read_only=second).close()


async def test_readers_share_and_change_nothing(image):
    before = image.stat().st_mtime_ns
    for disk in [open_file(image, read_only=True) for _ in range(2)]:
        assert not disk.try_reserve(0, 1)
        for change in (disk.write(0, [b"x"]), disk.zero(0, 1), disk.reserve(0, 1)):
            with pytest.raises(OSError) as caught:
                await change
            assert caught.value.errno == errno.EROFS
        await disk.flush()
        await disk.close()
    assert image.stat().st_mtime_ns == before


async def test_a_kill_releases_the_lock(image):
    code = "import sys; from nbdraid.disk.local.file import open_file\n"
    code += "disk = open_file(sys.argv[1], read_only=False); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, image], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(DiskBusyError):
            open_file(image, read_only=False)
        holder.kill()
    await open_file(image, read_only=False).close()
    assert os.listdir(image.parent) == [image.name]


async def test_a_device_has_one_holder(image):
    with loop_device(image) as device:
        holder = open_file(device, read_only=False)
        assert holder.size_bytes == SIZE
        with pytest.raises(DiskBusyError, match="mounted"):
            open_file(device, read_only=False)
        await open_file(device, read_only=True, lock=False).close()
        await holder.close()


async def test_a_write_protected_device_is_refused_at_once(image):
    with loop_device(image, read_only=True) as device:
        with pytest.raises(OperatorError, match="--read-only"):
            open_file(device, read_only=False)
        await open_file(device, read_only=True).close()


def test_identity_sees_through_names(image, tmp_path):
    os.link(image, tmp_path / "hard")
    os.symlink(image, tmp_path / "soft")
    create_image(tmp_path / "other", SIZE)
    assert len({file_identity(tmp_path / name) for name in ("a.img", "hard", "soft")}) == 1
    assert file_identity(image) != file_identity(tmp_path / "other")
