"""A blocking NBD client that sends whatever it is told to, for testing servers.

It shares no code or constant with the product, so that a wrong number there cannot hide.
"""

import itertools
import socket
import struct
from dataclasses import dataclass

OPT_EXPORT_NAME, OPT_ABORT, OPT_LIST = 1, 2, 3
OPT_STARTTLS, OPT_INFO, OPT_GO, OPT_STRUCTURED = 5, 6, 7, 8
OPT_LIST_META, OPT_SET_META, OPT_EXTENDED = 9, 10, 11
ACK, REP_SERVER, REP_INFO, REP_META = 1, 2, 3, 4
ERR_UNSUP, ERR_POLICY, ERR_INVALID, _, ERR_TLS_REQD = range(2**31 + 1, 2**31 + 6)
ERR_UNKNOWN, ERR_SHUTDOWN, _, ERR_TOO_BIG, ERR_EXT_HEADER_REQD = range(2**31 + 6, 2**31 + 11)
READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)
FUA, NO_HOLE, DF, REQ_ONE, FAST_ZERO, PAYLOAD_LEN = (1 << bit for bit in range(6))
EPERM, EIO, EINVAL, ENOSPC, EOVERFLOW, ENOTSUP, ESHUTDOWN = 1, 5, 22, 28, 75, 95, 108
STYLES = ("simple", "structured", "extended")


def option_bytes(option, data=b""):
    return struct.pack(">8sII", b"IHAVEOPT", option, len(data)) + data


def info_data(name=b"", *wanted):
    return struct.pack(f">I{len(name)}sH{len(wanted)}H", len(name), name, len(wanted), *wanted)


def meta_data(name=b"", *queries):
    sized = [struct.pack(">I", len(text)) + text for text in (name, *queries)]
    return sized[0] + struct.pack(">I", len(queries)) + b"".join(sized[1:])


def request_bytes(style, command, cookie, offset=0, length=0, flags=0):
    if style == "extended":
        return struct.pack(">IHHQQQ", 0x21E41C71, flags, command, cookie, offset, length)
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


@dataclass
class Reply:
    cookie: int
    error: int = 0
    data: bytes = b""
    chunk_type: int | None = None  # None for a simple reply
    extents: list | None = None  # (length, status)


class RawClient:
    """`address` is a Unix socket's path, or (host, port). The end of the stream is EOFError."""

    def __init__(self, address, *, client_flags=3, timeout_seconds=30):
        is_tcp = isinstance(address, tuple)
        self.sock = socket.socket(socket.AF_INET if is_tcp else socket.AF_UNIX)
        self.style = "simple"
        self._cookies = itertools.count(2**64 - 1, -1)
        self._pending = {}
        try:
            self.sock.settimeout(timeout_seconds)
            self.sock.connect(address if is_tcp else str(address))
            if is_tcp:
                self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.greeting = self.receive(18)
            self.sock.sendall(struct.pack(">I", client_flags))
        except BaseException:
            self.sock.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.sock.close()

    def receive(self, count):
        data = bytearray(count)
        view = memoryview(data)
        while view:
            try:
                received = self.sock.recv_into(view)
            except ConnectionResetError:
                received = 0
            if not received:
                raise EOFError
            view = view[received:]
        return bytes(data)

    def has_ended(self):
        """Wait for the server's next move, and say whether that is to close."""
        try:
            self.receive(1)
        except EOFError:
            return True
        return False

    def option(self, option, data=b""):
        """Return every (type, data) reply, up to the final one."""
        self.sock.sendall(option_bytes(option, data))
        return self.option_replies(option)

    def option_replies(self, option):
        replies = []
        while not replies or replies[-1][0] in (REP_SERVER, REP_INFO, REP_META):
            magic, echoed, kind, length = struct.unpack(">QIII", self.receive(20))
            assert (magic, echoed) == (0x3E889045565A9, option)
            replies.append((kind, self.receive(length)))
        return replies

    def start_tls(self, context):
        assert self.option(OPT_STARTTLS) == [(ACK, b"")]
        self.wrap(context)
        return self

    def wrap(self, context):
        self.sock = context.wrap_socket(
            self.sock, server_hostname="localhost", suppress_ragged_eofs=False
        )

    def go(self, style="simple", *, name=b"", allocation=False):
        if style != "simple":
            option = OPT_EXTENDED if style == "extended" else OPT_STRUCTURED
            assert self.option(option) == [(ACK, b"")]
        if allocation:
            replies = self.option(OPT_SET_META, meta_data(name, b"base:allocation"))
            assert [kind for kind, _ in replies] == [REP_META, ACK]
            self._context = replies[0][1][:4]
        replies = self.option(OPT_GO, info_data(name))
        assert replies[-1] == (ACK, b"")
        (details,) = (data[2:] for _, data in replies if data[:2] == b"\0\0")
        self.size, self.flags = struct.unpack(">QH", details)
        self.style = style
        return self

    def encode(self, command, offset=0, length=0, *, flags=0, data=None):
        """Return a request's cookie and bytes, and expect its reply."""
        cookie = next(self._cookies)
        if data is not None:
            length = length or len(data)
            flags |= PAYLOAD_LEN if self.style == "extended" else 0
        self._pending[cookie] = (command, offset, length)
        header = request_bytes(self.style, command, cookie, offset, length, flags)
        return cookie, header + (data or b"")

    def send(self, *arguments, **keywords):
        cookie, message = self.encode(*arguments, **keywords)
        self.sock.sendall(message)
        return cookie

    def call(self, *arguments, **keywords):
        cookie = self.send(*arguments, **keywords)
        reply = self.reply()
        assert reply.cookie == cookie
        return reply

    def read(self, offset, length):
        reply = self.call(READ, offset, length)
        assert reply.error == 0
        return reply.data

    def write(self, offset, data, flags=0):
        assert self.call(WRITE, offset, data=data, flags=flags).error == 0

    def reply(self):
        """Receive one reply of one chunk, and check its form."""
        magic, flags, kind, cookie = struct.unpack(">IHHQ", self.receive(16))
        command, offset, length = self._pending.pop(cookie)
        if magic == 0x67446698:
            assert self.style == "simple" or (self.style == "structured" and command != READ)
            error = flags << 16 | kind
            return Reply(cookie, error, self.receive(length * (command == READ and not error)))
        assert flags == 1
        if self.style == "extended":
            echoed, payload_bytes = struct.unpack(">QQ", self.receive(16))
            assert (magic, echoed) == (0x6E8A278C, offset)
        else:
            assert (magic, self.style) == (0x668E33EF, "structured")
            payload_bytes = int.from_bytes(self.receive(4))
        return self._chunk(Reply(cookie, chunk_type=kind), self.receive(payload_bytes), offset)

    def _chunk(self, reply, payload, offset):
        if reply.chunk_type == 1:
            assert int.from_bytes(payload[:8]) == offset and len(payload) > 8
            reply.data = payload[8:]
        elif reply.chunk_type == 5:
            assert self.style == "structured" and payload[:4] == self._context
            reply.extents = list(struct.iter_unpack(">II", payload[4:]))
        elif reply.chunk_type == 6:
            assert self.style == "extended" and payload[:4] == self._context
            reply.extents = list(struct.iter_unpack(">QQ", payload[8:]))
            assert int.from_bytes(payload[4:8]) == len(reply.extents)
        elif reply.chunk_type == 2**15 + 1:
            reply.error, message_bytes = struct.unpack_from(">IH", payload)
            assert reply.error and message_bytes == len(payload) - 6
        else:
            assert (reply.chunk_type, payload) == (0, b"")
        return reply
