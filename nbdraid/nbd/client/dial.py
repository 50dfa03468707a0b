"""Connect to a server and negotiate: the asyncio shell around `ClientHandshake`.

Name servers and certificate files may hang, so both are reached from a thread.
"""

import asyncio
import concurrent.futures
import socket
import ssl
import threading
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar, cast

from nbdraid.nbd.client.handshake import ClientHandshake
from nbdraid.nbd.link import Link, prepare
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.tls import TlsLink, client_tls_context
from nbdraid.nbd.uri import Address
from nbdraid.nbd.wire import ProtocolError, Session

_READ_BYTES = 4096
_T = TypeVar("_T")
_P = TypeVar("_P", bound=asyncio.BufferedProtocol)


async def dial(address: Address, successor: Callable[[Link, socket.socket, Session], _P]) -> _P:
    """Return the protocol that `successor` makes for the transmission phase."""
    tls = None
    if address.tls:
        folder, verify = address.tls_certificates, address.tls_verify_peer
        tls = await _in_thread(partial(client_tls_context, folder, verify_peer=verify))
    loop = asyncio.get_running_loop()
    dialler = _Dialler(address, tls, successor)
    try:
        if address.socket_path is None:
            await _connect_to_host(dialler, address)
        else:
            await loop.create_unix_connection(lambda: dialler, address.socket_path)
        return await dialler.outcome
    except BaseException:
        dialler.abandon()
        raise


async def _connect_to_host(protocol: asyncio.BufferedProtocol, address: Address) -> None:
    loop = asyncio.get_running_loop()
    *others, last = await _in_thread(partial(_numeric_hosts, address))
    for host in others:
        try:
            await loop.create_connection(lambda: protocol, host, address.port)
        except OSError:
            continue
        return
    await loop.create_connection(lambda: protocol, last, address.port)


def _numeric_hosts(address: Address) -> list[str]:
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    numeric = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
    return [socket.getnameinfo(cast(tuple[str, int], each[4]), numeric)[0] for each in found]


async def _in_thread(call: Callable[[], _T]) -> _T:
    """The thread is its own: in a pool, one that hung would hold up other calls, and the exit."""
    outcome: concurrent.futures.Future[_T] = concurrent.futures.Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="dial", daemon=True).start()
    return await asyncio.wrap_future(outcome)


class _Dialler(asyncio.BufferedProtocol, Generic[_P]):
    """The asyncio shell around `ClientHandshake`, for one attempt to connect."""

    def __init__(
        self,
        address: Address,
        tls: ssl.SSLContext | None,
        successor: Callable[[Link, socket.socket, Session], _P],
    ) -> None:
        self.outcome: asyncio.Future[_P] = asyncio.get_running_loop().create_future()
        self._address = address
        self._tls = tls
        self._successor = successor
        self._handshake = ClientHandshake(address.export_name, tls=address.tls)
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._link: Link | None = None

    def abandon(self) -> None:
        self.outcome.cancel()
        if self._link is not None:
            self._link.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._link = self._transport = cast(asyncio.Transport, transport)
        prepare(self._transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._proceed(self._handshake.receive(self._buffer[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        # An OSError, like a refused connection: a proxy hangs up when its server is down.
        closed = ConnectionError("the server closed the connection during the handshake")
        self._fail(exc or closed)

    def _fail(self, error: Exception) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(error)

    def _proceed(self, output: bytes) -> None:
        link, handshake = self._link, self._handshake
        if link is None or link.is_closing() or self.outcome.done():
            return
        link.write(output)
        if link.is_closing():
            return
        if handshake.phase is Phase.CLOSED:
            self._fail(ProtocolError(handshake.problem))
        elif handshake.phase is Phase.START_TLS:
            assert self._tls is not None
            try:
                self._link = TlsLink(
                    self._transport,
                    self,
                    self._tls,
                    server_hostname=self._address.tls_hostname,
                    on_established=lambda: self._proceed(handshake.tls_started()),
                )
            except ValueError as error:  # a host name that TLS cannot carry
                self._fail(error)
        elif handshake.phase is Phase.TRANSMISSION:
            assert handshake.session is not None
            sock = self._transport.get_extra_info("socket")
            protocol = self._successor(link, sock, handshake.session)
            link.set_protocol(protocol)
            self.outcome.set_result(protocol)
