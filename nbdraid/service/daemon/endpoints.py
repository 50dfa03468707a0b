"""Everything that a server listens on. All of it is checked before any member is written."""

import ipaddress
import os
import shlex
import ssl
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING
from urllib.parse import quote

from nbdraid.errors import OperatorError
from nbdraid.nbd import server_tls_context
from nbdraid.service import sockets
from nbdraid.service.daemon.settings import Settings
from nbdraid.service.members.names import canonical_name
from nbdraid.service.sockets import TcpEndpoint, UnixEndpoint

if TYPE_CHECKING:
    from nbdraid.service.daemon.metrics import Metrics


class Endpoints:
    """The server's NBD socket, control sockets, metrics port and TLS context."""

    def __init__(self, settings: Settings, folder: str | None, undo: ExitStack) -> None:
        self._settings = settings
        self.tls = _tls_context(settings)
        self.controls = _controls(settings, folder)
        self.nbd: UnixEndpoint | TcpEndpoint
        if settings.socket is None:
            self.nbd = TcpEndpoint(settings.bind, settings.port)
        else:
            sockets.refuse_long(settings.socket, "--socket")
            _refuse_shared(settings.socket, self.controls)
            self.nbd = UnixEndpoint(settings.socket, "--socket")
        for endpoint in (self.nbd, *self.controls):
            undo.callback(endpoint.close)
        self.metrics: Metrics | None = None
        if settings.metrics_port is not None:
            from nbdraid.service.daemon import metrics  # an HTTP server's worth of memory

            self.metrics = metrics.Metrics(settings.metrics_bind, settings.metrics_port)
            undo.callback(self.metrics.close)

    @property
    def is_exposed(self) -> bool:
        """Other hosts can connect, and nothing is encrypted."""
        if self.tls or isinstance(self.nbd, UnixEndpoint):
            return False
        return not ipaddress.ip_address(self.nbd.host).is_loopback

    @property
    def uri(self) -> str:
        scheme = "nbds" if self.tls else "nbd"
        if isinstance(self.nbd, UnixEndpoint):
            return f"{scheme}+unix:///?socket={quote(os.fsencode(_reachable(self.nbd.path)))}"
        host = _local_address(self.nbd.host)
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.nbd.port}"

    @property
    def attach_command(self) -> str:
        uri = self.uri
        if self.tls:
            uri += f"{'&' if '?' in uri else '/?'}tls-certificates=/etc/pki/nbd"
        return shlex.join(["nbdraid", "attach", uri])

    @property
    def nbd_client_command(self) -> str:
        """It names no device, as no one spelling suits every version from 3.24 to 3.27."""
        if isinstance(self.nbd, UnixEndpoint):
            words = ["nbd-client", "-unix", _reachable(self.nbd.path)]
        else:
            words = ["nbd-client", _local_address(self.nbd.host), str(self.nbd.port)]
        if self.tls:
            words += ["-enable-tls", "-cacertfile", "ca-cert.pem"]
        if self._settings.tls_ca:
            words += ["-certfile", "client-cert.pem", "-keyfile", "client-key.pem"]
        return shlex.join(words)


def _controls(settings: Settings, folder: str | None) -> list[UnixEndpoint]:
    """The control socket. With --control, also a second one that `status DIR` can find."""
    if settings.control is None:
        names = [canonical_name(target) for target in settings.targets]
        return [sockets.default_control(folder, names, read_only=settings.options.read_only)]
    sockets.refuse_long(settings.control, "--control")
    controls = [UnixEndpoint(settings.control, "--control")]
    if folder and os.path.realpath(settings.control) not in sockets.control_paths(folder):
        with suppress(OperatorError):
            controls.append(UnixEndpoint(sockets.runtime_path([folder]), "--control"))
    return controls


def _refuse_shared(path: str, controls: list[UnixEndpoint]) -> None:
    if any(os.path.realpath(path) == os.path.realpath(control.path) for control in controls):
        raise OperatorError(
            f"cannot listen on {path}",
            cause="it is the control socket's path as well",
            action="give --socket and --control different paths",
        )


def _reachable(path: str) -> str:
    absolute = os.path.join(os.getcwd(), path) if not os.path.isabs(path) else path
    return absolute if len(os.fsencode(absolute)) <= sockets.PATH_BYTES_MAX else path


def _local_address(host: str) -> str:
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _tls_context(settings: Settings) -> ssl.SSLContext | None:
    cert, key, ca = settings.tls_cert, settings.tls_key, settings.tls_ca
    if cert is key is ca is None:
        return None
    if cert is None or key is None:
        raise OperatorError(
            "cannot set up TLS",
            cause="it needs both a certificate and its key",
            action="give --tls-cert and --tls-key",
        )
    try:
        for path in (cert, key) if ca is None else (cert, key, ca):
            open(path, "rb").close()  # OpenSSL does not say which file it could not open
        return server_tls_context(cert, key, ca)
    except OSError as error:
        raise OperatorError(
            "cannot set up TLS",
            cause=str(error),
            action="check that the files are PEM, and that the key belongs to the certificate",
        ) from None
