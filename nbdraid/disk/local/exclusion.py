"""Open a block device for one writer, or for any number of readers.

O_EXCL keeps out mounts, md and other writers, but admits only one holder. So the first reader holds
it, and every reader holds a shared lock too: that lets later readers in, and keeps our writers out
once the first has gone. It is a record lock, because udev takes brief flocks on devices.
"""

import errno
import fcntl
import os
import struct
import time

_FLOCK = struct.Struct("hhqqi4x")  # struct flock: type, whence, start, length, pid
_LOOKS, _LOOK_SECONDS = 4, 0.05  # a reader takes its lock a moment after it has opened the device


def open_device(name: str, flags: int) -> int:
    """Raises OSError with EBUSY or EWOULDBLOCK if the device is held."""
    is_reader = flags & os.O_ACCMODE == os.O_RDONLY
    try:
        fd, is_shared = os.open(name, flags | os.O_EXCL), False
    except OSError as error:
        if error.errno != errno.EBUSY or not is_reader:
            raise
        fd, is_shared = os.open(name, flags), True
    try:
        if is_shared and not _has_reader(fd):
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        _record_lock(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK if is_reader else fcntl.F_WRLCK)
    except BaseException:
        os.close(fd)
        raise
    return fd


def _has_reader(fd: int) -> bool:
    for _ in range(_LOOKS):
        if (held := _record_lock(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK)) != fcntl.F_UNLCK:
            return held == fcntl.F_RDLCK
        time.sleep(_LOOK_SECONDS)
    return False


def _record_lock(fd: int, command: int, kind: int) -> int:
    """Act on the whole device. Returns the type of lock in the kernel's answer."""
    answer = fcntl.fcntl(fd, command, _FLOCK.pack(kind, os.SEEK_SET, 0, 0, 0))
    return int(_FLOCK.unpack(answer)[0])
