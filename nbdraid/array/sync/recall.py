"""Finish a resync with the data of members that left during it, and have come back.

Such a member is a donor. In an unsynced stripe it has the only right copy of its cell, except where
a client has written since. That copy is written through the array, which makes the parity right.

Invariant: a donor is only read. It rejoins, and is overwritten, once no stripe is unsynced.
"""

import asyncio
import errno
from functools import partial

from nbdraid.array.io.engine import Engine
from nbdraid.array.metadata.unsynced import DONOR_TIMEOUT_SECONDS
from nbdraid.array.state.jobs import Job, array_ranges, cut
from nbdraid.array.state.member import SILENT, Member
from nbdraid.array.state.write_hooks import Retry
from nbdraid.array.sync.task import SyncTask
from nbdraid.disk.common import shielded
from nbdraid.ranges import Range, RangeSet

STEPS_AT_ONCE = 4  # each ends in an update of the superblocks
STUCK = (
    "some stripes need a member that is still away, or a sector that cannot be read; overwrite "
    "the ranges at risk, or accept their parity by a restart with --force"
)


class Recall(SyncTask):
    """Passes over the unsynced stripes, again and again while some cannot be finished."""

    kind = "resync"

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._cursor = 0
        self._singly_until = 0  # after an error, so that one stripe holds up no other

    @property
    def stripes_done(self) -> int:
        return self.layout.stripes - self.engine.table.unsynced.total()

    async def step(self) -> None:
        if not await self.advance():
            raise OSError(errno.EIO, STUCK)

    async def advance(self) -> bool:
        """False at the end of a pass."""
        table = self.engine.table
        start = table.unsynced.next_from(self._cursor, default=self.layout.stripes)
        if start == self.layout.stripes or not table.donors:
            self._cursor = self._singly_until = 0
            return False
        count = 1 if start < self._singly_until else self.step_stripes * STEPS_AT_ONCE
        end = min(start + count, self.layout.stripes)
        try:
            await self.engine.change(start, end, partial(self._recall_locked, start, end))
        except OSError as error:
            if error.errno != errno.EIO or not table.survives:
                raise
            if count > 1:
                self._singly_until = end
                return True
        self._cursor = end
        self.worked_bytes += (end - start) * self.layout.unit_bytes
        return True

    async def _recall_locked(self, start: int, end: int) -> None:
        engine, table = self.engine, self.engine.table
        stripes, recalled = engine.unsynced_jobs(start, end), RangeSet()
        await engine.reconcile_locked(start, end)
        for slot, donor in list(table.donors.items()):
            wanted = [part for job in stripes for part in self._lacking(job, slot)]
            jobs = await self._read(donor, wanted)
            for batch in engine.batches(jobs):
                runs = await engine.executor.prepare(batch, engine.routes.write)
                if any(run.route.abandons for run in runs):
                    raise OSError(errno.EIO, STUCK)
                await engine.executor.commit(engine.executor.changes(runs))
            for _, span in wanted:
                recalled.add(*span)
        if not table.is_on_record:  # a member may have gone before it had all that
            raise Retry
        await engine.sync_locked(start, end)
        for low, high in recalled:
            table.note_written(low, high - low)
        for job in stripes:
            slots = self.layout.placements[job.placement].slots
            if table.lacks_data_in(job) and not any(self._lacking(job, s) for s in slots):
                table.note_synced(job.stripe, job.stripe + 1)

    def _lacking(self, job: Job, slot: int) -> list[tuple[int, Range]]:
        """The array bytes of the stripe that only a donor for this slot has, and where it does."""
        table, placement = self.engine.table, self.layout.placements[job.placement]
        found = []
        for unit in table.failed_cells(job):
            if unit < len(placement.code[0]) and placement.slots[unit] == slot:
                whole = array_ranges(self.layout, job.stripe, unit, 0, self.layout.unit_bytes)
                ranges = RangeSet([whole])
                for span in table.known_good.within(*whole):
                    ranges.remove(*span)
                origin = job.base + placement.offsets[unit] - whole[0]
                found += [(origin + low, (low, high)) for low, high in ranges]
        return found

    async def _read(self, donor: Member, wanted: list[tuple[int, Range]]) -> list[Job]:
        """Jobs that write these array bytes as the donor has them."""
        jobs: list[Job] = []
        for at, (low, high) in wanted:
            if donor.bad.overlaps(at, at + high - low):
                raise OSError(errno.EIO, STUCK)
            try:
                async with asyncio.timeout(DONOR_TIMEOUT_SECONDS):
                    reading = donor.disk.read(donor.data_offset + at, high - low)
                    data = await shielded(reading)
            except OSError as error:
                if isinstance(error, TimeoutError) or error.errno == errno.ENODEV:
                    self.engine.table.dismiss_donor(donor, error.strerror or SILENT)
                    raise Retry from None
                raise OSError(errno.EIO, STUCK) from None
            jobs += cut(self.layout, low, memoryview(data), writing=True)
        return jobs
