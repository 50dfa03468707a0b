"""Reads, writes and flushes of one array by way of the executor, under its stripe locks.

Invariant: whenever no write holds a stripe, each of its blocks, read directly or reconstructed,
equals the last value written to it, or gives EIO.

A change to the member table pauses the array. The superblock update queues for every stripe, so
running operations finish or fail, new ones wait, and all plan again once the state is on record.
Reads carry on if no slot was lost or regained, as when the array is only marked dirty or clean.
"""

import asyncio
import contextlib
import errno
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

import structlog

from nbdraid.array.io.arbiter import Hearing
from nbdraid.array.io.backlog import Backlog, no_room
from nbdraid.array.io.executor import Execution, Executor
from nbdraid.array.io.routes import Chooser, Routes
from nbdraid.array.state.jobs import Job, cut, stripes_of, whole_stripe
from nbdraid.array.state.locks import StripeLock, StripeLocks
from nbdraid.array.state.member import Member, flush_all
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.write_hooks import LayoutChanged, Retry, WriteHooks
from nbdraid.disk.base import Buffer
from nbdraid.layout import Layout, tolerance
from nbdraid.plan.rules import Operation, is_exclusive
from nbdraid.ranges import RangeSet

log = structlog.get_logger()

PAGE_BYTES = 4096  # a write-back covers whole pages, or the kernel would have to read the rest
READ_ERRORS_PER_MINUTE_MAX = 256
BLOCKED_SECONDS_MAX = 300


class Engine:
    """Takes the locks, has the executor run each request, and starts again after a failure."""

    def __init__(
        self, table: MemberTable, hooks: WriteHooks | None = None, *, read_only: bool = False
    ) -> None:
        self.table = table
        self.hooks = hooks or WriteHooks()
        self.read_only = read_only
        self.frozen_because = ""  # see `freeze`
        self.locks = StripeLocks()
        self.routes = Routes(table)
        self.executor = Executor(table, self.hooks)
        self.requests = 0  # of clients, so that background tasks can tell when to give way
        self._update: asyncio.Task[OSError | None] | None = None
        self._recorded_lost_slots = table.lost_slots
        self._read_errors: dict[Member, deque[float]] = defaultdict(deque)
        self._refreshed = asyncio.Event()
        table.refreshed.append(self._refreshed.set)
        table.listeners.append(self._start_update)
        self.backlog = Backlog(table, self.locks, self.until_on_record)

    @property
    def layout(self) -> Layout:
        return self.table.layout

    def check_range(self, offset: int, length: int) -> None:
        """Refuse a range outside the array before any member can be blamed for it."""
        if not 0 <= offset <= offset + length <= self.layout.size_bytes:
            raise OSError(errno.EINVAL, f"{length:,} bytes at {offset:,} lie outside the array")

    async def layout_for(self, offset: int) -> Layout:
        """The layout, once a growth has finished converting the rows of this byte."""
        if offset < self.layout.blocked_bytes and not self.read_only:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(BLOCKED_SECONDS_MAX):
                    while offset < self.layout.blocked_bytes and self.table.survives:
                        self._refreshed.clear()
                        await self._refreshed.wait()
        if offset < self.layout.blocked_bytes:
            raise OSError(errno.EIO, "a growth is held up in the array's first rows")
        return self.layout

    async def read(self, offset: int, length: int) -> Buffer:
        self.check_range(offset, length)
        self.requests += 1
        result = bytearray(length)
        while True:
            try:
                damaged = await self._read(offset, memoryview(result))
            except Retry:
                continue
            if damaged:
                await self.write_back(damaged)
            return result

    async def _read(self, offset: int, into: memoryview) -> list[Job]:
        damaged: list[Job] = []
        layout = await self.layout_for(offset)
        async with self.lock(Operation.READ, *stripes_of(layout, offset, len(into))):
            self._require_layout(layout)
            for jobs in self.batches(cut(layout, offset, into, writing=False)):
                runs = await self.executor.prepare(jobs, self.routes.read)
                damaged += [run.job for run in runs if run.job.is_damaged]
        return damaged if layout is self.layout else []

    async def write(self, offset: int, data: Buffer) -> None:
        self.check_range(offset, len(data))
        self.requests += 1
        while True:
            with contextlib.suppress(LayoutChanged):
                return await self._write(await self.layout_for(offset), offset, data)

    async def _write(self, layout: Layout, offset: int, data: Buffer) -> None:
        start, end = stripes_of(layout, offset, len(data))
        damaged: list[Job] = []

        async def write_locked() -> None:
            if self.table.unsynced:
                await self.sync_locked(start, end)
                await self.reconcile_locked(start, end)
            for jobs in self.batches(cut(layout, offset, memoryview(data), writing=True)):
                runs = await self.executor.prepare(jobs, self.routes.write)
                self.mark_abandoned_bad(runs)
                await self.executor.commit(self.executor.changes(runs))
                for run in runs:
                    if run.job.is_damaged:
                        run.job.erased -= {write.cell for write in run.route.writes}
                        damaged.append(run.job)
            self.table.note_written(offset, len(data))

        await self.change(start, end, write_locked)
        if layout is self.layout:
            await self.write_back([job for job in damaged if job.is_damaged])

    async def flush(self) -> None:
        if self.read_only:
            return
        if self.table.owes:
            with contextlib.suppress(OSError):  # what has landed is flushed all the same
                await self.backlog.land()
        owes = self.table.owes  # what lands from here on may miss the flush
        await flush_all(self.table.data_members())
        await self.until_on_record()
        if owes:
            raise no_room()

    def freeze(self, cause: str) -> None:
        """Serve only reads from now on. The state never goes on record again, so writes, flushes
        and background work fail with EIO, and the members stay as they are."""
        self.frozen_because = cause
        self.table.changed()

    def lock(self, operation: Operation, start: int, end: int) -> StripeLock:
        return self.locks.hold(start, end, exclusive=is_exclusive(operation))

    async def change(
        self,
        start: int,
        end: int,
        action: Callable[[], Awaitable[object]],
        *,
        frees_space: bool = False,
    ) -> None:
        """Run `action`, which alters these stripes, until it gets through. It may run again.

        While earlier writes are owed it is refused with ENOSPC, unless it `frees_space`.
        LayoutChanged is raised if these stripes may no longer be the ones that the caller means.
        """
        assert 0 <= start <= end <= self.layout.stripes
        if self.read_only:
            raise OSError(errno.EPERM, "the array is read-only")
        table, hooks, layout = self.table, self.hooks, self.layout
        is_admitted = partial(self.backlog.admits, frees_space=frees_space)
        while True:
            if table.owes:
                await self.backlog.land()
                if not is_admitted():
                    raise no_room()
            await self.until_on_record()
            if not hooks.is_open_for_writes:
                hooks.open_for_writes()
                continue
            async with self.lock(Operation.WRITE, start, end):
                self._require_layout(layout)
                if not (table.is_on_record and hooks.is_open_for_writes and is_admitted()):
                    continue
                try:
                    async with hooks.intent([(start, end)]):
                        await action()
                except Retry:
                    continue
            await self.until_on_record()
            return

    def batches(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        """Group jobs so that no batch takes more memory or journal than its share."""
        limit, size = self.hooks.batch_bytes, 0
        batch: list[Job] = []
        for job in jobs:
            parts = [job]
            if job.end - job.start > limit:
                rows = range(job.start, job.end, limit)
                parts = [job.part(row, min(row + limit, job.end)) for row in rows]
            for part in parts:
                cost = max(part.end - part.start, 512)
                if size + cost > limit:
                    yield batch
                    batch, size = [], 0
                batch.append(part)
                size += cost
        if batch:
            yield batch

    def mark_abandoned_bad(self, runs: list[Execution]) -> None:
        """Mark as bad the cells that the runs leave wrong. Commit waits until that is durable."""
        for run in runs:
            job, placement = run.job, self.layout.placements[run.job.placement]
            for cell in run.route.abandons:
                origin = job.base + placement.offsets[cell]
                for member in self.table.writers(placement.slots[cell], job.stripe):
                    if member.bad.covers(origin + job.start, origin + job.end):
                        continue
                    if not member.mark_bad(origin + job.start, origin + job.end):
                        raise OSError(errno.EIO, "the member's bad-block log is full")
                    self.table.changed()

    async def sync_locked(self, start: int, end: int) -> None:
        """Compute the redundancy of those of these stripes that are unsynced, and lack no data."""
        table, jobs = self.table, self.unsynced_jobs(start, end)
        if table.is_dirty_degraded:
            jobs = [job for job in jobs if not table.lacks_data_in(job)]
        await self._rewrite_parity(jobs, self.routes.sync)
        for span in RangeSet((job.stripe, job.stripe + 1) for job in jobs):
            table.note_synced(*span)

    async def reconcile_locked(self, start: int, end: int) -> None:
        """Before the first write to stripes that cannot be synced. What is written there can
        then be reconstructed by way of any parity, whichever member fails next."""
        jobs = []
        for job in self.unsynced_jobs(start, end):
            size = self.layout.geometry_of(job.stripe).stripe_bytes
            if not self.table.known_good.overlaps(job.stripe * size, (job.stripe + 1) * size):
                jobs.append(job)
        await self._rewrite_parity(jobs, self.routes.reconcile)

    def unsynced_jobs(self, start: int, end: int) -> list[Job]:
        assert self.locks.is_held(start, end, exclusive=True)
        spans = self.table.unsynced.within(start, end)
        return [whole_stripe(self.layout, stripe) for span in spans for stripe in range(*span)]

    async def _rewrite_parity(self, jobs: list[Job], choose: Chooser) -> None:
        for batch in self.batches(jobs):
            runs = await self.executor.prepare(batch, choose)
            if not self.table.is_on_record:  # a member may have gone, and its data with it
                raise Retry
            self.mark_abandoned_bad(runs)
            await self.executor.commit(self.executor.changes(runs), logged=False)

    async def write_back(self, damaged: list[Job]) -> None:
        """Rewrite what these jobs could not read, or found wrong. The client's request is done."""
        layout = self.layout
        with contextlib.suppress(LayoutChanged):  # a growth is rewriting everything
            for job in [] if self.read_only else damaged:
                await self._write_back(layout, job)

    async def _write_back(self, layout: Layout, job: Job) -> None:
        async def attempt(action: Callable[[], Awaitable[object]]) -> None:
            self._require_layout(layout)
            with contextlib.suppress(OSError):
                await self.change(job.stripe, job.stripe + 1, action)

        if job.rotten:
            await attempt(partial(self._heal_locked, job))
        if not job.erased:
            return
        start = job.start // PAGE_BYTES * PAGE_BYTES
        end = min(-(-job.end // PAGE_BYTES) * PAGE_BYTES, layout.unit_bytes)
        pages = Job(job.stripe, (job.placement, job.base), start, end, targets=job.erased)
        is_one_page = end - start <= PAGE_BYTES
        for repair in [pages] if is_one_page else await self._unreadable_parts(layout, pages):
            await attempt(partial(self.restore_locked, repair))
        for cell in job.erased:
            self._count_read_error(layout.placements[job.placement].slots[cell])

    def _require_layout(self, layout: Layout) -> None:
        if layout is not self.layout:
            raise LayoutChanged

    async def _heal_locked(self, job: Job) -> None:
        """It may have been written since the damage was found, so look again."""
        for (part,) in self.batches([job]):
            await self.repair_locked(await self.executor.arbiter.hear(part, uncached=False))

    async def repair_locked(self, hearings: list[Hearing]) -> None:
        """Rewrite the blocks that the arbiter found wrong. They must fit in one batch."""
        arbiter = self.executor.arbiter
        if changes := arbiter.repairs(hearings):
            await self.executor.commit(changes, is_repair=True)
            arbiter.note_repaired(changes)

    async def _unreadable_parts(self, layout: Layout, job: Job) -> list[Job]:
        """Only unreadable pages are rewritten: a readable one may be the only right copy."""
        rows = {}
        for cell in job.targets:
            self._require_layout(layout)
            rows[cell] = await self.executor.unreadable_rows(job, cell, PAGE_BYTES)
        edges = {edge for spans in rows.values() for span in spans for edge in span}
        parts = [job.part(start, end) for start, end in pairwise(sorted(edges))]
        for part in parts:
            part.targets = frozenset(c for c in rows if rows[c].covers(part.start, part.end))
        return [part for part in parts if part.targets]

    async def restore_locked(self, job: Job) -> bool:
        """Rewrite the job's targets from the other cells. Returns whether all of it could be."""
        assert self.locks.is_held(job.stripe, job.stripe + 1, exclusive=True)
        job.targets -= self.table.failed_cells(job)
        whole = True
        for batch in self.batches([job] if job.targets else []):
            runs = await self.executor.prepare(batch, self.routes.restore)
            await self.executor.commit(self.executor.changes(runs), is_repair=True)
            whole = whole and not any(run.route.abandons for run in runs)
        return whole

    def _count_read_error(self, slot: int) -> None:
        member, now = self.table.slots[slot], time.monotonic()
        recent = self._read_errors[member]
        if len(recent) >= member.errors:  # the error was that of the slot's last holder
            return
        recent.append(now)
        while recent[0] < now - 60:
            recent.popleft()
        if len(recent) == 1:
            log.warning(
                "unreadable range rebuilt from the others", slot=slot, member=member.disk.name
            )
        if len(recent) > READ_ERRORS_PER_MINUTE_MAX:
            recent.popleft()
            if self._can_do_without(member, slot):
                member.fail(f"more than {READ_ERRORS_PER_MINUTE_MAX} read errors in a minute")

    def _can_do_without(self, member: Member, slot: int) -> bool:
        """Whether every stripe would still have redundancy."""
        table = self.table
        if table.unsynced or any(
            other.bad or other.owed for other in table.data_members() if other is not member
        ):
            return False
        return tolerance(self.layout, table.lost_slots | {slot}) > 0

    async def until_on_record(self) -> None:
        """Wait until the state is on record. Raises OSError if it cannot be put there."""
        while not self.table.is_on_record:
            if error := await asyncio.shield(self._start_update()):
                raise OSError(error.errno, error.strerror)

    def _start_update(self) -> "asyncio.Task[OSError | None]":
        if self._update is None or self._update.done():
            self._update = asyncio.create_task(self._update_superblocks())
        return self._update

    async def _update_superblocks(self) -> OSError | None:
        table = self.table
        while not table.is_on_record:
            if self.frozen_because:
                return OSError(errno.EIO, self.frozen_because)
            stops_reads = table.lost_slots != self._recorded_lost_slots
            async with self.locks.hold(0, self.layout.stripes, exclusive=stops_reads):
                changes, lost_slots = table.changes, table.lost_slots
                try:
                    await self.hooks.update_superblocks()
                except OSError as error:
                    if error.errno == errno.ENOSPC:
                        table.note_no_room_for_record()
                    return error
                table.note_on_record(changes)
                self._recorded_lost_slots = lost_slots
        return None
