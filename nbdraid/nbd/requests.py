"""Parse and judge requests. Nothing here performs I/O.

Invariant: a request that `refusal` lets through lies inside the export, is allowed on it, and
carries only flags that apply to it.
"""

from typing import NamedTuple

from nbdraid.nbd import wire
from nbdraid.nbd.export import Buffer
from nbdraid.nbd.wire import Error, ProtocolError, ServerSession, Style


class Request(NamedTuple):
    """A request's header, parsed but not yet checked."""

    flags: int
    command: int
    cookie: int
    offset: int
    length: int
    header_bytes: int
    payload_bytes: int  # these follow the header, even if the request is refused


# FUA must be accepted on every command.
_FLAGS_ALLOWED = {
    wire.READ: wire.FUA | wire.DF,
    wire.WRITE: wire.FUA,
    wire.FLUSH: wire.FUA,
    wire.TRIM: wire.FUA,
    wire.CACHE: wire.FUA,
    wire.WRITE_ZEROES: wire.FUA | wire.NO_HOLE | wire.FAST_ZERO,
    wire.BLOCK_STATUS: wire.FUA | wire.REQ_ONE,
}
_EXTENDED = Style.EXTENDED  # Python 3.11 is slow to look up an enum's members
CHANGES = frozenset({wire.WRITE, wire.WRITE_ZEROES, wire.TRIM})


def parse_request(buffer: Buffer, start: int, end: int, style: Style) -> Request | None:
    """Return the header at `start`, or None if it is incomplete.

    Raises ProtocolError on a bad magic number or an oversized payload, judged from the header
    alone so that a peer cannot make us buffer without limit.
    """
    extended = style is _EXTENDED
    layout = wire.EXTENDED_REQUEST if extended else wire.REQUEST
    if end - start < layout.size:
        return None
    magic, flags, command, cookie, offset, length = layout.unpack_from(buffer, start)
    if magic != (wire.EXTENDED_REQUEST_MAGIC if extended else wire.REQUEST_MAGIC):
        raise ProtocolError(f"a request has the wrong magic number, {magic:#x}")
    # An extended write should set PAYLOAD_LEN, but QEMU's client leaves it out.
    has_payload = command == wire.WRITE or (extended and flags & wire.PAYLOAD_LEN)
    payload_bytes = length if has_payload else 0
    if payload_bytes > wire.PAYLOAD_BYTES_MAX:
        raise ProtocolError(
            f"a request carries {length:,} bytes; the limit is {wire.PAYLOAD_BYTES_MAX:,}"
        )
    fields = flags, command, cookie, offset, length, layout.size, payload_bytes
    return tuple.__new__(Request, fields)  # Request() would cost a call


def parse_adjacent_write(write: Request, header: Buffer, export_bytes: int) -> Request | None:
    """Parse `header` if it continues the valid `write`: same flags and length, next offset.

    Such a request needs no check but that of its range. Returns None for any other header.
    """
    flags, command, _, offset, length, header_bytes, _ = write
    offset += length
    if len(header) < header_bytes or offset + length > export_bytes:
        return None
    extended = header_bytes == wire.EXTENDED_REQUEST.size
    found = (wire.EXTENDED_REQUEST if extended else wire.REQUEST).unpack(header)
    magic = wire.EXTENDED_REQUEST_MAGIC if extended else wire.REQUEST_MAGIC
    cookie = found[3]
    if found != (magic, flags, command, cookie, offset, length):
        return None
    return Request(flags, command, cookie, offset, length, header_bytes, length)


def refusal(
    request: Request, session: ServerSession, export_bytes: int
) -> tuple[Error, str] | None:
    """Why the request, which is not DISC, may not reach the export."""
    flags, command, _, offset, length, _, _ = request
    allowed = _FLAGS_ALLOWED.get(command)
    if allowed is None:
        return Error.EINVAL, "unknown command"
    if not session.flags & wire.SEND_DF:
        allowed &= ~wire.DF
    if command == wire.WRITE and session.style is Style.EXTENDED:
        allowed |= wire.PAYLOAD_LEN
    if flags & ~allowed:
        return Error.EINVAL, "a flag does not apply to this command"
    if command in CHANGES and session.flags & wire.READ_ONLY:
        return Error.EPERM, "the export is read-only"
    if command == wire.FLUSH and (offset or length):
        return Error.EINVAL, "a flush takes no range"
    if offset + length > export_bytes:
        writes = command in (wire.WRITE, wire.WRITE_ZEROES)
        return Error.ENOSPC if writes else Error.EINVAL, "the range passes the end of the export"
    if command == wire.READ and length > wire.PAYLOAD_BYTES_MAX:
        error = Error.EINVAL if session.style is Style.SIMPLE else Error.EOVERFLOW
        return error, "the read is larger than the maximum payload"
    if command == wire.BLOCK_STATUS and session.allocation_context is None:
        return Error.EINVAL, "no metadata context was selected"
    if command == wire.BLOCK_STATUS and not length:
        return Error.EINVAL, "an empty range has no status"
    return None
