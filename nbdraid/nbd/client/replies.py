"""Match a server's replies to a client's requests. Nothing here performs I/O.

Invariant: a read succeeds only if the server has accounted for each of its bytes exactly once.
"""

import struct
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

from nbdraid.nbd import wire
from nbdraid.nbd.wire import ProtocolError, Session, Style

_INBOX_BYTES = 32 << 10  # data that is larger goes straight to its own buffer
_ERROR_BYTES_MAX = 2 * wire.STRING_BYTES_MAX
_CHUNKS_MAX = 1 << 16
_EXTENTS_KEPT_MAX = 1 << 14  # a reply may be cut short anywhere, and the caller asks again
_HOLE, _ERROR, _EXTENT = struct.Struct(">QI"), struct.Struct(">IH"), struct.Struct(">II")

# A step yields a buffer, and goes on once that has been filled from the stream.
_Step = Generator[memoryview, None, None]


@dataclass(slots=True)
class Exchange:
    """A request, and what has been learned from its reply."""

    command: int
    offset: int
    length: int
    error: int = 0
    message: str = ""
    data: bytearray = field(default_factory=bytearray)
    covered: list[tuple[int, int]] = field(default_factory=list)
    extents: list[tuple[int, int]] = field(default_factory=list)  # length, status flags


class ReplyReader:
    """Receive into `space`, then call `received`, which calls `on_reply` for each whole reply."""

    def __init__(self, session: Session, on_reply: Callable[[int, Exchange], None]) -> None:
        self.expected: dict[int, Exchange] = {}  # by cookie
        self._session = session
        self._on_reply = on_reply
        self._inbox = self.space = memoryview(bytearray(_INBOX_BYTES))
        self._steps = self._replies()
        self._target = next(self._steps)

    def received(self, count: int) -> None:
        """Raises ProtocolError, after which the stream cannot be followed any further."""
        if self.space is self._inbox:
            unread = self._inbox[:count]
        else:
            unread, self._target = self._inbox[:0], self._target[count:]
        while (wanted := len(self._target)) <= len(unread):
            self._target[:] = unread[:wanted]
            unread = unread[wanted:]
            self._target = next(self._steps)
        self._target[: len(unread)] = unread
        self._target = self._target[len(unread) :]
        self.space = self._target if len(self._target) >= _INBOX_BYTES else self._inbox

    def _replies(self) -> _Step:
        header = memoryview(bytearray(wire.STRUCTURED_REPLY.size))
        structured = self._session.style is Style.STRUCTURED
        while True:
            yield header[: wire.SIMPLE_REPLY.size]
            magic, error, cookie = wire.SIMPLE_REPLY.unpack_from(header)
            is_chunk = structured and magic == wire.STRUCTURED_REPLY_MAGIC
            if not is_chunk and magic != wire.SIMPLE_REPLY_MAGIC:
                raise ProtocolError(f"a reply has the wrong magic number, {magic:#x}")
            exchange = self.expected.get(cookie)
            if exchange is None:
                raise ProtocolError("a reply answers no request")
            if is_chunk:
                yield header[wire.SIMPLE_REPLY.size :]
                _, flags, kind, _, length = wire.STRUCTURED_REPLY.unpack(header)
                yield from self._chunk(exchange, kind, length)
                if not flags & wire.DONE:
                    continue
            elif error:
                exchange.error = error
            elif exchange.command == wire.READ:
                if structured:
                    raise ProtocolError("a read has a simple reply")
                yield _claim(exchange, exchange.offset, exchange.length)
            if not exchange.error:
                _check_complete(exchange)
            self._on_reply(cookie, self.expected.pop(cookie))

    def _chunk(self, exchange: Exchange, kind: int, length: int) -> _Step:
        if kind == wire.CHUNK_DATA and length > wire.U64.size:
            offset = bytearray(wire.U64.size)
            yield memoryview(offset)
            yield _claim(exchange, int.from_bytes(offset), length - len(offset))
        elif kind == wire.CHUNK_HOLE and length == _HOLE.size:
            yield (payload := memoryview(bytearray(length)))
            _claim(exchange, *_HOLE.unpack(payload))  # a fresh buffer is zero already
        elif kind == wire.CHUNK_STATUS and 12 <= length <= wire.PAYLOAD_BYTES_MAX + 4:
            yield (payload := memoryview(bytearray(length)))
            self._take_extents(exchange, payload)
        elif kind & wire.CHUNK_ERROR_BIT and _ERROR.size <= length <= _ERROR_BYTES_MAX:
            yield (payload := memoryview(bytearray(length)))
            error, message_bytes = _ERROR.unpack_from(payload)
            message = payload[_ERROR.size :][:message_bytes]
            if len(message) != message_bytes:
                raise ProtocolError("an error's message overruns its chunk")
            exchange.error = exchange.error or error or wire.Error.EINVAL
            exchange.message = bytes(message[:200]).decode(errors="replace")
        elif kind != wire.CHUNK_NONE or length:
            raise ProtocolError(f"a reply has a chunk of type {kind} and {length:,} bytes")

    def _take_extents(self, exchange: Exchange, payload: memoryview) -> None:
        context, descriptors = int.from_bytes(payload[:4]), payload[4:]
        wanted = exchange.command == wire.BLOCK_STATUS and not exchange.extents
        if not wanted or context != self._session.allocation_context:
            raise ProtocolError("a reply has block status that was not asked for")
        if len(descriptors) % _EXTENT.size == 0:
            kept = descriptors[: _EXTENTS_KEPT_MAX * _EXTENT.size]
            exchange.extents = list(_EXTENT.iter_unpack(kept))
        if not exchange.extents or not all(length for length, _ in exchange.extents):
            raise ProtocolError("a reply has malformed block status")


def _claim(exchange: Exchange, offset: int, length: int) -> memoryview:
    """The place for a part of a read's data."""
    start = offset - exchange.offset
    if exchange.command != wire.READ or not 0 <= start < start + length <= exchange.length:
        raise ProtocolError("a reply has data that was not asked for")
    if len(exchange.covered) >= max(_CHUNKS_MAX, exchange.length // 512 + 2):
        raise ProtocolError("a read's reply has too many chunks")
    if not exchange.covered:
        exchange.data = bytearray(exchange.length)
    exchange.covered.append((start, start + length))
    return memoryview(exchange.data)[start : start + length]


def _check_complete(exchange: Exchange) -> None:
    if exchange.command == wire.BLOCK_STATUS and not exchange.extents:
        raise ProtocolError("a reply lacks the block status that was asked for")
    if exchange.command == wire.READ:
        position = 0
        for start, end in sorted(exchange.covered):
            position = end if start == position else -1
        if position != exchange.length:
            raise ProtocolError("a read's reply has a gap or an overlap")
