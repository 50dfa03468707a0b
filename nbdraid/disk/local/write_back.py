"""The page cache's writes to the disk: making them, and hearing that one has failed.

A page whose write-back failed counts as clean. Once it is evicted, a read gives the disk's older
bytes and no error. But Linux records the error before the page can go, so a check that follows a
read covers that read.
"""

import ctypes
import errno
import os

from nbdraid.disk.file_handle import BEYOND_ALL_PAGES

_WAIT_BEFORE, _WRITE_AND_WAIT = 1, 7
_UNSUPPORTED = (errno.ENOSYS, errno.EPERM, errno.EOPNOTSUPP)  # as in some sandboxes
_NO_PAGES = ctypes.c_int64(BEYOND_ALL_PAGES), ctypes.c_int64(1)

_sync_file_range = ctypes.CDLL(None, use_errno=True).sync_file_range


def take_error(fd: int) -> int:
    """The errno of a failed write-back anywhere in the file, or 0. Each open hears of it once.

    This never blocks. The call waits only for pages in its range, and that range has none.
    """
    return ctypes.get_errno() if _sync_file_range(fd, *_NO_PAGES, _WAIT_BEFORE) else 0


def can_report_errors() -> bool:
    return take_error(-1) not in _UNSUPPORTED


def write_out(fd: int, offset: int, length: int) -> None:
    """Write the range's dirty pages, and wait. That alone makes nothing durable."""
    failed = _sync_file_range(fd, ctypes.c_int64(offset), ctypes.c_int64(length), _WRITE_AND_WAIT)
    if failed and (code := ctypes.get_errno()) not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code))
