"""Settle checksum mismatches by reading the rest of their rows. The caller holds the stripe.

Nothing here writes data. A wrong entry is corrected at once, which is safe under a shared lock.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import structlog

from nbdraid.array.state.jobs import Job
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.write_hooks import Change, Retry
from nbdraid.checksum import crc32c
from nbdraid.disk.base import Buffer
from nbdraid.errors import DefectError
from nbdraid.ondisk.checksums import block_bytes_for
from nbdraid.parity import combine
from nbdraid.plan.sources import Recipe
from nbdraid.plan.verdict import Match, Verdict, discredited, judge
from nbdraid.ranges import RangeSet

log = structlog.get_logger()

REMEMBERED_BLOCKS_MAX = 16384
LOG_SECONDS = 60  # between two reports of one kind about one member


class Ruling(NamedTuple):
    """The verdict on one block that does not match its entry."""

    cell: int
    row: int
    verdict: Verdict
    value: Buffer  # what to use for the block, unless it is lost


class Hearing(NamedTuple):
    """Some rows of a stripe, as they were read, and the rulings on their blocks."""

    job: Job
    cells: dict[int, memoryview]  # those that could be read
    rulings: list[Ruling]


def _compute(blocks: dict[int, memoryview], recipe: Recipe) -> memoryview:
    sources = [blocks[cell] for cell in recipe]
    result = memoryview(bytearray(len(sources[0])))
    combine(result, sources, bytes(recipe.values()))
    return result


def _fits(entries: dict[int, int | None], cell: int, block: Buffer) -> bool:
    return crc32c(block) == entries[cell]


def _match(entry: int | None) -> Match:
    return Match.UNKNOWN if entry is None else Match.NO if entry else Match.BLANK


class Arbiter:
    """Finds the right bytes for blocks that do not match, and counts the damage."""

    def __init__(self, table: MemberTable) -> None:
        self._table = table
        self.lost_at: float | None = None  # when a block was last found beyond healing
        self._counted: dict[tuple[Member, int], None] = {}  # so that a block counts once
        self._logged_at: dict[tuple[Member, Verdict], float] = {}

    async def mend(
        self, job: Job, cell: int, data: memoryview, suspect: RangeSet, *, uncached: bool
    ) -> frozenset[int]:
        """Put right the job's rows of a cell in `data`. Returns the cells that must not be used.

        `suspect` is in the member's offsets. Cells that need rewriting are added to `job.rotten`.
        """
        member, origin = self._locate(job, cell)
        for start, end in suspect.within(origin + job.start, origin + job.end):
            if self._is_in_crash_window(job, member, start, end):
                continue
            rows = job.part(start - origin, end - origin)
            for hearing in await self.hear(rows, uncached=uncached, also=cell):
                if cell not in hearing.cells:
                    return frozenset({cell})
                job.rotten |= {
                    ruling.cell
                    for ruling in hearing.rulings
                    if ruling.verdict in (Verdict.DATA_WRONG, Verdict.LOST)
                }
                if (right := self._right_bytes(hearing, cell)) is None:
                    code = self._table.layout.placements[job.placement].code
                    return discredited(code, cell) - self._table.failed_cells(job) | {cell}
                top = hearing.job.start
                low, high = max(top, job.start), min(hearing.job.end, job.end)
                data[low - job.start : high - job.start] = right[low - top : high - top]
        return frozenset()

    async def hear(self, job: Job, *, uncached: bool, also: int | None = None) -> list[Hearing]:
        """Judge every block in the job's rows. `also` is a cell to read even if it is in doubt."""
        table, size = self._table, block_bytes_for(self._table.layout.unit_bytes)
        start, end = job.start - job.start % size, job.end + -job.end % size
        rows = Job(job.stripe, (job.placement, job.base), start, end)
        is_uneven = table.has_bad and bool(table.bad_edges(rows))
        if end - start == size or not is_uneven:
            cells, is_whole = await self._read(rows, also, uncached)
            if is_whole or end - start == size:
                return [Hearing(rows, cells, await self._rule(rows, cells, size))]
        blocks = [rows.part(row, row + size) for row in range(start, end, size)]
        return [h for block in blocks for h in await self.hear(block, uncached=uncached, also=also)]

    def repairs(self, hearings: list[Hearing]) -> list[Change]:
        """The writes that put right what can be."""
        return [
            Change(member, offset, len(value), [value])
            for hearing in hearings
            for member, offset, value in self._wrong_blocks(hearing)
        ]

    def note_repaired(self, changes: list[Change]) -> None:
        for member, offset, _, _ in changes:
            self._counted.pop((member, offset), None)

    def _wrong_blocks(self, hearing: Hearing) -> Iterator[tuple[Member, int, Buffer]]:
        job = hearing.job
        slots = self._table.layout.placements[job.placement].slots
        for cell, row, verdict, value in hearing.rulings:
            if verdict is Verdict.DATA_WRONG:
                for member in self._table.writers(slots[cell], job.stripe):
                    yield member, self._locate(job, cell)[1] + row, value

    def _locate(self, job: Job, cell: int) -> tuple[Member, int]:
        placement = self._table.layout.placements[job.placement]
        return self._table.slots[placement.slots[cell]], job.base + placement.offsets[cell]

    def _is_in_crash_window(self, job: Job, member: Member, start: int, end: int) -> bool:
        """Neither the entries nor the redundancy can be relied on, so there is nobody to ask."""
        return (
            self._table.unsynced.overlaps(job.stripe, job.stripe + 1)
            and member.checksums is not None
            and member.checksums.table.unverified.covers(start, end)
        )

    def _right_bytes(self, hearing: Hearing, cell: int) -> bytearray | None:
        right = bytearray(hearing.cells[cell])
        for ruling in hearing.rulings:
            if ruling.cell == cell:
                if ruling.verdict is Verdict.LOST and not self._table.accepts_lost_blocks:
                    return None
                at = ruling.row - hearing.job.start
                right[at : at + len(ruling.value)] = ruling.value
        return right

    async def _read(
        self, job: Job, also: int | None, uncached: bool
    ) -> tuple[dict[int, memoryview], bool]:
        """The cells that can be used, and whether each of them could be read."""
        table = self._table
        failed = table.failed_cells(job)
        erased = failed | (table.unreadable_cells(job, failed, trust=False) - {also})
        reads = {}
        for cell in range(len(table.layout.placements[job.placement].code)):
            if cell not in erased:
                member, origin = self._locate(job, cell)
                length = job.end - job.start
                reads[cell] = member, member.read_unverified(origin + job.start, length, uncached)
        cells = {}
        for cell, (member, reading) in reads.items():
            if isinstance(result := await reading, DefectError):
                raise result
            if not isinstance(result, OSError):
                cells[cell] = memoryview(result)
            elif not member.is_live:
                raise Retry
        return cells, len(cells) == len(reads)

    async def _rule(self, job: Job, cells: dict[int, memoryview], size: int) -> list[Ruling]:
        places = {cell: self._locate(job, cell) for cell in cells}
        entries: dict[int, dict[int, int | None]] = {}  # by row and cell, for those that differ
        for cell, (member, origin) in places.items():
            if member.checksums:
                found = await member.checksums.table.mismatches(origin + job.start, cells[cell])
            else:
                found = dict.fromkeys(range(origin + job.start, origin + job.end, size))
            for at, entry in found.items():
                entries.setdefault(at - origin, {})[cell] = entry
        if not all(member.is_live for member, _ in places.values()):
            raise Retry
        code, rulings = self._table.layout.placements[job.placement].code, []
        for row, differing in sorted(entries.items()):
            blocks = {cell: data[row - job.start :][:size] for cell, data in cells.items()}
            matches = {c: _match(differing[c]) if c in differing else Match.YES for c in cells}
            fits, compute = partial(_fits, differing), partial(_compute, blocks)
            for cell, entry in differing.items():
                verdict, value = judge(code, cell, blocks[cell], matches, fits, compute)
                rulings.append(Ruling(cell, row, verdict, value))
                member, origin = places[cell]
                if verdict is Verdict.DATA_WRONG or entry is not None:
                    self._count(member, origin + row, verdict)
                if verdict is Verdict.ENTRY_WRONG and member.checksums:
                    await member.checksums.table.record(origin + row, value)
        return rulings

    def _count(self, member: Member, offset: int, verdict: Verdict) -> None:
        if verdict is Verdict.LOST:
            self.lost_at = time.time()
        if (member, offset) in self._counted:
            return
        if len(self._counted) >= REMEMBERED_BLOCKS_MAX:
            self._counted.clear()
        if verdict is not Verdict.ENTRY_WRONG:
            self._counted[member, offset] = None
        member.note_checksum_error()
        now = time.monotonic()
        if now - self._logged_at.get((member, verdict), now - LOG_SECONDS) >= LOG_SECONDS:
            self._logged_at[member, verdict] = now
            report = log.error if verdict is Verdict.LOST else log.warning
            where = {"slot": member.slot, "member": member.disk.name, "offset": offset}
            report("checksum mismatch", **where, verdict=verdict.value)
