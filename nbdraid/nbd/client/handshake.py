"""The client's side of the newstyle handshake. It takes bytes and returns bytes.

Invariant: if TLS is wanted, nothing else is sent before it has begun, and nothing that arrived
before it is believed afterwards.
"""

from collections.abc import Generator
from typing import TypeVar

from nbdraid.nbd import wire
from nbdraid.nbd.export import Buffer
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.wire import Info, Option, OptionReply, ProtocolError, Session, Style

_REPLY_BYTES_MAX = 2 * wire.STRING_BYTES_MAX + 4
_REPLIES_MAX = 64
_BLOCK_BYTES_MAX = 64 << 10
_REFUSALS: dict[int, str] = {
    OptionReply.ERR_TLS_REQD: "the server requires TLS, so the scheme must be nbds or nbds+unix",
    OptionReply.ERR_UNKNOWN: "the server has no export of that name",
    OptionReply.ERR_SHUTDOWN: "the server is shutting down",
}

_T = TypeVar("_T")
# A step yields the number of bytes that it needs next, and is sent them.
_Step = Generator[int, bytes, _T]
_Replies = list[tuple[int, bytes]]


class ClientHandshake:
    """The client's side of the handshake. It takes bytes and returns bytes."""

    def __init__(self, export_name: bytes, *, tls: bool) -> None:
        self.phase = Phase.OPTIONS
        self.problem = ""
        self.session: Session | None = None
        self._name = export_name
        self._tls = tls
        self._unread = bytearray()
        self._output = bytearray()
        self._steps = self._negotiate()
        self._wanted_bytes = next(self._steps)

    def receive(self, data: Buffer) -> bytes:
        """Take what the server has sent, and return what to send back."""
        self._unread += data
        while self.phase is Phase.OPTIONS and len(self._unread) >= self._wanted_bytes:
            piece = bytes(self._unread[: self._wanted_bytes])
            del self._unread[: self._wanted_bytes]
            try:
                self._wanted_bytes = self._steps.send(piece)
            except StopIteration as finished:
                self.phase, self.session = Phase.TRANSMISSION, finished.value
            except ProtocolError as error:
                self.phase, self.problem = Phase.CLOSED, str(error)
        if self._unread and self.phase in (Phase.START_TLS, Phase.TRANSMISSION):
            self.phase, self.problem = Phase.CLOSED, "the server spoke out of turn"
        output, self._output = bytes(self._output), bytearray()
        return output

    def tls_started(self) -> bytes:
        assert self.phase is Phase.START_TLS
        self.phase = Phase.OPTIONS
        return self.receive(b"")

    def _negotiate(self) -> _Step[Session]:
        first_magic, second_magic, flags = wire.GREETING.unpack((yield wire.GREETING.size))
        if first_magic != wire.GREETING_MAGIC:
            raise ProtocolError("it is not an NBD server")
        if second_magic != wire.OPTION_MAGIC:
            raise ProtocolError("the server uses the oldstyle handshake, which is not supported")
        flags &= wire.FIXED_NEWSTYLE | wire.NO_ZEROES
        self._output += wire.U32.pack(flags)
        if not flags & wire.FIXED_NEWSTYLE:
            if self._tls:
                raise ProtocolError("the server does not offer TLS")
            return (yield from self._export_name(flags, Style.SIMPLE, None))
        if self._tls:
            replies = yield from self._ask(Option.STARTTLS)
            if replies[-1][0] != OptionReply.ACK:
                raise self._give_up("the server does not offer TLS")
            self.phase = Phase.START_TLS
            yield 0
        return (yield from self._choose_export(flags))

    def _choose_export(self, flags: int) -> _Step[Session]:
        style, context = Style.SIMPLE, None
        if (yield from self._ask(Option.STRUCTURED_REPLY))[-1][0] == OptionReply.ACK:
            style, context = Style.STRUCTURED, (yield from self._select_allocation())
        return (yield from self._go(flags, style, context))

    def _go(self, flags: int, style: Style, context: int | None) -> _Step[Session]:
        wanted = wire.U16.pack(1) + wire.U16.pack(Info.BLOCK_SIZE)
        *infos, (verdict, text) = yield from self._ask(Option.GO, wire.sized(self._name) + wanted)
        if verdict == OptionReply.ERR_UNSUP:
            return (yield from self._export_name(flags, style, context))
        if verdict != OptionReply.ACK:
            said = f"the server refused, saying {text[:200].decode(errors='replace')!r}"
            raise self._give_up(_REFUSALS.get(verdict, said))
        return _session_from(infos, style, context)

    def _send(self, option: Option, data: bytes = b"") -> None:
        self._output += wire.OPTION.pack(wire.OPTION_MAGIC, option, len(data)) + data

    def _give_up(self, problem: str) -> ProtocolError:
        self._send(Option.ABORT)
        return ProtocolError(problem)

    def _ask(self, option: Option, data: bytes = b"") -> _Step[_Replies]:
        """The last of the replies is ACK or an error."""
        self._send(option, data)
        replies: _Replies = []
        while len(replies) < _REPLIES_MAX:
            kind, data = yield from self._reply_to(option)
            replies.append((kind, data))
            if kind == OptionReply.ACK or kind & wire.OPTION_ERROR_BIT:
                return replies
        raise ProtocolError(f"the server's reply to {option.name} does not end")

    def _reply_to(self, option: Option) -> _Step[tuple[int, bytes]]:
        magic, echoed, kind, length = wire.OPTION_REPLY.unpack((yield wire.OPTION_REPLY.size))
        if magic != wire.OPTION_REPLY_MAGIC or echoed != option or length > _REPLY_BYTES_MAX:
            raise ProtocolError(f"the server's reply to {option.name} is malformed")
        return kind, (yield length)

    def _select_allocation(self) -> _Step[int | None]:
        query = wire.sized(self._name) + wire.U32.pack(1) + wire.sized(wire.ALLOCATION_CONTEXT)
        *contexts, (verdict, _) = yield from self._ask(Option.SET_META_CONTEXT, query)
        if verdict != OptionReply.ACK:
            return None
        for kind, data in contexts:
            if kind == OptionReply.META_CONTEXT and data[4:] == wire.ALLOCATION_CONTEXT:
                return int.from_bytes(data[:4])
        return None

    def _export_name(self, flags: int, style: Style, context: int | None) -> _Step[Session]:
        self._send(Option.EXPORT_NAME, self._name)
        padding_bytes = 0 if flags & wire.NO_ZEROES else wire.EXPORT_NAME_PADDING_BYTES
        details = yield wire.EXPORT_DETAILS.size + padding_bytes
        size_bytes, export_flags = wire.EXPORT_DETAILS.unpack_from(details)
        return Session(size_bytes, export_flags, style, context)


def _session_from(infos: _Replies, style: Style, context: int | None) -> Session:
    items = {int.from_bytes(data[:2]): data[2:] for kind, data in infos if kind == OptionReply.INFO}
    details = items.get(Info.EXPORT, b"")
    sizes = items.get(Info.BLOCK_SIZE, wire.BLOCK_SIZES.pack(1, 4096, wire.PAYLOAD_BYTES_MAX))
    if len(details) != wire.EXPORT_DETAILS.size or len(sizes) != wire.BLOCK_SIZES.size:
        raise ProtocolError("the server's description of the export is malformed")
    size_bytes, flags = wire.EXPORT_DETAILS.unpack(details)
    minimum, _, maximum = wire.BLOCK_SIZES.unpack(sizes)
    if minimum.bit_count() != 1 or minimum > min(maximum, _BLOCK_BYTES_MAX):
        raise ProtocolError(f"the server's block sizes, {minimum} to {maximum}, are impossible")
    maximum = min(maximum, wire.PAYLOAD_BYTES_MAX)
    return Session(size_bytes, flags, style, context, minimum, maximum - maximum % minimum)
