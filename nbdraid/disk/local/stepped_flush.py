"""A flush of the page cache that shows its progress, however slow the disk turns out to be."""

import asyncio
from collections import deque
from time import monotonic
from weakref import WeakKeyDictionary, WeakSet

from nbdraid.disk.backlog import EXTENT_BYTES, Backlog, Dirty, Ended, count_runs
from nbdraid.disk.local.medium import Medium
from nbdraid.disk.local.workers import Workers

_PAGES_PER_SEEK = 16  # work is counted in seeks, and this much data counts as one
_STEP_SEEKS_FIRST, _STEP_SEEKS_MAX = 64, 512  # a disk can turn slow in the middle of a flush
_STEP_SECONDS = 0.15

_by_filesystem: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[int, WeakSet[Backlog]]]
_by_filesystem = WeakKeyDictionary()


def backlogs_on(filesystem: int) -> WeakSet[Backlog]:
    """Those of this event loop that share the filesystem's disk. Each adds and removes itself."""
    return _by_filesystem.setdefault(asyncio.get_running_loop(), {}).setdefault(
        filesystem, WeakSet()
    )


class SteppedFlush:
    """Writes a batch out range by range. The last step is the fdatasync."""

    def __init__(
        self, medium: Medium, workers: Workers, backlog: Backlog, batch: Dirty, ended: Ended
    ) -> None:
        self._medium, self._workers, self._backlog = medium, workers, backlog
        self._batch, self._extents, self._ended = batch, deque(sorted(batch)), ended
        self._step_seeks = float(_STEP_SEEKS_FIRST)
        self._started_at = 0.0

    def step(self) -> None:
        extents, seeks = self._extents, 0
        start = end = extents[0] * EXTENT_BYTES if extents else 0
        while extents and seeks < self._step_seeks:
            pages = self._batch[extent := extents.popleft()]
            seeks += max(count_runs(pages), pages.bit_count() // _PAGES_PER_SEEK)
            end = (extent + 1) * EXTENT_BYTES
        self._started_at = monotonic()
        if extents:
            job = self._workers.submit(self._medium.write_out, start, end - start, then=self._next)
        else:
            job = self._workers.submit(self._medium.flush, then=self._ended)
        job.cancel()  # `then` has the outcome

    def _next(self, error: BaseException | None) -> None:
        if error is not None:
            return self._ended(error)
        self._backlog.note_progress()
        growth = _STEP_SECONDS / max(monotonic() - self._started_at, _STEP_SECONDS / 4)
        self._step_seeks = min(self._step_seeks * growth, _STEP_SEEKS_MAX)
        return self.step()
