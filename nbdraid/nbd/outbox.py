"""Messages on their way out, handed to the link no faster than it sends them.

Invariant: unless `blocked`, the link holds none of our bytes and no message is half sent. So a
buffer may be reused, and a whole message may be written straight to the link.
"""

from collections import deque
from collections.abc import Callable, Iterable

from nbdraid.nbd.export import Buffer
from nbdraid.nbd.link import Link

# Bounds one write to the link, which may copy it. A 1 MiB payload and its header fit in one.
_WRITE_BYTES_MAX = (1 << 20) + 4096
# Parts up to this size are joined, as the copy costs less than a system call.
_JOIN_BYTES_MAX = 32 << 10
_JOINED_BYTES_MAX = 128 << 10


class Outbox:
    """Messages that wait, in order, for the link to accept them."""

    def __init__(self, link: Link) -> None:
        self.blocked = False  # the protocol sets this between pause_writing and resume_writing
        self.sent_bytes = 0
        self._link = link
        self._parts: deque[Buffer] = deque()
        self._queued_bytes = 0  # like sent_bytes, a running total
        self._callbacks: deque[tuple[int, Callable[[], None]]] = deque()

    @property
    def is_empty(self) -> bool:
        return not self._parts and not self.blocked

    def put(self, parts: Iterable[Buffer], on_sent: Callable[[], None] | None = None) -> None:
        """Queue one message. `on_sent` is called once nothing will read its parts any more."""
        for part in parts:
            self._parts.append(part)
            self._queued_bytes += len(part)
        if on_sent is not None:
            self._callbacks.append((self._queued_bytes, on_sent))

    def flush(self) -> None:
        while not self.blocked:
            while self._callbacks and self._callbacks[0][0] <= self.sent_bytes:
                self._callbacks.popleft()[1]()
            if not self._parts or self._link.is_closing():
                return
            self._send_next()

    def discard(self) -> None:
        """Let go of everything, now that the link is gone."""
        self._parts.clear()
        self.blocked = False
        self.sent_bytes = self._queued_bytes
        self.flush()

    def _send_next(self) -> None:
        data = self._next_write()
        self.sent_bytes += len(data)
        self._link.write(data)

    def _next_write(self) -> Buffer:
        parts = self._parts
        first = parts.popleft()
        if len(first) > _WRITE_BYTES_MAX:
            view = memoryview(first)
            parts.appendleft(view[_WRITE_BYTES_MAX:])
            return view[:_WRITE_BYTES_MAX]
        if len(first) > _JOIN_BYTES_MAX:
            return first
        joined, size_bytes = [first], len(first)
        while parts and len(parts[0]) <= _JOIN_BYTES_MAX and size_bytes < _JOINED_BYTES_MAX:
            joined.append(parts.popleft())
            size_bytes += len(joined[-1])
        return b"".join(joined)


class GatheringOutbox(Outbox):
    """Sends large parts together too, without copying them.

    The link may refer to them until the next turn of the loop, so `on_sent` is of no use here.
    """

    def _send_next(self) -> None:
        batch, size_bytes = [], 0
        while self._parts and size_bytes < _WRITE_BYTES_MAX:
            if data := self._next_write():
                batch.append(data)
                size_bytes += len(data)
        self.sent_bytes += size_bytes
        if batch:
            self._link.writelines(batch)
