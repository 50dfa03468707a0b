"""A pipelined NBD client for asyncio.

The requests of one turn of the loop are sent together, and cancelling a future recalls nothing.
The caller keeps to the limits in `session`, and leaves a write's data alone until it completes.

Invariant: once `close` has returned, no change (write, zero or trim) can still take effect. Either
the server has answered every change, or it has ended the connection itself. So while a change is
unanswered we neither hang up nor let TCP time out. Only `abort` breaks this.
"""

import asyncio
import contextlib
import errno
import fcntl
import itertools
import logging
import os
import socket
import struct
import termios
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from nbdraid.nbd import wire
from nbdraid.nbd.client.dial import dial
from nbdraid.nbd.client.replies import Exchange, ReplyReader
from nbdraid.nbd.export import Buffer
from nbdraid.nbd.link import Link
from nbdraid.nbd.outbox import GatheringOutbox
from nbdraid.nbd.requests import CHANGES
from nbdraid.nbd.uri import parse_uri
from nbdraid.nbd.wire import Error, ProtocolError, Session

log = logging.getLogger(__name__)

_ERRNOS: dict[int, int] = {error: getattr(errno, error.name) for error in Error}
_SHUTTING_DOWN = int(Error.ESHUTDOWN)
_DISCONNECT_SECONDS = 1.0  # for the server to close after DISC, when nothing depends on it
_PATIENCE_MILLISECONDS = 2**31 - 1  # the longest TCP_USER_TIMEOUT: 24 days
_IDLE_CHECK_SECONDS = 5.0

_T = TypeVar("_T")
_Done = Callable[[OSError | None], None]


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
        self._outbox = GatheringOutbox(link)
        self._is_send_due = False
        self._reader = ReplyReader(session, self._complete)
        self._cookies = itertools.count(1)
        self._changes = 0  # sent, and not answered
        self._over_because = ""  # once set, no request is sent
        self._in_step = True  # False once the replies can no longer be parsed
        self._sent_disconnect = self._aborted = self._refuses_changes = False
        self._timer: asyncio.TimerHandle | None = None
        self._patient = False
        self._closed = asyncio.Event()
        if sock.family != socket.AF_UNIX:
            # Once we abort or die, the kernel must not deliver our writes when a cut network heals.
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def submit_read(
        self, offset: int, length: int, parts: Sequence[memoryview], done: _Done
    ) -> None:
        """Receive into `parts`, which hold `length` bytes. `done` may be called at once."""
        self._submit(Exchange(wire.READ, offset, length, parts, done))

    def submit_write(self, offset: int, length: int, parts: Sequence[Buffer], done: _Done) -> None:
        self._submit(Exchange(wire.WRITE, offset, length, (), done), 0, parts)

    def read(self, offset: int, length: int) -> asyncio.Future[bytearray]:
        data = bytearray(length)
        return self._request(Exchange(wire.READ, offset, length, [memoryview(data)]), lambda: data)

    def write(
        self, offset: int, parts: Sequence[Buffer], *, fua: bool = False
    ) -> asyncio.Future[None]:
        exchange = Exchange(wire.WRITE, offset, sum(map(len, parts)))
        return self._request(exchange, _nothing, wire.FUA if fua else 0, parts)

    def zero(
        self, offset: int, length: int, *, allocate: bool = False, fast: bool = False
    ) -> asyncio.Future[None]:
        flags = (wire.NO_HOLE if allocate else 0) | (wire.FAST_ZERO if fast else 0)
        return self._request(Exchange(wire.WRITE_ZEROES, offset, length), _nothing, flags)

    def trim(self, offset: int, length: int) -> asyncio.Future[None]:
        return self._request(Exchange(wire.TRIM, offset, length), _nothing)

    def flush(self) -> asyncio.Future[None]:
        return self._request(Exchange(wire.FLUSH, 0, 0), _nothing)

    def block_status(self, offset: int, length: int) -> asyncio.Future[list[tuple[int, int]]]:
        """Consecutive (length, status flags) pairs, which may cover less or more than asked."""
        exchange = Exchange(wire.BLOCK_STATUS, offset, length)
        return self._request(exchange, lambda: list(exchange.extents))

    def changes_within(self, start: int, end: int) -> list[asyncio.Future[None]]:
        """A future for each unanswered change that touches the range. It tells only of the end."""
        futures = []
        for each in self._reader.expected.values():
            if each.command in CHANGES and each.offset < end and start < each.offset + each.length:
                futures.append(self._loop.create_future())
                each.done = partial(_also_wake, futures[-1], each.done)
        return futures

    @property
    def is_connected(self) -> bool:
        return not self._over_because

    def check_connected(self) -> None:
        if self._over_because:
            raise self._gone()

    async def close(self) -> None:
        """Wait for every change to be answered, then disconnect. Other requests may fail."""
        self._end("the connection was closed")
        await self._closed.wait()

    def stop_changes(self) -> bool:
        """Let no further change leave this host. Returns False if that took an `abort`.

        The connection is kept if it can be: only a flush on it can vouch for its earlier writes.
        """
        self._refuses_changes = True
        if self._changes and not self._closed.is_set() and self._has_unsent():
            self.abort()
        return not self._aborted

    def _has_unsent(self) -> bool:
        if not self._outbox.is_empty or self._link.is_closing():
            return True
        if self._sock.family == socket.AF_UNIX:  # its queue is the receiver's
            return False
        return any(fcntl.ioctl(self._sock.fileno(), termios.TIOCOUTQ, bytes(4)))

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
        self,
        exchange: Exchange,
        result: Callable[[], _T],
        flags: int = 0,
        payload: Sequence[Buffer] = (),
    ) -> asyncio.Future[_T]:
        future: asyncio.Future[_T] = self._loop.create_future()

        def done(error: OSError | None) -> None:
            if future.cancelled():
                return
            if error is None:
                future.set_result(result())
            else:
                future.set_exception(error)

        exchange.done = done
        self._submit(exchange, flags, payload)
        return future

    def _submit(self, exchange: Exchange, flags: int = 0, payload: Sequence[Buffer] = ()) -> None:
        if self._over_because:
            exchange.done(self._gone())
            return
        if self._refuses_changes and exchange.command in CHANGES:
            exchange.done(OSError(errno.ENODEV, "the connection takes no more changes"))
            return
        cookie, command = next(self._cookies), exchange.command
        self._reader.expected[cookie] = exchange
        if command in CHANGES:
            self._changes += 1
            if not self._patient:
                self._review_patience()
        header = wire.REQUEST.pack(
            wire.REQUEST_MAGIC, flags, command, cookie, exchange.offset, exchange.length
        )
        self._outbox.put((header, *payload))
        if not self._is_send_due:
            self._is_send_due = True
            self._loop.call_soon(self._send)

    def _send(self) -> None:
        self._is_send_due = False
        self._outbox.flush()

    def _complete(self, cookie: int, exchange: Exchange) -> None:
        self._changes -= exchange.command in CHANGES
        error = None
        if exchange.error == _SHUTTING_DOWN:
            self._over_because = self._over_because or "the server is shutting down"
            error = self._gone()
        elif exchange.error:
            number = _ERRNOS.get(exchange.error, errno.EINVAL)
            said = f" (the server said {exchange.message!r})" if exchange.message else ""
            error = OSError(number, os.strerror(number) + said)
        _report(exchange, error)
        if self._over_because:
            self._end(self._over_because)

    def _gone(self) -> OSError:
        return OSError(errno.ENODEV, self._over_because)

    def _fail_all(self) -> None:
        for exchange in self._reader.abandon():
            _report(exchange, self._gone())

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


def _nothing() -> None:
    return None


def _also_wake(future: asyncio.Future[None], done: _Done, error: OSError | None) -> None:
    if not future.cancelled():
        future.set_result(None)
    done(error)


def _report(exchange: Exchange, error: OSError | None) -> None:
    """A defect in one caller must not cost the others their replies."""
    try:
        exchange.done(error)
    except Exception:
        log.exception("internal error after an NBD reply")
