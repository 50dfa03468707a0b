"""Rewrite the bad ranges that the other members can supply, so that nobody need start a scrub.

Only ranges that can be read are touched, such as those that an earlier release marked bad for lack
of space. An unreadable one may be a defect of the medium, where a write could fail the member.
"""

from functools import partial
from itertools import pairwise

from nbdraid.array.io.engine import Engine
from nbdraid.array.state.jobs import Job, stripes_touching, whole_stripe
from nbdraid.array.sync.task import SyncTask
from nbdraid.ranges import RangeSet


class Heal(SyncTask):
    """One pass over the stripes that have bad ranges."""

    kind = "healing of bad ranges"

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self.pending = RangeSet()
        for slot, member in enumerate(engine.table.slots):
            spans = list(member.bad) if member.is_live else []
            for stripes in stripes_touching(self.layout, slot, spans, (0, self.layout.stripes)):
                self.pending.add(*stripes)

    @property
    def stripes_done(self) -> int:
        return self.pending.next_from(0, default=self.layout.stripes)

    async def step(self) -> None:
        start = self.stripes_done
        end = min(start + self.step_stripes, self.layout.stripes)
        if await self._healable(start, end):  # otherwise the array need not be marked dirty
            await self.engine.change(start, end, partial(self._heal_locked, start, end))
        self.pending.remove(start, end)

    async def _heal_locked(self, start: int, end: int) -> None:
        engine = self.engine
        for batch in engine.batches(await self._healable(start, end)):
            runs = await engine.executor.prepare(batch, engine.routes.restore)
            await engine.executor.commit(engine.executor.changes(runs), is_repair=True)
            self.worked_bytes += sum(job.end - job.start for job in batch)

    async def _healable(self, start: int, end: int) -> list[Job]:
        table, routes, jobs = self.engine.table, self.engine.routes, []
        for low, high in self.pending.within(start, end):
            for stripe in range(low, high):
                whole = whole_stripe(self.layout, stripe)
                for rows in pairwise(sorted({whole.start, whole.end} | table.bad_edges(whole))):
                    job = whole.part(*rows)
                    bad = routes.erased(job) - table.failed_cells(job)
                    job.targets = frozenset([cell for cell in bad if await self._reads(job, cell)])
                    if job.targets and routes.restore(job).writes:
                        jobs.append(job)
        return jobs

    async def _reads(self, job: Job, cell: int) -> bool:
        return not await self.engine.executor.unreadable_rows(job, cell, self.layout.unit_bytes)
