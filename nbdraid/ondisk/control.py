"""nbdraid's own area of a member, and its control record: what md has no field for.

The record has two slots, written in turn, so that a torn write leaves the one before it.
"""

import struct
import zlib
from dataclasses import dataclass

from nbdraid.ondisk import SECTOR_BYTES, FormatError
from nbdraid.ranges import Range

FORMAT_VERSION = 1

# From the start of the member. md's superblock, bitmap and bad-block log end before the first.
AREA_OFFSET = 256 * 1024
CONTROL_SLOT_BYTES = 16 * 1024
CONTROL_OFFSETS = (AREA_OFFSET, AREA_OFFSET + CONTROL_SLOT_BYTES)
HEARTBEAT_OFFSET = 288 * 1024
JOURNAL_OFFSET = 320 * 1024  # the journal runs from here to the data
DATA_OFFSET_MIN = 512 * 1024

POLICIES = ("bitmap", "journal")

_MAGIC = b"nbdraidC"
_FRAME = struct.Struct("<8sII")  # magic, CRC-32 of all that follows it, length of the body
_BODY = struct.Struct("<II16sQQ16sII")
_RANGE = struct.Struct("<QQ")


class NewerFormatError(FormatError):
    """The record is whole, but a later release wrote it."""


@dataclass(frozen=True, kw_only=True)
class Control:
    """nbdraid's own record on each member, for what md's superblock has no field for."""

    array_uuid: bytes
    policy: str
    # The superblocks hold this tag too, and md erases it there when it updates them. A mismatch
    # means that md has run the array, so the journal must not be replayed.
    tag: int
    # The record with the highest generation, on any member, is the array's.
    generation: int
    # From this event count on, every write was journalled. Guards against skipping a resync when
    # a crash fell between this record and the superblocks. 0: a crash needs a resync.
    journalled_from: int
    # Only journal records of this epoch are replayed: others are left from an earlier pass.
    epoch: bytes
    # This member's bad ranges, in bytes from its data start. Kept here because md's bad-block
    # log has no checksum.
    bad: tuple[Range, ...] = ()


def encode_control(control: Control) -> bytes:
    body = _BODY.pack(
        FORMAT_VERSION,
        POLICIES.index(control.policy),
        control.array_uuid,
        control.generation,
        control.journalled_from,
        control.epoch,
        control.tag,
        len(control.bad),
    ) + b"".join(_RANGE.pack(*span) for span in control.bad)
    checksum = zlib.crc32(struct.pack("<I", len(body)) + body)
    record = _FRAME.pack(_MAGIC, checksum, len(body)) + body
    assert len(record) <= CONTROL_SLOT_BYTES
    return record + bytes(-len(record) % SECTOR_BYTES)


def decode_control(block: bytes) -> Control | None:
    """None if the slot is empty or torn."""
    if len(block) < _FRAME.size + _BODY.size:
        return None
    magic, checksum, length = _FRAME.unpack_from(block)
    body = block[_FRAME.size : _FRAME.size + length]
    if magic != _MAGIC or checksum != zlib.crc32(struct.pack("<I", length) + body):
        return None
    if (version := int.from_bytes(body[:4], "little")) > FORMAT_VERSION:
        raise NewerFormatError(f"its format is version {version}, and this release reads up to 1")
    if len(body) < _BODY.size:
        return None
    _, policy, uuid, generation, journalled_from, epoch, tag, count = _BODY.unpack_from(body)
    if policy >= len(POLICIES) or len(body) != _BODY.size + count * _RANGE.size:
        return None
    return Control(
        array_uuid=uuid,
        policy=POLICIES[policy],
        tag=tag,
        generation=generation,
        journalled_from=journalled_from,
        epoch=epoch,
        bad=tuple(_RANGE.iter_unpack(body[_BODY.size :])),
    )
