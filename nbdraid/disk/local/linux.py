"""The Linux calls and facts about storage that `os` does not offer."""

import ctypes
import errno
import fcntl
import mmap
import os
import re
import stat
import sys
from dataclasses import dataclass
from pathlib import Path

ALLOCATE = 0x01  # FALLOC_FL_KEEP_SIZE, which all three carry: none can grow a file
PUNCH_HOLE = 0x03
ZERO_RANGE = 0x11

_WRITE_AND_WAIT = 0x07  # all three flags of sync_file_range
_AT_EMPTY_PATH = 0x1000
_STATX_DIOALIGN = 0x2000
_BLKROGET = 0x125E
_BLKSSZGET = 0x1268

# statfs magic numbers. A filesystem that is not listed is presumed able to hang.
_IN_MEMORY = {0x01021994}  # tmpfs
_IN_PLACE = {0xEF53}  # ext2 to ext4
_OTHER_LOCAL = {
    0x58465342,  # XFS, which copies on write where `cp` has shared a file's extents
    0x9123683E,  # Btrfs
    0x2FC12FC1,  # ZFS
    0xF2F52010,  # F2FS
    0xCA451A4E,  # bcachefs
    0x794C7630,  # overlayfs, whose writable layer is local
}
# io_uring runs a file's writes one at a time, in a line that other files may share. Since Linux 6.4
# it exempts direct writes on these.
_PARALLEL_WRITES = {0xEF53, 0x58465342}  # ext4, XFS
_KERNEL = [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]]
_NETWORK_DEVICES = ("nbd", "rbd", "drbd", "ublk")

_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_fstatfs = getattr(_libc, "fstatfs64", None) or _libc.fstatfs
_mmap = getattr(_libc, "mmap64", None) or _libc.mmap
_mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)
_mmap.restype = ctypes.c_void_p
_MAP_FAILED = ctypes.c_void_p(-1).value
_MS_SYNC = 4


@dataclass(frozen=True)
class Traits:
    """What kind of storage a file or device lies on."""

    is_device: bool
    is_local: bool
    zeroes_quickly: bool
    in_memory: bool = False
    overwrites_in_place: bool = False  # so a write to allocated space needs no more of it
    sector_bytes: int = 1
    block_bytes: int = 4096  # an alignment that suits direct reads and zeroing a device
    ring_writes_apart: bool = False  # a write through io_uring never waits behind another member's


def fallocate(fd: int, mode: int, offset: int, length: int) -> bool:
    """Return False if this mode is not supported here."""
    while _fallocate(fd, mode, offset, length):
        code = ctypes.get_errno()
        if code in (errno.EOPNOTSUPP, errno.ENOSYS):
            return False
        if code != errno.EINTR:
            raise OSError(code, os.strerror(code))
    return True


def sync_range(fd: int, offset: int, length: int) -> None:
    """`fdatasync` for part of a file, which only `msync` offers. Python's own holds the GIL."""
    lead = offset % mmap.PAGESIZE
    address = _mmap(None, lead + length, mmap.PROT_READ, mmap.MAP_SHARED, fd, offset - lead)
    if address == _MAP_FAILED:  # as on some FUSE filesystems
        os.fdatasync(fd)
        return
    span = ctypes.c_void_p(address), ctypes.c_size_t(lead + length)
    try:
        if _libc.msync(*span, _MS_SYNC):
            code = ctypes.get_errno()
            raise OSError(code, os.strerror(code))
    finally:
        _libc.munmap(*span)


def write_back(fd: int, offset: int, length: int) -> None:
    """Write the range's dirty pages to the disk, and wait. This is no flush."""
    span = ctypes.c_int64(offset), ctypes.c_int64(length)
    if _libc.sync_file_range(fd, *span, _WRITE_AND_WAIT):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def direct_block_bytes(fd: int) -> int | None:
    """The unit of direct I/O on it; or None, if the filesystem says that it would use the cache."""
    if stat.S_ISBLK(os.fstat(fd).st_mode):
        return _ioctl_number(fd, _BLKSSZGET)
    status = (ctypes.c_uint32 * 64)()  # struct statx
    statx = getattr(_libc, "statx", None)
    if not statx or statx(fd, b"", _AT_EMPTY_PATH, _STATX_DIOALIGN, status):
        return Traits.block_bytes
    if not status[0] & _STATX_DIOALIGN:  # it does not say, as before Linux 6.1
        return Traits.block_bytes
    memory_bytes, offset_bytes = status[38:40]
    return max(memory_bytes, offset_bytes, 512) if offset_bytes else None


def is_write_protected(device_fd: int) -> bool:
    """Such a device opens for writing without complaint, and then refuses each write."""
    return bool(_ioctl_number(device_fd, _BLKROGET))


def traits_of(fd: int) -> Traits:
    status = os.fstat(fd)
    if stat.S_ISBLK(status.st_mode):
        return _device_traits(fd, status.st_rdev)
    statfs = (ctypes.c_ulong * 64)()  # larger than the struct, whose first field is the type
    kind = 0 if _fstatfs(fd, statfs) else statfs[0] & 0xFFFFFFFF
    is_local = kind in _IN_MEMORY | _IN_PLACE | _OTHER_LOCAL
    return Traits(
        is_device=False,
        is_local=is_local,
        zeroes_quickly=is_local,
        in_memory=kind in _IN_MEMORY,
        ring_writes_apart=kind in _PARALLEL_WRITES and _KERNEL >= [6, 4],
        overwrites_in_place=kind in _IN_MEMORY | _IN_PLACE,
    )


def _device_traits(fd: int, device: int) -> Traits:
    folder = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
    try:
        whole_disk = folder.parent if (folder / "partition").exists() else folder
        offloads_zeroing = int((whole_disk / "queue/write_zeroes_max_bytes").read_text()) > 0
    except (OSError, ValueError):
        offloads_zeroing = False
    sector_bytes = _ioctl_number(fd, _BLKSSZGET)
    return Traits(
        is_device=True,
        is_local=not folder.name.startswith(_NETWORK_DEVICES),
        zeroes_quickly=offloads_zeroing,
        sector_bytes=sector_bytes,
        ring_writes_apart=True,
        block_bytes=max(os.sysconf("SC_PAGE_SIZE"), sector_bytes),
    )


def _ioctl_number(fd: int, request: int) -> int:
    return int.from_bytes(fcntl.ioctl(fd, request, bytes(4)), sys.byteorder)
