"""The heartbeat: which server owns a member, where file locks cannot say.

It has three pages (bid, owner, release), each with one record in its first sector. They are
separate so that a delayed release cannot overwrite the heartbeat of a later owner.
"""

import struct
import zlib
from dataclasses import dataclass

from nbdraid.ondisk.control import HEARTBEAT_OFFSET, NewerFormatError

FORMAT_VERSION = 1

PAGE_BYTES = 4096
BID_OFFSET = HEARTBEAT_OFFSET  # the last server that tried to become the owner
OWNER_OFFSET = BID_OFFSET + PAGE_BYTES  # the owner, rewritten for as long as it lives
RELEASE_OFFSET = OWNER_OFFSET + PAGE_BYTES  # the last owner that stopped cleanly
HEARTBEAT_END = RELEASE_OFFSET + PAGE_BYTES

AWAITED_MAX = 64
LEASE_MS_MAX = 3_600_000

_MAGIC = b"nbdraidH"
_CHECKED_END = 512
_FRAME = struct.Struct("<8sI")  # magic, CRC-32 of the rest of the sector
_BODY = struct.Struct("<I16sQQII64sI")
_AWAITED = struct.Struct("<HH")


@dataclass(frozen=True, kw_only=True)
class Heartbeat:
    """The record in a bid, owner or release page."""

    # Random for each claim, so that a restarted server cannot be taken for its former self.
    owner: bytes
    # Above every term that the owner found. Tells a successor from a predecessor's late write.
    term: int
    # Makes every heartbeat differ from the last. There is no time of day: clocks may disagree.
    beat: int
    # The owner's own, so that a successor with a shorter timeout still waits long enough.
    lease_ms: int
    pid: int
    host: str
    # (slot, md's device number) of each member that was only cut off. Guards against taking back,
    # after a restart, one that the operator sent away.
    awaited: frozenset[tuple[int, int]] = frozenset()


def encode_heartbeat(record: Heartbeat) -> bytes:
    """One page. A long host name is cut short, and so is a long list of awaited members."""
    assert 0 < record.lease_ms <= LEASE_MS_MAX
    awaited = sorted(record.awaited)[-AWAITED_MAX:]
    body = _BODY.pack(
        FORMAT_VERSION,
        record.owner,
        record.term,
        record.beat,
        record.lease_ms,
        record.pid,
        record.host.encode(errors="replace"),
        len(awaited),
    ) + b"".join(_AWAITED.pack(*each) for each in awaited)
    body = body.ljust(_CHECKED_END - _FRAME.size, b"\0")
    return (_FRAME.pack(_MAGIC, zlib.crc32(body)) + body).ljust(PAGE_BYTES, b"\0")


def decode_heartbeat(page: bytes) -> Heartbeat | None:
    """None if the page holds no whole record."""
    if len(page) < _CHECKED_END:
        return None
    body = page[_FRAME.size : _CHECKED_END]
    if _FRAME.unpack_from(page) != (_MAGIC, zlib.crc32(body)):
        return None
    version, owner, term, beat, lease_ms, pid, host, count = _BODY.unpack_from(body)
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"its heartbeat is version {version}, and this release reads up to {FORMAT_VERSION}"
        )
    if not 0 < lease_ms <= LEASE_MS_MAX or term >> 63 or count > AWAITED_MAX:
        return None
    return Heartbeat(
        owner=owner,
        term=term,
        beat=beat,
        lease_ms=lease_ms,
        pid=pid,
        host=host.rstrip(b"\0").decode(errors="replace"),
        awaited=frozenset(_AWAITED.iter_unpack(body[_BODY.size :][: count * _AWAITED.size])),
    )
