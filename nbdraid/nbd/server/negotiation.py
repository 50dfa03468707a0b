"""One client in the handshake phase: the asyncio shell around `ServerHandshake`."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from typing import cast

from nbdraid.nbd.link import Link, peer_pid, prepare
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.server.handshake import GREETING, ServerHandshake
from nbdraid.nbd.tls import TlsLink

log = logging.getLogger(__name__)

_READ_BYTES = 4096


class Negotiation(asyncio.BufferedProtocol):
    """If `admit` agrees, exactly one of `on_ready` and `on_finished` follows."""

    link: Link
    peer: str
    address: str | None  # over TCP
    pid: int | None  # over a Unix socket

    def __init__(
        self,
        handshake: ServerHandshake,
        tls: ssl.SSLContext | None,
        silence_seconds: float,
        admit: Callable[["Negotiation"], bool],
        on_ready: Callable[["Negotiation"], None],
        on_finished: Callable[["Negotiation"], None],
    ) -> None:
        self.handshake = handshake
        self.blocked = False
        self._tls = tls
        self._silence_seconds = silence_seconds
        self._admit = admit
        self._on_ready = on_ready
        self._on_finished = on_finished
        self._buffer = memoryview(bytearray(_READ_BYTES))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.link = self._transport = cast(asyncio.Transport, transport)
        address = transport.get_extra_info("peername")
        is_tcp = isinstance(address, tuple)
        self.address = f"{address[0]} port {address[1]}" if is_tcp else None
        self.peer = f"the client at {self.address}" if is_tcp else "a local client"
        self.pid = peer_pid(transport.get_extra_info("socket"))
        if self._admit(self):
            prepare(self._transport, self._silence_seconds)
            self.link.write(GREETING)
        else:
            self.link.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self.link.is_closing():
            return
        # The limits on options bound the output, so it needs no back-pressure.
        self.link.write(self.handshake.receive(self._buffer[:nbytes]))
        if self.link.is_closing():
            return
        if self.handshake.phase is Phase.START_TLS:
            assert self._tls is not None
            self.handshake.tls_started()
            self.link = TlsLink(self._transport, self, self._tls)
        elif self.handshake.phase is Phase.TRANSMISSION:
            self._on_ready(self)
        elif self.handshake.phase is Phase.CLOSED:
            if self.handshake.problem:
                log.warning("turned away %s: %s", self.peer, self.handshake.problem)
            self.link.close()

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, ssl.SSLError):
            log.warning("turned away %s: TLS failed: %s", self.peer, exc)
        self._on_finished(self)
