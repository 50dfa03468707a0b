"""What compiled code needs in order to do a file's inline reads and writes itself."""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nbdraid.disk.backlog import Backlog
from nbdraid.disk.granules import Groups

# The page cache sizes a folio by the write that fills it, and on ext4 each later write to it costs
# in proportion: 4 KiB random writes are a fifth slower in folios of 256 KiB.
FOLIO_BYTES = 64 << 10
# An offset with no cached page, yet not one that a 32-bit kernel ignores as out of its reach.
BEYOND_ALL_PAGES = 1 << 62 if sys.maxsize >> 32 else (1 << 44) - 4096

Guard = tuple[object, str, object]  # an object, an attribute, and the value that it must have


class FileHandle(NamedTuple):
    """An open file. It may be used on the event loop, while the guards hold, inside `size_bytes`.

    Before a write, its granules must be in `reserved`, and the file must still have its size.
    Its backlog must be under both limits, and must count the write. After a read and before its
    use, `watch_fd` must report no failed write-back.
    """

    fd: int
    size_bytes: int
    read_flags: int
    read_guards: tuple[Guard, ...]
    write_guards: tuple[Guard, ...]
    reserved: Groups | None  # None: there is nothing to reserve
    note_stall: Callable[[float, float, int], None]  # given a write's start, end and length
    # Given a write's error, offset and data. It tries another way, or raises in Disk's terms.
    recover_write: Callable[[OSError, int, Sequence[memoryview]], None]
    backlog: Backlog | None  # None: there is no disk behind the cache
    watch_fd: int  # -1: there is nothing to watch
    note_lost_write_back: Callable[[], None]  # `watch_fd` will not report it again
