"""The note that a replacement carries while it is being filled."""

import struct
import zlib
from typing import NamedTuple

from nbdraid.ondisk.control import JOURNAL_OFFSET

NOTE_BYTES = 4096
NOTE_OFFSET = JOURNAL_OFFSET - NOTE_BYTES

_MAGIC = b"nbdraidR"
_FRAME = struct.Struct("<8sI")  # magic, CRC-32 of the body
_BODY = struct.Struct("<16s16sQQI")


class Note(NamedTuple):
    """Which member this one is to replace, and how far the copy has got."""

    replacement_uuid: bytes
    old_uuid: bytes
    stripes: int  # copied and flushed
    events: int  # the array's at that time
    tag: int  # changes if md has run since, or a stale member was taken by force


def encode_note(note: Note) -> bytes:
    body = _BODY.pack(*note)
    return (_FRAME.pack(_MAGIC, zlib.crc32(body)) + body).ljust(NOTE_BYTES, b"\0")


def decode_note(block: bytes) -> Note | None:
    body = block[_FRAME.size : _FRAME.size + _BODY.size]
    is_whole = _FRAME.unpack_from(block) == (_MAGIC, zlib.crc32(body))
    return Note(*_BODY.unpack(body)) if is_whole else None
