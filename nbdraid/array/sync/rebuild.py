"""Fill new members, all of them in one pass, while clients carry on.

Invariant: a member's cursor moves only while the stripes that it passes are locked. Behind it
the member takes every write; ahead of it the member counts as failed.
"""

import asyncio
import errno
from collections import defaultdict
from collections.abc import Iterator

import structlog

from nbdraid.array.io.backlog import no_room
from nbdraid.array.io.engine import Engine
from nbdraid.array.io.holes import FILL_STEP_BYTES, PUNCH_STEP_BYTES, data_stripes
from nbdraid.array.io.runner import Runner
from nbdraid.array.metadata.bitmap import Bitmap
from nbdraid.array.metadata.create import SUPERBLOCK_OFFSET
from nbdraid.array.state.checksum_table import ChecksumTable
from nbdraid.array.state.jobs import Job, member_spans, whole_stripe
from nbdraid.array.state.member import Member
from nbdraid.array.state.pieces import Outcome
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Change, Retry
from nbdraid.array.sync.task import SyncTask
from nbdraid.ondisk.superblock import SUPERBLOCK_BYTES
from nbdraid.plan.rules import Operation
from nbdraid.ranges import Range, RangeSet

log = structlog.get_logger()

# The cache takes gigabytes at once, and a flush of those would outlast the member timeout.
UNFLUSHED_BYTES_MAX = 32 << 20
FLUSH_POLL_SECONDS = 0.1


class Rebuild(SyncTask):
    """Reconstructs the members that hold a slot."""

    kind = "rebuild"

    def __init__(
        self, engine: Engine, bitmap: Bitmap | None = None, runner: Runner | None = None
    ) -> None:
        """With a runner, it goes inline for as long as its sources are in the cache."""
        super().__init__(engine)
        self._bitmap, self._runner = bitmap, runner
        self._marked, self._marks_seen = RangeSet(), 0
        self._choose = engine.routes.restore
        self._damaged: list[Job] = []  # unreadable on a source, but reconstructed
        self._flushes: list[Outcome[None]] = []
        self._flushed_bytes = 0
        self._tried: set[Member] = set()  # their workers have shown how fast they write

    def targets(self) -> list[Member]:
        return [member for member in self.engine.table.slots if member.state is State.REBUILDING]

    @property
    def stripes_done(self) -> int:
        return min(
            (member.rebuilt_stripes for member in self.targets()), default=self.layout.stripes
        )

    async def step(self) -> None:
        if not await self._keep_flushed():
            return
        engine, start = self.engine, self.stripes_done
        await engine.until_on_record()
        targets = [member for member in self.targets() if member.rebuilt_stripes == start]
        if not targets:
            return
        if start < self.layout.stripes:
            # Those that are behind catch up first, and then all go on together.
            cursors = [m.rebuilt_stripes for m in self.targets() if m.rebuilt_stripes > start]
            await self._advance(targets, start, min(cursors, default=self.layout.stripes))
            damaged, self._damaged = self._damaged, []
            await engine.write_back(damaged)
        else:
            async with engine.lock(Operation.RESTORE, 0, self.layout.stripes):
                for member in set(targets) & set(self.targets()):
                    engine.table.finish_rebuild(member)
                    log.info(f"{self.kind} finished", slot=member.slot, member=member.disk.name)
        await engine.until_on_record()

    async def _keep_flushed(self) -> bool:
        """Flush the targets behind the copy. Returns whether they are keeping up."""
        if self.worked_bytes - self._flushed_bytes < UNFLUSHED_BYTES_MAX:
            return True
        if self._flushes and (await asyncio.wait(self._flushes, timeout=FLUSH_POLL_SECONDS))[1]:
            return False
        self._flushes = [member.flush() for member in self.targets()]
        self._flushed_bytes = self.worked_bytes
        return True

    def _missed(self, targets: list[Member]) -> RangeSet | None:
        """All that the targets lack, if the bitmap tells. Marks only grow while one is behind."""
        if self._bitmap is None or not all(member.catching_up for member in targets):
            return None
        if self._marks_seen != len(self._bitmap.marked):
            self._marked, self._marks_seen = self._bitmap.marked_stripes(), len(self._bitmap.marked)
        return self._marked

    async def _advance(self, targets: list[Member], start: int, limit: int) -> None:
        engine, missed = self.engine, self._missed(targets)
        is_skipping = missed is not None and not missed.overlaps(start, start + 1)
        if missed is not None and is_skipping:
            end = min(missed.next_from(start, default=limit), limit)
        else:
            end = await self.next_window(
                start, missed.within(start, limit)[0][1] if missed else limit
            )
        async with engine.lock(Operation.RESTORE, start, end):
            table = engine.table
            if not table.is_on_record or not set(targets) <= set(self.targets()):
                raise Retry
            if table.owes and engine.hooks.is_journalling:
                # The log is being kept, and a replay may finish a group that this copy would lack.
                raise no_room()
            if not is_skipping:
                setbacks = {
                    m.checksums.table: m.checksums.table.setbacks for m in targets if m.checksums
                }
                end = await self._fill(targets, start, end)
                for sums, span in self._checksum_spans(targets, start, end):
                    if sums.setbacks == setbacks[sums]:
                        sums.note_learned(*span)
            elif (missed := self._missed(targets)) is not None:
                end = min(missed.next_from(start, default=end), end)
            for member in targets:
                member.advance_rebuild(end)

    def jobs(self, start: int, end: int) -> Iterator[Job]:
        """The rows of these stripes that are to be reconstructed."""
        return (whole_stripe(self.layout, stripe) for stripe in range(start, end))

    async def _fill(self, targets: list[Member], start: int, end: int) -> int:
        used, end = await self.used_locked(start, end)
        if not used.covers(start, end):
            end = await self._zero_holes(targets, used, start, end)
        elif (reached := self._fill_inline(targets, start, end)) > start:
            return reached
        slots = {member.slot: member for member in targets}
        jobs = []
        for low, high in used.within(start, end):
            for job in self.jobs(low, high):
                cells = enumerate(self.layout.placements[job.placement].slots)
                job.targets = frozenset(cell for cell, slot in cells if slot in slots)
                jobs += [job] if job.targets else []
        executor, lost = self.engine.executor, []
        for batch in self.engine.batches(jobs):
            runs = await executor.prepare(batch, self._choose)
            changes = executor.changes(runs, lambda slot, stripe: [slots[slot]])
            await executor.commit(changes, logged=False)
            self._tried.update(change.member for change in changes)
            lost += [(run.job, run.route.abandons) for run in runs if run.route.abandons]
            self._damaged += [
                run.job for run in runs if run.job.is_damaged and not run.route.abandons
            ]
        await self._rule_out_outage([job for job, _ in lost])
        self._record_losses(lost, slots)
        self.worked_bytes += len(jobs) * self.layout.unit_bytes
        return end

    def _fill_inline(self, targets: list[Member], start: int, end: int) -> int:
        """Returns how far it got without waiting."""
        if self._runner is None or not self._tried.issuperset(targets):
            return start
        slots = frozenset(member.slot for member in targets if member.slot is not None)
        reached = self._runner.try_rebuild(start, end, slots)
        for stripe in range(start, reached):
            cells = self.layout.placements[self.layout.locate(stripe)[0]].slots
            self.worked_bytes += 0 if slots.isdisjoint(cells) else self.layout.unit_bytes
        return reached

    async def _zero_holes(self, targets: list[Member], used: RangeSet, start: int, end: int) -> int:
        """Clear what the targets hold where the others have holes. Returns how far that got."""
        leftovers = await data_stripes(self.layout, targets, start, end)
        is_quick = all(member.disk.zeroes_quickly for member in targets)
        step = (PUNCH_STEP_BYTES if is_quick else FILL_STEP_BYTES) // self.layout.stripe_bytes
        end = min(end, leftovers.next_from(start, default=end) + max(step, 1))
        for stripes in used:
            leftovers.remove(*stripes)
        changes = [
            Change(member, low, high - low, None)
            for first, beyond in leftovers.within(start, end)
            for slot, spans in member_spans(self.layout, first, beyond).items()
            for member in targets
            if member.slot == slot
            for low, high in spans
        ]
        await self.engine.executor.commit(changes, logged=False)
        holes = RangeSet([(start, end)])
        for stripes in used:
            holes.remove(*stripes)
        for stripes in holes:
            for table, (low, high) in self._checksum_spans(targets, *stripes):
                await table.record_zeroes(low, high - low)
        return end

    def _checksum_spans(
        self, targets: list[Member], start: int, end: int
    ) -> list[tuple[ChecksumTable, Range]]:
        tables = {member.slot: member.checksums.table for member in targets if member.checksums}
        spans = member_spans(self.layout, start, end) if tables else {}
        return [(tables[slot], span) for slot in spans if slot in tables for span in spans[slot]]

    async def _rule_out_outage(self, jobs: list[Job]) -> None:
        """Raise if a source cannot read at all. That may pass, and a recorded loss does not."""
        placements = self.layout.placements
        for slot in {placements[job.placement].slots[cell] for job in jobs for cell in job.erased}:
            try:
                await self.engine.table.slots[slot].load(SUPERBLOCK_OFFSET, SUPERBLOCK_BYTES)
            except OSError:
                cause = f"slot {slot} cannot read even its superblock; check its connection"
                raise OSError(errno.EIO, cause) from None

    def _record_losses(
        self, lost: list[tuple[Job, frozenset[int]]], slots: dict[int | None, Member]
    ) -> None:
        """Mark what could not be reconstructed, and the unreadable ranges that are the cause."""
        table, marks = self.engine.table, defaultdict[Member, RangeSet](RangeSet)
        for job, abandoned in lost:
            placement = self.layout.placements[job.placement]
            for cell in abandoned | job.erased:
                slot, origin = placement.slots[cell], job.base + placement.offsets[cell]
                member = slots[slot] if cell in abandoned else table.slots[slot]
                marks[member].add(origin + job.start, origin + job.end)
        if not all(m.can_mark_bad(marks[m]) for m in slots.values() if m in marks):
            # The target is not at fault, and any spare would come to the same place.
            raise OSError(
                errno.EIO,
                "more is unreadable on the other members than the bad-block log can list; "
                "mend them, or overwrite the lost ranges",
            )
        for member, ranges in marks.items():
            for span in ranges:
                member.mark_bad(*span)
        if lost:
            log.error("sectors lost", stripes=sorted({job.stripe for job, _ in lost}))
            table.changed()


class Replace(Rebuild):
    """Copies members that still serve their slots, and then takes the slots over."""

    kind = "replace"

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._choose = engine.routes.copy

    def targets(self) -> list[Member]:
        return list(self.engine.table.replacements.values())[:1]
