"""Reach single sectors of a cached member.

The page cache reads a whole folio, of up to 2 MiB, and fails all of it for one bad sector. It also
reads a page before it lets part of it be written. Direct I/O does neither.
"""

import errno
import mmap
import os
from collections.abc import Sequence

from nbdraid.disk.base import Buffer

_SECTOR_SIZES = (512, 4096, 65536)  # direct I/O gives EINVAL for any that is too small


def read_direct(direct_fd: int, offset: int, length: int) -> bytes | None:
    """Read only the sectors that hold the range. None if that cannot be done, or they end early.

    The kernel first writes out what is dirty there.
    """
    for sector_bytes in _SECTOR_SIZES:
        lead = offset % sector_bytes
        span = -(-(lead + length) // sector_bytes) * sector_bytes
        with mmap.mmap(-1, span, flags=mmap.MAP_PRIVATE) as aligned:
            try:
                count = os.preadv(direct_fd, (aligned,), offset - lead)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
            else:
                return aligned[lead : lead + length] if count >= lead + length else None
    return None


def try_write_direct(fd: int, offset: int, parts: Sequence[Buffer]) -> bool:
    """Returns whether it worked, which needs whole sectors. The kernel drops its cached copy."""
    data = b"".join(parts)
    try:
        direct_fd = os.open(f"/proc/self/fd/{fd}", os.O_WRONLY | os.O_DIRECT)
        with open(direct_fd, "wb", 0), mmap.mmap(-1, len(data), flags=mmap.MAP_PRIVATE) as aligned:
            aligned.write(data)
            return os.pwrite(direct_fd, aligned, offset) == len(data)
    except OSError:
        return False
