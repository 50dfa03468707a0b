"""Move a parity array's data into the rows of its wider geometry, from the start to the end.

Invariant: only vacant rows are overwritten, and a row is vacant only once a position beyond all its
bytes is on record. Clients go by that position, so a copy that a crash cuts short is simply redone.

The first rows are their own source. They go through the journal instead, a slice of every chunk at
a time, while requests for them wait.
"""

import errno
from collections.abc import Iterator
from functools import partial

from nbdraid.array.io.backlog import no_room
from nbdraid.array.io.engine import Engine
from nbdraid.array.io.executor import Execution
from nbdraid.array.io.holes import data_stripes
from nbdraid.array.io.routes import Route
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.state.jobs import NO_CELLS, Job
from nbdraid.array.state.member import all_done, flush_all
from nbdraid.array.state.write_hooks import Change, Retry
from nbdraid.array.sync.task import LOOKAHEAD_MEMBER_BYTES, SyncTask
from nbdraid.layout import Reshaping
from nbdraid.layout.reshaping import reshaping
from nbdraid.ondisk.checksums import BLOCK_BYTES
from nbdraid.ondisk.geometry import Growth, reshape_at, reshape_ended
from nbdraid.plan.rules import Operation
from nbdraid.ranges import Range, RangeSet

# Of each member, between two records of the position. Writes to those bytes wait meanwhile.
WINDOW_MEMBER_BYTES = 8 << 20
BATCH_MEMBER_BYTES = 1 << 20
SLICE_BYTES_MAX = 256 << 10


def columns_done(layout: Reshaping, growth: Growth, changes: list[Change]) -> int:
    """How much of the first rows is converted once these changes of the journal are replayed."""
    if growth.columns is None:
        return 0
    unit_bytes, end = layout.unit_bytes, layout.first_rows * layout.unit_bytes
    reaches = [c.offset % unit_bytes + c.length for c in changes if c.offset < end]
    return min(max([growth.columns, *reaches]), unit_bytes)  # no client can write those rows


async def convert_in_memory(engine: Engine, columns: int) -> None:
    """Finish the first rows for a read-only array, whose disks keep all changes in memory."""
    layout = engine.layout
    assert isinstance(layout, Reshaping) and engine.read_only
    async with engine.lock(Operation.WRITE, 0, layout.stripes):
        if columns < layout.unit_bytes:
            rest = columns, layout.unit_bytes
            changes = await converted(engine, layout, range(layout.first_rows), rest)
            await all_done(each.member.write(each.offset, each.parts or []) for each in changes)
        engine.table.set_layout(reshaping(layout.old, layout.new, layout.blocked_bytes))


def first_slices(layout: Reshaping, columns: int, batch_bytes: int) -> Iterator[Range]:
    """The slices that are left, each small enough for one commit."""
    width = min(batch_bytes // layout.first_rows, SLICE_BYTES_MAX)
    width = max(width // BLOCK_BYTES, 1) * BLOCK_BYTES
    for start in range(columns, layout.unit_bytes, width):
        yield start, min(start + width, layout.unit_bytes)


async def converted(engine: Engine, layout: Reshaping, rows: range, columns: Range) -> list[Change]:
    """The writes that fill these columns of some new rows. The caller holds their sources."""
    units, width = layout.new.data_units, columns[1] - columns[0]
    chunks = await _read_chunks(
        engine, layout, range(rows.start * units, rows.stop * units), columns
    )
    runs, zeroes = [], memoryview(bytes(width))
    for row in rows:
        job = Job(row, layout.new.locate(row), *columns)
        failed = engine.table.failed_cells(job)
        route = engine.routes.write_route(job.placement, 0, units - 1, failed, NO_CELLS)
        if route is None:
            raise OSError(errno.EIO, "the array has lost too many members")
        run = Execution(job, route, layout.unit_bytes)
        run.registers[:units] = [chunks.get(row * units + unit, zeroes) for unit in range(units)]
        run.compute()
        runs.append(run)
    return engine.executor.changes(runs)


async def _read_chunks(
    engine: Engine, layout: Reshaping, wanted: range, columns: Range
) -> dict[int, memoryview]:
    """These columns of the array's chunks, by number. None lies beyond the old size."""
    units, (start, end) = layout.old.data_units, columns
    stripes = range(wanted.start // units, min(-(-wanted.stop // units), layout.stripes))

    def units_of(stripe: int) -> range:
        return range(
            max(wanted.start - stripe * units, 0), min(wanted.stop - stripe * units, units)
        )

    def choose(job: Job) -> Route | None:
        first, last = units_of(job.stripe)[0], units_of(job.stripe)[-1]
        return engine.routes.read_route(job.placement, first, last, engine.routes.erased(job))

    jobs = [Job(stripe, layout.locate(stripe), start, end) for stripe in stripes]
    try:
        runs = await engine.executor.prepare(jobs, choose)
    except OSError as error:
        if error.errno != errno.EIO or not engine.table.survives:
            raise
        low, high = (
            min(c * layout.unit_bytes, layout.size_bytes) for c in (wanted[0], wanted.stop)
        )
        cause = f"some of bytes {low}-{high - 1} cannot be read; overwrite those that give EIO"
        raise OSError(errno.EIO, cause) from None
    chunks = {}
    for run in runs:
        job = run.job
        for unit in units_of(job.stripe):
            number = job.stripe * units + unit
            if (job.start, job.end) == columns:
                chunks[number] = run.registers[unit]
                continue
            if number not in chunks:
                chunks[number] = memoryview(bytearray(end - start))
            chunks[number][job.start - start : job.end - start] = run.registers[unit]
    return chunks


class Restripe(SyncTask):
    """One stage of a growth. Each step ends with a new position."""

    kind = "grow"

    def __init__(self, engine: Engine, metadata: MetadataWriter) -> None:
        super().__init__(engine)
        self._metadata = metadata
        self.step_stripes = max(WINDOW_MEMBER_BYTES // engine.layout.unit_bytes, 1)

    @property
    def stripes_done(self) -> int:
        return self.layout.vacant[0] if isinstance(self.layout, Reshaping) else self.layout.stripes

    async def step(self) -> None:
        engine, layout = self.engine, self.layout
        assert isinstance(layout, Reshaping)
        if layout.blocked_bytes:
            await self._convert_first_rows(layout)
        elif engine.hooks.is_open_for_writes:
            await self._move_window(layout)
        else:
            engine.hooks.open_for_writes()
        await engine.until_on_record()

    async def _convert_first_rows(self, layout: Reshaping) -> None:
        engine, metadata, rows = self.engine, self._metadata, range(layout.first_rows)

        async def convert_locked(columns: Range) -> None:
            assert metadata.is_journalling
            if metadata.columns == columns[0]:  # a retry may come after the commit
                changes = await converted(engine, layout, rows, columns)
                on_commit = partial(metadata.note_columns, columns[1])
                await engine.executor.commit(changes, on_commit=on_commit)

        _, end = _sources(layout, rows.stop)
        for columns in first_slices(layout, metadata.columns or 0, metadata.batch_bytes):
            await engine.change(0, max(end, rows.stop), partial(convert_locked, columns))
        async with engine.lock(Operation.WRITE, 0, layout.stripes):
            if engine.table.owes:
                raise no_room()
            self._advance(layout, rows.stop)

    async def _move_window(self, layout: Reshaping) -> None:
        engine, table, (start, limit) = self.engine, self.engine.table, layout.vacant
        end = min(limit, start + max(LOOKAHEAD_MEMBER_BYTES // layout.unit_bytes, 1))
        if layout.first_old_stripe < layout.stripes:
            reach = await self.next_window(layout.first_old_stripe, layout.stripes)
            end = min(end, _rows_from(layout, reach))
        async with engine.lock(Operation.WRITE, start, end):
            pass  # a read that went by an earlier position may still be in these rows
        async with engine.lock(Operation.READ, start, max(end, _sources(layout, end)[1])):
            if table.owes:
                raise no_room()
            if not (table.is_on_record and engine.hooks.is_open_for_writes):
                raise Retry
            used, leftovers, end = await self._survey(layout, start, end)
            tables = [member.checksums.table for member in table.data_members() if member.checksums]
            setbacks = [each.setbacks for each in tables]
            async with engine.hooks.intent([(start, end)]):
                await self._clear(layout, used, leftovers, (start, end))
                for span in used.within(start, end):
                    await self._copy(layout, *span)
                await flush_all(table.data_members())  # here, since the update holds up all writes
            for each, before in zip(tables, setbacks, strict=True):
                if each.setbacks == before:
                    each.note_learned(start * layout.unit_bytes, end * layout.unit_bytes)
            self._advance(layout, end)

    async def _survey(
        self, layout: Reshaping, start: int, end: int
    ) -> tuple[RangeSet, RangeSet, int]:
        """The new rows that get data, the others that hold some, and where the step must end."""
        first, beyond = _sources(layout, end)
        sources, stop = RangeSet(), beyond
        if first < beyond:
            sources, stop = await self.used_locked(first, beyond)
        if stop < beyond:
            sources.add(stop, beyond)
            end = min(end, _rows_from(layout, stop))
        old_bytes, new_bytes = layout.old.stripe_bytes, layout.new.stripe_bytes
        used = RangeSet(
            (low * old_bytes // new_bytes, -(-high * old_bytes // new_bytes))
            for low, high in sources
        )
        if used.covers(start, end):
            return used, RangeSet(), end
        members = self.engine.table.data_members()
        leftovers = await data_stripes(layout, members, start, end)
        if not all([await member.confirm_quick_zeroing() for member in members]):
            end = min(end, leftovers.next_from(start, default=end) + self.step_stripes)
        for span in used:
            leftovers.remove(*span)
        return used, leftovers, end

    async def _clear(
        self, layout: Reshaping, used: RangeSet, leftovers: RangeSet, window: Range
    ) -> None:
        """Make the rows that get no data read as zero."""
        members, unit_bytes = self.engine.table.data_members(), layout.unit_bytes
        changes = [
            Change(member, low * unit_bytes, (high - low) * unit_bytes, None)
            for low, high in leftovers.within(*window)
            for member in members
        ]
        await self.engine.executor.commit(changes, logged=False)
        holes = RangeSet([window])
        for span in (*used, *leftovers):
            holes.remove(*span)
        for low, high in holes:
            for table in [member.checksums.table for member in members if member.checksums]:
                await table.record_zeroes(low * unit_bytes, (high - low) * unit_bytes)

    async def _copy(self, layout: Reshaping, start: int, end: int) -> None:
        unit_bytes = layout.unit_bytes
        count, width = max(BATCH_MEMBER_BYTES // unit_bytes, 1), min(BATCH_MEMBER_BYTES, unit_bytes)
        for first in range(start, end, count):
            rows = range(first, min(first + count, end))
            for column in range(0, unit_bytes, width):
                changes = await converted(self.engine, layout, rows, (column, column + width))
                await self.engine.executor.commit(changes, logged=False)
            self.worked_bytes += len(rows) * unit_bytes

    def _advance(self, layout: Reshaping, end: int) -> None:
        """The rows before `end` are whole. No write is let through until that is on record."""
        metadata = self._metadata
        if end < layout.stripes:
            metadata.change_geometry(reshape_at(metadata.geometry, end * layout.new.stripe_bytes))
        else:
            metadata.change_geometry(reshape_ended(metadata.geometry))


def _sources(layout: Reshaping, end: int) -> Range:
    """The old rows that the new rows from the position up to `end` are made from."""
    beyond = -(-end * layout.new.stripe_bytes // layout.old.stripe_bytes)
    return layout.first_old_stripe, min(beyond, layout.stripes)


def _rows_from(layout: Reshaping, beyond: int) -> int:
    """The end of the new rows that the old rows before `beyond` fill. It is one row at least."""
    return max(beyond * layout.old.stripe_bytes // layout.new.stripe_bytes, layout.vacant[0] + 1)
