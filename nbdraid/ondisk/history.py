"""The array's history: its latest events, and what its scrubs found.

Nothing that keeps data safe depends on it. It has two slots, written in turn, so that a torn write
leaves the record before it.
"""

import json
import struct
import zlib
from dataclasses import dataclass, field
from typing import Any

from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.control import AREA_OFFSET, DATA_OFFSET_MIN
from nbdraid.ondisk.superblock import Superblock

Event = dict[str, Any]

SLOT_BYTES = 32 * 1024
HISTORY_OFFSET = AREA_OFFSET - 2 * SLOT_BYTES
SLOT_OFFSETS = (HISTORY_OFFSET, HISTORY_OFFSET + SLOT_BYTES)
EVENTS_MAX = 500
FINDINGS_MAX = 100

_MAGIC = b"nbdraidE"
_FRAME = struct.Struct("<8sI")  # magic, CRC-32 of the head and the body
_HEAD = struct.Struct("<16sQI")  # array UUID, generation, length of the body
_PAGE_BYTES = 4096
_TEXT_BYTES_MAX = 4 << 20
# With these, md uses the space before the data in ways that the offsets below do not show.
_FEATURES_IN_THE_WAY = (
    md.FEATURE_RESHAPE | md.FEATURE_CLUSTERED | md.FEATURE_PPL | md.FEATURE_MULTIPLE_PPLS
)
_NUMBER, _NULL = (int, float), type(None)
_FIELDS: dict[str, type | tuple[type, ...]] = {
    "began_at": _NUMBER,
    "events": list,
    "scrub": (dict, _NULL),
    "scrubbed_at": (*_NUMBER, _NULL),
    "unrepaired": int,
}
_SCRUB_FIELDS: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("mismatches", "repaired", "unrecoverable", "unlocated", "unreadable"), int),
    **dict.fromkeys(("repair", "degraded", "cancelled"), bool),
    "finished_at": _NUMBER,
    "findings": list,
}
_EVENT_FIELDS: dict[str, type | tuple[type, ...]] = {
    "id": int,
    "time": _NUMBER,
    "kind": str,
    "severity": str,
    "message": str,
}


@dataclass(kw_only=True)
class History:
    """Times are Unix times."""

    generation: int = 0  # the record with the highest, on any member, is the array's
    began_at: float  # the first scrub is due one interval after this
    events: list[Event] = field(default_factory=list)  # oldest first
    scrub: dict[str, Any] | None = None  # as in the status
    scrubbed_at: float | None = None  # when a scrub last covered the whole array
    unrepaired: int = 0  # mismatched stripes, until a scrub of the whole array leaves none


def has_room(sb: Superblock, bitmap_bytes: int) -> bool:
    """Whether md keeps nothing in the slots. mdadm's offsets vary with its options and version."""
    if sb.version != "1.2" or sb.features & _FEATURES_IN_THE_WAY:
        return False
    ends = [sb.bblog_offset_bytes + sb.bblog_size_bytes]
    if sb.features & md.FEATURE_BITMAP:
        ends.append(sb.bitmap_offset_bytes + bitmap_bytes)
    is_clear = sb.super_offset_bytes + max(ends) <= HISTORY_OFFSET
    return is_clear and sb.data_offset_bytes >= DATA_OFFSET_MIN


def encode_history(history: History, array_uuid: bytes) -> bytes:
    """Whole pages. The oldest events are left out if they do not fit."""
    fields = {name: getattr(history, name) for name in _FIELDS}
    fields["events"] = history.events[-EVENTS_MAX:]
    if scrub := history.scrub:
        fields["scrub"] = scrub | {"findings": scrub["findings"][:FINDINGS_MAX]}
    room_bytes = SLOT_BYTES - _FRAME.size - _HEAD.size
    while len(body := zlib.compress(json.dumps(fields).encode(), 1)) > room_bytes:
        assert fields["events"], "a scrub's findings alone fill the slot"
        fields["events"] = fields["events"][len(fields["events"]) // 4 + 1 :]
    checked = _HEAD.pack(array_uuid, history.generation, len(body)) + body
    block = _FRAME.pack(_MAGIC, zlib.crc32(checked)) + checked
    return block + bytes(-len(block) % _PAGE_BYTES)


def decode_history(block: bytes, array_uuid: bytes) -> History | None:
    """None if the slot is empty, torn or another array's."""
    try:
        uuid, generation, length = _HEAD.unpack_from(block, _FRAME.size)
        checked = block[_FRAME.size :][: _HEAD.size + length]
        if _FRAME.unpack_from(block) != (_MAGIC, zlib.crc32(checked)) or uuid != array_uuid:
            return None
        found = json.loads(zlib.decompressobj().decompress(checked[_HEAD.size :], _TEXT_BYTES_MAX))
    except (struct.error, zlib.error, ValueError, RecursionError):
        return None
    if generation >> 63 or not _has(found, _FIELDS):
        return None
    if not all(_has(event, _EVENT_FIELDS) for event in found["events"]):
        return None
    if found["scrub"] is not None and not _has(found["scrub"], _SCRUB_FIELDS):
        return None
    return History(generation=generation, **{name: found[name] for name in _FIELDS})


def _has(found: object, types: dict[str, type | tuple[type, ...]]) -> bool:
    return isinstance(found, dict) and all(
        name in found and isinstance(found[name], kind) for name, kind in types.items()
    )
