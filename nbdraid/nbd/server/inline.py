"""The fast path: plain reads and writes, served in batches with no task and no copy.

This is a shortcut through `requests` and `replies`, and must give the same bytes as they do.
It stops at any request that is unusual, large, invalid or incomplete, and leaves that to them.

Invariant: the reply buffer is written only during a run, and a run goes on only while `send`
reports that the transport holds none of it.
"""

from collections.abc import Callable
from struct import Struct
from time import monotonic

from nbdraid.nbd import wire
from nbdraid.nbd.buffers import HEADER_ROOM_BYTES, SMALL_BYTES_MAX, lazy_buffer
from nbdraid.nbd.export import Export
from nbdraid.nbd.meter import Meter
from nbdraid.nbd.server.budget import Account
from nbdraid.nbd.server.stream import WriteStream
from nbdraid.nbd.wire import ServerSession, Style

# A larger read is taken only while the connection holds nothing, in case it must be handed over.
_READ_BYTES_MAX = 1 << 20

# Work is counted in bytes moved, plus this much for each request.
REQUEST_WORK = 4096
# Replies go out after this much, so that the client works while we serve the rest of its batch.
_SEND_WORK = 128 << 10
# From this size on, a read's data is sent apart from its header. Data that follows a header makes
# the kernel's copy unaligned, which on an AMD EPYC cost more than a second system call.
_APART_BYTES = _SEND_WORK

# A read that misses the page cache starts the disk I/O, so a second try soon after often hits.
_SECOND_TRY_BYTES_MAX = 64 << 10
_MISSES_MAX = 16

# Given replies and the work that they took, sends them. Returns whether to go on.
Send = Callable[[memoryview, int], bool]
# Given the position of a request that `try_read` or `try_write` declined or raised on, takes it
# over. Returns whether to go on.
HandOver = Callable[[int, Exception | None], bool]
# Given a span of the inbox, a list for the headers of reads that miss, and where the requests start
# that have not missed yet. Returns where it stopped, and whether the connection can take more.
_Serve = Callable[[int, int, list[bytes], int], tuple[int, bool]]


def _lead(magic: int, flags: int, kind: int) -> int:
    """The first 8 bytes of a header as one number, so that one comparison checks them all."""
    return magic << 32 | flags << 16 | kind


_SIMPLE_OK = _lead(wire.SIMPLE_REPLY_MAGIC, 0, 0)
_STRUCTURED_DATA = _lead(wire.STRUCTURED_REPLY_MAGIC, wire.DONE, wire.CHUNK_DATA)
_EXTENDED_DATA = _lead(wire.EXTENDED_REPLY_MAGIC, wire.DONE, wire.CHUNK_DATA)
_EXTENDED_OK = _lead(wire.EXTENDED_REPLY_MAGIC, wire.DONE, wire.CHUNK_NONE)
_pack_simple = Struct(">QQ").pack_into
_pack_structured_data = Struct(">QQIQ").pack_into
_pack_extended_data = Struct(">QQQQQ").pack_into
_pack_extended_ok = Struct(">QQQQ").pack_into

# The request's layout, the leads of a read and of a write, and the header sizes of their replies.
_COMPACT = (
    Struct(">QQQI"),
    _lead(wire.REQUEST_MAGIC, 0, wire.READ),
    (_lead(wire.REQUEST_MAGIC, 0, wire.WRITE),),
)
_EXTENDED = (
    Struct(">QQQQ"),
    _lead(wire.EXTENDED_REQUEST_MAGIC, 0, wire.READ),
    tuple(_lead(wire.EXTENDED_REQUEST_MAGIC, flag, wire.WRITE) for flag in (wire.PAYLOAD_LEN, 0)),
)
_FORMS = {
    Style.SIMPLE: (*_COMPACT, 16, 16),
    Style.STRUCTURED: (*_COMPACT, 28, 16),
    Style.EXTENDED: (*_EXTENDED, 40, 32),
}
_READ_PACKERS: dict[Style, Callable[[memoryview, int, int, int, int], None]] = {
    Style.SIMPLE: lambda into, at, cookie, offset, length: _pack_simple(
        into, at, _SIMPLE_OK, cookie
    ),
    Style.STRUCTURED: lambda into, at, cookie, offset, length: _pack_structured_data(
        into, at, _STRUCTURED_DATA, cookie, length + 8, offset
    ),
    Style.EXTENDED: lambda into, at, cookie, offset, length: _pack_extended_data(
        into, at, _EXTENDED_DATA, cookie, offset, length + 8, offset
    ),
}


def inline_runner(
    export: Export,
    session: ServerSession,
    inbox: memoryview,
    account: Account,
    stream: WriteStream,
    meter: Meter,
    send: Send,
    hand_over: HandOver,
) -> Callable[[int, int], int]:
    """Return `run(start, end)`, which serves requests from `inbox` and says where it stopped."""
    layout, read_lead, write_leads, read_reply_bytes, write_reply_bytes = _FORMS[session.style]
    unpack, header_bytes = layout.unpack_from, layout.size
    extended, pack_read = session.style is Style.EXTENDED, _READ_PACKERS[session.style]
    writable = not session.flags & wire.READ_ONLY
    replies = lazy_buffer(_SEND_WORK + REQUEST_WORK + _READ_BYTES_MAX)
    replies = replies[HEADER_ROOM_BYTES - read_reply_bytes :]

    def tally(seconds: float, reads: int, writes: int, written_bytes: int, used: int) -> None:
        """A batch's replies leave together, so its requests share one reading of the clock."""
        if reads:
            read_bytes = used - reads * read_reply_bytes - writes * write_reply_bytes
            meter.read.add(seconds, reads, read_bytes)
        if writes:
            meter.write.add(seconds, writes, written_bytes)

    def serve(position: int, end: int, missed: list[bytes], first_tries: int) -> tuple[int, bool]:
        used, work, may_go_on, size_bytes = 0, 0, True, export.size_bytes
        began_at, reads, writes, written_bytes = monotonic(), 0, 0, 0
        while (body := position + header_bytes) <= end:
            lead, cookie, offset, length = unpack(inbox, position)
            if not length or offset + length > size_bytes:
                break
            if length > SMALL_BYTES_MAX and (
                lead != read_lead or length > _READ_BYTES_MAX or account.held_bytes
            ):
                break
            error = None
            try:
                if lead == read_lead:
                    following = body
                    data = used + read_reply_bytes
                    stop = data + length
                    if served := export.try_read(offset, replies[data:stop]):
                        pack_read(replies, used, cookie, offset, length)
                        used = stop
                        reads += 1
                    elif position >= first_tries and length <= _SECOND_TRY_BYTES_MAX:
                        missed.append(bytes(inbox[position:body]))
                        position = body
                        if len(missed) < _MISSES_MAX:
                            continue
                        break
                elif lead in write_leads and writable and (following := body + length) <= end:
                    if missed or (offset == stream.end and (following < end or account.tasks)):
                        break  # it would overtake a read, or is one of several neighbours
                    stream.end = offset + length
                    if served := export.try_write(offset, inbox[body:following]):
                        if extended:
                            _pack_extended_ok(replies, used, _EXTENDED_OK, cookie, offset, 0)
                        else:
                            _pack_simple(replies, used, _SIMPLE_OK, cookie)
                        used += write_reply_bytes
                        writes += 1
                        written_bytes += length
                else:
                    break
            except Exception as raised:
                served, error = False, raised
            work += length + REQUEST_WORK
            if not served and not hand_over(position, error):
                position, may_go_on = following, False
                break
            position = following
            if work >= _SEND_WORK:
                tally(monotonic() - began_at, reads, writes, written_bytes, used)
                apart = 0
                if length >= _APART_BYTES and served and lead == read_lead:
                    apart = used - length
                    send(replies[:apart], 0)
                if not send(replies[apart:used], work):
                    return position, False
                used = work = reads = writes = written_bytes = 0
                began_at = monotonic()
        if work:
            seconds = monotonic() - began_at
            may_go_on &= send(replies[:used], work)
            tally(seconds, reads, writes, written_bytes, used)  # while the client wakes
        return position, may_go_on

    return _with_second_tries(serve, inbox)


def _with_second_tries(serve: _Serve, inbox: memoryview) -> Callable[[int, int], int]:
    """Retry reads that missed, by copying their headers to just before the unparsed input."""
    again_bytes = 0

    def run(position: int, end: int) -> int:
        nonlocal again_bytes
        while True:
            missed: list[bytes] = []
            first_tries = position + again_bytes
            position, may_go_on = serve(position, end, missed, first_tries)
            if not missed:
                again_bytes = max(first_tries - position, 0)
                return position
            headers = b"".join(missed)
            again_bytes = len(headers)
            position -= again_bytes
            inbox[position : position + again_bytes] = headers
            if not may_go_on:
                return position

    return run
