"""What compiled code needs in order to do a file's inline reads and writes itself."""

from collections.abc import Callable
from typing import NamedTuple

GRANULE_SHIFT = 16  # space is reserved 64 KiB at a time
# The page cache sizes a folio by the write that fills it, and on ext4 each later write to it costs
# in proportion: 4 KiB random writes are a fifth slower in folios of 256 KiB.
FOLIO_BYTES = 64 << 10

Guard = tuple[object, str, object]  # an object, an attribute, and the value that it must have


class FileHandle(NamedTuple):
    """An open file. It may be used on the event loop, while the guards hold, inside `size_bytes`.

    Before a write, its granules must be in `reserved`, and the file must still have its size.
    """

    fd: int
    size_bytes: int
    read_flags: int
    read_guards: tuple[Guard, ...]
    write_guards: tuple[Guard, ...]
    reserved: set[int] | None  # None: there is nothing to reserve
    note_stall: Callable[[float, float, int], None]  # given a write's start, end and length
    change_error: Callable[[OSError], OSError]  # into the terms of the Disk interface
