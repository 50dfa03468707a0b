"""The server's side of the fixed newstyle handshake. It takes bytes and returns bytes.

Invariant: where TLS is required, nothing about the export is revealed and nothing is negotiated
before it has begun, so there is no state to forget at that point but unread plaintext.
"""

from collections.abc import Callable

from nbdraid.nbd import wire
from nbdraid.nbd.export import Buffer, Export
from nbdraid.nbd.limits import Limits
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.wire import Info, Option, OptionReply, ServerSession, Style

GREETING = wire.GREETING.pack(
    wire.GREETING_MAGIC, wire.OPTION_MAGIC, wire.FIXED_NEWSTYLE | wire.NO_ZEROES
)
PREFERRED_BLOCK_BYTES = 4096
_ALLOCATION_CONTEXT_ID = 1

_Replies = list[tuple[OptionReply, bytes]]
_ACK = (OptionReply.ACK, b"")


class _Refusal(Exception):
    """An error reply to one option. The handshake goes on after it."""

    def __init__(self, reply: OptionReply, message: str) -> None:
        self.replies: _Replies = [(reply, message.encode())]


class _Fields:
    """Reads an option's data from the front, refusing whatever overruns it."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def take(self, count: int) -> bytes:
        start, self._position = self._position, self._position + count
        if self._position > len(self._data):
            raise _Refusal(OptionReply.ERR_INVALID, "the option's data is cut short.")
        return self._data[start : self._position]

    def number(self, size_bytes: int) -> int:
        return int.from_bytes(self.take(size_bytes))

    def string(self) -> bytes:
        text = self.take(self.number(4))
        if len(text) > wire.STRING_BYTES_MAX:
            raise _Refusal(OptionReply.ERR_TOO_BIG, "a string is longer than 4096 bytes.")
        return text

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._position)

    def finish(self) -> None:
        if self._position != len(self._data):
            raise _Refusal(OptionReply.ERR_INVALID, "the option has too much data.")


class ServerHandshake:
    """Answers one client's options, until it has chosen the export or must be turned away."""

    def __init__(self, export: Export, limits: Limits, *, tls_required: bool) -> None:
        self.phase = Phase.CLIENT_FLAGS
        self.problem = ""
        self.unread = bytearray()
        self.shutting_down = False
        self._export = export
        self._name = export.name.replace("\0", "").encode(errors="replace")
        self._limits = limits
        self._tls_offered = self._tls_pending = tls_required
        self._client_flags = 0
        self._options_seen = 0
        self._style = Style.SIMPLE
        self._allocation_selected = False
        self._handlers: dict[int, Callable[[int, _Fields], _Replies]] = {
            Option.LIST: self._list,
            Option.STARTTLS: self._start_tls,
            Option.INFO: self._info,
            Option.GO: self._info,
            Option.STRUCTURED_REPLY: self._structured_reply,
            Option.EXTENDED_HEADERS: self._extended_headers,
            Option.LIST_META_CONTEXT: self._meta_context,
            Option.SET_META_CONTEXT: self._meta_context,
        }

    def offer_device_options(self, answer: Callable[[int, bytes], bytes]) -> None:
        """`answer` takes ATTACH or WATCH and its data. It returns JSON, or raises ValueError."""

        def handle(option: int, fields: _Fields) -> _Replies:
            try:
                reply = (OptionReply.JSON, answer(option, fields.rest()))
            except ValueError as error:
                raise _Refusal(OptionReply.ERR_INVALID, f"{error}.") from None
            return [reply, _ACK] if option == Option.ATTACH else [reply]  # WATCH never ends

        self._handlers |= {Option.ATTACH: handle, Option.WATCH: handle}

    @property
    def session(self) -> ServerSession:
        flags = wire.HAS_FLAGS | wire.SEND_FLUSH | wire.SEND_FUA
        flags |= wire.CAN_MULTI_CONN | wire.SEND_CACHE
        if self._export.read_only:
            flags |= wire.READ_ONLY
        else:
            flags |= wire.SEND_TRIM | wire.SEND_WRITE_ZEROES | wire.SEND_FAST_ZERO
        if self._style is not Style.SIMPLE:
            flags |= wire.SEND_DF
        context = _ALLOCATION_CONTEXT_ID if self._allocation_selected else None
        return ServerSession(flags, self._style, context)

    def receive(self, data: Buffer) -> bytes:
        """Take what the client has sent after our GREETING, and return what to send back."""
        self.unread += data
        if self.phase is Phase.CLIENT_FLAGS and len(self.unread) >= wire.U32.size:
            self._take_client_flags()
        output = bytearray()
        while self.phase is Phase.OPTIONS and (answer := self._take_option()) is not None:
            output += answer
        return bytes(output)

    def tls_started(self) -> None:
        assert self.phase is Phase.START_TLS
        self.unread.clear()  # anyone on the path could have written this
        self._tls_pending = False
        self.phase = Phase.OPTIONS

    def _close(self, problem: str) -> bytes:
        self.phase, self.problem = Phase.CLOSED, problem
        return b""

    def _take_client_flags(self) -> None:
        (self._client_flags,) = wire.U32.unpack_from(self.unread)
        del self.unread[: wire.U32.size]
        if self._client_flags & ~(wire.FIXED_NEWSTYLE | wire.NO_ZEROES):
            self._close(f"it sent unknown handshake flags {self._client_flags:#x}")
        elif self._tls_pending and not self._client_flags & wire.FIXED_NEWSTYLE:
            self._close("TLS is required, and that needs the fixed newstyle handshake")
        else:
            self.phase = Phase.OPTIONS

    def _take_option(self) -> bytes | None:
        if len(self.unread) < wire.OPTION.size:
            return None
        magic, option, length = wire.OPTION.unpack_from(self.unread)
        if magic != wire.OPTION_MAGIC:
            return self._close("an option has the wrong magic number")
        if self._options_seen == self._limits.options:
            return self._close(f"it sent more than {self._limits.options} options")
        if length > self._limits.option_bytes:
            self._close(f"it sent an option of {length:,} bytes")
            if option == Option.EXPORT_NAME:
                return b""
            return encode_replies(option, [(OptionReply.ERR_TOO_BIG, b"the option is too large.")])
        end = wire.OPTION.size + length
        if len(self.unread) < end:
            return None
        data = bytes(self.unread[wire.OPTION.size : end])
        del self.unread[:end]
        self._options_seen += 1
        if option == Option.EXPORT_NAME:
            return self._export_name(data)
        try:
            return encode_replies(option, self._answer(option, data))
        except _Refusal as refusal:
            return encode_replies(option, refusal.replies)

    def _answer(self, option: int, data: bytes) -> _Replies:
        if option == Option.ABORT:
            self._close("")
            return [_ACK]
        if self._tls_pending and option != Option.STARTTLS:
            raise _Refusal(OptionReply.ERR_TLS_REQD, "this server requires TLS.")
        if self.shutting_down:
            raise _Refusal(OptionReply.ERR_SHUTDOWN, "the server is shutting down.")
        if option not in self._handlers:
            raise _Refusal(OptionReply.ERR_UNSUP, "this option is not supported.")
        return self._handlers[option](option, _Fields(data))

    def _export_name(self, name: bytes) -> bytes:
        """This option has no way to report an error but to close."""
        if self._tls_pending:
            return self._close("it asked for the export without TLS, which is required")
        if self.shutting_down:
            return self._close("the server is shutting down")
        if self._style is Style.EXTENDED:
            return self._close("it used EXPORT_NAME after extended headers")
        if name not in (b"", self._name):
            return self._close(f"it asked for an unknown export, {name[:64]!r}")
        self.phase = Phase.TRANSMISSION
        padding_bytes = 0 if self._client_flags & wire.NO_ZEROES else wire.EXPORT_NAME_PADDING_BYTES
        return self._details() + bytes(padding_bytes)

    def _details(self) -> bytes:
        return wire.EXPORT_DETAILS.pack(self._export.size_bytes, self.session.flags)

    def _check_name(self, name: bytes) -> None:
        if name not in (b"", self._name):
            raise _Refusal(OptionReply.ERR_UNKNOWN, "no such export; try the empty name.")

    def _list(self, _option: int, fields: _Fields) -> _Replies:
        fields.finish()
        return [(OptionReply.SERVER, wire.sized(self._name)), _ACK]

    def _start_tls(self, _option: int, fields: _Fields) -> _Replies:
        fields.finish()
        if not self._tls_offered:
            raise _Refusal(OptionReply.ERR_POLICY, "this server has no TLS certificate.")
        if not self._tls_pending:
            raise _Refusal(OptionReply.ERR_INVALID, "TLS has already begun.")
        self.phase = Phase.START_TLS
        return [_ACK]

    def _info(self, option: int, fields: _Fields) -> _Replies:
        name = fields.string()
        wanted = {fields.number(2) for _ in range(fields.number(2))}
        fields.finish()
        self._check_name(name)
        items = {Info.EXPORT: self._details()}
        if Info.NAME in wanted:
            items[Info.NAME] = self._name
        if Info.BLOCK_SIZE in wanted:
            sizes = (1, PREFERRED_BLOCK_BYTES, wire.PAYLOAD_BYTES_MAX)
            items[Info.BLOCK_SIZE] = wire.BLOCK_SIZES.pack(*sizes)
        if option == Option.GO:
            self.phase = Phase.TRANSMISSION
        infos = [(OptionReply.INFO, wire.U16.pack(kind) + data) for kind, data in items.items()]
        return [*infos, _ACK]

    def _structured_reply(self, _option: int, fields: _Fields) -> _Replies:
        fields.finish()
        if self._style is Style.EXTENDED:
            raise _Refusal(OptionReply.ERR_EXT_HEADER_REQD, "extended headers are in use.")
        self._style = Style.STRUCTURED
        return [_ACK]

    def _extended_headers(self, _option: int, fields: _Fields) -> _Replies:
        fields.finish()
        self._style = Style.EXTENDED
        return [_ACK]

    def _meta_context(self, option: int, fields: _Fields) -> _Replies:
        selecting = option == Option.SET_META_CONTEXT
        if selecting:
            self._allocation_selected = False  # even a failed attempt replaces the selection
            if self._style is Style.SIMPLE:
                raise _Refusal(OptionReply.ERR_INVALID, "negotiate structured replies first.")
        name = fields.string()
        queries = [fields.string() for _ in range(fields.number(4))]
        fields.finish()
        self._check_name(name)
        matched = wire.ALLOCATION_CONTEXT in queries
        if selecting:
            self._allocation_selected = matched
        elif not queries or b"base:" in queries:
            matched = True
        context = wire.U32.pack(_ALLOCATION_CONTEXT_ID if selecting else 0)
        found = (OptionReply.META_CONTEXT, context + wire.ALLOCATION_CONTEXT)
        return [found, _ACK] if matched else [_ACK]


def encode_replies(option: int, replies: _Replies) -> bytes:
    return b"".join(
        wire.OPTION_REPLY.pack(wire.OPTION_REPLY_MAGIC, option, kind, len(data)) + data
        for kind, data in replies
    )
