"""NBD URIs, as the protocol's uri.md and libnbd spell them."""

import re
from dataclasses import dataclass
from urllib.parse import SplitResult, unquote, unquote_to_bytes, urlsplit

from nbdraid.nbd.wire import DEFAULT_PORT, STRING_BYTES_MAX

_SCHEMES = ("nbd", "nbds", "nbd+unix", "nbds+unix")
_TLS_PARAMETERS = {"tls-certificates", "tls-hostname", "tls-verify-peer", "tls-type"}
_BOOLEANS = {"1": True, "true": True, "0": False, "false": False}


@dataclass(frozen=True, slots=True)
class Address:
    """Where an export is and how to reach it, as an NBD URI gives it."""

    export_name: bytes
    host: str
    port: int
    socket_path: str | None  # if set, `host` and `port` are not used
    tls: bool
    tls_certificates: str | None
    tls_hostname: str
    tls_verify_peer: bool


def is_uri(text: str) -> bool:
    """Whether `text` is meant as an NBD URI. It may still be a bad one."""
    return re.match(r"nbds?(\+[a-z]+)?://", text, re.IGNORECASE) is not None


def parse_uri(text: str) -> Address:
    """Raises ValueError, saying what is wrong."""
    if not text.isprintable():
        raise ValueError("it holds a control character")
    parts = urlsplit(text)
    if not is_uri(text) or parts.scheme not in _SCHEMES:
        raise ValueError(f"it must start with one of {', '.join(f'{s}://' for s in _SCHEMES)}")
    if "#" in text:
        raise ValueError("it holds a '#', which must be written %23")
    tls, unix = parts.scheme.startswith("nbds"), parts.scheme.endswith("+unix")
    query = _parameters(parts, tls=tls, unix=unix)
    name = unquote_to_bytes(parts.path.removeprefix("/"))
    if b"\0" in name or len(name) > STRING_BYTES_MAX:
        raise ValueError(f"the export's name must hold no NUL and at most {STRING_BYTES_MAX} bytes")
    if query.get("tls-type", "x509") != "x509":
        raise ValueError("tls-type must be x509")
    verify_peer = _BOOLEANS.get(query.get("tls-verify-peer", "1").lower())
    if verify_peer is None:
        raise ValueError("tls-verify-peer must be 0 or 1")
    host = unquote(parts.hostname or "localhost")
    if not host.isprintable():
        raise ValueError("the host holds a control character")
    return Address(
        export_name=name,
        host=host,
        port=DEFAULT_PORT if parts.port is None else parts.port,
        socket_path=query.get("socket"),
        tls=tls,
        tls_certificates=query.get("tls-certificates"),
        tls_hostname=query.get("tls-hostname", host),
        tls_verify_peer=verify_peer,
    )


def _parameters(parts: SplitResult, *, tls: bool, unix: bool) -> dict[str, str]:
    query: dict[str, str] = {}
    # Not parse_qs, which would turn a plus sign in a path into a space.
    for item in filter(None, parts.query.split("&")):
        key, _, value = item.partition("=")
        if key in _TLS_PARAMETERS and not tls:
            raise ValueError(f"{key} needs the scheme nbds or nbds+unix")
        if key == "socket" and not unix:
            raise ValueError("socket needs the scheme nbd+unix or nbds+unix")
        if key != "socket" and key not in _TLS_PARAMETERS:
            raise ValueError(f"the parameter {key!r} is not supported")
        if not value or key in query:
            raise ValueError(f"{key} needs exactly one value")
        query[key] = unquote(value, errors="surrogateescape")
        if "\0" in query[key]:
            hint = "; abstract sockets are not supported, so give a path" if key == "socket" else ""
            raise ValueError(f"{key} holds a NUL (%00){hint}")
    if unix and "socket" not in query:
        raise ValueError("it needs the socket's path, as in nbd+unix:///?socket=PATH")
    return query
