"""A device's dealings with its server: the handshakes, and the notices that follow.

Invariant: once a device has had a connection, it gets another only on the server's word that it
may resume, and with the same kind of export.
"""

import json
import os
import socket
import ssl
from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

from nbdraid.attach.relay import in_the_clear
from nbdraid.nbd import wire
from nbdraid.nbd.client.handshake import ClientHandshake
from nbdraid.nbd.link import prepare_socket
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.tls import client_tls_context
from nbdraid.nbd.uri import Address
from nbdraid.nbd.wire import Option, OptionReply, ProtocolError, Session, Style

HANDSHAKE_SECONDS = 10
_READ_BYTES = 4096


class RefusedError(Exception):
    """To carry on would not be safe. Trying again cannot change that."""


class _DeviceHandshake(ClientHandshake):
    """Says which device this is, and keeps to the simple replies that the kernel knows."""

    def __init__(self, address: Address, hello: dict[str, str]) -> None:
        super().__init__(address.export_name, tls=address.tls)
        self._hello = hello
        self.answer: dict[str, Any] = {}  # empty if the server is not an nbdraid that knows of this

    def _choose_export(self, flags: int) -> Generator[int, bytes, Session]:
        (kind, data), *_ = yield from self._ask(Option.ATTACH, json.dumps(self._hello).encode())
        if kind == OptionReply.ERR_SHUTDOWN:
            raise self._give_up("the server is shutting down")
        if kind == OptionReply.JSON:
            self.answer = _decode(data)
            if self.answer.get("verdict") != "go":
                raise self._give_up("requests of the last connection are still running")
        elif self._hello["run"]:
            self.answer = {"verdict": "refuse", "reason": "another kind of server answers there"}
            raise self._give_up(self.answer["reason"])
        return (yield from self._go(flags, Style.SIMPLE, None))


class _WatchHandshake(ClientHandshake):
    """Ends in no export: the server answers the option again whenever it has news."""

    def __init__(self, address: Address, hello: dict[str, str]) -> None:
        super().__init__(address.export_name, tls=address.tls)
        self._hello = hello
        self.notices: list[dict[str, Any]] = []

    def _choose_export(self, flags: int) -> Generator[int, bytes, Session]:
        self._send(Option.WATCH, json.dumps(self._hello).encode())
        while True:
            kind, data = yield from self._reply_to(Option.WATCH)
            if kind != OptionReply.JSON:
                raise ProtocolError("the server sends no notices")
            self.notices.append(_decode(data))


class Watch:
    """A second connection, on which the server tells of its size and of a coming stop."""

    def __init__(self, address: Address, hello: dict[str, str]) -> None:
        self._handshake = _WatchHandshake(address, hello)
        self.sock = _negotiate(address, self._handshake)

    def notices(self) -> list[dict[str, Any]]:
        """Waits for at least one. Raises OSError or ProtocolError once there will be no more."""
        while not self._handshake.notices:
            _exchange(self.sock, self._handshake)
        found, self._handshake.notices = self._handshake.notices, []
        return found


class Peer:
    """The server, as one device knows it."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self.key = os.urandom(16).hex()
        self._hello = {"key": self.key, "host": socket.gethostname(), "export": "", "run": ""}
        self._session: Session | None = None

    @property
    def can_resume(self) -> bool:
        return bool(self._hello["run"])

    def name_device(self, path: str) -> None:
        self._hello["device"] = path

    def connect(self) -> tuple[socket.socket, Session]:
        """A socket that is ready for the kernel.

        Raises RefusedError; or OSError or ProtocolError, after which it is worth trying again.
        """
        handshake = _DeviceHandshake(self._address, self._hello)
        try:
            sock = _negotiate(self._address, handshake)
        except ProtocolError:
            if handshake.answer.get("verdict") == "refuse":
                raise RefusedError(str(handshake.answer.get("reason"))) from None
            raise
        session, earlier = handshake.session, self._session
        assert session
        if earlier and (change := _change(earlier, session)):
            sock.close()
            raise RefusedError(change)
        self._session = session
        self._hello |= {name: str(handshake.answer.get(name, "")) for name in ("export", "run")}
        if isinstance(sock, ssl.SSLSocket):
            return in_the_clear(sock), session
        sock.settimeout(None)
        return sock, session

    def watch(self) -> Watch:
        return Watch(self._address, self._hello)


def _change(earlier: Session, now: Session) -> str:
    if now.size_bytes < earlier.size_bytes:
        return "the array has become smaller"
    if now.flags & ~earlier.flags & wire.READ_ONLY:
        return "the array has become read-only"
    return ""


def _decode(data: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(data))
    except (ValueError, TypeError):
        raise ProtocolError("the server's answer is malformed") from None


def _dial(address: Address) -> socket.socket:
    if address.socket_path is None:
        return socket.create_connection((address.host, address.port), HANDSHAKE_SECONDS)
    sock = socket.socket(socket.AF_UNIX)
    try:
        sock.settimeout(HANDSHAKE_SECONDS)
        sock.connect(address.socket_path)
    except OSError:
        sock.close()
        raise
    return sock


def _negotiate(address: Address, handshake: ClientHandshake) -> socket.socket:
    """Returns when the export is chosen, or when the first notice has come."""
    with ExitStack() as undo:
        sock = undo.enter_context(_dial(address))
        prepare_socket(sock)
        while handshake.phase is not Phase.TRANSMISSION:
            if isinstance(handshake, _WatchHandshake) and handshake.notices:
                break
            _exchange(sock, handshake)
            if handshake.phase is Phase.START_TLS:
                tls = client_tls_context(
                    address.tls_certificates, verify_peer=address.tls_verify_peer
                )
                sock = tls.wrap_socket(sock, server_hostname=address.tls_hostname)
                undo.enter_context(sock)
                sock.sendall(handshake.tls_started())
        undo.pop_all()
        return sock


def _exchange(sock: socket.socket, handshake: ClientHandshake) -> None:
    if not (data := sock.recv(_READ_BYTES)):
        raise ConnectionError("the server closed the connection during the handshake")
    if output := handshake.receive(data):
        sock.sendall(output)
    if handshake.phase is Phase.CLOSED:
        raise ProtocolError(handshake.problem)
