"""One member's operations: how many may be at its disk, and whether the disk is making progress.

Invariant: the data at the disk is bounded by a window, which follows the disk's speed so that it
takes about half a second at most. The rest waits here, where it counts against no deadline.
Metadata and flushes never wait here, so they and the heartbeat meet only that much ahead of them.
"""

import time
from collections import deque
from collections.abc import Callable
from enum import StrEnum

from nbdraid.disk.base import Done

WINDOW_BYTES_MIN = 128 << 10
WINDOW_BYTES_FIRST = 1 << 20  # also after a pause, since the disk may have slowed meanwhile
WINDOW_BYTES_MAX = 16 << 20
OPERATION_BYTES = 4096  # what an operation costs, beyond its data
PIECE_BYTES_MIN = 256 << 10
QUICK_SECONDS, SLOW_SECONDS = 0.25, 0.5  # the window grows below one, and shrinks above the other

# Deadlines count ticks and not seconds, so that a suspended server blames no member on waking.
TICKS_PER_TIMEOUT = 10
# Once an operation is this old, no data is sent past it, so that newer ones cannot starve it.
OVERTAKING_TICKS = 2
# A flush may show no progress of its own. Changes that complete beside it vouch for it this long.
FLUSH_TICKS_MAX = 5 * TICKS_PER_TIMEOUT


class Doing(StrEnum):
    """The kinds of operation. The values appear in messages."""

    READ = "read"
    SEARCH = "search for holes"
    LOOK = "check of its image"
    RESERVE = "reserve"
    WRITE = "write"
    METADATA_WRITE = "metadata write"
    FLUSH = "flush"


READING = frozenset({Doing.READ, Doing.SEARCH, Doing.LOOK})
_URGENT = frozenset({Doing.METADATA_WRITE, Doing.FLUSH, Doing.LOOK})

# Hears how an operation ended, in the array's terms: None, or an OSError.
Finished = Callable[[OSError | None], None]
# Given what was done, its error, and how long it took, or None if it ended at once.
Judge = Callable[[Doing, BaseException | None, float | None], OSError | None]


class _Operation:
    """`start` hands it to the disk. `tick` and `started_at` say when that was."""

    __slots__ = ("cost_bytes", "doing", "finished", "queue", "start", "started_at", "tick")

    def __init__(
        self,
        queue: "IoQueue",
        doing: Doing,
        length: int,
        start: Callable[[Done], None],
        finished: Finished,
    ) -> None:
        self.queue, self.doing, self.start, self.finished = queue, doing, start, finished
        self.cost_bytes = length + OPERATION_BYTES
        self.started_at: float | None = None
        self.tick = 0

    def end(self, error: BaseException | None) -> None:
        self.queue.note_end(self, error)


class IoQueue:
    """Each operation's `finished` is called once: when it ends, or when the queue is shut."""

    def __init__(self, judge: Judge) -> None:
        self.silent_ticks = 0  # for which the oldest operation has seen no progress
        self.window_bytes = WINDOW_BYTES_FIRST
        self._judge = judge
        self._running: dict[_Operation, None] = {}  # oldest first
        self._running_bytes = 0
        self._waiting: deque[_Operation] = deque()
        self._ticks = self._flush_progress = 0
        self._was_used = False  # since the last tick
        self._is_held_back = False  # behind an old operation
        self._is_starting = False
        self._refusal: OSError | None = None

    def __len__(self) -> int:
        return len(self._running) + len(self._waiting)

    @property
    def piece_bytes(self) -> int:
        """Longer transfers are cut, so that a slow disk shows its progress."""
        return max(self.window_bytes // 4 // PIECE_BYTES_MIN, 1) * PIECE_BYTES_MIN

    def submit(
        self, doing: Doing, length: int, start: Callable[[Done], None], finished: Finished
    ) -> None:
        if self._refusal is not None:
            return finished(OSError(*self._refusal.args))
        operation = _Operation(self, doing, length, start, finished)
        if (not self._waiting and self._has_room()) or doing in _URGENT:
            return self._start(operation)
        return self._waiting.append(operation)

    def shut(self, refusal: OSError) -> None:
        """Send nothing more, and release everyone who waits. What the disk has may still land."""
        self._refusal, self.silent_ticks = refusal, 0
        operations = [*self._running, *self._waiting]
        self._running.clear()
        self._waiting.clear()
        for operation in operations:
            operation.finished(OSError(*refusal.args))

    def tick(self, flush_progress: int = 0) -> None:
        """Any operation may be waiting behind a flush, so the disk's count of its steps counts."""
        self._ticks += 1
        if flush_progress != self._flush_progress:
            self._flush_progress, self.silent_ticks = flush_progress, 0
        if self._running:
            self.silent_ticks += 1
            self._review_oldest()
        elif not self._was_used:
            self.window_bytes = min(self.window_bytes, WINDOW_BYTES_FIRST)
        self._was_used = False

    def note_end(self, operation: _Operation, error: BaseException | None) -> None:
        running = self._running
        if operation not in running:  # the queue has been shut
            return
        if self.silent_ticks and self._is_progress(operation):
            self.silent_ticks = 0
        del running[operation]
        self._running_bytes -= operation.cost_bytes
        seconds = None if operation.started_at is None else time.monotonic() - operation.started_at
        if self._waiting or operation.cost_bytes > PIECE_BYTES_MIN or (seconds or 0) > SLOW_SECONDS:
            self._adjust_window(operation, seconds or 0.0)
        if self._is_held_back:
            self._review_oldest()
        try:
            operation.finished(self._judge(operation.doing, error, seconds))
        finally:
            if self._waiting:
                self._start_waiting()

    def _has_room(self) -> bool:
        return self._running_bytes < self.window_bytes and not self._is_held_back

    def _start(self, operation: _Operation) -> None:
        operation.tick, self._was_used = self._ticks, True
        self._running[operation] = None
        self._running_bytes += operation.cost_bytes
        try:
            operation.start(operation.end)
        except Exception as error:
            if operation not in self._running:  # it ended, and this came from `finished`
                raise
            operation.end(error)
        operation.started_at = time.monotonic()

    def _start_waiting(self) -> None:
        if self._is_starting:  # an operation ended at once, inside the loop below
            return
        self._is_starting = True
        try:
            while self._waiting and self._has_room():
                self._start(self._waiting.popleft())
        finally:
            self._is_starting = False

    def _review_oldest(self) -> None:
        oldest = next((each for each in self._running if each.doing is not Doing.FLUSH), None)
        self._is_held_back = oldest is not None and self._ticks - oldest.tick >= OVERTAKING_TICKS

    def _is_progress(self, ended: _Operation) -> bool:
        """Whether its end suggests that the oldest operation will end too.

        A frozen filesystem goes on reading, so a newer read says nothing of a write.
        """
        oldest = next(iter(self._running))
        if (ended.doing in READING) != (oldest.doing in READING):
            return False
        ticks_max = FLUSH_TICKS_MAX if oldest.doing is Doing.FLUSH else OVERTAKING_TICKS
        return ended.tick - oldest.tick <= ticks_max

    def _adjust_window(self, ended: _Operation, seconds: float) -> None:
        cost_bytes = ended.cost_bytes
        if ended.doing is Doing.FLUSH:
            return
        if seconds > SLOW_SECONDS:
            self.window_bytes = max(self.window_bytes - cost_bytes, WINDOW_BYTES_MIN)
        elif seconds < QUICK_SECONDS:
            self.window_bytes = min(self.window_bytes + cost_bytes, WINDOW_BYTES_MAX)
