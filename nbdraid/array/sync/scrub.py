"""Read everything, check that the redundancy agrees with the data, and repair what can be.

Checksums name a wrong cell. Failing those, it is located by leaving cells out until the rest agree.
That needs two redundant cells for each wrong one; with fewer, no choice can be preferred.

A scrub reads the media, while clients may be reading a cache. So a repair first makes the media
match the cache. Otherwise it could fit the parity to bytes that the next write would not use.
"""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations, pairwise

import structlog

from nbdraid.array.io.arbiter import Hearing
from nbdraid.array.io.engine import PAGE_BYTES, Engine
from nbdraid.array.io.executor import SECTOR_BYTES, Execution
from nbdraid.array.state.jobs import Job, array_ranges, whole_stripe
from nbdraid.array.state.write_hooks import Change, Retry
from nbdraid.array.sync.task import SyncTask
from nbdraid.plan.rules import Operation
from nbdraid.plan.verdict import Verdict
from nbdraid.ranges import RangeSet

log = structlog.get_logger()

FINDINGS_MAX = 1000
SUSPECTS_MAX = 2


@dataclass
class ScrubResult:
    """What a scrub has found. Counts are of stripes."""

    repair: bool
    mismatches: int = 0
    repaired: int = 0
    unrecoverable: int = 0
    unlocated: int = 0  # mismatches where it cannot be told which member is wrong
    unreadable: int = 0  # rewritten from the others, even without `repair`
    degraded: bool = False  # a member was absent, so some or all data had nothing to agree with
    cancelled: bool = False
    finished_at: float | None = None
    findings: list[dict[str, object]] = field(default_factory=list)


class Scrub(SyncTask):
    """One pass over the array. `result` has its findings so far."""

    kind = "scrub"

    def __init__(self, engine: Engine, *, repair: bool) -> None:
        super().__init__(engine)
        self.result = ScrubResult(repair)
        self._cursor = 0

    @property
    def stripes_done(self) -> int:
        return self._cursor

    async def step(self) -> None:
        engine, start = self.engine, self._cursor
        self.result.degraded |= bool(engine.table.lost_slots)
        end = await self.next_window(start, self.layout.stripes)
        async with engine.lock(Operation.READ, start, end):
            used, end = await self.used_locked(start, end)
            jobs = [whole_stripe(self.layout, s) for low, high in used for s in range(low, high)]
            suspect = set()
            for batch in engine.batches(jobs):
                runs = await engine.executor.prepare(batch, engine.routes.check, uncached=True)
                suspect |= {run.job.stripe for run in runs if self._is_suspect(run)}
        for stripe in sorted(suspect):
            verdicts: set[str] = set()
            if engine.read_only:
                await self._examine(stripe, verdicts)
            else:
                await engine.change(stripe, stripe + 1, partial(self._examine, stripe, verdicts))
            for verdict in verdicts:
                setattr(self.result, verdict, getattr(self.result, verdict) + 1)
            self._cursor = stripe + 1
        self.worked_bytes += len(jobs) * self.layout.unit_bytes
        self._cursor = end
        if end == self.layout.stripes:
            self._renew_table_headers()

    def _renew_table_headers(self) -> None:
        """A pass that could confirm every block has also set every entry that was unknown."""
        result = self.result
        is_whole = result.mismatches == result.repaired and not result.unrecoverable
        if is_whole and not (result.degraded or self.engine.read_only):
            for member in self.engine.table.slots:
                if member.checksums:
                    member.checksums.table.renew_header()

    def _is_suspect(self, run: Execution) -> bool:
        return bool(run.job.rotten or self._unusable(run.job)) or not run.agrees()

    def _unusable(self, job: Job) -> frozenset[int]:
        return self.engine.routes.erased(job) - self.engine.table.failed_cells(job)

    async def _examine(self, stripe: int, verdicts: set[str]) -> None:
        """Look again with the stripe to ourselves. `verdicts` names the counts to raise."""
        engine = self.engine
        for batch in engine.batches([whole_stripe(self.layout, stripe)]):
            for job in batch if engine.table.has_checksums else ():
                hearings = await engine.executor.arbiter.hear(job, uncached=True)
                await self._settle_checksums(hearings, verdicts)
            for run in await self._check_closely(batch):
                if not run.agrees():
                    verdicts.add("mismatches")
                    await self._settle(run, verdicts)
                elif self._unusable(run.job):
                    await self._rewrite_unreadable(run.job, verdicts)

    async def _settle(self, run: Execution, verdicts: set[str]) -> None:
        runs = [run]
        if self.result.repair and await self._rewrite_from_cache(run):
            runs = await self._check_closely([run.job.part(run.job.start, run.job.end)])
            if all(each.agrees() for each in runs):
                verdicts.add("repaired")
        for each in runs:
            for job, suspects in [] if each.agrees() else await self._diagnose(each):
                await self._settle_mismatch(job, suspects, verdicts)

    async def _rewrite_from_cache(self, run: Execution) -> bool:
        """Write what a cache holds over the sectors that differ. Returns whether any did."""
        job, changes = run.job, []
        origin, length = job.base + job.start, job.end - job.start
        for slot, offset, register, cell in run.route.reads:
            member, stored = self.engine.table.slots[slot], bytes(run.registers[register])
            cached = await member.read(origin + offset, length)
            if isinstance(cached, OSError) or (cached := bytes(cached)) == stored:
                continue
            sectors = (slice(at, at + SECTOR_BYTES) for at in range(0, length, SECTOR_BYTES))
            wrong = [rows for rows in sectors if cached[rows] != stored[rows]]
            start, end = wrong[0].start, min(wrong[-1].stop, length)
            self._note(job.part(job.start + start, job.start + end), frozenset({cell}), "mismatch")
            data = memoryview(cached)[start:end]
            changes.append(Change(member, origin + offset + start, end - start, [data]))
        if changes:
            await self.engine.executor.commit(changes, is_repair=True)
        return bool(changes)

    async def _settle_checksums(self, hearings: list[Hearing], verdicts: set[str]) -> None:
        wrong: dict[tuple[int, Verdict], RangeSet] = defaultdict(RangeSet)
        for hearing in hearings:
            for cell, row, verdict, block in hearing.rulings:
                if verdict in (Verdict.DATA_WRONG, Verdict.LOST):
                    wrong[cell, verdict].add(row, row + len(block))
        for (cell, verdict), rows in wrong.items():
            verdicts.add("mismatches")
            if verdict is Verdict.LOST:
                verdicts.add("unrecoverable")
            stripe = whole_stripe(self.layout, hearings[0].job.stripe)
            for span in rows:
                self._note(stripe.part(*span), frozenset({cell}), "mismatch")
        if self.result.repair and any(verdict is Verdict.DATA_WRONG for _, verdict in wrong):
            await self.engine.repair_locked(hearings)
            verdicts.add("repaired")

    async def _check_closely(self, jobs: list[Job]) -> list[Execution]:
        """Leave a cell out only where it is unreadable, so that its other rows are checked too."""
        prepare = partial(self.engine.executor.prepare, choose=self.engine.routes.check)
        runs = []
        for run in await prepare(jobs, uncached=True):
            job, edges = run.job, {run.job.start, run.job.end}
            for cell in job.erased:
                edges |= await self._unreadable_edges(job, cell)
            parts = [job.part(start, end) for start, end in pairwise(sorted(edges))]
            runs += await prepare(parts, uncached=True) if len(parts) > 1 else [run]
        return runs

    async def _unreadable_edges(self, job: Job, cell: int) -> set[int]:
        probe, edges = self.engine.executor.unreadable_rows, set[int]()
        for start, end in await probe(job, cell, PAGE_BYTES):
            rows = RangeSet([(start, end)])
            for page in {
                (start, min(start + PAGE_BYTES, end)),
                (max(end - PAGE_BYTES, start), end),
            }:
                rows.remove(*page)
                for span in await probe(job.part(*page), cell, SECTOR_BYTES):
                    rows.add(*span)
            edges.update(*rows)
        return edges

    async def _rewrite_unreadable(self, job: Job, verdicts: set[str]) -> None:
        engine, pieces = self.engine, [job]
        job.targets, job.erased = self._unusable(job), frozenset()
        if job.end - job.start > SECTOR_BYTES and engine.routes.restore(job).abandons:
            pieces = await self._by_sector(job)  # the cells may be unreadable in different rows
        for piece in pieces:
            if not engine.read_only and await engine.restore_locked(piece):
                verdicts.add("unreadable")
            elif engine.routes.restore(piece).abandons or not engine.read_only:
                verdicts.add("unrecoverable")
                self._note(piece, piece.targets, "unreadable")
            else:
                verdicts.add("unreadable")

    async def _by_sector(self, job: Job) -> list[Job]:
        rows = range(job.start, job.end, SECTOR_BYTES)
        sectors = [job.part(row, min(row + SECTOR_BYTES, job.end)) for row in rows]
        pieces: list[Job] = []
        runs = await self.engine.executor.prepare(sectors, self.engine.routes.check, uncached=True)
        for piece in sorted((run.job for run in runs), key=lambda piece: piece.start):
            piece.targets, piece.erased = self._unusable(piece), frozenset()
            if pieces and (pieces[-1].end, pieces[-1].targets) == (piece.start, piece.targets):
                pieces[-1].end = piece.end
            elif piece.targets:
                pieces.append(piece)
        return pieces

    async def _diagnose(self, run: Execution) -> list[tuple[Job, list[frozenset[int]]]]:
        """Each stretch of sectors that disagree, with the least sets of cells that explain it."""
        job, found = run.job, list[tuple[Job, list[frozenset[int]]]]()
        engine, state = self.engine, self.engine.table.changes
        cells = [read.cell for read in run.route.reads]
        most = max(1, min(len(run.route.computes) // 2, SUSPECTS_MAX))
        for row in range(job.start, job.end, SECTOR_BYTES):
            sector = job.part(row, min(row + SECTOR_BYTES, job.end))
            await asyncio.sleep(0)  # a wide stripe takes milliseconds for each sector
            if engine.table.changes != state:  # the checks would be of other cells than were read
                raise Retry
            if self._agrees_without(run, sector, frozenset()):
                continue
            suspects: list[frozenset[int]] = []
            for count in range(1, most + 1):
                choices = map(frozenset, combinations(cells, count))
                suspects = suspects or [c for c in choices if self._agrees_without(run, sector, c)]
            if found and (found[-1][0].end, found[-1][1]) == (row, suspects):
                found[-1][0].end = sector.end
            else:
                found.append((sector, suspects))
        for part, _ in found:
            part.erased = job.erased
        return found

    def _agrees_without(self, run: Execution, sector: Job, cells: frozenset[int]) -> bool:
        sector.erased = run.job.erased | cells
        trial = Execution(sector, self.engine.routes.check(sector), self.layout.unit_bytes)
        stored = {read.cell: run.registers[read.register] for read in run.route.reads}
        rows = slice(sector.start - run.job.start, sector.end - run.job.start)
        for read in trial.route.reads:
            trial.load(read.register, stored[read.cell][rows])
        trial.compute()
        return trial.agrees()

    async def _settle_mismatch(
        self, job: Job, suspects: list[frozenset[int]], verdicts: set[str]
    ) -> None:
        self._note(job, suspects[0] if len(suspects) == 1 else None, "mismatch")
        if not suspects:
            verdicts.add("unrecoverable")
            return
        if len(suspects) > 1:
            verdicts.add("unlocated")
            # The data is what clients have been reading, so the redundancy is made to match it.
            suspects = [
                self.engine.table.redundant_cells(job.placement, self.engine.routes.erased(job))
            ]
        if self.result.repair:
            job.targets = suspects[0]
            verdicts.add("repaired" if await self.engine.restore_locked(job) else "unrecoverable")

    def _note(self, job: Job, cells: frozenset[int] | None, problem: str) -> None:
        """`cells` is None where any of them could be the wrong one."""
        layout, placement = self.layout, self.layout.placements[job.placement]
        units = list(range(len(placement.code[0])))
        if cells and layout.data_units > 1:
            units = [unit for unit in units if unit in cells]
        ranges = [array_ranges(layout, job.stripe, unit, job.start, job.end) for unit in units]
        finding: dict[str, object] = {
            "problem": problem,
            "slots": cells and sorted(placement.slots[cell] for cell in cells),
            "member_offset": job.base + placement.offsets[min(cells or {0})] + job.start,
            "length": job.end - job.start,
            "array_offsets": [start for start, _ in ranges],
        }
        if len(self.result.findings) < FINDINGS_MAX and finding not in self.result.findings:
            self.result.findings.append(finding)
            log.warning("scrub found a problem", **finding)
