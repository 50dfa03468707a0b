"""A running array: the export that clients use, and the handle that operators use."""

import asyncio
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Protocol

import structlog

from nbdraid.array.growth import Grower
from nbdraid.array.io import holes
from nbdraid.array.io.engine import Engine
from nbdraid.array.io.image_watch import ImageWatch
from nbdraid.array.io.runner import Runner
from nbdraid.array.membership import Membership, refusal
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.settings import Settings
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.watchdog import Watchdog
from nbdraid.array.status.report import Identity, report
from nbdraid.array.sync.learn import Learn
from nbdraid.array.sync.scheduler import Scheduler
from nbdraid.disk.base import Buffer
from nbdraid.disk.common import awaited
from nbdraid.layout import Layout
from nbdraid.ranges import Range

log = structlog.get_logger()

PREFETCH_STEP_BYTES = 1 << 20
PREFETCH_BYTES_MAX = 32 << 20
CLOSE_SECONDS = 1


class Ownership(Protocol):
    """How this server stands towards others that could use the members."""

    def status(self) -> dict[str, object]: ...
    async def end(self, *, release: bool) -> None: ...


class Array:
    """An NBD export, with the operations that the control socket offers."""

    def __init__(self, engine: Engine, metadata: MetadataWriter | None, identity: Identity) -> None:
        """Without metadata, nothing is recorded and no member can join."""
        self.engine, self.metadata, self._first_identity = engine, metadata, identity
        self.name, self.read_only = identity.name, engine.read_only
        self.table = engine.table
        self.members = Membership(engine, metadata)
        self.settings = Settings(engine, metadata)
        self.grower = Grower(engine, metadata, self.members)
        self.runner = runner = Runner(engine)
        self.scheduler = Scheduler(engine, runner, metadata, self.members.activate_spares)
        # Bound directly, to spare every request a call.
        self.try_read, self.try_write = runner.try_read, runner.try_write
        self.submit_read, self.submit_write = runner.submit_read, runner.submit_write
        self._images = ImageWatch(engine)
        self.ownership: Ownership | None = None
        # What is known of incomplete images. It is shown until the member table changes.
        self.status_overrides: dict[str, object] = {}
        self._watchdog: Watchdog | None = None
        self._sweeper: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()

    @property
    def identity(self) -> Identity:
        if (metadata := self.metadata) is None:
            return self._first_identity
        policy, has_bitmap = metadata.control.policy, metadata.bitmap is not None
        return Identity.of(metadata.geometry, policy, has_bitmap=has_bitmap, read_only=False)

    @property
    def layout(self) -> Layout:
        return self.table.layout

    @property
    def size_bytes(self) -> int:
        return self.table.layout.size_bytes

    @property
    def stripe_bytes(self) -> int:
        return self.table.layout.stripe_bytes

    def tables(self) -> list[tuple[MemberTable, Range]]:
        """Each member table, with the array bytes that it speaks for."""
        return [(self.table, (0, self.size_bytes))]

    def start(
        self, member_timeout_seconds: float, sweep_seconds: float | None, rate_limit_bytes: int
    ) -> None:
        table = self.table
        self._watchdog = Watchdog(
            table.all_members, member_timeout_seconds, table.can_spare, table.note_awaited
        )
        self._images.start()
        self.scheduler.rate_limit_bytes = rate_limit_bytes
        replacement_notes = self.members.replacement_notes
        self.scheduler.start(replacement_notes.resume if replacement_notes else None)
        if self.metadata and sweep_seconds:
            self._sweeper = asyncio.create_task(self._sweep(self.metadata, sweep_seconds))

    async def read(self, offset: int, length: int) -> Buffer:
        return await awaited(partial(self.submit_read, offset, length))

    async def write(self, offset: int, data: Buffer) -> None:
        await awaited(partial(self.submit_write, offset, data))

    async def flush(self) -> None:
        await self.engine.flush()
        if not self.read_only:
            await self._images.check()  # a deleted image flushes as well as any
            await self.engine.until_on_record()

    async def zero(
        self, offset: int, length: int, *, allocate: bool = False, fast: bool = False
    ) -> None:
        await holes.zero(self.engine, offset, length, allocate=allocate, fast=fast)

    async def trim(self, offset: int, length: int) -> None:
        await holes.trim(self.engine, offset, length)

    async def extents(self, offset: int, length: int) -> list[tuple[int, bool]]:
        return await holes.extents(self.engine, offset, length)

    async def prefetch(self, offset: int, length: int) -> None:
        """Warm the members' caches with the start of the range."""
        self.engine.check_range(offset, length)
        end = offset + min(length, PREFETCH_BYTES_MAX)
        with suppress(OSError):
            for at in range(offset, end, PREFETCH_STEP_BYTES):
                await self.read(at, min(PREFETCH_STEP_BYTES, end - at))

    def set_rate_limit(self, bytes_per_second: int) -> None:
        self.scheduler.rate_limit_bytes = bytes_per_second
        self.scheduler.interrupt()

    def scrub(self, *, repair: bool = False) -> None:
        """Start a scrub. Its result is the status's `scrub`."""
        table, summary = self.table, "cannot start a scrub"
        if (task := self.scheduler.current()) and not isinstance(task, Learn):  # which can wait
            raise refusal(summary, f"a {task.kind} is under way", "try again when that has ended")
        if not table.survives or table.is_dirty_degraded:
            raise refusal(summary, "the array is not whole", "see: nbdraid status ARRAY")
        if repair and self.read_only:
            raise refusal(summary, "the array is read-only", "leave out --repair")
        self.scheduler.start_scrub(repair=repair)

    def cancel_scrub(self) -> bool:
        """Returns whether a scrub was running."""
        return self.scheduler.cancel_scrub()

    def status(self) -> dict[str, object]:
        task, scrub = self.scheduler.current(), self.scheduler.last_scrub
        ownership = self.ownership.status() if self.ownership else {}
        return report(self.table, self.identity, has_checksum_loss=self._has_checksum_loss()) | {
            **({} if self.table.changes else self.status_overrides),
            **self._images.status(),
            **ownership,
            **self.grower.status(),
            "task": task and task.progress() | self.grower.label_for(task.kind),
            "scrub": scrub and asdict(scrub),
            "rate_limit": self.scheduler.rate_limit_bytes or None,
        }

    def _has_checksum_loss(self) -> bool:
        """Whether a block could not be healed, and no scrub has found the array whole since."""
        lost_at, scrub = self.engine.executor.arbiter.lost_at, self.scheduler.last_scrub
        if lost_at is None:
            return False
        is_whole = scrub and not scrub.cancelled and not scrub.unrecoverable
        return not (scrub and is_whole and (scrub.finished_at or 0) > lost_at)

    async def close(self) -> bool:
        """Flush, mark the array clean, and close the members. Returns whether it is clean.

        The caller has stopped sending requests.
        """
        await self._stop_tasks()
        is_clean = True
        if self.metadata:
            try:
                await self.flush()
                if self.metadata.newest.level > 0:
                    self.metadata.close_for_writes()
                    await self.engine.until_on_record()
                    if self.members.replacement_notes:
                        await self.members.replacement_notes.note(is_stopped=True)
            except OSError as error:
                log.error("the array could not be marked clean", cause=error.strerror)
                is_clean = False
        await self._close_members(release=is_clean)
        return is_clean

    async def abort(self) -> None:
        """Stop as a crash would: nothing more is written."""
        self.table.fail_all_unrecorded("the server has stopped")
        await self._stop_tasks()
        await self._close_members()

    async def interrupt(self) -> dict[str, asyncio.Task[bool]]:
        """`abort`, for an array that is to be assembled again. Returns `Membership.let_go`."""
        self.table.fail_all_unrecorded("the array is suspended", cut_off=True)
        closings = self.members.let_go()
        await self._stop_watching(release=False)
        await self._stop_tasks()
        return closings

    async def _stop_tasks(self) -> None:
        self._closing.set()
        await self.scheduler.stop()
        await self.members.stop()
        await self.engine.backlog.stop()
        if self._sweeper:
            await self._sweeper

    async def _close_members(self, *, release: bool = False) -> None:
        await self._stop_watching(release=release)
        await self.members.close_all(CLOSE_SECONDS)

    async def _stop_watching(self, *, release: bool) -> None:
        self._images.stop()
        if self.ownership:
            await self.ownership.end(release=release)
        if self._watchdog:
            self._watchdog.stop()

    async def _sweep(self, metadata: MetadataWriter, seconds: float) -> None:
        while not self._closing.is_set():
            with suppress(OSError):  # which a timeout is, too
                async with asyncio.timeout(seconds):
                    await self._closing.wait()
                return
            with suppress(OSError):
                await metadata.sweep()
