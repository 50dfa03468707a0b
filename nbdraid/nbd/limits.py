"""What clients may ask of a server. Together these bound its memory."""

from dataclasses import dataclass

from nbdraid.nbd.wire import PAYLOAD_BYTES_MAX


@dataclass(frozen=True, slots=True)
class Limits:
    """Bounds on the time, memory and connections that clients may take from a server."""

    connections: int = 128
    handshake_seconds: float = 10.0
    options: int = 256  # in one handshake
    option_bytes: int = 64 << 10

    # Requests that wait on the export. A connection with none may always start one.
    tasks: int = 512
    tasks_per_connection: int = 128

    # Payloads in flight. Each connection has a reserve, and draws on the shared bytes beyond it.
    shared_bytes: int = 128 << 20
    reserved_bytes_per_connection: int = 1 << 20
    bytes_per_connection: int = 64 << 20

    # What paused clients hold is moved out of the shared bytes, up to this much, so others go on.
    paused_bytes: int = 128 << 20

    # A client that is cut off is kept for this long. So is one that has paused, which is to move
    # less than `progress_bytes`; it is dropped then only if others wait for shared bytes.
    stall_seconds: float = 600.0
    progress_bytes: int = 256 << 10

    def __post_init__(self) -> None:
        if min(self.shared_bytes, self.bytes_per_connection) < PAYLOAD_BYTES_MAX:
            raise ValueError(f"the byte limits must admit one payload of {PAYLOAD_BYTES_MAX:,}")
        if min(self.connections, self.options, self.tasks, self.tasks_per_connection) < 1:
            raise ValueError("the limits on connections, options and tasks must be at least 1")
        if min(self.handshake_seconds, self.stall_seconds) <= 0:
            raise ValueError("the time limits must be positive")
