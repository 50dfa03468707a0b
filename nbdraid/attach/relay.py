"""The kernel speaks no TLS, so it gets a plain socket, and a thread passes the bytes on."""

import select
import socket
import ssl
import threading
from contextlib import suppress

_PIECE_BYTES = 256 << 10
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


def in_the_clear(secure: ssl.SSLSocket) -> socket.socket:
    """A socket that leads to `secure`. When either ends, so does the other."""
    theirs, ours = socket.socketpair()
    threading.Thread(target=_relay, args=(ours, secure), daemon=True).start()
    return theirs


def _relay(plain: socket.socket, secure: ssl.SSLSocket) -> None:
    """Neither direction waits for the other, or two full buffers would stop both for good."""
    unsent: dict[socket.socket, memoryview] = {plain: memoryview(b""), secure: memoryview(b"")}
    directions = ((plain, secure), (secure, plain))
    with plain, secure, suppress(OSError):
        plain.setblocking(False)
        secure.setblocking(False)
        while True:
            has_moved = False
            for source, target in directions:
                with suppress(*_WOULD_BLOCK):
                    if not unsent[target]:
                        unsent[target] = memoryview(source.recv(_PIECE_BYTES))
                        if not unsent[target]:
                            return
                    unsent[target] = unsent[target][target.send(unsent[target]) :]
                    has_moved = True
            if not has_moved:
                readers = [source for source, target in directions if not unsent[target]]
                select.select(readers, [target for target in unsent if unsent[target]], [])
