"""The NBD server: listeners, the set of connections, and shutdown.

Invariant: a client counts against the limit on connections until its last call to the export has
returned, so reconnecting is no way round the limits.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from nbdraid.nbd.buffers import BufferPool
from nbdraid.nbd.export import Export
from nbdraid.nbd.limits import Limits
from nbdraid.nbd.meter import Meter
from nbdraid.nbd.server.attachments import Attachments
from nbdraid.nbd.server.budget import Budget
from nbdraid.nbd.server.connection import PAUSE_SECONDS, Connection
from nbdraid.nbd.server.devices import Devices
from nbdraid.nbd.server.handshake import ServerHandshake
from nbdraid.nbd.server.negotiation import Negotiation

log = logging.getLogger(__name__)

_DEFAULT_LIMITS = Limits()
_BACKLOG = 256
_CHECKS_PER_PAUSE = 2
_SHUTDOWN_HANDSHAKE_SECONDS = 0.5  # time to tell a client that is negotiating why it cannot go on
_STOP_NOTICE_SECONDS = 1.5  # time for a device to get ready to lose its connection


class Server:
    """Accepts clients, and serves one export to all of them."""

    def __init__(
        self,
        export: Export,
        *,
        tls: ssl.SSLContext | None = None,
        limits: Limits = _DEFAULT_LIMITS,
        attachments: Attachments | None = None,
    ) -> None:
        """With `tls`, every client must use it."""
        self.attachments = attachments or Attachments()
        self.devices = Devices(export, self.attachments)
        self.meter = Meter()
        self._export = export
        self._tls = tls
        self._limits = limits
        self._budget = Budget(limits)
        self._pool = BufferPool()
        self._listeners: list[asyncio.Server] = []
        self._negotiations: dict[Negotiation, asyncio.TimerHandle] = {}
        self._connections: set[Connection] = set()
        self._next_check: asyncio.TimerHandle | None = None
        self._client_finished = asyncio.Event()
        self._shutting_down = self._full_logged = False

    @property
    def connections(self) -> int:
        """The clients that are connected now, negotiating or not."""
        negotiating = len(self._negotiations) - len(self.devices.watchers)
        return negotiating + sum(each.attached for each in self._connections)

    async def listen(self, sock: socket.socket) -> None:
        """Serve on a bound TCP or Unix socket, which `shutdown` closes. There may be several."""
        loop = asyncio.get_running_loop()
        if sock.family == socket.AF_UNIX:
            listener = await loop.create_unix_server(self._negotiation, sock=sock, backlog=_BACKLOG)
        else:
            listener = await loop.create_server(self._negotiation, sock=sock, backlog=_BACKLOG)
        self._listeners.append(listener)

    async def shutdown(self, deadline_seconds: float) -> bool:
        """Stop accepting, answer the requests that have arrived, and close, all by the deadline.

        Returns False if a call to the export is still running. No request starts after this.
        """
        deadline = asyncio.get_running_loop().time() + deadline_seconds
        self._shutting_down = True
        while self._listeners:
            self._listeners.pop().close()
        await self._give_notice(min(_STOP_NOTICE_SECONDS, deadline_seconds / 2))
        for negotiation in list(self._negotiations):
            negotiation.handshake.shutting_down = True
            self._expire_after(negotiation, _SHUTDOWN_HANDSHAKE_SECONDS)
        for connection in self._connections:
            connection.finish()
        try:
            async with asyncio.timeout_at(deadline):
                await self._wait_until(lambda: not (self._negotiations or self._connections))
        except TimeoutError:
            log.warning("closing %d connections that did not finish in time", self.connections)
        for negotiation in self._negotiations:
            negotiation.link.abort()
        for connection in self._connections:
            connection.abort()
        await asyncio.sleep(0)  # the aborted links report their end
        return not self._budget.tasks

    async def _give_notice(self, seconds: float) -> None:
        self.devices.announce_stop()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wait_until(lambda: not self.devices.watchers)

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._client_finished.clear()
            await self._client_finished.wait()

    def _negotiation(self) -> Negotiation:
        handshake = ServerHandshake(self._export, self._limits, tls_required=self._tls is not None)
        callbacks = (self._admit, self._promote, self._end_negotiation)
        negotiation = Negotiation(handshake, self._tls, self._limits.stall_seconds, *callbacks)
        handshake.offer_device_options(partial(self.devices.answer, negotiation))
        return negotiation

    def _admit(self, negotiation: Negotiation) -> bool:
        if self._shutting_down:
            return False
        if len(self._negotiations) + len(self._connections) >= self._limits.connections:
            if not self._full_logged:
                log.warning("turning clients away: %d is the limit", self._limits.connections)
            self._full_logged = True
            return False
        self._full_logged = False
        self._expire_after(negotiation, self._limits.handshake_seconds)
        return True

    def _expire_after(self, negotiation: Negotiation, seconds: float) -> None:
        def expire() -> None:
            if negotiation in self.devices.watchers and not self._shutting_down:
                return
            log.warning("turned away %s: its handshake took too long", negotiation.peer)
            negotiation.link.abort()

        if negotiation in self._negotiations:
            self._negotiations[negotiation].cancel()
        self._negotiations[negotiation] = asyncio.get_running_loop().call_later(seconds, expire)

    def _end_negotiation(self, negotiation: Negotiation) -> None:
        if negotiation in self._negotiations:
            self._negotiations.pop(negotiation).cancel()
            self.devices.end_negotiation(negotiation)
            self._client_finished.set()

    def _promote(self, negotiation: Negotiation) -> None:
        link, peer, session = negotiation.link, negotiation.peer, negotiation.handshake.session
        security = " over TLS" if self._tls else ""
        log.info("%s connected%s, with %s replies", peer, security, session.style.value)
        export = self.devices.export_for(negotiation)
        connection = Connection(
            link, peer, export, session, self._budget, self._pool, self._end_connection, self.meter
        )
        self._connections.add(connection)
        self.devices.begin_connection(connection, negotiation, export)
        self._end_negotiation(negotiation)
        if self._next_check is None:
            self._check()
        connection.begin(bytes(negotiation.handshake.unread), blocked=negotiation.blocked)

    def _end_connection(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self.devices.end_connection(connection)
        self._client_finished.set()
        if not self._connections and self._next_check is not None:
            self._next_check.cancel()
            self._next_check = None
            self._pool.clear()

    def _check(self) -> None:
        loop = asyncio.get_running_loop()
        interval_seconds = min(self._limits.stall_seconds, PAUSE_SECONDS) / _CHECKS_PER_PAUSE
        self._next_check = loop.call_later(interval_seconds, self._check)
        self._pool.clear_if_unused()
        for connection in list(self._connections):
            connection.check_progress(loop.time())
