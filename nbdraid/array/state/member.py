"""A disk in its place in an array: its state, its counters, and its queue.

No operation raises. The `submit_` ones report to a callback. The others return a future that holds
either the result or the OSError, so that a caller can start many and collect them all.

Invariant: a member whose change or flush went wrong, other than for lack of space, is FAILED
before anyone learns the outcome. Nothing is sent to it after that. A defect of ours is no fault of
the member's: its outcome is a DefectError.
"""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import structlog

from nbdraid.array.state import pieces
from nbdraid.array.state.checksum_table import ChecksumTable, RawAccess
from nbdraid.array.state.checksums import Checksums
from nbdraid.array.state.io_queue import PIECE_BYTES_MIN, READING, Doing, Finished, IoQueue
from nbdraid.array.state.owed import OwedWrite, OwedWrites, overlaid
from nbdraid.array.state.pieces import Outcome, Stepper
from nbdraid.array.state.transitions import LIVE, Event, State, after
from nbdraid.disk.base import Buffer, Disk, Done, report
from nbdraid.disk.common import (
    DestroyedError,
    OutOfBoundsError,
    WriteBackFullError,
    lost_writes,
    shielded,
)
from nbdraid.errors import DefectError
from nbdraid.nbd.histogram import Histogram
from nbdraid.ondisk.control import JOURNAL_OFFSET
from nbdraid.ranges import Range, RangeSet

log = structlog.get_logger()

T = TypeVar("T")
_Submit = Callable[[int, Any, Done], None]  # a disk's submit_read or submit_write

# md's log has 512 entries of at most this size. Some are kept for a write that splits a range.
BAD_ENTRY_BYTES = 256 * 1024
BAD_ENTRIES_MAX = 512
BAD_ENTRIES_RESERVED = 64
INLINE_WRITE_BYTES_MAX = 256 << 10  # larger writes gain from running on all members at once
TRIAL_BYTES = 1 << 20  # at the start of a disk, where metadata leaves a stretch of zeroes
SILENT = "it did not answer within the member timeout"
_PART_OF_A_BLOCK = OSError(errno.EAGAIN, "checksums need whole blocks")
_READ, _WRITE = Doing.READ, Doing.WRITE  # Python 3.11 is slow to look up an enum's members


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
        is_write_mostly: bool = False,
        is_forced: bool = False,
        is_older: bool = False,
    ) -> None:
        self.disk = disk
        self.slot = slot
        self.state = state
        self.reason = reason  # why it is not in service
        self.was_cut_off = False  # it vanished or fell silent, and may well be sound
        self.data_offset = data_offset
        self.is_write_mostly = is_write_mostly  # read only if no other copy will do
        self.is_forced = is_forced  # stale, and taken all the same
        self.is_older = is_older  # its superblock was behind the newest at the start
        self.on_failure: Callable[[Member], None] = lambda member: None
        self.on_new_disk: Callable[[], None] = lambda: None
        self.on_rot: Callable[[], None] = lambda: None
        self.checksums: Checksums | None = None

        # While REBUILDING, it holds the stripes before `rebuilt_stripes`. It also holds the bytes
        # before `rebuilt_bytes`, the recovery offset that its superblock had at the start.
        self.rebuilt_stripes = 0
        self.rebuilt_bytes = 0
        self.catching_up = False  # it lacks only what the bitmap marks
        self.bad = RangeSet()  # from the data start: whatever is stored there must not be used
        self.bad_entries_max = bad_entries_max
        self.owed = OwedWrites()  # changed by way of the member table
        self._writes_when_full: int | None = None

        self.reads = self.writes = self.errors = self.checksum_errors = 0
        self.read_bytes = self.written_bytes = 0
        # Of the operations that did not complete at once.
        self.timings = {doing: Histogram() for doing in (Doing.READ, Doing.WRITE, Doing.FLUSH)}
        self.waits = 0  # operations that did not complete at once
        self.wait_seconds = 0.0
        self.latency_seconds = 0.0  # a moving average, which fades while the member is idle
        self.typical_seconds = 0.0  # a slower one, which does not

        self._heartbeat_ticks: int | None = None  # for which a heartbeat has had no answer

        self.unflushed = True  # an earlier process may have left changes in the cache
        self._flush: Outcome[None] | None = None
        self.queue = IoQueue(self._judge)
        self._zeroing = Stepper(first_bytes=4 << 20, max_bytes=256 << 20)
        self._is_zeroing_confirmed = False
        self._reserving = Stepper(first_bytes=4 << 20, max_bytes=32 << 20)
        self._searching = Stepper(first_bytes=256 << 20, max_bytes=16 << 30)
        self._joins: set[Outcome[Buffer]] = set()  # the loop's own references are weak
        if not self.is_live:
            self._release_waiters()

    @property
    def is_live(self) -> bool:
        return self.state in LIVE

    @property
    def is_full(self) -> bool:
        """It is owed writes, or has taken none since it last ran out of space."""
        return self.is_live and (bool(self.owed) or self._writes_when_full == self.writes)

    @property
    def silent_ticks(self) -> int:
        return max(self.queue.silent_ticks, self._heartbeat_ticks or 0)

    @property
    def is_flushed(self) -> bool:
        """A flush has covered every change that has completed."""
        flush = self._flush
        return not self.unflushed and flush is not None and flush.done() and flush.result() is None

    async def await_heartbeat(self, operation: Awaitable[T]) -> T:
        """Wait for a heartbeat's read or write, which passes the queue but has its deadline."""
        self._heartbeat_ticks = 0
        try:
            return await shielded(operation)
        finally:
            self._heartbeat_ticks = None

    def note_room(self) -> None:
        self._writes_when_full = None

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

    def raw_access(self) -> RawAccess:
        """For its checksum table, whose accesses are not counted."""

        def write(offset: int, parts: Sequence[Buffer]) -> Outcome[None]:
            return self._write(
                Doing.WRITE, self.disk.submit_write, self.data_offset + offset, parts
            )

        return RawAccess(self._read_stored, write, partial(self._zero, allocate=False))

    def set_checksum_table(self, table: ChecksumTable | None) -> None:
        self.checksums = Checksums(table, self._read_stored, self._mark_rot) if table else None
        self.on_new_disk()

    def note_checksum_error(self) -> None:
        self.checksum_errors += 1

    def _mark_rot(self, ranges: RangeSet) -> bool:
        """A write met a block that fails its checksum. These are the parts that it left."""
        if self.state is not State.ACTIVE or not self.can_mark_bad(ranges):
            return False
        self.checksum_errors += not any(self.bad.overlaps(*span) for span in ranges)
        for span in ranges:
            self.mark_bad(*span)
        self.on_rot()
        return True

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

    def note_cut_off(self, reason: str) -> None:
        """It was out of service already, and has now stopped answering."""
        assert not self.is_live
        self.reason, self.was_cut_off = reason, True

    def start_rebuild(self, slot: int) -> None:
        self.state, self.slot = after(self.state, Event.START_REBUILD), slot

    def extend_array(self, slot: int) -> None:
        self.state, self.slot = after(self.state, Event.EXTEND), slot

    def finish_rebuild(self) -> None:
        self.state, self.catching_up = after(self.state, Event.FINISH_REBUILD), False

    def stand_down(self) -> None:
        assert not self.rebuilt_stripes
        self.state = after(self.state, Event.STAND_DOWN)

    def supersede(self) -> None:
        """Another member holds all that it held, so nobody need wait for it any more."""
        self.state, self.reason = after(self.state, Event.SUPERSEDE), "it was replaced"
        self._release_waiters()

    def _release_waiters(self) -> None:
        self.queue.shut(OSError(errno.ENODEV, self.reason))

    def tick(self) -> None:
        """Called TICKS_PER_TIMEOUT times in each member timeout."""
        self.latency_seconds *= 0.9  # so that a mirror copy that was slow gets another chance
        if self._heartbeat_ticks is not None:
            self._heartbeat_ticks += 1
        self.queue.tick(self.disk.flush_progress())

    def note_inline(self, reads: int, writes: int, read_bytes: int, written_bytes: int) -> None:
        """Count accesses that went straight to its disk."""
        if reads:
            self.reads += reads
            self.read_bytes += read_bytes
        if writes:
            self.writes += writes
            self.written_bytes += written_bytes
            self.unflushed = True

    def note_error(self, error: OSError, doing: str) -> None:
        """Count an error, and fail the member unless only a range was unreadable."""
        if error.errno == errno.ENOSPC:
            self._writes_when_full = self.writes
            return
        if isinstance(error, DefectError):
            return
        self.errors += 1
        is_gone = error.errno == errno.ENODEV
        if doing not in READING or is_gone:
            is_sound = is_gone or isinstance(error, WriteBackFullError)
            is_sound &= not isinstance(error, DestroyedError)
            self.fail(f"a {doing} failed: {error.strerror or error}", cut_off=is_sound)

    # For the runner. `at` counts from the start of the disk.

    def try_read(self, at: int, parts: list[memoryview]) -> bool:
        disk = self.disk
        is_read = disk.try_read(at, parts[0]) if len(parts) == 1 else disk.try_read_parts(at, parts)
        if is_read and self.checksums:
            is_read = self.checksums.try_verify(at - self.data_offset, parts)
        if is_read:
            self.reads += 1
            self.read_bytes += len(parts[0]) if len(parts) == 1 else sum(map(len, parts))
        return is_read

    def submit_reserve(self, at: int, length: int, finished: Finished) -> None:
        if self.checksums and not self.checksums.is_whole(at - self.data_offset, length):
            finished(_PART_OF_A_BLOCK)
        elif self.is_reserved(at - self.data_offset, length):
            finished(None)
        else:
            self.reserve(at - self.data_offset, length).add_done_callback(
                lambda outcome: finished(outcome.result())
            )

    def submit_read(
        self, at: int, parts: list[memoryview], length: int, finished: Finished
    ) -> None:
        if self.checksums:
            if not self.checksums.is_whole(at - self.data_offset, length):
                return finished(_PART_OF_A_BLOCK)
            finished = self.checksums.verifying(at - self.data_offset, parts, finished)
        self.reads += 1
        self.read_bytes += length
        return self._transfer(_READ, self.disk.submit_read, at, parts, length, finished)

    def submit_write(
        self, at: int, parts: Sequence[Buffer], length: int, finished: Finished
    ) -> None:
        if self.is_ready(at - self.data_offset, length):
            return finished(self.write_now(at - self.data_offset, parts))
        self.writes += 1
        self.written_bytes += length
        if self.checksums:
            finished = self.checksums.recording(at - self.data_offset, parts, finished)
        return self._transfer(_WRITE, self.disk.submit_write, at, parts, length, finished)

    # For the executor and the rest. Offsets count from the data start, unless they say otherwise.

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Outcome[Buffer]:
        """The outcome is a ChecksumError where it cannot be verified."""
        if self.checksums is None:
            return self.read_unverified(offset, length, uncached)
        return self.checksums.read(offset, length, partial(self.read_unverified, uncached=uncached))

    def read_unverified(self, offset: int, length: int, uncached: bool) -> Outcome[Buffer]:
        self.reads += 1
        self.read_bytes += length
        reading = self._read(self._disk_offset(offset, length), length, uncached)
        # Taken now: they may land, and be forgotten, after the disk has given the old bytes.
        if self.owed and (owed := self.owed.within(offset, offset + length)):
            return self._spawn(self._overlay(reading, offset, length, owed))
        return reading

    def is_reserved(self, offset: int, length: int) -> bool:
        at = self.data_offset + offset
        return self.is_live and (self.disk.is_reserved(at, length) or self.is_ready(offset, length))

    def reserve(self, offset: int, length: int) -> Outcome[None]:
        at = self._disk_offset(offset, length)
        return self._start(Doing.RESERVE, 0, partial(self.disk.reserve, at, length))

    def enlarge(self, size_bytes: int) -> Outcome[None]:
        """`Disk.enlarge`. A refusal is no fault of the member's, unless its disk is gone."""

        async def attempt() -> OSError | None:
            try:
                await self.disk.enlarge(size_bytes)
            except OSError as error:
                if error.errno == errno.ENODEV:
                    raise
                return error
            self.on_new_disk()
            return None

        return self._start(Doing.RESERVE, 0, attempt)

    def reserve_journal(self) -> Outcome[None]:
        """Set aside the space between the metadata and the data."""

        def step(at: int, count: int) -> Outcome[None]:
            return self._start(Doing.RESERVE, 0, partial(self.disk.reserve, at, count))

        return self._reserving.zero(JOURNAL_OFFSET, max(self.data_offset - JOURNAL_OFFSET, 0), step)

    async def confirm_quick_zeroing(self) -> bool:
        """Whether its disk zeroes without writing. A remote one is put to a harmless trial."""
        if self.disk.zeroes_quickly and not self._is_zeroing_confirmed:
            span = 0, min(TRIAL_BYTES, self.disk.size_bytes)
            trial = partial(self.disk.confirm_quick_zeroing, *span)
            self._is_zeroing_confirmed = await self._start(Doing.RESERVE, 0, trial) is True
        return self._is_zeroing_confirmed

    def write(self, offset: int, parts: Sequence[Buffer]) -> Outcome[None]:
        self.writes += 1
        at = self._disk_offset(offset, length := sum(map(len, parts)))
        self.written_bytes += length
        write = partial(self._write, Doing.WRITE, self.disk.submit_write, at, parts)
        if self.checksums is None:
            return write()
        if self.checksums.is_whole(offset, length):
            return write(partial(self.checksums.recording, offset, parts))
        return self.checksums.write(offset, parts, write)

    def is_ready(self, offset: int, length: int) -> bool:
        """Whether the range is reserved, and `write_now` may be called before the next wait."""
        return (
            length <= INLINE_WRITE_BYTES_MAX and self.is_live and self.try_reserve(offset, length)
        )

    def try_reserve(self, offset: int, length: int) -> bool:
        if not self.disk.try_reserve(self.data_offset + offset, length):
            return False
        return self.checksums is None or self.checksums.is_ready(offset, length)

    def write_now(self, offset: int, parts: Sequence[Buffer]) -> OSError | None:
        self.writes += 1
        self.written_bytes += len(parts[0]) if len(parts) == 1 else sum(map(len, parts))
        self.unflushed = True
        try:
            if len(parts) == 1:
                self.disk.write_now(self.data_offset + offset, memoryview(parts[0]))
            else:
                self.disk.write_parts_now(self.data_offset + offset, [memoryview(p) for p in parts])
            is_recorded = self.checksums is None or self.checksums.table.try_record(offset, parts)
            assert is_recorded, "write_now needs a successful try_reserve"
        except Exception as error:
            return self._judge(Doing.WRITE, error, None)
        return None

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Outcome[None]:
        self.writes += 1
        zeroing = self._zero(offset, length, allocate)
        return self.checksums.zero(offset, length, zeroing) if self.checksums else zeroing

    def _zero(self, offset: int, length: int, allocate: bool) -> Outcome[None]:
        def step(at: int, count: int) -> Outcome[None]:
            zero = partial(self.disk.zero, at, count, allocate=allocate)
            return self._start(Doing.WRITE, min(count, self.queue.piece_bytes), zero)

        return self._zeroing.zero(self._disk_offset(offset, length), length, step)

    def data_ranges(self, offset: int, length: int) -> Outcome[list[Range]]:
        """The ranges in the answer count from the start of the disk."""

        def step(at: int, count: int) -> Outcome[list[Range]]:
            return self._start(Doing.SEARCH, 0, partial(self.disk.data_ranges, at, count))

        return self._searching.search(self._disk_offset(offset, length), length, step)

    async def load(self, disk_offset: int, length: int) -> Buffer:
        """Read metadata. This one does raise."""
        result = await self._read(disk_offset, length, True)
        if isinstance(result, OSError):
            raise result
        return result

    def store(self, disk_offset: int, parts: Sequence[Buffer]) -> Outcome[None]:
        """Write metadata durably."""

        def submit(at: int, piece: Sequence[Buffer], done: Done) -> None:
            report(self.disk.write(at, piece, fua=True), done)

        return self._write(Doing.METADATA_WRITE, submit, disk_offset, parts)

    def flush(self) -> Outcome[None]:
        """Flush, or share the last flush if no change has completed since that one started."""
        if self.unflushed or self._flush is None:
            self.unflushed = False
            self._flush = self._start(Doing.FLUSH, 0, self.disk.flush)
        return self._flush

    def _disk_offset(self, offset: int, length: int) -> int:
        assert offset >= 0 and length >= 0, f"{length} bytes at {offset} reach into the metadata"
        return self.data_offset + offset

    def _read_stored(self, offset: int, length: int) -> Outcome[Buffer]:
        return self._read(self._disk_offset(offset, length), length, False)

    def _read(self, at: int, length: int, uncached: bool) -> Outcome[Buffer]:
        step = self.queue.piece_bytes
        if length <= step:
            read = partial(self.disk.read, at, length, uncached=uncached)
            return self._start(Doing.READ, length, read)
        starts = range(at, at + length, step)
        reads = [self._read(start, min(step, at + length - start), uncached) for start in starts]
        return self._spawn(pieces.joined(reads))

    async def _overlay(
        self, reading: Outcome[Buffer], offset: int, length: int, owed: list[OwedWrite]
    ) -> Buffer | OSError:
        if isinstance(stored := await reading, OSError):
            if not self.is_live or sum(write.end - write.start for write in owed) < length:
                return stored
            stored = bytes(length)
        return overlaid(stored, offset, owed)

    def _spawn(self, read: Coroutine[None, None, Buffer | OSError]) -> Outcome[Buffer]:
        self._joins.add(task := asyncio.create_task(read))
        task.add_done_callback(self._joins.discard)
        return task

    def _write(
        self,
        doing: Doing,
        submit: _Submit,
        at: int,
        parts: Sequence[Buffer],
        around: Callable[[Finished], Finished] = lambda finished: finished,
    ) -> Outcome[None]:
        outcome: Outcome[None] = asyncio.get_running_loop().create_future()
        finished = around(partial(_settle, outcome))
        self._transfer(doing, submit, at, parts, sum(map(len, parts)), finished)
        return outcome

    def _transfer(
        self,
        doing: Doing,
        submit: _Submit,
        at: int,
        parts: Sequence[Buffer],
        length: int,
        finished: Finished,
    ) -> None:
        queue = self.queue
        if length <= PIECE_BYTES_MIN or length <= queue.piece_bytes:
            queue.submit(doing, length, partial(submit, at, parts), finished)
            return
        cut = list(pieces.cut(at, parts, queue.piece_bytes))
        finished = pieces.after_all(len(cut), finished)
        for start, piece, count in cut:
            queue.submit(doing, count, partial(submit, start, piece), finished)

    def _start(self, doing: Doing, length: int, begin: Callable[[], Awaitable[T]]) -> Outcome[T]:
        outcome: Outcome[T] = asyncio.get_running_loop().create_future()
        results: list[T] = []
        self.queue.submit(
            doing,
            length,
            lambda done: report(begin(), done, results.append),
            lambda error: _settle(outcome, error or results[0]),
        )
        return outcome

    def _judge(
        self, doing: Doing, error: BaseException | None, seconds: float | None
    ) -> OSError | None:
        """Account for an operation that has ended, and return its error in the array's terms."""
        if seconds is not None:
            self.waits += 1
            self.wait_seconds += seconds
            if timing := self.timings.get(doing):
                timing.add(seconds)
        if doing is _READ or doing is _WRITE:
            seconds = seconds or 0.0
            self.latency_seconds += (seconds - self.latency_seconds) / 8
            self.typical_seconds += (seconds - self.typical_seconds) / 32
            self.unflushed |= doing is _WRITE
        if error is None:
            return None
        if isinstance(error, asyncio.CancelledError):
            error = OSError(errno.ENODEV, repr(error))
        elif not isinstance(error, OSError) or isinstance(error, OutOfBoundsError):
            log.error(f"internal error in a {doing}", member=self.disk.name, exc_info=error)
            self.unflushed = True  # a flush that met it must be made again
            error = DefectError(error)
        elif doing is Doing.FLUSH and error.errno == errno.ENOSPC:
            error = lost_writes(error)
        self.note_error(error, doing)
        return error


def _settle(outcome: Outcome[T], result: T | OSError) -> None:
    if not outcome.cancelled():
        outcome.set_result(result)


async def flush_all(members: Iterable[Member]) -> None:
    """Flush the live members at once. Any that cannot is FAILED on return."""
    await all_done(member.flush() for member in members if member.is_live)


async def all_done(outcomes: Iterable[Outcome[None]]) -> None:
    """Wait for every outcome. ENOSPC and defects are raised; other errors have failed a member."""
    results = [await outcome for outcome in list(outcomes)]
    for result in results:
        if isinstance(result, DefectError) or (result and result.errno == errno.ENOSPC):
            raise result
