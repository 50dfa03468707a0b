"""The four requests that attaching makes of the kernel, over generic netlink.

The numbers are those of <linux/genetlink.h> and <linux/nbd-netlink.h>. Every call raises OSError.
"""

import os
import socket
import struct
from enum import IntEnum

_NETLINK_GENERIC = 16
_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
_GENERIC_HEADER = struct.Struct("=BBxx")  # command, version
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_U16, _U32, _U64, _ERROR = map(struct.Struct, ("=H", "=I", "=Q", "=i"))
_REQUEST_WITH_ACK = 1 | 4
_TYPE_ERROR = 2  # also the acknowledgement, with an error of 0
_NESTED = 1 << 15
_REPLY_BYTES_MAX = 32 << 10
_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_CONNECT, _DISCONNECT, _RECONFIGURE = 1, 2, 3
_SOCKET_ITEM = _SOCKET_FD = 1


class _Nbd(IntEnum):
    INDEX = 1
    SIZE_BYTES = 2
    BLOCK_SIZE_BYTES = 3
    SERVER_FLAGS = 5
    SOCKETS = 7
    DEAD_CONN_TIMEOUT = 8
    BACKEND_IDENTIFIER = 10


class Driver:
    """The kernel's nbd driver. It reconfigures only devices that were connected as `backend`."""

    def __init__(self, backend: str = "") -> None:
        """Raises FileNotFoundError if the kernel has no such driver."""
        found = _request(_CONTROLLER, _GET_FAMILY, _attribute(_FAMILY_NAME, b"nbd\0"))
        (self._family,) = _U16.unpack(found[_FAMILY_ID])
        self._backend = _attribute(_Nbd.BACKEND_IDENTIFIER, backend.encode() + b"\0")

    def connect(
        self,
        index: int | None,
        sock: socket.socket,
        *,
        size_bytes: int,
        block_bytes: int,
        flags: int,
        hold_seconds: int,
    ) -> int:
        """Returns the device's index. Without a connection, it holds I/O for `hold_seconds`."""
        numbers = {
            _Nbd.SIZE_BYTES: size_bytes,
            _Nbd.BLOCK_SIZE_BYTES: block_bytes,
            _Nbd.SERVER_FLAGS: flags,
            _Nbd.DEAD_CONN_TIMEOUT: hold_seconds,
        }
        body = b"".join(_attribute(kind, _U64.pack(value)) for kind, value in numbers.items())
        body += self._backend + _sockets(sock) + (b"" if index is None else _index(index))
        return int(_U32.unpack(_request(self._family, _CONNECT, body)[_Nbd.INDEX])[0])

    def reconnect(self, index: int, sock: socket.socket) -> None:
        """Succeeds and does nothing while the kernel takes the device's socket to be alive."""
        _request(self._family, _RECONFIGURE, _index(index) + self._backend + _sockets(sock))

    def resize(self, index: int, size_bytes: int) -> None:
        """Newer kernels wait for the requests in flight, so the device must be connected."""
        size = _attribute(_Nbd.SIZE_BYTES, _U64.pack(size_bytes))
        _request(self._family, _RECONFIGURE, _index(index) + self._backend + size)

    def disconnect(self, index: int) -> None:
        _request(self._family, _DISCONNECT, _index(index))


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _index(index: int) -> bytes:
    return _attribute(_Nbd.INDEX, _U32.pack(index))


def _sockets(sock: socket.socket) -> bytes:
    item = _attribute(_SOCKET_ITEM | _NESTED, _attribute(_SOCKET_FD, _U32.pack(sock.fileno())))
    return _attribute(_Nbd.SOCKETS | _NESTED, item)


def _request(family: int, command: int, attributes: bytes) -> dict[int, bytes]:
    """The attributes of the reply, if there is one before the acknowledgement."""
    body = _GENERIC_HEADER.pack(command, 1) + attributes
    found: dict[int, bytes] = {}
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(body), family, _REQUEST_WITH_ACK, 1, 0) + body)
        while True:
            message = kernel.recv(_REPLY_BYTES_MAX)
            end, kind, *_ = _HEADER.unpack_from(message)
            if kind == _TYPE_ERROR:
                if code := -_ERROR.unpack_from(message, _HEADER.size)[0]:
                    raise OSError(code, os.strerror(code))
                return found
            at = _HEADER.size + _GENERIC_HEADER.size
            while at < end:
                length, kind = _ATTRIBUTE.unpack_from(message, at)
                found[kind] = message[at + _ATTRIBUTE.size : at + length]
                at += length + -length % 4
