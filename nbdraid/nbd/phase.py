"""How far a handshake has come, on either side of it."""

from enum import Enum, auto


class Phase(Enum):
    """How far a handshake has got."""

    CLIENT_FLAGS = auto()
    OPTIONS = auto()
    START_TLS = auto()  # send the output, begin TLS, then call `tls_started`
    TRANSMISSION = auto()  # `session` is settled, and `unread` starts the first request
    CLOSED = auto()  # send the output and close; `problem` says why, unless the client asked
