"""Encode replies. Nothing here performs I/O.

Invariant: every reply is one message, made once the outcome is known, so a read never fails
after its header has gone out and DF always holds.
"""

import errno
from collections.abc import Sequence
from struct import Struct

from nbdraid.nbd import wire
from nbdraid.nbd.requests import Request
from nbdraid.nbd.wire import Error, ServerSession, Style

_EXTENT, _EXTENDED_EXTENT = Struct(">II"), Struct(">QQ")
_SIMPLE, _EXTENDED = Style.SIMPLE, Style.EXTENDED  # Python 3.11 is slow to look these up
EXTENTS_MAX = 4096  # the client asks again for the rest
STATUS_BYTES_MAX = EXTENTS_MAX * _EXTENDED_EXTENT.size

_ERRORS: dict[int | None, Error] = {
    errno.EPERM: Error.EPERM,
    errno.EACCES: Error.EPERM,
    errno.EROFS: Error.EPERM,
    errno.ENOSPC: Error.ENOSPC,
    errno.EDQUOT: Error.ENOSPC,
    errno.EFBIG: Error.ENOSPC,
    errno.ESHUTDOWN: Error.ESHUTDOWN,
}


def error_for(request: Request, exception: BaseException) -> Error:
    """The code that tells a client of the export's failure."""
    number = exception.errno if isinstance(exception, OSError) else None
    if number == errno.ENOTSUP and request.flags & wire.FAST_ZERO:
        return Error.ENOTSUP
    return _ERRORS.get(number, Error.EIO)


def _last_chunk(request: Request, style: Style, kind: int, length: int) -> bytes:
    if style is _EXTENDED:
        return wire.EXTENDED_REPLY.pack(
            wire.EXTENDED_REPLY_MAGIC, wire.DONE, kind, request.cookie, request.offset, length
        )
    return wire.STRUCTURED_REPLY.pack(
        wire.STRUCTURED_REPLY_MAGIC, wire.DONE, kind, request.cookie, length
    )


def success(request: Request, style: Style) -> bytes:
    """A reply with no payload."""
    if style is _EXTENDED or (request.command == wire.READ and style is not _SIMPLE):
        return _last_chunk(request, style, wire.CHUNK_NONE, 0)
    return wire.SIMPLE_REPLY.pack(wire.SIMPLE_REPLY_MAGIC, 0, request.cookie)


def failure(request: Request, style: Style, error: Error, message: str = "") -> bytes:
    if style is Style.SIMPLE:
        return wire.SIMPLE_REPLY.pack(wire.SIMPLE_REPLY_MAGIC, error, request.cookie)
    text = message.encode()
    payload = wire.U32.pack(error) + wire.U16.pack(len(text)) + text
    return _last_chunk(request, style, wire.CHUNK_ERROR, len(payload)) + payload


def read_header(request: Request, style: Style) -> bytes:
    """What precedes the data of a read that is not empty."""
    if style is _SIMPLE:
        return wire.SIMPLE_REPLY.pack(wire.SIMPLE_REPLY_MAGIC, 0, request.cookie)
    offset = wire.U64.pack(request.offset)
    return _last_chunk(request, style, wire.CHUNK_DATA, len(offset) + request.length) + offset


def block_status(
    request: Request, session: ServerSession, extents: Sequence[tuple[int, bool]]
) -> bytes:
    assert session.allocation_context is not None
    count_max = 1 if request.flags & wire.REQ_ONE else EXTENTS_MAX
    merged: list[tuple[int, bool]] = []
    for length, is_hole in extents:
        if merged and merged[-1][1] == is_hole:
            merged[-1] = (merged[-1][0] + length, is_hole)
        elif len(merged) < count_max:
            merged.append((length, is_hole))
        else:
            break
    lengths = [length for length, _ in merged]
    if not lengths or min(lengths) <= 0 or sum(lengths) > request.length:
        raise ValueError("the export's extents do not fit the range")
    payload = wire.U32.pack(session.allocation_context)
    kind, layout = wire.CHUNK_STATUS, _EXTENT
    if session.style is Style.EXTENDED:
        kind, layout = wire.CHUNK_STATUS_EXTENDED, _EXTENDED_EXTENT
        payload += wire.U32.pack(len(merged))
    hole = wire.STATE_HOLE | wire.STATE_ZERO
    payload += b"".join(layout.pack(length, hole if is_hole else 0) for length, is_hole in merged)
    return _last_chunk(request, session.style, kind, len(payload)) + payload
