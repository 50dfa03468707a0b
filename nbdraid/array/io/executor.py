"""Run the graphs of a batch of jobs. It knows no RAID level, and its caller holds the locks.

`prepare` does all that comes before the commit point, and changes nothing. `commit` does the
rest, and once it has started a write it finishes them all. Neighbouring accesses to one member
go out as one.
"""

import errno
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import TypeVar

from nbdraid.array.io.arbiter import Arbiter
from nbdraid.array.io.routes import CellAccess, Chooser, Route
from nbdraid.array.state.checksums import ChecksumError
from nbdraid.array.state.jobs import NO_DATA, Job
from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.pieces import Outcome
from nbdraid.array.state.write_hooks import Change, Retry, WriteHooks
from nbdraid.disk.base import Buffer
from nbdraid.errors import DefectError
from nbdraid.parity import combine, is_zero
from nbdraid.plan.rules import Fault, Reaction, react
from nbdraid.ranges import RangeSet

SECTOR_BYTES = 512

T = TypeVar("T")
Segment = tuple[int, int, T]  # offset, length, and what it is for


class Execution:
    """A job with its route and the route's registers."""

    __slots__ = ("job", "registers", "route", "unreadable")

    def __init__(self, job: Job, route: Route, unit_bytes: int) -> None:
        self.job, self.route = job, route
        self.unreadable: set[int] = set()
        self.registers = [NO_DATA] * route.registers
        at, length = 0, job.end - job.start
        for unit in range(job.first, job.last + 1):
            self.registers[unit] = job.data[at : at + length]
            at += unit_bytes

    def load(self, register: int, data: memoryview) -> None:
        if self.registers[register] is NO_DATA:
            self.registers[register] = data
        else:
            self.registers[register][:] = data

    def compute(self) -> None:
        registers, length = self.registers, self.job.end - self.job.start
        for target, sources, coefficients in self.route.computes:
            if registers[target] is NO_DATA:
                registers[target] = memoryview(bytearray(length))
            combine(registers[target], [registers[source] for source in sources], coefficients)

    def agrees(self) -> bool:
        """For a check that has been computed: whether the cells agree with the code."""
        return all(is_zero(self.registers[compute.register]) for compute in self.route.computes)


def neighbours(pieces: list[Segment[T]]) -> Iterator[list[Segment[T]]]:
    """Sort the segments, and group those that lie end to end."""
    pieces.sort(key=lambda piece: piece[0])
    group = [pieces[0]]
    for before, piece in pairwise(pieces):
        if piece[0] != before[0] + before[1]:
            yield group
            group = []
        group.append(piece)
    yield group


def _halves(job: Job) -> list[Job]:
    """Split at a sector boundary. A job inside one sector has no halves."""
    first, last = job.start // SECTOR_BYTES, (job.end - 1) // SECTOR_BYTES
    middle = (first + last + 1) // 2 * SECTOR_BYTES
    return [job.part(job.start, middle), job.part(middle, job.end)] if first < last else []


class Executor:
    """The reference way to run graphs: one awaitable for each access, and all error handling."""

    def __init__(self, table: MemberTable, hooks: WriteHooks) -> None:
        self._table = table
        self._hooks = hooks
        self.arbiter = Arbiter(table)

    async def prepare(
        self, jobs: list[Job], choose: Chooser, *, uncached: bool = False
    ) -> list[Execution]:
        """Read and compute, going round unreadable ranges. Raises EIO if a job has no route."""
        ready: list[Execution] = []
        while jobs:
            runs = self._plan(jobs, choose)
            await self._read(runs, uncached)
            jobs = []
            for run in runs:
                if run.unreadable:
                    run.job.erased |= run.unreadable
                    jobs.append(run.job)
                else:
                    run.compute()
                    ready.append(run)
        return ready

    def _plan(self, jobs: list[Job], choose: Chooser) -> list[Execution]:
        runs, waiting = [], jobs[::-1]
        while waiting:
            job = waiting.pop()
            if self._table.has_bad and (edges := self._table.bad_edges(job)):
                rows = sorted({job.start, job.end} | edges)
                waiting += [job.part(start, end) for start, end in pairwise(rows)]
                continue
            route = choose(job)
            if job.erased and (route is None or route.abandons) and (halves := _halves(job)):
                waiting += halves  # give up no sector that can be saved
            elif route is None:
                raise OSError(errno.EIO, f"stripe {job.stripe} has too few readable members")
            else:
                runs.append(Execution(job, route, self._table.layout.unit_bytes))
        return runs

    async def _read(self, runs: list[Execution], uncached: bool) -> None:
        wanted: dict[int, list[Segment[tuple[Execution, CellAccess]]]] = defaultdict(list)
        for run in runs:
            origin, length = run.job.base + run.job.start, run.job.end - run.job.start
            for access in run.route.reads:
                wanted[access.slot].append((origin + access.offset, length, (run, access)))
        groups = [
            (self._table.slots[slot], group)
            for slot, pieces in wanted.items()
            for group in neighbours(pieces)
        ]
        while groups:
            started: list[Outcome[Buffer]] = [
                member.read(group[0][0], sum(piece[1] for piece in group), uncached=uncached)
                for member, group in groups
            ]
            again = []
            for (member, group), outcome in zip(groups, started, strict=True):
                result = await outcome
                if not isinstance(result, OSError):
                    view, origin = memoryview(result), group[0][0]
                    for offset, length, (run, access) in group:
                        run.load(access.register, view[offset - origin : offset - origin + length])
                    continue
                if isinstance(result, ChecksumError):
                    await self._load_mended(group, result, uncached)
                    continue
                if isinstance(result, DefectError):
                    raise result
                fault = Fault.UNREADABLE if member.is_live else Fault.MEMBER
                if react(fault, committed=False) is Reaction.FAIL_AND_RETRY:
                    raise Retry
                if len(group) > 1:
                    again += [(member, [piece]) for piece in group]
                else:
                    run, access = group[0][2]
                    run.unreadable.add(access.cell)
            groups = again

    async def _load_mended(
        self,
        group: list[Segment[tuple[Execution, CellAccess]]],
        read: ChecksumError,
        uncached: bool,
    ) -> None:
        view, origin = memoryview(bytearray(read.data)), group[0][0]
        mend = partial(self.arbiter.mend, suspect=read.suspect, uncached=uncached)
        for offset, length, (run, access) in group:
            piece = view[offset - origin : offset - origin + length]
            if discredited := await mend(run.job, access.cell, piece):
                run.unreadable |= discredited
            else:
                run.load(access.register, piece)

    async def unreadable_rows(self, job: Job, cell: int, step_bytes: int) -> RangeSet:
        """Which of the job's rows a cell cannot give, to the nearest `step_bytes`.

        One read at a time: a disk can take seconds over each, and all have a deadline.
        """
        placement = self._table.layout.placements[job.placement]
        member, found = self._table.slots[placement.slots[cell]], RangeSet()
        origin = job.base + placement.offsets[cell]
        for row in range(job.start - job.start % step_bytes, job.end, step_bytes):
            start, end = max(row, job.start), min(row + step_bytes, job.end)
            if isinstance(await member.read(origin + start, end - start, uncached=True), OSError):
                found.add(start, end)
        return found

    def changes(
        self, runs: Iterable[Execution], writers: Callable[[int, int], list[Member]] | None = None
    ) -> list[Change]:
        """The writes of prepared runs. `writers` gives the members for a slot and a stripe."""
        writers = writers or self._table.writers
        wanted: dict[Member, list[Segment[memoryview]]] = defaultdict(list)
        for run in runs:
            origin, length = run.job.base + run.job.start, run.job.end - run.job.start
            for slot, offset, register, _ in run.route.writes:
                for member in writers(slot, run.job.stripe):
                    wanted[member].append((origin + offset, length, run.registers[register]))
        return [
            Change(member, group[0][0], sum(p[1] for p in group), [p[2] for p in group])
            for member, pieces in wanted.items()
            for group in neighbours(pieces)
        ]

    async def commit(
        self,
        changes: list[Change],
        *,
        allocate: bool = False,
        logged: bool = True,
        is_repair: bool = False,
        on_commit: Callable[[], None] = lambda: None,
    ) -> None:
        """Apply the changes. A member that fails meanwhile is left behind, and the rest go on.

        A change that finds no room is owed. Not so a repair, nor the unlogged writes of a rebuild
        or a resync: nothing relies on their cells until they have succeeded.
        """
        await all_done(
            member.reserve(offset, length)
            for member, offset, length, parts in changes
            if (allocate or parts is not None) and not member.is_reserved(offset, length)
        )
        if not self._table.is_on_record:
            raise Retry
        if logged:
            async with self._hooks.logged(changes):
                on_commit()
                await self._apply(changes, allocate, may_owe=not is_repair)
        else:
            await self._apply(changes, allocate, may_owe=False)

    async def _apply(self, changes: list[Change], allocate: bool, *, may_owe: bool) -> None:
        started: list[Outcome[None] | OSError | None] = []
        for member, offset, length, parts in changes:
            if parts is None:
                started.append(member.zero(offset, length, allocate=allocate))
            elif member.is_ready(offset, length):
                started.append(member.write_now(offset, parts))
            else:
                started.append(member.write(offset, parts))
        refusal = None
        for change, outcome in zip(changes, started, strict=True):
            member, offset, length, _ = change
            error = outcome if outcome is None or isinstance(outcome, OSError) else await outcome
            if error is not None:
                noted = self.note_failed_write(change, error, may_owe=may_owe, allocate=allocate)
                refusal = noted or refusal
            elif not self._table.note_stored(member, offset, offset + length):
                refusal = OSError(errno.EIO, "the member's bad-block log is full")
        if refusal:
            raise refusal

    def note_failed_write(
        self, change: Change, error: OSError, *, may_owe: bool = True, allocate: bool = False
    ) -> OSError | None:
        """Account for a write that failed after commit. Returns the client's error, if any."""
        assert react(Fault.MEMBER, committed=True) is Reaction.FAIL_AND_FINISH
        member, offset, length, parts = change
        if not member.is_live:
            return None
        if member.checksums:
            member.checksums.table.doubt(offset, length)
        if error.errno == errno.ENOSPC:
            if may_owe:
                self._table.owe(member, offset, length, parts, allocate=allocate)
        elif member.mark_bad(offset, offset + length):  # a defect of ours: this range is in doubt
            self._table.changed()
        else:
            member.fail("a write to it met an internal error, and its bad-block log is full")
        return error
