"""Small filesystems and loop devices that a test makes and removes. They need root or sudo."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path


def as_root(*command):
    prefix = [] if os.geteuid() == 0 else ["sudo", "-n"]
    result = subprocess.run([*prefix, *map(str, command)], capture_output=True, text=True)
    assert result.returncode == 0, f"{command[0]} failed: {result.stderr}"
    return result.stdout.strip()


@contextmanager
def _mounted(*arguments):
    with tempfile.TemporaryDirectory(prefix="nr", dir="/tmp") as folder:
        as_root("mount", *arguments, folder)
        try:
            if os.stat(folder).st_uid != os.getuid():
                as_root("chown", os.getuid(), folder)
            yield Path(folder)
        finally:
            as_root("umount", "--lazy", folder)  # a failed test may have left a file open


def small_tmpfs(size_bytes):
    """Yield the folder of a new tmpfs that holds this much."""
    return _mounted("-t", "tmpfs", "-o", f"size={size_bytes},mode=0700", "tmpfs")


def small_ramfs():
    """Yield the folder of a new ramfs, which refuses O_DIRECT."""
    return _mounted("-t", "ramfs", "ramfs")


@contextmanager
def frozen(folder):
    """Hold up all writes to a filesystem that the test has mounted."""
    assert os.path.ismount(folder) and Path(folder).is_relative_to("/tmp")
    as_root("fsfreeze", "--freeze", folder)
    try:
        yield
    finally:
        as_root("fsfreeze", "--unfreeze", folder)


@contextmanager
def _on_image(size_bytes, *mkfs):
    with tempfile.NamedTemporaryFile() as image:
        image.truncate(size_bytes)
        subprocess.run([*mkfs, "-q", image.name], check=True, stdout=subprocess.DEVNULL)
        with _mounted("-o", "loop", image.name) as folder:
            yield folder


def small_ext4(size_bytes):
    """Yield the folder of a new ext4 filesystem on a device of this size."""
    return _on_image(size_bytes, "mkfs.ext4", "-b", "4096", "-m", "0")


def small_btrfs():
    """Yield the folder of a new Btrfs, of about the least size there is."""
    return _on_image(128 << 20, "mkfs.btrfs")


def small_xfs():
    """Yield the folder of a new XFS with reflinks, of about the least size there is."""
    return _on_image(300 << 20, "mkfs.xfs", "-m", "reflink=1")


@contextmanager
def small_exfat(size_bytes):
    """Yield the folder of a new exFAT filesystem, which has neither sockets nor links."""
    with tempfile.NamedTemporaryFile() as image:
        image.truncate(size_bytes)
        subprocess.run(["mkfs.exfat", image.name], check=True, capture_output=True)
        options = f"loop,uid={os.getuid()},allow_other"
        with _mounted("-t", "exfat-fuse", "-o", options, image.name) as folder:
            yield folder


@contextmanager
def loop_device(image, *, sector_bytes=512, read_only=False):
    """Yield the path of a new block device that is backed by the file `image`."""
    options = ["--sector-size", sector_bytes, *(["--read-only"] if read_only else [])]
    device = as_root("losetup", "--find", "--show", *options, image)
    owner = os.stat(device).st_uid
    try:
        as_root("chown", os.getuid(), device)
        yield Path(device)
    finally:
        as_root("chown", owner, device)
        as_root("losetup", "--detach", device)


def fill(folder):
    """Use up a small filesystem. Unlink the returned file to get the room back."""
    assert os.path.ismount(folder)
    path = Path(folder, "ballast")
    with open(path, "ab", buffering=0) as ballast:
        with suppress(OSError):  # most of it need not be written
            spare_bytes = shutil.disk_usage(folder).free - (4 << 20)
            os.posix_fallocate(ballast.fileno(), os.path.getsize(path), spare_bytes)
        for step_bytes in (1 << 20, 4096, 4096):  # a sync can give back what was set aside
            try:
                while ballast.write(bytes(step_bytes)):
                    pass
            except OSError:
                os.fsync(ballast.fileno())
    return path
