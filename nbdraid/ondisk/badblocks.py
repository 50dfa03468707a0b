"""md's bad-block log: the parts of one member whose contents must not be used.

Ranges are in bytes from the start of the DEVICE, not from its data offset. An entry is 64
bits, little-endian: a start in the upper 54 and a length in the lower 10, both in blocks
of 512 << shift bytes. All ones ends the list.

The log has no checksum, and means something only while the superblock has
FEATURE_BAD_BLOCKS. Without that flag its space holds anything.
"""

import struct
from collections.abc import Iterable

from nbdraid.ondisk import SECTOR_BYTES, FormatError
from nbdraid.ranges import Range, RangeSet

_ENTRY = struct.Struct("<Q")
_END = 2**64 - 1
_LENGTH_BITS = 10
_START_LIMIT = 1 << 54
# The field holds more, but the kernel's table has 512 entries of at most 512 blocks each.
_LENGTH_MAX = 512
_ENTRIES_MAX = 512


class LogFullError(ValueError):
    """The ranges need more entries than the log has."""


def encode_bad_blocks(ranges: Iterable[Range], *, size_bytes: int, shift: int) -> bytes:
    """A log of `size_bytes` that covers the ranges, widened outward to whole blocks."""
    block_bytes = SECTOR_BYTES << shift
    blocks = RangeSet(
        (start // block_bytes, -(-end // block_bytes)) for start, end in ranges if start < end
    )
    if not all(start >= 0 and end <= _START_LIMIT for start, end in blocks):
        raise FormatError("a bad block lies outside what md's log can address")
    needed = sum(-((start - end) // _LENGTH_MAX) for start, end in blocks)
    room = min(size_bytes // _ENTRY.size, _ENTRIES_MAX)
    if needed > room:
        raise LogFullError(f"the bad blocks need {needed:,} entries, and the log holds {room}")
    entries = (
        _ENTRY.pack(at << _LENGTH_BITS | min(end - at, _LENGTH_MAX))
        for start, end in blocks
        for at in range(start, end, _LENGTH_MAX)
    )
    return b"".join(entries).ljust(size_bytes, b"\xff")


def decode_bad_blocks(block: bytes | bytearray | memoryview, *, shift: int) -> list[Range]:
    """The ranges, sorted and merged."""
    if len(block) % _ENTRY.size:
        raise FormatError("the bad-block log is truncated")
    block_bytes = SECTOR_BYTES << shift
    ranges = RangeSet()
    for (entry,) in _ENTRY.iter_unpack(block):
        if entry == _END:
            break
        start, length = divmod(entry, 1 << _LENGTH_BITS)
        if not length:
            # A zeroed log is damaged, and must not be read as an empty one.
            raise FormatError("the bad-block log is damaged: it has an entry of no length")
        ranges.add(start * block_bytes, (start + length) * block_bytes)
    return list(ranges)
