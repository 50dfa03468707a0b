"""The record of which stripes are unsynced, kept while a member that holds data in them is away.

The bitmap cannot tell those stripes, where that member alone is right, from the ones written since,
where it is out of date. The record has two slots, so that a torn write leaves the one before it.
"""

import struct
import zlib
from itertools import accumulate, pairwise
from typing import NamedTuple

from nbdraid.ondisk import SECTOR_BYTES
from nbdraid.ondisk.heartbeat import HEARTBEAT_END
from nbdraid.ranges import Range

SLOT_BYTES = 8 * 1024
SLOT_OFFSETS = (HEARTBEAT_END, HEARTBEAT_END + SLOT_BYTES)
RANGES_MAX = 8192  # beyond this, compressing is not worth a try

_MAGIC = b"nbdraidU"
_FRAME = struct.Struct("<8sII")  # magic, CRC-32 of the body, length of the body
_HEAD = struct.Struct("<IQQII")


class UnsyncedRecord(NamedTuple):
    """It counts only beside superblocks with this tag and this event count."""

    tag: int
    events: int
    donor_events: int  # a former member that has fewer left before these stripes were unsynced
    lost_slots: tuple[int, ...]  # the loss of any other is not accounted for
    stripes: tuple[Range, ...]
    written: tuple[Range, ...]  # array bytes in them that an absent member may have missed


def encode_unsynced(record: UnsyncedRecord) -> bytes | None:
    """None if it does not fit."""
    if len(record.stripes) + len(record.written) > RANGES_MAX:
        return None
    numbers = [*record.lost_slots, *_steps(record.stripes), *_steps(record.written)]
    body = _HEAD.pack(*record[:3], len(record.lost_slots), len(record.stripes))
    body += zlib.compress(struct.pack(f"<{len(numbers)}Q", *numbers))
    block = _FRAME.pack(_MAGIC, zlib.crc32(body), len(body)) + body
    return block + bytes(-len(block) % SECTOR_BYTES) if len(block) <= SLOT_BYTES else None


def decode_unsynced(block: bytes) -> UnsyncedRecord | None:
    """None if the slot is empty or torn."""
    magic, checksum, length = _FRAME.unpack_from(block)
    body = block[_FRAME.size : _FRAME.size + length]
    if magic != _MAGIC or checksum != zlib.crc32(body):
        return None
    try:
        tag, events, donor_events, slots, stripes = _HEAD.unpack_from(body)
        packed = zlib.decompress(body[_HEAD.size :])
        numbers = [number for (number,) in struct.iter_unpack("<Q", packed)]
        middle = slots + 2 * stripes
        ranges = _ranges(numbers[slots:middle]), _ranges(numbers[middle:])
    except (struct.error, zlib.error, ValueError):
        return None
    return UnsyncedRecord(tag, events, donor_events, tuple(numbers[:slots]), *ranges)


def _steps(ranges: tuple[Range, ...]) -> list[int]:
    """The distance from each edge to the next, which compresses well."""
    return [high - low for low, high in pairwise([0, *(edge for span in ranges for edge in span)])]


def _ranges(steps: list[int]) -> tuple[Range, ...]:
    edges = list(accumulate(steps))
    return tuple(zip(edges[::2], edges[1::2], strict=True))
