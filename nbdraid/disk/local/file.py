"""Open and create members that are image files or block devices.

Invariant: ownership is a kernel lock on the open descriptor, never a file, so it ends with the
process and a kill leaves nothing to clean up.
"""

import errno
import fcntl
import os
import stat
from collections.abc import Hashable
from contextlib import ExitStack, suppress

from nbdraid.disk.local import linux
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.disk.local.direct_disk import DirectDisk
from nbdraid.disk.local.direct_file import DirectFile
from nbdraid.disk.local.exclusion import open_device
from nbdraid.disk.local.file_disk import FileDisk
from nbdraid.disk.local.medium import Medium
from nbdraid.errors import OperatorError

__all__ = ["DiskBusyError", "FileDisk", "create_image", "file_identity", "open_file"]

StrPath = str | os.PathLike[str]

_ACTIONS = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EACCES: "run as a user who may use it, or change its owner or permissions",
    errno.EPERM: "run as a user who may use it, and check that it is not marked immutable",
    errno.EROFS: "use writable storage; an existing array can be served with --read-only",
    errno.EEXIST: "pick another name, or move that file away",
    errno.ENOSPC: "free some space, or ask for a smaller size",
    errno.EDQUOT: "free some space, or ask for a smaller size",
    errno.EFBIG: "ask for a smaller size, or use a filesystem that allows larger files",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
    errno.ENOLCK: "enable file locking on that filesystem",
}


class DiskBusyError(OperatorError):
    """Another process, or another open in this one, holds the disk."""


def open_file(
    path: StrPath, *, read_only: bool, lock: bool = True, cache: CacheMode = CacheMode.HOST
) -> FileDisk | DirectDisk:
    """Writers exclude everyone and readers exclude writers.

    `lock=False` takes nothing and is kept out by nothing. With AUTO, a device is direct and an
    image uses the cache until `go_direct`.
    """
    name = os.fspath(path)
    status = _status(name)
    is_device = stat.S_ISBLK(status.st_mode)
    if not is_device and not stat.S_ISREG(status.st_mode):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe, socket or special file"
        raise OperatorError(
            f"cannot open {name}",
            cause=f"it is {kind}",
            action="name an image file or a block device",
        )
    flags = os.O_RDONLY if read_only else os.O_RDWR
    try:
        with ExitStack() as undo:
            side_fd = (open_device if is_device and lock else os.open)(name, flags)
            undo.callback(os.close, side_fd)
            if is_device and not read_only and linux.is_write_protected(side_fd):
                raise OSError(errno.EROFS, "the device is write-protected")
            if lock and not is_device:
                _lock(side_fd, read_only=read_only)
            fd = os.open(name, flags)
            undo.callback(os.close, fd)
            if not all(os.path.samestat(status, os.fstat(each)) for each in (fd, side_fd)):
                raise OSError(errno.ESTALE, "it was replaced while being opened")
            block_bytes = _make_direct(side_fd)
            medium = Medium(fd, side_fd, side_is_direct=block_bytes is not None)
            disk: FileDisk | DirectDisk
            disk = cached = FileDisk(name, medium, read_only=read_only)
            if cache is not CacheMode.HOST:
                file = DirectFile(medium, side_fd, block_bytes or 1)
                disk = DirectDisk(cached, file, is_refused=block_bytes is None)
                if is_device or cache is CacheMode.NONE:
                    disk.go_direct()
            elif is_device:  # what an earlier reader left there may predate another host's writes
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            undo.pop_all()
            return disk
    except OSError as error:
        if error.errno in (errno.EBUSY, errno.EWOULDBLOCK):
            raise _busy_error(name, is_device=is_device) from None
        raise _operator_error(f"cannot open {name}", error) from None


def file_identity(path: StrPath) -> Hashable:
    """Equal for any two names of one file or one device."""
    status = _status(os.fspath(path))
    if stat.S_ISBLK(status.st_mode):
        return ("device", status.st_rdev)
    return ("file", status.st_dev, status.st_ino)


def create_image(path: StrPath, size_bytes: int, *, preallocate: bool = False) -> None:
    """Durably make a new private file of zeroes, or leave nothing behind."""
    name = os.fspath(path)
    try:
        if size_bytes >= 1 << 63:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
        fd = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            os.ftruncate(fd, size_bytes)
            if preallocate and size_bytes:
                os.posix_fallocate(fd, 0, size_bytes)
            os.fsync(fd)
            sync_folder(os.path.dirname(name) or ".")
        except BaseException:
            with suppress(OSError):
                os.unlink(name)
            raise
        finally:
            os.close(fd)
    except OSError as error:
        raise _operator_error(f"cannot create {name} with {size_bytes:,} bytes", error) from None


def _status(name: str) -> os.stat_result:
    try:
        return os.stat(name)
    except OSError as error:
        raise _operator_error(f"cannot open {name}", error) from None
    except ValueError as error:  # a NUL in the name
        raise OperatorError(
            f"cannot open {name!r}", cause=str(error), action="check the path"
        ) from None


def _lock(fd: int, *, read_only: bool) -> None:
    try:
        fcntl.flock(fd, (fcntl.LOCK_SH if read_only else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        # A reader harms nobody, so it may go on where the filesystem has no locks.
        if error.errno == errno.EWOULDBLOCK or not read_only:
            raise


def _make_direct(fd: int) -> int | None:
    """Take the descriptor past the page cache, and return its block size; or None, if refused."""
    try:
        if block_bytes := linux.direct_block_bytes(fd):
            fcntl.fcntl(fd, fcntl.F_SETFL, fcntl.fcntl(fd, fcntl.F_GETFL) | os.O_DIRECT)
    except OSError:
        return None
    return block_bytes


def sync_folder(name: str) -> None:
    fd = os.open(name, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network filesystems have no such call
            raise
    finally:
        os.close(fd)


def _busy_error(name: str, *, is_device: bool) -> DiskBusyError:
    if is_device:
        cause = "it is mounted, part of a running md array, or held by another program"
        action = "unmount it or stop what holds it (see lsblk and /proc/mdstat), then try again"
    else:
        cause = "it is locked, most likely by a running nbdraid server"
        action = "stop the program that holds it (lslocks names it), then try again"
    return DiskBusyError(f"{name} is in use", cause=cause, action=action)


def _operator_error(summary: str, error: OSError) -> OperatorError:
    return OperatorError(
        summary,
        cause=error.strerror or str(error),
        action=_ACTIONS.get(error.errno or 0, "check the path and its storage, then try again"),
    )
