"""Match a server's replies to a client's requests. Nothing here performs I/O.

Invariants: a read succeeds only if the server has accounted for each of its bytes exactly once.
Its buffers are not touched once it has been answered or abandoned.
"""

import struct
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field

from nbdraid.nbd import wire
from nbdraid.nbd.wire import ProtocolError, Session, Style

_INBOX_BYTES = 256 << 10
_DIRECT_BYTES_MIN = 64 << 10  # for less, a copy from the inbox is cheaper than a receive
_ERROR_BYTES_MAX = 2 * wire.STRING_BYTES_MAX
_CHUNKS_MAX = 1 << 16
_EXTENTS_KEPT_MAX = 1 << 14  # a reply may be cut short anywhere, and the caller asks again
_HOLE, _ERROR, _EXTENT = struct.Struct(">QI"), struct.Struct(">IH"), struct.Struct(">II")
_DATA_HEADER = struct.Struct(">IHHQIQ")  # a chunk's header, and the offset of its data

# A step yields a buffer, and goes on once that has been filled from the stream.
_Step = Generator[memoryview, None, None]


@dataclass(slots=True)
class Exchange:
    """A request, and what has been learned from its reply."""

    command: int
    offset: int
    length: int
    parts: Sequence[memoryview] = ()  # where a read's data goes, end to end
    done: Callable[[OSError | None], None] = lambda _: None
    error: int = 0
    message: str = ""
    covered: list[tuple[int, int]] = field(default_factory=list, compare=False)
    extents: Sequence[tuple[int, int]] = ()  # length, status flags


class ReplyReader:
    """Receive into `space`, then call `received`, which calls `on_reply` for each whole reply."""

    def __init__(self, session: Session, on_reply: Callable[[int, Exchange], None]) -> None:
        self.expected: dict[int, Exchange] = {}  # by cookie
        self._session = session
        self._on_reply = on_reply
        self._is_structured = session.style is Style.STRUCTURED
        self._inbox = self.space = memoryview(bytearray(_INBOX_BYTES))
        self._header = memoryview(bytearray(wire.STRUCTURED_REPLY.size))
        self._between_replies = self._header[: wire.SIMPLE_REPLY.size]
        self._steps = self._replies()
        self._target = next(self._steps)
        self._is_abandoned = False

    def received(self, count: int) -> None:
        """Raises ProtocolError, after which the stream cannot be followed any further."""
        inbox, at = self._inbox, 0
        if self.space is not inbox:
            self._target, count = self._target[count:], 0
        while not self._is_abandoned:
            target = self._target
            if target is self._between_replies and (end := self._take_whole(at, count)) > at:
                at = end
            elif (end := at + len(target)) <= count:
                target[:] = inbox[at:end]
                at, self._target = end, next(self._steps)
            else:
                if at < count:
                    target[: count - at] = inbox[at:count]
                    self._target = target = target[count - at :]
                self.space = target if len(target) >= _DIRECT_BYTES_MIN else inbox
                return

    def abandon(self) -> list[Exchange]:
        """Ignore the rest of the stream. Returns the requests that were not answered."""
        unanswered = list(self.expected.values())
        self.expected.clear()
        self._is_abandoned, self.space = True, self._inbox
        return unanswered

    def _take_whole(self, at: int, end: int) -> int:
        """A short cut for a success that is one message, all in the inbox. Returns its end.

        Anything else, sound or not, is left to `_replies`.
        """
        if end - at < wire.SIMPLE_REPLY.size:
            return at
        magic, error, cookie = wire.SIMPLE_REPLY.unpack_from(self._inbox, at)
        exchange = self.expected.get(cookie)
        if exchange is None or exchange.error or exchange.command == wire.BLOCK_STATUS:
            return at
        is_read = exchange.command == wire.READ
        if is_read and self._is_structured:
            start, length = at + _DATA_HEADER.size, exchange.length
            wanted = (wire.DONE, wire.CHUNK_DATA, cookie, wire.U64.size + length, exchange.offset)
            is_whole = magic == wire.STRUCTURED_REPLY_MAGIC and start + length <= end
            if not is_whole or _DATA_HEADER.unpack_from(self._inbox, at)[1:] != wanted:
                return at
        else:
            start, length = at + wire.SIMPLE_REPLY.size, exchange.length if is_read else 0
            if magic != wire.SIMPLE_REPLY_MAGIC or error or start + length > end:
                return at
        if exchange.covered:
            return at
        for part in exchange.parts:
            part[:] = self._inbox[start : (start := start + len(part))]
        self._on_reply(cookie, self.expected.pop(cookie))
        return start

    def _replies(self) -> _Step:
        header, structured = self._header, self._is_structured
        while True:
            yield self._between_replies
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
                yield from _claim(exchange, exchange.offset, exchange.length)
            if not exchange.error:
                _check_complete(exchange)
            self._on_reply(cookie, self.expected.pop(cookie))

    def _chunk(self, exchange: Exchange, kind: int, length: int) -> _Step:
        if kind == wire.CHUNK_DATA and length > wire.U64.size:
            offset = bytearray(wire.U64.size)
            yield memoryview(offset)
            yield from _claim(exchange, int.from_bytes(offset), length - len(offset))
        elif kind == wire.CHUNK_HOLE and length == _HOLE.size:
            yield (payload := memoryview(bytearray(length)))
            for place in _claim(exchange, *_HOLE.unpack(payload)):
                place[:] = bytes(len(place))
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


def _claim(exchange: Exchange, offset: int, length: int) -> Iterator[memoryview]:
    """The places for a part of a read's data."""
    start = offset - exchange.offset
    if exchange.command != wire.READ or not 0 <= start < start + length <= exchange.length:
        raise ProtocolError("a reply has data that was not asked for")
    if len(exchange.covered) >= max(_CHUNKS_MAX, exchange.length // 512 + 2):
        raise ProtocolError("a read's reply has too many chunks")
    end = start + length
    exchange.covered.append((start, end))
    for part in exchange.parts:
        if start < len(part) and end > 0:
            yield part[max(start, 0) : end]
        start, end = start - len(part), end - len(part)


def _check_complete(exchange: Exchange) -> None:
    if exchange.command == wire.BLOCK_STATUS and not exchange.extents:
        raise ProtocolError("a reply lacks the block status that was asked for")
    if exchange.command == wire.READ:
        position = 0
        for start, end in sorted(exchange.covered):
            position = end if start == position else -1
        if position != exchange.length:
            raise ProtocolError("a read's reply has a gap or an overlap")
