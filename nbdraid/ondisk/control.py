"""nbdraid's own area of a member, and its control record: what md has no field for.

The record has two slots, written in turn, so that a torn write leaves the one before it.

Version 2 adds feature flags, and a section for each feature that has something to store. A record
that uses no feature is written as version 1.
"""

import struct
import zlib
from dataclasses import dataclass, replace

from nbdraid.ondisk import SECTOR_BYTES, FormatError
from nbdraid.ondisk.checksums import TableState
from nbdraid.ondisk.geometry import Growth
from nbdraid.ranges import Range

FORMAT_VERSION = 2

# A release refuses a member with an incompatible feature that it does not know. It drops a
# compatible one, which tells a later release that the feature's data may be out of date.
INCOMPATIBLE_CHECKSUMS = 1 << 0
INCOMPATIBLE_GROWTH = 1 << 1
INCOMPATIBLE_KNOWN = INCOMPATIBLE_CHECKSUMS | INCOMPATIBLE_GROWTH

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
_FEATURES = struct.Struct("<II")  # compatible, incompatible
_SECTION = struct.Struct("<II")  # kind, and the length of what follows
_CHECKSUMS = struct.Struct("<QQI")  # generation, bytes covered or 0, whether it is being built
_GROWTH = struct.Struct("<iIQIq")  # the fields of Growth, with -1 for None
_CHECKSUMS_SECTION, _GROWTH_SECTION = 1, 2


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
    # Which checksum tables are the array's. 0: it has none.
    table_generation: int = 0
    table: TableState | None = None  # this member's, unless it has no room for one
    growth: Growth | None = None


def _encode_ranges(ranges: tuple[Range, ...]) -> bytes:
    return b"".join(_RANGE.pack(*span) for span in ranges)


def _encode_features(control: Control) -> bytes:
    incompatible, sections = 0, {}
    if control.table_generation:
        _, data_bytes, is_building, unverified = control.table or TableState(0, 0)
        head = _CHECKSUMS.pack(control.table_generation, data_bytes, is_building)
        sections[_CHECKSUMS_SECTION] = head + _encode_ranges(unverified)
        incompatible |= INCOMPATIBLE_CHECKSUMS
    if control.growth:
        *goal, columns = control.growth
        sections[_GROWTH_SECTION] = _GROWTH.pack(*goal, -1 if columns is None else columns)
        incompatible |= INCOMPATIBLE_GROWTH
    framed = (_SECTION.pack(kind, len(body)) + body for kind, body in sections.items())
    return _FEATURES.pack(0, incompatible) + b"".join(framed) if sections else b""


def _decode_features(control: Control, rest: bytes) -> Control:
    """Raises struct.error or KeyError if they are malformed."""
    _, incompatible = _FEATURES.unpack_from(rest)
    if unknown := incompatible & ~INCOMPATIBLE_KNOWN:
        raise NewerFormatError(f"it uses features that this release does not know ({unknown:#x})")
    sections, at = {}, _FEATURES.size
    while at < len(rest):
        kind, length = _SECTION.unpack_from(rest, at)
        at += _SECTION.size + length
        if at > len(rest):
            raise struct.error("a section runs past the end of the record")
        sections[kind] = rest[at - length : at]
    if incompatible & INCOMPATIBLE_CHECKSUMS:
        section = sections[_CHECKSUMS_SECTION]
        generation, data_bytes, is_building = _CHECKSUMS.unpack_from(section)
        unverified = tuple(_RANGE.iter_unpack(section[_CHECKSUMS.size :]))
        table = TableState(generation, data_bytes, bool(is_building), unverified)
        control = replace(control, table_generation=generation, table=table if data_bytes else None)
    if incompatible & INCOMPATIBLE_GROWTH:
        growth = Growth(*_GROWTH.unpack_from(sections[_GROWTH_SECTION]))
        is_begun = growth.columns != -1
        control = replace(control, growth=growth if is_begun else growth._replace(columns=None))
    return control


def encode_control(control: Control) -> bytes:
    features = _encode_features(control)
    body = _BODY.pack(
        FORMAT_VERSION if features else 1,
        POLICIES.index(control.policy),
        control.array_uuid,
        control.generation,
        control.journalled_from,
        control.epoch,
        control.tag,
        len(control.bad),
    )
    body += _encode_ranges(control.bad) + features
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
        raise NewerFormatError(
            f"its format is version {version}, and this release reads up to {FORMAT_VERSION}"
        )
    if len(body) < _BODY.size:
        return None
    _, policy, uuid, generation, journalled_from, epoch, tag, count = _BODY.unpack_from(body)
    end = _BODY.size + count * _RANGE.size
    if policy >= len(POLICIES) or len(body) < end or (version < 2 and len(body) > end):
        return None
    control = Control(
        array_uuid=uuid,
        policy=POLICIES[policy],
        tag=tag,
        generation=generation,
        journalled_from=journalled_from,
        epoch=epoch,
        bad=tuple(_RANGE.iter_unpack(body[_BODY.size : end])),
    )
    try:
        return _decode_features(control, body[end:]) if version >= 2 else control
    except (struct.error, KeyError):
        return None
