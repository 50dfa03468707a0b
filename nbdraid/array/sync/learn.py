"""Compute the checksums of unverified ranges: a new table's, or those that a crash left behind.

The redundancy is checked on the way. Where it disagrees, nothing shows which member is right, so
each block is taken as it is and the log says so.
"""

import errno

import structlog

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.executor import Execution
from nbdraid.array.state.checksum_table import ChecksumTable
from nbdraid.array.state.jobs import Job, member_spans, stripes_touching, whole_stripe
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.write_hooks import Retry
from nbdraid.array.sync.task import SyncTask
from nbdraid.plan.rules import Operation
from nbdraid.ranges import RangeSet

log = structlog.get_logger()


def unverified_tables(table: MemberTable) -> dict[int, ChecksumTable]:
    """By slot, those that have something to learn."""
    return {
        slot: member.checksums.table
        for slot, member in enumerate(table.slots)
        if member.is_live and member.checksums and member.checksums.table.unverified
    }


class Learn(SyncTask):
    """Works through the unverified ranges of all members at once."""

    kind = "checksum"

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._pending = RangeSet()
        self._disagreeing = 0
        self._find_pending()

    @property
    def stripes_done(self) -> int:
        return self.layout.stripes - self._pending.total()

    async def step(self) -> None:
        engine = self.engine
        tables = unverified_tables(engine.table)
        for table in tables.values():
            if table.lacks_room:
                await table.write_back()
        if engine.table.owes or any(table.lacks_room for table in tables.values()):
            raise OSError(errno.ENOSPC, "a member has no room")
        if self._pending:
            start, limit = next(iter(self._pending))
            end = await self.next_window(start, limit)
            async with engine.lock(Operation.READ, start, end):
                end, damaged = await self._learn_locked(start, end)
            self._pending.remove(start, end)
            await engine.write_back(damaged)
        if not self._pending:
            self._find_pending()
        if not self._pending:
            self._finish()

    def _find_pending(self) -> None:
        layout = self.layout
        spans = member_spans(layout, 0, layout.stripes)
        for slot, table in unverified_tables(self.engine.table).items():
            unused = RangeSet(table.unverified)
            for span in spans[slot]:
                unused.remove(*span)
            for span in unused:
                table.note_learned(*span)
            for span in stripes_touching(layout, slot, list(table.unverified), (0, layout.stripes)):
                self._pending.add(*span)

    def _finish(self) -> None:
        if self._disagreeing:
            log.warning(
                "redundancy disagrees with the data; run: nbdraid scrub ARRAY --repair",
                stripes=self._disagreeing,
            )
        log.info(f"{self.kind} finished")
        self.engine.table.changed()

    async def _learn_locked(self, start: int, end: int) -> tuple[int, list[Job]]:
        """Returns how far it got, and the jobs that met damage."""
        engine, changes = self.engine, self.engine.table.changes
        tables = unverified_tables(engine.table)
        setbacks = [table.setbacks for table in tables.values()]
        used, end = await self.used_locked(start, end)
        holes, damaged = RangeSet([(start, end)]), []
        jobs = [whole_stripe(self.layout, s) for low, high in used for s in range(low, high)]
        for batch in engine.batches(jobs):
            for run in await engine.executor.prepare(batch, engine.routes.check):
                await self._record(run, tables)
                self._disagreeing += not run.agrees()
                damaged += [run.job] if run.job.is_damaged else []
        for span in used:
            holes.remove(*span)
        for low, high in holes:
            spans = member_spans(self.layout, low, high)
            for slot, table in tables.items():
                for span in spans[slot]:
                    for first, beyond in table.unverified.within(*span):
                        await table.record_zeroes(first, beyond - first)
        if engine.table.changes != changes or engine.table.owes:  # cells may have been left out
            raise Retry
        if setbacks != [table.setbacks for table in tables.values()]:
            raise OSError(errno.ENOSPC, "a member has no room")
        spans = member_spans(self.layout, start, end)
        for slot, table in tables.items():
            for span in spans[slot]:
                table.note_learned(*span)
        self.worked_bytes += len(jobs) * self.layout.unit_bytes
        return end, damaged

    async def _record(self, run: Execution, tables: dict[int, ChecksumTable]) -> None:
        job, placement = run.job, self.layout.placements[run.job.placement]
        registers = {read.cell: run.registers[read.register] for read in run.route.reads}
        for cell, slot in enumerate(placement.slots):
            if (table := tables.get(slot)) is None:
                continue
            at, length = job.base + placement.offsets[cell] + job.start, job.end - job.start
            start, end = table.whole_blocks(at, length)
            if cell in registers and end - start == length:
                await table.record(at, registers[cell])
            else:  # a later read or scrub works these out from the rest of their rows
                for low, high in table.unverified.within(start, end):
                    await table.assign(low, high - low, None)
