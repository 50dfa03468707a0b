"""Keep a remote member's own cache from owing more than a FLUSH can write in a few seconds.

A write is sent at once, and only its completion is held back. So nothing waits here that could
still be sent after the lease has ended.
"""

import asyncio
from collections.abc import Awaitable, Sequence
from functools import partial

from nbdraid.disk.backlog import FLUSH_SECONDS, Backlog, settle
from nbdraid.disk.base import Buffer, Disk, Done, report
from nbdraid.disk.filters.base import Filter

_TIMEOUT_SHARE = 0.2  # a client's FLUSH can wait for two of the disk's, and estimates can be off


class Throttle(Filter):
    """Puts a Backlog in front of a disk that has none."""

    def __init__(self, inner: Disk, timeout_seconds: float) -> None:
        super().__init__(inner)
        seconds = min(FLUSH_SECONDS, timeout_seconds * _TIMEOUT_SHARE)
        self._backlog = Backlog(lambda _, ended: report(inner.flush(), ended), seconds)

    def try_reserve(self, offset: int, length: int) -> bool:
        return False  # `write_now` would go uncounted

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        self.inner.submit_write(offset, parts, partial(self._ended, offset, parts, done))

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        if fua:
            return self.inner.write(offset, parts, fua=True)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.submit_write(offset, parts, partial(settle, [future]))
        return future

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        self._backlog.note_zeroing(offset, length)
        return self.inner.zero(offset, length, allocate=allocate)

    def flush(self) -> Awaitable[None]:
        return self._backlog.flush()

    def _ended(
        self, offset: int, parts: Sequence[Buffer], done: Done, error: BaseException | None
    ) -> None:
        if error is not None:
            return done(error)
        self._backlog.note_write(offset, sum(map(len, parts)))
        return self._backlog.when_room(partial(done, None))
