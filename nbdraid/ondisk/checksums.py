"""The checksum table that follows a member's data: a header page, then pages of entries.

Each sector of entries ends in a seal, a CRC-32 that also covers the table's key and the sector's
number. So a sector that is damaged, misplaced or left from another table is known for what it is.
A sector of zeroes needs no seal, and says that its blocks are zero: a new sparse member is ready.

Damage that zeroes both some data and its entries must cross the header, which lies between them.
Without the header, a sector of zeroes therefore says nothing.
"""

import struct
import zlib
from itertools import pairwise
from typing import NamedTuple

from nbdraid.ondisk import SECTOR_BYTES
from nbdraid.ranges import Range, RangeSet

BLOCK_BYTES = 4096
PAGE_BYTES = 4096
SECTOR_ENTRIES = 120
PAGE_ENTRIES = SECTOR_ENTRIES * PAGE_BYTES // SECTOR_BYTES
HEADER_BYTES = PAGE_BYTES
UNVERIFIED_RANGES_MAX = 256

_MAGIC = b"nbdraidS"
_SEAL_OFFSET = SECTOR_BYTES - 4
_BLANK = bytes(SECTOR_BYTES)
_ALL_UNKNOWN = (bytes(4 * SECTOR_ENTRIES) + b"\xff" * (SECTOR_ENTRIES // 8)).ljust(
    SECTOR_BYTES, b"\0"
)
_SECTOR_STARTS = range(0, PAGE_BYTES, SECTOR_BYTES)


class TableState(NamedTuple):
    """What a member's control record says of its table."""

    generation: int
    data_bytes: int  # guards against md having grown the data over the table
    is_building: bool = False  # the unverified entries may never have been set
    unverified: tuple[Range, ...] = ()  # from the data start


def coarsened(ranges: RangeSet) -> tuple[Range, ...]:
    """Close the narrowest gaps, until a control record has room for the rest."""
    gaps = [(one[1], other[0]) for one, other in pairwise(ranges)]
    gaps.sort(key=lambda gap: gap[0] - gap[1])
    return tuple(RangeSet(sorted([*ranges, *gaps[UNVERIFIED_RANGES_MAX - 1 :]])))


def block_bytes_for(unit_bytes: int) -> int:
    """A block never spans two cells, so a cell that is not whole 4 KiB blocks is one block."""
    return unit_bytes if unit_bytes % BLOCK_BYTES else BLOCK_BYTES


def table_offset(data_bytes: int) -> int:
    """From the data start."""
    return data_bytes + -data_bytes % PAGE_BYTES


def table_bytes(data_bytes: int, block_bytes: int) -> int:
    return HEADER_BYTES + -(-data_bytes // (block_bytes * PAGE_ENTRIES)) * PAGE_BYTES


def table_key(device_uuid: bytes, generation: int) -> bytes:
    return device_uuid + struct.pack("<Q", generation)


def encode_header(key: bytes) -> bytes:
    return (_MAGIC + key).ljust(HEADER_BYTES, b"\0")


def unknown_page() -> bytearray:
    return bytearray(_ALL_UNKNOWN * len(_SECTOR_STARTS))


def has_blank_sector(stored: bytes) -> bool:
    return any(stored.startswith(_BLANK, at) for at in _SECTOR_STARTS)


def encode_page(page: bytearray, number: int, key: bytes) -> bytes:
    """`page` is as `decode_page` returned it, with its seals zero."""
    stored = bytearray(page)
    for at in _SECTOR_STARTS:
        if not stored.startswith(_BLANK, at):
            stored[at + _SEAL_OFFSET : at + SECTOR_BYTES] = _seal(stored, at, number, key)
    return bytes(stored)


def decode_page(
    stored: bytes, number: int, key: bytes, *, trust_blank: bool = True
) -> tuple[bytearray, bool]:
    """The page, with the entries of each damaged sector unknown, and whether there was one."""
    page, is_damaged = bytearray(stored), False
    for at in _SECTOR_STARTS:
        if trust_blank and page.startswith(_BLANK, at):
            continue
        if page.startswith(_seal(page, at, number, key), at + _SEAL_OFFSET):
            page[at + _SEAL_OFFSET : at + SECTOR_BYTES] = bytes(4)
        else:
            page[at : at + SECTOR_BYTES], is_damaged = _ALL_UNKNOWN, True
    return page, is_damaged


def _seal(page: bytearray, at: int, number: int, key: bytes) -> bytes:
    sector = struct.pack("<Q", (number * PAGE_BYTES + at) // SECTOR_BYTES)
    return struct.pack("<I", zlib.crc32(key + sector + page[at : at + _SEAL_OFFSET]))
