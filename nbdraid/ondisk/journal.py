"""A journal record: one member's share of a group of commits.

It holds the new contents themselves, so replaying it twice does no harm. Records fill whole
pages, so that a torn write cannot reach the record before it.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32  # the same sum as zlib's, many times faster

Buffer = bytes | bytearray | memoryview

PAGE_BYTES = 4096

_MAGIC = b"nbdraidJ"
_FRAME = struct.Struct("<8sI")  # magic, CRC-32 of the rest of the record less its padding
_HEADER = struct.Struct("<16sQIII")  # epoch, sequence, length less padding, participants, entries
_PARTICIPANT = struct.Struct("<H")
_ENTRY = struct.Struct("<QQI")  # offset, length, 1 for data or 0 for zeroes
_FIXED_BYTES = _FRAME.size + _HEADER.size


class Entry(NamedTuple):
    """One journalled write to a member's data area."""

    offset: int  # from the member's data start
    length: int
    parts: Sequence[Buffer] | None  # None: zeroes


class Record(NamedTuple):
    """One member's share of a group of writes that are committed together."""

    sequence: int
    participants: tuple[int, ...]  # md's device numbers of the members that log this group
    entries: Sequence[Entry]


def entry_bytes(length: int, *, is_data: bool) -> int:
    return _ENTRY.size + length if is_data else _ENTRY.size


def record_bytes(participants: int, entries_bytes: int) -> int:
    length = _FIXED_BYTES + participants * _PARTICIPANT.size + entries_bytes
    return length + -length % PAGE_BYTES


def encode_record(epoch: bytes, record: Record) -> list[Buffer]:
    """The parts to write end to end. The data is not copied."""
    data = [part for entry in record.entries for part in entry.parts or ()]
    tables = b"".join(
        [_PARTICIPANT.pack(number) for number in record.participants]
        + [
            _ENTRY.pack(offset, length, parts is not None)
            for offset, length, parts in record.entries
        ]
    )
    length = _FIXED_BYTES + len(tables) + sum(map(len, data))
    counts = len(record.participants), len(record.entries)
    header = _HEADER.pack(epoch, record.sequence, length, *counts) + tables
    checksum = crc32(header)
    for part in data:
        checksum = crc32(part, checksum)
    return [_FRAME.pack(_MAGIC, checksum) + header, *data, bytes(-length % PAGE_BYTES)]


def claimed_bytes(epoch: bytes, page: Buffer) -> int | None:
    """The padded length of the record that this page starts, if it starts one of this epoch."""
    if len(page) < _FIXED_BYTES or bytes(page[: len(_MAGIC)]) != _MAGIC:
        return None
    found, _, length, _, _ = _HEADER.unpack_from(page, _FRAME.size)
    return length + -length % PAGE_BYTES if found == epoch and length >= _FIXED_BYTES else None


def decode_record(epoch: bytes, block: Buffer) -> Record | None:
    """None if the record is torn or belongs to another epoch."""
    if claimed_bytes(epoch, block) is None:
        return None
    _, sequence, length, participants, count = _HEADER.unpack_from(block, _FRAME.size)
    view = memoryview(block)[:length]
    entries_at = _FIXED_BYTES + participants * _PARTICIPANT.size
    at = entries_at + count * _ENTRY.size
    if at > len(view) or crc32(view[_FRAME.size :]) != _FRAME.unpack_from(view)[1]:
        return None
    entries = []
    for offset, size, is_data in _ENTRY.iter_unpack(view[entries_at:at]):
        entries.append(Entry(offset, size, [view[at : at + size]] if is_data else None))
        at += size if is_data else 0
    numbers = tuple(number for (number,) in _PARTICIPANT.iter_unpack(view[_FIXED_BYTES:entries_at]))
    return Record(sequence, numbers, entries) if at == length == len(view) else None
