"""Keep a filled image in the page cache.

Some kernels evict idle pages even with memory to spare. A subject that waited for its turn would
then be measured cold, beside one that was not.
"""

import ctypes
import errno
import mmap
import os
from pathlib import Path

EXTENT_BYTES_MIN = 64 << 20  # shorter ones are metadata, which the server may reach directly
SPARE_BYTES = 2 << 30

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)
_libc.mlock.argtypes = _libc.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t


def hold(stack, path):
    """Lock the file's data in memory until `stack` closes. Returns whether that was possible."""
    with open(path, "rb") as file:
        for start, length in _long_extents(file.fileno()):
            if length > _available_bytes() - SPARE_BYTES:
                return False
            at = _libc.mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), start)
            if at == ctypes.c_void_p(-1).value:
                return False
            stack.callback(_libc.munmap, at, length)
            if _libc.mlock(at, length):
                return False
    return True


def _long_extents(fd):
    end = 0
    while True:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        end = os.lseek(fd, start, os.SEEK_HOLE)
        if end - start >= EXTENT_BYTES_MIN:
            yield start, end - start


def _available_bytes():
    lines = Path("/proc/meminfo").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("MemAvailable")) << 10
