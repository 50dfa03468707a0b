"""The part of a transport that this package uses, with or without TLS, and socket settings."""

import asyncio
import contextlib
import math
import socket
import struct
from collections.abc import Iterable
from typing import Protocol

from nbdraid.nbd.export import Buffer

# Linux doubles this. With more, large reads were no faster, and used more CPU.
_SEND_BUFFER_BYTES = 1 << 20
_PROBE_SECONDS_MIN, _PROBE_SECONDS_MAX, _PROBES_MAX = 10, 32767, 127  # the last two are Linux's
_CREDENTIALS = struct.Struct("=iII")  # process, user, group


class Link(Protocol):
    """A byte stream to the peer: the part of asyncio's transport that TLS offers too."""

    def write(self, data: Buffer, /) -> None: ...
    def writelines(self, parts: Iterable[Buffer], /) -> None: ...
    def pause_reading(self) -> None: ...
    def resume_reading(self) -> None: ...
    def set_protocol(self, protocol: asyncio.BufferedProtocol, /) -> None: ...
    def is_closing(self) -> bool: ...
    def close(self) -> None: ...
    def abort(self) -> None: ...


def prepare(transport: asyncio.Transport, silence_seconds: float = 90) -> None:
    """Set up a new connection, so that its protocol is paused exactly while bytes are unsent.

    A transport may keep a reference to a buffer that it could not send. `pause_writing` is the
    only sign of that, so a buffer may be reused only while the protocol is not paused.

    TCP gives up on an idle peer that has answered no keepalive for about `silence_seconds`.
    """
    transport.set_write_buffer_limits(high=0)
    prepare_socket(transport.get_extra_info("socket"), silence_seconds)


def prepare_socket(sock: socket.socket, silence_seconds: float = 90) -> None:
    with contextlib.suppress(OSError):  # the peer may have gone already
        if sock.family == socket.AF_UNIX:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
            return
        # TCP grows its own send buffer, and setting a size would stop it from doing so.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        step = min(
            max(math.ceil(silence_seconds / _PROBES_MAX), _PROBE_SECONDS_MIN), _PROBE_SECONDS_MAX
        )
        probes = min(math.ceil(silence_seconds / step), _PROBES_MAX)
        keepalive = {"TCP_KEEPIDLE": step, "TCP_KEEPINTVL": step, "TCP_KEEPCNT": probes}
        for name, value in keepalive.items():
            if hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def peer_pid(sock: socket.socket) -> int | None:
    """The process at the other end of a Unix socket, if this one can see it."""
    with contextlib.suppress(OSError):
        if sock.family == socket.AF_UNIX:
            # uvloop's sockets are stand-ins, but they pass this call on.
            found = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            return int(_CREDENTIALS.unpack(found)[0]) or None
    return None
