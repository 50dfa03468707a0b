"""A pipelined NBD client for asyncio.

A request is on its way when its method returns, and cancelling the future does not recall it.
The caller keeps to the limits in `session`, and leaves a write's data alone until it completes.

Invariant: once `close` has returned, no change (write, zero or trim) can still take effect. Either
the server has answered every change, or it has ended the connection itself. So while a change is
unanswered we neither hang up nor let TCP time out. Only `abort` breaks this.
"""

import asyncio
import contextlib
import errno
import itertools
import logging
import os
import socket
import struct
from collections.abc import Sequence
from typing import Any

from nbdraid.nbd import wire
from nbdraid.nbd.client.dial import dial
from nbdraid.nbd.client.replies import Exchange, ReplyReader
from nbdraid.nbd.export import Buffer
from nbdraid.nbd.link import Link
from nbdraid.nbd.outbox import Outbox
from nbdraid.nbd.requests import CHANGES
from nbdraid.nbd.uri import parse_uri
from nbdraid.nbd.wire import Error, ProtocolError, Session

log = logging.getLogger(__name__)

_ERRNOS: dict[int, int] = {error: getattr(errno, error.name) for error in Error}
_DISCONNECT_SECONDS = 1.0  # for the server to close after DISC, when nothing depends on it
_PATIENCE_MILLISECONDS = 2**31 - 1  # the longest TCP_USER_TIMEOUT: 24 days
_IDLE_CHECK_SECONDS = 5.0


async def connect(uri: str, *, timeout_seconds: float) -> "Client":
    """Raises ValueError for a bad URI, and ProtocolError or OSError (TimeoutError is one)."""
    address = parse_uri(uri)
    async with asyncio.timeout(timeout_seconds):
        return await dial(address, Client)


class Client(asyncio.BufferedProtocol):
    """Failures are OSError. ENODEV means that the connection is over, for good."""

    def __init__(self, link: Link, sock: socket.socket, session: Session) -> None:
        self.session = session
        self._link = link
        self._sock = sock
        self._loop = asyncio.get_running_loop()
        self._outbox = Outbox(link)
        self._reader = ReplyReader(session, self._complete)
        self._cookies = itertools.count(1)
        self._futures: dict[int, asyncio.Future[Any]] = {}
        self._changes = 0  # sent, and not answered
        self._over_because = ""  # once set, no request is sent
        self._in_step = True  # False once the replies can no longer be parsed
        self._sent_disconnect = self._aborted = False
        self._timer: asyncio.TimerHandle | None = None
        self._patient = False
        self._closed = asyncio.Event()
        if sock.family != socket.AF_UNIX:
            # Once we abort or die, the kernel must not deliver our writes when a cut network heals.
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def read(self, offset: int, length: int) -> asyncio.Future[bytearray]:
        return self._request(wire.READ, 0, offset, length)

    def write(
        self, offset: int, parts: Sequence[Buffer], *, fua: bool = False
    ) -> asyncio.Future[None]:
        flags = wire.FUA if fua else 0
        return self._request(wire.WRITE, flags, offset, sum(map(len, parts)), parts)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> asyncio.Future[None]:
        return self._request(wire.WRITE_ZEROES, wire.NO_HOLE if allocate else 0, offset, length)

    def trim(self, offset: int, length: int) -> asyncio.Future[None]:
        return self._request(wire.TRIM, 0, offset, length)

    def flush(self) -> asyncio.Future[None]:
        return self._request(wire.FLUSH, 0, 0, 0)

    def block_status(self, offset: int, length: int) -> asyncio.Future[list[tuple[int, int]]]:
        """Consecutive (length, status flags) pairs, which may cover less or more than asked."""
        return self._request(wire.BLOCK_STATUS, 0, offset, length)

    def check_connected(self) -> None:
        if self._over_because:
            raise self._gone()

    async def close(self) -> None:
        """Wait for every change to be answered, then disconnect. Other requests may fail."""
        self._end("the connection was closed")
        await self._closed.wait()

    def abort(self) -> None:
        """Hang up at once, although unanswered changes may still land."""
        self._over_because = self._over_because or "the connection was aborted"
        self._aborted = True
        self._link.abort()
        self._fail_all()
        self._closed.set()

    # Called by the link.

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._reader.space

    def buffer_updated(self, nbytes: int) -> None:
        if not self._in_step:
            return
        try:
            self._reader.received(nbytes)
        except ProtocolError as error:
            self._in_step = False
            self._end(f"the server broke the protocol: {error}")
            self._fail_all()

    def eof_received(self) -> bool:
        self._over_because = self._over_because or "the server closed the connection"
        self._link.abort()  # close would wait to send what the server will never read
        return True

    def pause_writing(self) -> None:
        self._outbox.blocked = True

    def resume_writing(self) -> None:
        self._outbox.blocked = False
        self._loop.call_soon(self._outbox.flush)

    def connection_lost(self, exc: Exception | None) -> None:
        self._over_because = self._over_because or f"the connection was lost: {exc}"
        if self._timer is not None:
            self._timer.cancel()
        self._outbox.discard()
        self._fail_all()
        ended_by_server = exc is None or isinstance(exc, ConnectionError)
        if ended_by_server or not self._changes or self._aborted:
            self._closed.set()
        else:
            log.warning("%d changes may still land on an NBD server: %s", self._changes, exc)

    # Requests and replies.

    def _request(
        self, command: int, flags: int, offset: int, length: int, parts: Sequence[Buffer] = ()
    ) -> asyncio.Future[Any]:
        future = self._loop.create_future()
        if self._over_because:
            future.set_exception(self._gone())
            return future
        cookie = next(self._cookies)
        header = wire.REQUEST.pack(wire.REQUEST_MAGIC, flags, command, cookie, offset, length)
        self._futures[cookie] = future
        self._reader.expected[cookie] = Exchange(command, offset, length)
        if command in CHANGES:
            self._changes += 1
            if not self._patient:
                self._review_patience()
        self._outbox.put((header, *parts))
        self._outbox.flush()
        return future

    def _complete(self, cookie: int, exchange: Exchange) -> None:
        self._changes -= exchange.command in CHANGES
        if exchange.error == Error.ESHUTDOWN:
            self._over_because = self._over_because or "the server is shutting down"
        future = self._futures.pop(cookie, None)
        if future is not None and not future.done():
            self._settle(future, exchange)
        if self._over_because:
            self._end(self._over_because)

    def _settle(self, future: asyncio.Future[Any], exchange: Exchange) -> None:
        if exchange.error == Error.ESHUTDOWN:
            future.set_exception(self._gone())
        elif exchange.error:
            number = _ERRNOS.get(exchange.error, errno.EINVAL)
            said = f" (the server said {exchange.message!r})" if exchange.message else ""
            future.set_exception(OSError(number, os.strerror(number) + said))
        elif exchange.command == wire.READ:
            future.set_result(exchange.data)
        else:
            future.set_result(exchange.extents or None)

    def _gone(self) -> OSError:
        return OSError(errno.ENODEV, self._over_because)

    def _fail_all(self) -> None:
        futures, self._futures = self._futures, {}
        for future in futures.values():
            if not future.done():
                future.set_exception(self._gone())

    # The end of the connection.

    def _end(self, reason: str) -> None:
        """Send no more requests, and disconnect as soon as that is safe."""
        self._over_because = self._over_because or reason
        # Some servers drop outstanding requests at DISC, so it is not sent while a change awaits
        # a reply that can still come.
        if self._sent_disconnect or self._link.is_closing() or (self._changes and self._in_step):
            return
        self._sent_disconnect = True
        self._outbox.put((wire.REQUEST.pack(wire.REQUEST_MAGIC, 0, wire.DISC, 0, 0, 0),))
        self._outbox.flush()
        if not self._changes:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._loop.call_later(_DISCONNECT_SECONDS, self._link.abort)

    def _review_patience(self) -> None:
        """Let TCP give up on a silent host only while no change is unanswered."""
        self._patient = self._changes > 0
        if self._sock.family == socket.AF_UNIX or not hasattr(socket, "TCP_USER_TIMEOUT"):
            return
        milliseconds = _PATIENCE_MILLISECONDS if self._patient else 0
        with contextlib.suppress(OSError):  # the socket may have closed already
            self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        if self._patient:
            self._timer = self._loop.call_later(_IDLE_CHECK_SECONDS, self._review_patience)
