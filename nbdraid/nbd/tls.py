"""TLS contexts, and a link that encrypts with the standard library's SSLObject.

asyncio's own TLS transport is not usable here. It drops replies once the peer has closed its
sending side, which clients do straight after DISC, and it hides how much it has buffered.
"""

import asyncio
import contextlib
import os
import ssl
from collections.abc import Callable, Iterable
from typing import cast

from nbdraid.nbd.buffers import lazy_buffer
from nbdraid.nbd.export import Buffer

_Path = str | os.PathLike[str]
_PIECE_BYTES = 128 << 10  # a memory BIO never shrinks, so it is fed and drained in pieces


def _refuse_password() -> str:
    """Stands in for OpenSSL's prompt, which would hang a service."""
    raise ssl.SSLError(0, "the private key is encrypted; give one without a passphrase")


def _harden(context: ssl.SSLContext) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION  # so a write never has to wait for a read
    return context


def server_tls_context(cert: _Path, key: _Path, ca: _Path | None = None) -> ssl.SSLContext:
    """With `ca`, a client must show a certificate that it signed.

    Raises OSError, of which ssl.SSLError is a kind, if a file is missing or unusable.
    """
    context = _harden(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    context.num_tickets = 0  # NBD clients do not resume sessions
    context.load_cert_chain(cert, key, _refuse_password)
    if ca is not None:
        context.load_verify_locations(ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def client_tls_context(directory: str | None, *, verify_peer: bool) -> ssl.SSLContext:
    """`directory` has libnbd's layout. Without one, the system's authorities are trusted."""
    context = _harden(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    if not verify_peer:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    if directory is None:
        context.load_default_certs()
        return context
    ca, revoked, cert, key = (
        os.path.join(directory, f"{name}.pem")
        for name in ("ca-cert", "ca-crl", "client-cert", "client-key")
    )
    if verify_peer:
        context.load_verify_locations(ca)
        if os.path.exists(revoked):
            context.load_verify_locations(revoked)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    if os.path.exists(cert):
        context.load_cert_chain(cert, key, _refuse_password)
    return context


class TlsLink(asyncio.BufferedProtocol):
    """Stands between a transport and its protocol. Write only once TLS is established."""

    def __init__(
        self,
        transport: asyncio.Transport,
        protocol: asyncio.BufferedProtocol,
        context: ssl.SSLContext,
        *,
        server_hostname: str | None = None,  # given by a client
        on_established: Callable[[], None] = lambda: None,
    ) -> None:
        self._on_established: Callable[[], None] | None = on_established
        self._transport = transport
        self._protocol = protocol
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(
            self._incoming, self._outgoing, server_hostname is None, server_hostname
        )
        self._ciphertext = lazy_buffer(_PIECE_BYTES)
        self._paused = self._socket_ended = self._input_ended = False
        self._error: ssl.SSLError | None = None
        transport.set_protocol(self)
        self._decrypt()

    # Towards the transport.

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._ciphertext

    def buffer_updated(self, nbytes: int) -> None:
        self._incoming.write(self._ciphertext[:nbytes])
        self._decrypt()

    def eof_received(self) -> bool:
        self._socket_ended = True
        self._decrypt()
        return True

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        protocol, self._protocol = (
            self._protocol,
            asyncio.BufferedProtocol(),
        )  # breaks a reference cycle
        protocol.connection_lost(self._error or exc)

    # Towards the protocol.

    def write(self, data: Buffer) -> None:
        view = memoryview(data)
        for start in range(0, len(view), _PIECE_BYTES):
            if self.is_closing():
                return
            self._tls.write(view[start : start + _PIECE_BYTES])
            self._send()

    def writelines(self, parts: Iterable[Buffer]) -> None:
        self.write(b"".join(parts))

    def pause_reading(self) -> None:
        self._paused = True
        self._transport.pause_reading()

    def resume_reading(self) -> None:
        self._paused = False
        self._transport.resume_reading()
        asyncio.get_running_loop().call_soon(self._decrypt)

    def set_protocol(self, protocol: asyncio.BufferedProtocol) -> None:
        self._protocol = protocol

    def is_closing(self) -> bool:
        return self._transport.is_closing()

    def close(self) -> None:
        with contextlib.suppress(ssl.SSLError):  # we do not wait for the peer's own notice
            self._tls.unwrap()
        self._send()
        self._transport.close()

    def abort(self) -> None:
        self._transport.abort()

    def _send(self) -> None:
        if self._outgoing.pending and not self.is_closing():
            self._transport.write(self._outgoing.read())

    def _decrypt(self) -> None:
        try:
            if self._on_established is not None:
                self._tls.do_handshake()
                on_established, self._on_established = self._on_established, None
                on_established()
            while not (self._paused or self._input_ended or self.is_closing()):
                self._deliver()
        except ssl.SSLWantReadError:
            if self._socket_ended:
                self._end_input()
        except ssl.SSLZeroReturnError:
            self._end_input()
        except ssl.SSLError as error:
            self._error = error
            self._send()  # the alert that tells the peer why
            self._transport.abort()
        self._send()

    def _deliver(self) -> None:
        """Fill the protocol's buffer with as many records as are here."""
        into = memoryview(self._protocol.get_buffer(-1))
        filled = 0
        try:
            while filled < len(into):
                count = cast(int, self._tls.read(len(into) - filled, into[filled:]))
                if not count:
                    raise ssl.SSLZeroReturnError
                filled += count
        finally:
            if filled:  # what came before the end or an error is sound
                self._protocol.buffer_updated(filled)

    def _end_input(self) -> None:
        if not self._input_ended:
            self._input_ended = True
            self._transport.pause_reading()
            if not self._protocol.eof_received():
                self.close()
