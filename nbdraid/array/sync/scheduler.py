"""Run one background task at a time, the most urgent first, and let clients go before it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.runner import Runner
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.state.write_hooks import Retry
from nbdraid.array.sync.grow import Grow
from nbdraid.array.sync.heal import Heal
from nbdraid.array.sync.learn import Learn, unverified_tables
from nbdraid.array.sync.rebuild import Rebuild, Replace
from nbdraid.array.sync.recall import Recall
from nbdraid.array.sync.resync import Resync
from nbdraid.array.sync.scrub import Scrub, ScrubResult
from nbdraid.array.sync.task import SyncTask

log = structlog.get_logger()

# While clients are busy, a task rests this many times as long as it works.
YIELD_FACTOR = 3
YIELD_SECONDS_MAX = 0.25
# They count as busy for this long after a request, since a step can be shorter than their wait.
BUSY_SECONDS = 0.05
CHECKPOINT_SECONDS = 5
RETRY_SECONDS = 1
RETRY_SECONDS_MAX = 10


class Scheduler:
    """Chooses the background task that the member table calls for, and paces it."""

    def __init__(
        self,
        engine: Engine,
        runner: Runner,
        metadata: MetadataWriter | None,
        activate_spares: Callable[[], None],
    ) -> None:
        """`activate_spares` runs between steps, to put spares to work."""
        self.rate_limit_bytes = 0
        self.last_scrub: ScrubResult | None = None
        self.listeners: list[Callable[[], object]] = []  # told between steps, and after the last
        self._engine, self._metadata, self._activate_spares = engine, metadata, activate_spares
        self._runner = runner
        self._task: SyncTask | None = None
        self._scrub: Scrub | None = None
        self._heal: Heal | None = None
        self._rot_marks = 0
        self._wake, self._idle = asyncio.Event(), asyncio.Event()
        self._interrupt = asyncio.Event()
        self._is_stopping = False
        self._loop_task: asyncio.Task[None] | None = None
        self._checkpointed = time.monotonic()
        self._busy_until = 0.0
        engine.table.listeners.append(self.wake)

    def start(self, resume: Callable[[], Awaitable[None]] | None) -> None:
        """`resume` runs first, to take up what an earlier server left unfinished."""
        self._activate_spares()
        self._loop_task = asyncio.create_task(self._run(resume))

    async def stop(self) -> None:
        self._is_stopping = True
        self.interrupt()
        if self._loop_task:
            await self._loop_task

    def wake(self) -> None:
        self._idle.clear()
        self._wake.set()

    def interrupt(self) -> None:
        """Cut short a rest, as well."""
        self._interrupt.set()
        self.wake()

    async def idle(self) -> None:
        while not self._idle.is_set():
            await self._idle.wait()

    def start_scrub(self, *, repair: bool) -> None:
        self._scrub = Scrub(self._engine, repair=repair)
        self.last_scrub = self._scrub.result
        self.wake()

    def cancel_scrub(self) -> bool:
        if self._scrub is None:
            return False
        self._scrub.result.cancelled = True
        self._end_scrub(self._scrub)
        self.interrupt()
        return True

    def _end_scrub(self, scrub: Scrub) -> None:
        self._scrub, result = None, scrub.result
        result.finished_at = time.time()
        counts = {
            name: getattr(result, name) for name in ("mismatches", "repaired", "unrecoverable")
        }
        log.info("scrub cancelled" if result.cancelled else "scrub finished", **counts)

    def current(self) -> SyncTask | None:
        """What there is to do now."""
        table, metadata = self._engine.table, self._metadata
        if self._scrub and self._scrub.stripes_done == table.layout.stripes:
            self._end_scrub(self._scrub)
        if not table.survives or table.is_dirty_degraded:
            self.cancel_scrub()  # it would find nothing to compare, and call that clean
        kind: type[SyncTask] | None = None
        if metadata and table.survives and not table.is_dirty_degraded:
            if table.layout.blocked_bytes:  # its first rows are in neither geometry
                kind = Grow
            elif table.unsynced:
                kind = Resync
            elif table.is_rebuilding:
                kind = Rebuild
            elif table.replacements:
                kind = Replace
            elif metadata.is_growing:
                kind = Grow
            elif self._scrub is None and unverified_tables(table):
                kind = Learn
        elif metadata and table.survives and table.donors:
            kind = Recall
        if kind is None or metadata is None:
            self._task = None
            return self._scrub
        self.cancel_scrub()
        if type(self._task) is not kind:
            if kind is Rebuild:
                self._task = Rebuild(self._engine, metadata.bitmap, self._runner)
            elif kind is Grow:
                self._task = Grow(self._engine, metadata)
            else:
                self._task = kind(self._engine)
            self._task.progress()
            log.info(f"{self._task.kind} started")
        return self._task

    def _next(self) -> SyncTask | None:
        """The current task; or else healing, once each time that the array has become whole."""
        table = self._engine.table
        if table.lost_slots or table.unsynced or not self._metadata or self._metadata.is_growing:
            self._heal = None
        elif self._heal is None or self._rot_marks != table.rot_marks:
            self._heal, self._rot_marks = Heal(self._engine), table.rot_marks
        return self.current() or (self._heal if self._heal and self._heal.pending else None)

    async def _run(self, resume: Callable[[], Awaitable[None]] | None) -> None:
        if resume:
            await resume()
        while not self._is_stopping:
            self._wake.clear()
            with suppress(OSError):
                await self._engine.until_on_record()
                self._activate_spares()
            for listener in self.listeners:
                listener()
            if task := self._next():
                await self._step(task)
            elif not self._wake.is_set():
                self._idle.set()
                await self._wake.wait()
        self._idle.set()

    async def _step(self, task: SyncTask) -> None:
        engine, worked_bytes = self._engine, task.worked_bytes
        started, requests = time.monotonic(), engine.requests
        self._interrupt.clear()
        rest_seconds = 0.0
        try:
            await task.step()
            task.waiting_for = ""
            if self._metadata and type(task) in (Rebuild, Learn):
                await self._checkpoint(self._metadata)
        except Retry:
            pass
        except OSError as error:
            if not task.waiting_for:
                log.warning(f"{task.kind} is held up", cause=error.strerror)
            task.waiting_for = error.strerror or str(error)
            if self._next() is task:  # a step that fails slowly may be straining a sick disk
                spent_seconds = min((time.monotonic() - started) * 10, RETRY_SECONDS_MAX)
                rest_seconds = max(RETRY_SECONDS, spent_seconds)
        except Exception as error:  # a defect: show it, and keep clients served
            if not task.waiting_for:
                log.exception(f"{task.kind} is held up")
            task.waiting_for, rest_seconds = f"internal error: {error!r}", RETRY_SECONDS
        await asyncio.sleep(0)
        seconds = time.monotonic() - started
        self._note_requests(since=requests)
        if time.monotonic() < self._busy_until:
            rest_seconds = max(rest_seconds, min(seconds * YIELD_FACTOR, YIELD_SECONDS_MAX))
        if self.rate_limit_bytes:
            allowed_seconds = (task.worked_bytes - worked_bytes) / self.rate_limit_bytes
            rest_seconds = max(rest_seconds, allowed_seconds - seconds)
        if rest_seconds > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(rest_seconds):
                    await self._interrupt.wait()
            self._note_requests(since=requests)

    def _note_requests(self, *, since: int) -> None:
        if since != self._engine.requests:
            self._busy_until = time.monotonic() + BUSY_SECONDS

    async def _checkpoint(self, metadata: MetadataWriter) -> None:
        if time.monotonic() - self._checkpointed > CHECKPOINT_SECONDS:
            await metadata.checkpoint()
            self._checkpointed = time.monotonic()
