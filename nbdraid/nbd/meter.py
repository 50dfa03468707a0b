"""Count and time a server's requests, each from when it is whole until its reply is ready."""

from time import monotonic

from nbdraid.nbd import wire
from nbdraid.nbd.histogram import Histogram
from nbdraid.nbd.requests import Request


class Meter:
    """The fast path adds to `read` and `write` by itself, once for each batch of replies."""

    def __init__(self) -> None:
        self.read, self.write = Histogram(), Histogram()
        self.flush, self.other = Histogram(), Histogram()
        self.errors = 0
        self._by_command = {wire.READ: self.read, wire.WRITE: self.write, wire.FLUSH: self.flush}
        self._began_at: dict[int, float] = {}  # by identity, since a client may repeat a cookie

    @property
    def running(self) -> int:
        return len(self._began_at)

    def begin(self, request: Request) -> None:
        """The first call counts. The caller keeps the request alive until `end`."""
        self._began_at.setdefault(id(request), monotonic())

    def end(self, request: Request, *, has_failed: bool = False) -> None:
        now, histogram = monotonic(), self._by_command.get(request.command, self.other)
        moved_bytes = 0 if has_failed or histogram is self.other else request.length
        histogram.add(now - self._began_at.pop(id(request), now), 1, moved_bytes)
        self.errors += has_failed
