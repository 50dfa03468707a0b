"""Keep a remote member's own cache from owing more than a FLUSH can write in a few seconds.

A write is sent at once, and only its completion is held back. So nothing waits here that could
still be sent after the lease has ended.

Invariant: once a flush has failed, nothing is read or written. The member has lost writes, and
nobody may have been waiting for that flush to hear of it.
"""

import asyncio
import errno
from collections.abc import Awaitable, Sequence
from functools import partial

from nbdraid.disk.backlog import FLUSH_SECONDS, Backlog, Dirty, Ended, settle
from nbdraid.disk.base import Buffer, Disk, Done, report
from nbdraid.disk.common import failed
from nbdraid.disk.filters.base import Filter
from nbdraid.ranges import Range

_TIMEOUT_SHARE = 0.2  # a client's FLUSH can wait for two of the disk's, and estimates can be off


class Throttle(Filter):
    """Puts a Backlog in front of a disk that has none."""

    def __init__(self, inner: Disk, timeout_seconds: float) -> None:
        super().__init__(inner)
        seconds = min(FLUSH_SECONDS, timeout_seconds * _TIMEOUT_SHARE)
        self._backlog = Backlog(self._start_flush, seconds)
        self._loss = ""  # why a flush failed

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        return not self._loss

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if self._loss:
            return failed(self._refusal())
        return self.inner.read(offset, length, uncached=uncached)

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        return failed(self._refusal()) if self._loss else self.inner.data_ranges(offset, length)

    def try_reserve(self, offset: int, length: int) -> bool:
        return False  # `write_now` would go uncounted

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        if self._loss:
            return done(self._refusal())
        return self.inner.submit_read(offset, parts, done)

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        if self._loss:
            return done(self._refusal())
        length = sum(map(len, parts))
        return self.inner.submit_write(offset, parts, partial(self._ended, offset, length, done))

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        if fua:
            return self.inner.write(offset, parts, fua=True)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.submit_write(offset, parts, partial(settle, [future]))
        return future

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        self._backlog.note_zeroing(offset, length)
        zeroing = self.inner.zero(offset, length, allocate=allocate)
        if self.zeroes_quickly:
            return zeroing

        def ended(error: BaseException | None) -> None:  # the zeroes may be in its cache
            self._ended(offset, length, partial(settle, [future]), error, is_guess=True)

        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        report(zeroing, ended)
        return future

    def flush(self) -> Awaitable[None]:
        return self._backlog.flush()

    def flush_progress(self) -> int:
        return self._backlog.progress

    def _refusal(self) -> OSError:
        return OSError(errno.ENODEV, self._loss)

    def _start_flush(self, _: Dirty, ended: Ended) -> None:
        def flushed(error: BaseException | None) -> None:
            if isinstance(error, OSError):
                self._loss = self._loss or error.strerror or str(error)
            ended(error)

        report(self.inner.flush(), flushed)

    def _ended(
        self,
        offset: int,
        length: int,
        done: Done,
        error: BaseException | None,
        *,
        is_guess: bool = False,
    ) -> None:
        if error is not None:
            return done(error)
        self._backlog.note_write(offset, length)
        if is_guess:  # so the next flush says nothing of the disk's speed
            self._backlog.note_zeroing(offset, length)
        if self._backlog.has_room():
            return done(None)
        return self._backlog.when_room(partial(done, None))
