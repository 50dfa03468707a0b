"""Disks that fail below the kernel: loop devices over a FUSE file (sick_disk.c). They need root.

    disk = sick_disk(16 << 20)             # the fixture; also sector_bytes=4096, filesystem="xfs"
    member = disk.member(8 << 20)          # the device itself, or an image on its filesystem
    disk.delay_us = 8000                   # see SickDisk for the other knobs

Every disk is healed as the test's body ends, so no fixture's teardown can hang on one.
"""

import ctypes
import errno
import mmap
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support import shared_setup
from tests.support.mounts import as_root, loop_device

XFS_BYTES_MIN = 320 << 20  # the backing file is sparse
_MKFS = {
    "ext4": ["mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-E", "nodiscard,lazy_journal_init=1"],
    "xfs": ["mkfs.xfs", "-q", "-K"],
}
_MOUNT_OPTIONS = {"ext4": "noatime,noinit_itable", "xfs": "noatime"}
_WRITE_AND_WAIT = 7  # all three flags of sync_file_range


class SickDisk(ctypes.Structure):
    """Its fields are shared with the FUSE server, and take effect at once.

    It also has `device`, `backing` (the medium, as a plain file), `file` (the FUSE file, which has
    no page cache) and `folder` (where its filesystem is mounted, or None).
    """

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in (
            *("read_errno", "write_errno"),  # every read or write fails with this
            "hang",  # requests are held while it is set
            "delay_us",  # for each request; a loop device makes them one at a time
            *("bad_start", "bad_end"),  # unreadable until written
            *("reads", "writes", "flushes", "failed"),  # counts of requests
            "held",  # requests that are hanging now
        )
    )

    def heal(self):
        self.read_errno = self.write_errno = self.hang = self.delay_us = self.bad_end = 0

    def member(self, size_bytes, name="member.img"):
        """The path of a new sparse image on its filesystem, or else of the device."""
        if self.folder is None:
            return self.device
        with open(self.folder / name, "xb") as image:
            image.truncate(size_bytes)
        return self.folder / name

    def locate(self, member, offset, length=512):
        """Where a member's bytes lie on the medium. On a filesystem they must be unique."""
        if self.folder is None:
            return offset
        write_back(member)
        with open(member, "rb") as image, open(self.backing, "rb") as backing:
            wanted = os.pread(image.fileno(), length, offset)
            with mmap.mmap(backing.fileno(), 0, prot=mmap.PROT_READ) as medium:
                found = medium.find(wanted)
        assert found >= 0 and any(wanted)
        return found

    def spoil(self, member, offset, length):
        """Make a member's bytes unreadable until they are written, and empty its cache."""
        write_back(member)
        self.bad_start = self.locate(member, offset, length)
        self.bad_end = self.bad_start + length
        evict(member)

    def lose_write_back(self, member):
        """Fail the write-back of all that is dirty, and drop those pages, as reclaim would."""
        failed, self.write_errno = self.failed, errno.EIO
        write_back(member)
        evict(member)
        self.write_errno = 0
        assert self.failed > failed, "nothing was dirty"


def write_back(path):
    """Do what the kernel's flusher does in time. No descriptor but this one hears of an error."""
    with open(path, "rb") as file:
        everything = ctypes.c_int64(0), ctypes.c_int64(0)
        ctypes.CDLL(None).sync_file_range(file.fileno(), *everything, _WRITE_AND_WAIT)


def evict(path):
    """Drop the clean pages."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _program():
    path, source = shared_setup.run_folder / "sick_disk", Path(__file__).with_suffix(".c")
    flags = ["-D_FILE_OFFSET_BITS=64", "-I/usr/include/fuse3", "-lfuse3"]
    shared_setup.once_per_run(
        path.name, lambda: subprocess.run(["gcc", source, "-o", path, *flags], check=True)
    )
    return path


@contextmanager
def _fuse_file(backing, knobs, file):
    sudo = [] if os.geteuid() == 0 else ["sudo", "-n"]
    with subprocess.Popen([*sudo, _program(), backing, knobs, file], stdin=subprocess.PIPE) as fuse:
        while not file.stat().st_size:
            assert fuse.poll() is None, "the FUSE server did not start"
            time.sleep(0.005)
        try:
            yield
        finally:
            # The server ends with the mount's last user, which a failed test may have left open.
            as_root("umount", "--lazy", file)
            fuse.stdin.close()
            try:
                fuse.wait(5)
            except subprocess.TimeoutExpired:
                as_root("kill", fuse.pid)


@contextmanager
def new_sick_disk(size_bytes, *, sector_bytes=512, filesystem=None):
    """Yield a SickDisk. `filesystem` is None, "ext4" or "xfs"."""
    if filesystem == "xfs":
        size_bytes = max(size_bytes, XFS_BYTES_MIN)
    with ExitStack() as undo:
        home = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="nr", dir="/tmp")))
        backing, knobs, file = home / "backing", home / "knobs", home / "file"
        for path, size in ((backing, size_bytes), (knobs, mmap.PAGESIZE), (file, 0)):
            path.touch()
            os.truncate(path, size)
        with open(knobs, "r+b") as shared:
            disk = SickDisk.from_buffer(mmap.mmap(shared.fileno(), 0))
        disk.backing, disk.file, disk.folder = backing, file, None
        if filesystem:  # made on the plain file, which is much quicker
            sectors = ["-s", f"size={sector_bytes}"] if filesystem == "xfs" else []
            subprocess.run([*_MKFS[filesystem], *sectors, backing], check=True)
        undo.enter_context(_fuse_file(backing, knobs, file))
        disk.device = undo.enter_context(loop_device(file, sector_bytes=sector_bytes))
        if filesystem:
            disk.folder = home / filesystem
            disk.folder.mkdir()
            as_root("mount", "-o", _MOUNT_OPTIONS[filesystem], disk.device, disk.folder)
            undo.callback(as_root, "umount", "--lazy", disk.folder)
            as_root("chown", os.getuid(), disk.folder)
        undo.callback(disk.heal)
        yield disk


class SickDisks(ExitStack):
    """Makes disks when called, and removes them all on exit."""

    def __init__(self):
        super().__init__()
        self._disks = []

    def __call__(self, size_bytes, **options):
        self._disks.append(self.enter_context(new_sick_disk(size_bytes, **options)))
        return self._disks[-1]

    def heal(self):
        for disk in self._disks:
            disk.heal()
