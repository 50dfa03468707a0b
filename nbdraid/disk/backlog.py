"""What a cache owes to the disk behind it, kept to what that disk can write in a few seconds.

A disk pays for each seek and for each byte, so there is one limit on runs of neighbouring dirty
pages and one on the pages. Both start at what a slow hard disk can do, and follow timed flushes.
At either limit a flush starts in the background. Writers wait if they reach one again before it
has ended.
"""

import asyncio
from array import array
from collections.abc import Callable, Iterable
from time import monotonic

PAGE_SHIFT = 12
EXTENT_PAGES = 64  # the dirty pages of an extent are the bits of one number
EXTENT_BYTES = EXTENT_PAGES << PAGE_SHIFT
RUNS, PAGES, RUNS_LIMIT, PAGES_LIMIT = range(4)  # the places in a tally

FLUSH_SECONDS = 2.0
_FIRST_PER_SECOND = (100, 2560)  # runs and pages: 10 ms for a seek, and 10 MiB/s
_LIMIT_BOUNDS = ((32, 1 << 16), (512, 1 << 20))  # the upper ones bound the memory that this takes
_GROWTH_MAX = 32  # a small flush may have fitted in a disk's quick buffer
_UNSEEN_SHARE = 1 / 3  # of a batch's age, for which the cache may have been writing it already

Dirty = dict[int, int]  # by extent
Ended = Callable[[BaseException | None], None]


def count_runs(pages: int) -> int:
    return (pages & ~(pages << 1)).bit_count()


class Backlog:
    """Counts a disk's unflushed writes, and makes all its flushes. For the event loop only."""

    def __init__(
        self, start_flush: Callable[[Dirty, Ended], None], seconds: float = FLUSH_SECONDS
    ) -> None:
        """`start_flush` is given the pages that are due, and must flush everything."""
        # The C runner does `note_write` on these two, so they are changed in place.
        self.dirty: Dirty = {}
        self.tally = array("q", (0, 0, 0, 0))
        self.is_flushed = False  # apart from `dirty`; an earlier process may have left changes
        self.progress = 0  # grows while a long flush is getting on
        self.peers: Iterable[Backlog] = ()  # on the same disk, so they must be timed together
        self._start_flush, self._seconds = start_flush, seconds
        self._set_limits(seconds * rate for rate in _FIRST_PER_SECOND)
        self._is_flushing = self._has_failed = self._has_zeroed = self._is_overcounted = False
        self._batch_began_at = monotonic()
        self._shared_seconds = 0.0  # of the last flush, which may have written this batch too
        self._flush_waiters: list[asyncio.Future[None]] = []
        self._room_waiters: list[Callable[[], None]] = []

    def note_write(self, offset: int, length: int) -> None:
        """Count a write that has reached the cache. Pages that are dirty already cost nothing."""
        dirty, tally = self.dirty, self.tally
        page, end = offset >> PAGE_SHIFT, ((offset + length - 1) >> PAGE_SHIFT) + 1
        while length and page < end:
            extent, first = divmod(page, EXTENT_PAGES)
            count = min(EXTENT_PAGES - first, end - page)
            page += count
            old = dirty.get(extent, 0)
            if added := ((1 << count) - 1) << first & ~old:
                dirty[extent] = new = old | added
                joins = added & 1 and dirty.get(extent - 1, 0) >> EXTENT_PAGES - 1
                joins += added >> EXTENT_PAGES - 1 and dirty.get(extent + 1, 0) & 1
                tally[RUNS] += count_runs(new) - count_runs(old) - joins
                tally[PAGES] += added.bit_count()

    def note_zeroing(self, offset: int, length: int) -> None:
        """Dirty pages that it discards would make the next flush look quicker than the disk is."""
        self.is_flushed, self._has_zeroed = False, True
        extents = range(offset // EXTENT_BYTES, -(-(offset + length) // EXTENT_BYTES))
        few, many = (
            (extents, self.dirty) if len(extents) < len(self.dirty) else (self.dirty, extents)
        )
        self._is_overcounted |= any(extent in many for extent in few)

    def note_progress(self) -> None:
        """The disk has done part of a flush. Peers' flushes may be waiting behind that one."""
        for backlog in {self, *self.peers}:
            backlog.progress += backlog._is_flushing

    def has_room(self) -> bool:
        """Whether a writer may go on. At a limit, this starts a flush."""
        tally = self.tally
        if tally[RUNS] < tally[RUNS_LIMIT] and tally[PAGES] < tally[PAGES_LIMIT]:
            return True
        if self._is_flushing:
            return False
        for backlog in (self, *self.peers):
            if backlog.dirty and not backlog._is_flushing:
                backlog._flush_batch()
        return True

    def when_room(self, go_on: Callable[[], None]) -> None:
        if self.has_room():
            go_on()
        else:
            self._room_waiters.append(go_on)

    def flush(self) -> asyncio.Future[None]:
        """One flush serves all who asked before it began. Later callers share the next."""
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._flush_waiters.append(future)
        if not self._is_flushing:
            self._flush_batch()
        return future

    def _flush_batch(self) -> None:
        waiters, self._flush_waiters = self._flush_waiters, []
        batch, counts = self.dirty.copy(), (self.tally[RUNS], self.tally[PAGES])
        self.dirty.clear()
        self.tally[RUNS] = self.tally[PAGES] = 0
        is_telling = bool(batch) and not self._is_overcounted
        self._is_flushing = True
        self.is_flushed = self._has_zeroed = self._is_overcounted = False
        began_at, started_at = self._batch_began_at, monotonic()
        self._batch_began_at = started_at

        def ended(error: BaseException | None) -> None:
            now = monotonic()
            self._is_flushing = False
            self._has_failed |= error is not None  # the disk repeats it to the next who asks
            self.is_flushed = not (self._has_failed or self._has_zeroed)
            if is_telling and error is None:
                self._learn(counts, now - started_at, now - began_at)
            self._shared_seconds = now - started_at if self.dirty else 0.0
            settle(waiters, error)
            if self._flush_waiters:
                self.progress += 1  # they had to wait for this one
                self._flush_batch()
            writers, self._room_waiters = self._room_waiters, []
            for go_on in writers:
                self.when_room(go_on)

        try:
            self._start_flush(batch, ended)
        except RuntimeError as error:  # no thread can be started
            ended(error)

    def _learn(self, counts: tuple[int, int], took_seconds: float, age_seconds: float) -> None:
        seconds, limits = self._seconds, self.tally[RUNS_LIMIT:]
        expected = seconds * max(count / limit for count, limit in zip(counts, limits, strict=True))
        # A short delay is a flush's fixed cost, and says nothing of a full batch.
        shrink = expected / took_seconds if took_seconds > max(expected, seconds / 4) else 1.0
        at_most_seconds = max(
            took_seconds + self._shared_seconds, age_seconds * _UNSEEN_SHARE, seconds / _GROWTH_MAX
        )
        self._set_limits(
            max(limit * shrink, count * seconds / at_most_seconds)
            for count, limit in zip(counts, limits, strict=True)
        )

    def _set_limits(self, limits: Iterable[float]) -> None:
        for place, limit, (least, most) in zip(
            (RUNS_LIMIT, PAGES_LIMIT), limits, _LIMIT_BOUNDS, strict=True
        ):
            self.tally[place] = min(max(int(limit), least), most)


def settle(waiters: Iterable[asyncio.Future[None]], error: BaseException | None) -> None:
    """Give an outcome to those who still wait for it."""
    for waiter in waiters:
        if waiter.done():
            continue
        if error is None:
            waiter.set_result(None)
        else:
            waiter.set_exception(error)
