"""A disk in its place in an array: its state, its counters, and a deadline on all that it does.

Operations return a future that holds either the result or the OSError, and never raises, so that
a caller can start many and collect them all.

Invariant: a member whose change or flush went wrong, other than for lack of space, is FAILED
before anyone learns the outcome. Nothing is sent to it after that. A defect of ours is no fault of
the member's: its outcome is a DefectError.
"""

import asyncio
import errno
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, TypeVar

import structlog

from nbdraid.array.state.transitions import LIVE, Event, State, after
from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import OutOfBoundsError
from nbdraid.errors import DefectError
from nbdraid.ranges import Range, RangeSet

log = structlog.get_logger()

T = TypeVar("T")
Outcome = asyncio.Future[T | OSError]

# Deadlines count ticks and not seconds, so that a suspended server blames no member on waking.
TICKS_PER_TIMEOUT = 10
# A flush can be slow on every member at once. It gets this many timeouts while none has answered.
FLUSH_PATIENCE = 6
# md's log has 512 entries of at most this size. Some are kept for a write that splits a range.
BAD_ENTRY_BYTES = 256 * 1024
BAD_ENTRIES_MAX = 512
BAD_ENTRIES_RESERVED = 64
INLINE_WRITE_BYTES_MAX = 256 << 10  # larger writes gain from running on all members at once
SILENT = "it did not answer within the member timeout"


def _log_entries(ranges: RangeSet) -> int:
    """At most how many entries of md's log they take, once widened to whole sectors."""
    return sum((end - start + 1022) // BAD_ENTRY_BYTES + 1 for start, end in ranges)


class Member:
    """One disk's time in an array. Others read its fields, and change them only by its methods."""

    def __init__(
        self,
        disk: Disk,
        *,
        slot: int | None,
        state: State,
        data_offset: int = 0,
        reason: str = "",
        bad_entries_max: int = BAD_ENTRIES_MAX,
    ) -> None:
        self.disk = disk
        self.slot = slot
        self.state = state
        self.reason = reason  # why it is not in service
        self.was_cut_off = False  # it vanished or fell silent, and may well be sound
        self.data_offset = data_offset
        self.on_failure: Callable[[Member], None] = lambda member: None
        self.on_new_disk: Callable[[], None] = lambda: None

        # While REBUILDING, it holds the stripes before `rebuilt_stripes`. It also holds the bytes
        # before `rebuilt_bytes`, the recovery offset that its superblock had at the start.
        self.rebuilt_stripes = 0
        self.rebuilt_bytes = 0
        self.catching_up = False  # it lacks only what the bitmap marks
        self.bad = RangeSet()  # from the data start: whatever is stored there must not be used
        self.bad_entries_max = bad_entries_max

        self.reads = self.writes = self.errors = 0
        self.waits = 0  # operations that did not complete at once
        self.wait_seconds = 0.0
        self.latency_seconds = 0.0  # a moving average

        self.unflushed = True  # an earlier process may have left changes in the cache
        self._flush: Outcome[None] | None = None
        self._ticks_left: dict[Outcome[Any], int] = {}

    @property
    def is_live(self) -> bool:
        return self.state in LIVE

    def holds(self, stripe: int, cell_end: int) -> bool:
        if self.state is State.ACTIVE:
            return True
        return self.state is State.REBUILDING and (
            stripe < self.rebuilt_stripes or cell_end <= self.rebuilt_bytes
        )

    def set_disk(self, disk: Disk) -> None:
        """Put a filter on its disk, or take one off."""
        self.disk = disk
        self.on_new_disk()

    def resume_rebuild(self, stripes: int, offset_bytes: int = 0, *, by_bitmap: bool) -> None:
        """Say what it holds already. `by_bitmap`: beyond that, it lacks only what is marked."""
        assert self.state is State.REBUILDING
        self.rebuilt_stripes, self.rebuilt_bytes = stripes, offset_bytes
        self.catching_up = by_bitmap

    def advance_rebuild(self, stripes: int) -> None:
        assert stripes >= self.rebuilt_stripes, "a rebuild's cursor moved back"
        self.rebuilt_stripes = stripes

    def load_bad(self, ranges: RangeSet) -> None:
        """Take the bad ranges that its metadata lists."""
        self.bad = ranges

    def mark_bad(self, start: int, end: int) -> bool:
        """Add a bad range, unless the log on disk has no room for it."""
        trial = RangeSet([*self.bad, (start, end)])
        return self._adopt_bad(trial, self.bad_entries_max - BAD_ENTRIES_RESERVED)

    def can_mark_bad(self, ranges: RangeSet) -> bool:
        trial = RangeSet([*self.bad, *ranges])
        return _log_entries(trial) <= max(self.bad_entries_max - BAD_ENTRIES_RESERVED, 0)

    def mark_good(self, start: int, end: int) -> bool:
        trial = RangeSet(self.bad)
        trial.remove(start, end)
        return self._adopt_bad(trial, self.bad_entries_max)

    def _adopt_bad(self, ranges: RangeSet, entries_max: int) -> bool:
        if _log_entries(ranges) > max(entries_max, 0):
            return False
        self.bad = ranges
        return True

    def fail(self, reason: str, *, cut_off: bool = False) -> None:
        """Take it out of service, and release everyone who is waiting for it."""
        if not self.is_live:
            return
        self.state = after(self.state, Event.FAIL)
        self.reason, self.was_cut_off = reason, cut_off
        self.on_failure(self)
        self._release_waiters()

    def fail_for_error(self, reason: str, *, cut_off: bool = False) -> None:
        """`fail`, and count an error."""
        self.errors += 1
        self.fail(reason, cut_off=cut_off)

    def start_rebuild(self, slot: int) -> None:
        self.state, self.slot = after(self.state, Event.START_REBUILD), slot

    def finish_rebuild(self) -> None:
        self.state, self.catching_up = after(self.state, Event.FINISH_REBUILD), False

    def supersede(self) -> None:
        """Another member holds all that it held, so nobody need wait for it any more."""
        self.state, self.reason = after(self.state, Event.SUPERSEDE), "it was replaced"
        self._release_waiters()

    def _release_waiters(self) -> None:
        waiting, self._ticks_left = self._ticks_left, {}
        for outcome in waiting:
            if not outcome.done():
                outcome.set_result(OSError(errno.ENODEV, self.reason))

    def tick(self) -> None:
        """Called TICKS_PER_TIMEOUT times in each member timeout."""
        self.latency_seconds *= 0.9  # so that a mirror copy that was slow gets another chance
        for outcome in self._ticks_left:
            self._ticks_left[outcome] -= 1
        if any(ticks < 0 for ticks in self._ticks_left.values()):
            self.fail_for_error(SILENT, cut_off=True)

    def note_inline(self, reads: int, writes: int) -> None:
        """Count accesses that went straight to its disk."""
        self.reads += reads
        if writes:
            self.writes += writes
            self.unflushed = True

    def note_error(self, error: OSError, doing: str) -> None:
        """Count an error, and fail the member unless only a range was unreadable."""
        if error.errno == errno.ENOSPC or isinstance(error, DefectError):
            return
        self.errors += 1
        is_gone = error.errno == errno.ENODEV
        if doing != "read" or is_gone:
            self.fail(f"a {doing} failed: {error.strerror or error}", cut_off=is_gone)

    # Offsets count from the data start, unless they say otherwise.

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Outcome[Buffer]:
        self.reads += 1
        at = self._disk_offset(offset, length)
        return self._start("read", lambda: self.disk.read(at, length, uncached=uncached))

    def reserve(self, offset: int, length: int) -> Outcome[None]:
        at = self._disk_offset(offset, length)
        return self._start("reserve", lambda: self.disk.reserve(at, length))

    def write(self, offset: int, parts: Sequence[Buffer]) -> Outcome[None]:
        self.writes += 1
        at = self._disk_offset(offset, sum(map(len, parts)))
        return self._start("write", lambda: self.disk.write(at, parts))

    def is_ready(self, offset: int, length: int) -> bool:
        """Whether the range is reserved, and `write_now` may be called before the next wait."""
        return (
            length <= INLINE_WRITE_BYTES_MAX
            and self.is_live
            and self.disk.try_reserve(self.data_offset + offset, length)
        )

    def write_now(self, offset: int, parts: Sequence[Buffer]) -> OSError | None:
        self.writes += 1
        self.unflushed = True
        try:
            if len(parts) == 1:
                self.disk.write_now(self.data_offset + offset, memoryview(parts[0]))
            else:
                self.disk.write_parts_now(self.data_offset + offset, [memoryview(p) for p in parts])
        except OSError as error:
            self.note_error(error, "write")
            return error
        return None

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Outcome[None]:
        self.writes += 1
        at = self._disk_offset(offset, length)
        return self._start("write", lambda: self.disk.zero(at, length, allocate=allocate))

    def data_ranges(self, offset: int, length: int) -> Outcome[list[Range]]:
        """The ranges in the answer count from the start of the disk."""
        at = self._disk_offset(offset, length)
        return self._start("read", lambda: self.disk.data_ranges(at, length))

    async def load(self, disk_offset: int, length: int) -> Buffer:
        """Read metadata. This one does raise."""
        result = await self._start(
            "read", lambda: self.disk.read(disk_offset, length, uncached=True)
        )
        if isinstance(result, OSError):
            raise result
        return result

    def store(self, disk_offset: int, parts: Sequence[Buffer]) -> Outcome[None]:
        """Write metadata durably."""
        return self._start("metadata write", lambda: self.disk.write(disk_offset, parts, fua=True))

    def flush(self) -> Outcome[None]:
        """Flush, or share the last flush if no change has completed since that one started."""
        if self.unflushed or self._flush is None:
            self.unflushed = False
            self._flush = self._start("flush", self.disk.flush, patience=FLUSH_PATIENCE)
        return self._flush

    def hurry(self, outcome: Outcome[Any]) -> None:
        """Leave an operation at most one more member timeout."""
        if outcome in self._ticks_left:
            self._ticks_left[outcome] = min(self._ticks_left[outcome], TICKS_PER_TIMEOUT)

    def _disk_offset(self, offset: int, length: int) -> int:
        assert offset >= 0 and length >= 0, f"{length} bytes at {offset} reach into the metadata"
        return self.data_offset + offset

    def _start(
        self, doing: str, begin: Callable[[], Awaitable[T]], patience: int = 1
    ) -> Outcome[T]:
        outcome: Outcome[T] = asyncio.get_running_loop().create_future()
        if not self.is_live:
            outcome.set_result(OSError(errno.ENODEV, self.reason))
            return outcome
        try:
            operation: asyncio.Future[T] = asyncio.ensure_future(begin())
        except Exception as error:
            operation = asyncio.get_running_loop().create_future()
            operation.set_exception(error)
        if operation.done():
            self._finish(doing, operation, outcome, None)
        else:
            self._ticks_left[outcome] = TICKS_PER_TIMEOUT * patience
            started = time.monotonic()
            operation.add_done_callback(lambda _: self._finish(doing, operation, outcome, started))
        return outcome

    def _finish(
        self, doing: str, operation: asyncio.Future[T], outcome: Outcome[T], started: float | None
    ) -> None:
        self._ticks_left.pop(outcome, None)
        seconds = 0.0
        if started is not None:
            seconds = time.monotonic() - started
            self.waits += 1
            self.wait_seconds += seconds
        if doing in ("read", "write"):
            self.latency_seconds += (seconds - self.latency_seconds) / 8
        if doing == "write":
            self.unflushed = True
        result: T | OSError
        try:
            result = operation.result()
        except (Exception, asyncio.CancelledError) as error:
            result = self._as_outcome(error, doing)
            self.note_error(result, doing)
        if not outcome.done():
            outcome.set_result(result)

    def _as_outcome(self, error: BaseException, doing: str) -> OSError:
        if isinstance(error, asyncio.CancelledError):
            return OSError(errno.ENODEV, repr(error))
        if not isinstance(error, OSError) or isinstance(error, OutOfBoundsError):
            log.error(f"internal error in a {doing}", member=self.disk.name, exc_info=error)
            self.unflushed = True  # a flush that met it must be made again
            return DefectError(error)
        if doing == "flush" and error.errno != errno.ENODEV:
            return OSError(errno.EIO, error.strerror)  # even with ENOSPC, the cached data is lost
        return error


async def flush_all(members: Iterable[Member]) -> None:
    """Flush the live members at once. Any that cannot is FAILED on return."""
    flushes = {member.flush(): member for member in members if member.is_live}
    waiting = [flush for flush in flushes if not flush.done()]
    if len(waiting) > 1:
        await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
    if len(flushes) > 1:
        for flush in waiting:
            flushes[flush].hurry(flush)
    await all_done(flushes)


async def all_done(outcomes: Iterable[Outcome[None]]) -> None:
    """Wait for every outcome. ENOSPC and defects are raised; other errors have failed a member."""
    results = [await outcome for outcome in list(outcomes)]
    for result in results:
        if isinstance(result, DefectError) or (result and result.errno == errno.ENOSPC):
            raise result
