"""The journal of a Linux md RAID 4, 5 or 6 array: decoding only.

The journal is a ring of pages. Each metadata block is followed by the pages that it describes.
Checksums are not verified.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from nbdraid.ondisk import SECTOR_BYTES

PAGE_BYTES = 4096

_MAGIC = 0x6433C509
_BLOCK = struct.Struct("<I4xB3xIQQ")  # magic, version, bytes used, sequence, own position
_ENTRY = struct.Struct("<H2xIQ")  # kind, sectors that follow the block, where they belong
_DATA, _PARITY, _FLUSH = range(3)
_FLUSH_HEADER_BYTES = 8
_CHECKSUM_BYTES = 4  # an entry ends with one for each of its pages


class LoggedPage(NamedTuple):
    """Where a page in the journal belongs."""

    parity: int | None  # 0 for P, 1 for Q, None for data
    offset_bytes: int  # in the array for data, and in the member's data area for parity


@dataclass(frozen=True)
class MetaBlock:
    """One metadata block. Its position and sequence tell it from a leftover of an earlier lap."""

    sequence: int
    position_bytes: int
    used: bytes  # the header and the entries

    def pages(self) -> Iterator[LoggedPage]:
        """The pages that follow, in order. Raises ValueError or struct.error on a bad entry."""
        at = _BLOCK.size
        while at < len(self.used):
            kind, size, sector = _ENTRY.unpack_from(self.used, at)
            if kind == _FLUSH:  # lists stripes that have been written out; its size is in bytes
                at += _FLUSH_HEADER_BYTES + size
                continue
            count = size * SECTOR_BYTES // PAGE_BYTES
            if (kind, count) not in ((_DATA, 1), (_PARITY, 1), (_PARITY, 2)):
                raise ValueError("it has an entry of an unknown kind")
            for number in range(count):
                yield LoggedPage(None if kind == _DATA else number, sector * SECTOR_BYTES)
            at += _ENTRY.size + _CHECKSUM_BYTES * count


def decode_meta_block(page: bytes) -> MetaBlock | None:
    """None if the page is not a metadata block of version 1."""
    magic, version, used_bytes, sequence, position = _BLOCK.unpack_from(page)
    if magic != _MAGIC or version != 1:
        return None
    return MetaBlock(sequence, position * SECTOR_BYTES, page[:used_bytes])
