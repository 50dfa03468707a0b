"""Run routes on the calling thread, with no task or future, while nothing would wait.

Nothing else runs meanwhile, so it takes no lock and only has to find its stripes free. It meets
no errors either: it declines, and the executor does the whole request again.
"""

from collections.abc import Callable
from functools import partial

from nbdraid.array.io.executor import Executor
from nbdraid.array.io.routes import Chooser, Routes
from nbdraid.array.io.shapes import Shape, Shaper
from nbdraid.array.state.jobs import NO_CELLS, NO_DATA, Job, cut, stripes_of, whole_stripe
from nbdraid.array.state.locks import StripeLocks
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Change, WriteHooks
from nbdraid.parity import combine
from nbdraid.plan.rules import Operation, is_exclusive

CACHED_REGISTERS_MAX = 1 << 16
# A larger request runs in parts, which keeps its parity in the processor's cache.
SHAPE_BYTES_MAX = 1 << 20
SHAPE_STRIPES_MAX = 256
COMPILED_FROM_RUN = 8  # compiling costs about as much as these runs would have saved
REBUILD_BYTES = 512 << 10  # of each member, at a time
# Requests that are not aligned to this come in too many shapes to keep, so they run job by job.
SHAPE_ALIGNMENT_BYTES = 4096

Runner = Callable[[Shape, int, memoryview], bool]


class Inline:
    """The fast path: a cache of shapes, and the loop that runs them."""

    def __init__(
        self,
        table: MemberTable,
        routes: Routes,
        locks: StripeLocks,
        hooks: WriteHooks,
        executor: Executor,
        read_only: bool,
    ) -> None:
        self._table, self._routes, self._locks = table, routes, locks
        self._hooks, self._executor, self._read_only = hooks, executor, read_only
        self._shaper = Shaper(table)
        self.requests = 0
        self._forget()
        table.refreshed.append(self._forget)

    def _forget(self) -> None:
        """Drop or work out again all that follows from the member table."""
        table, layout = self._table, self._table.layout
        self._size_bytes, self._locate = layout.size_bytes, layout.locate
        self._unit_bytes, self._stripe_bytes = layout.unit_bytes, layout.stripe_bytes
        stripes = min(SHAPE_BYTES_MAX // layout.stripe_bytes + 2, SHAPE_STRIPES_MAX)
        self._part_bytes = stripes * layout.stripe_bytes
        self._is_periodic = len(layout.zones) == 1
        self._is_padded = layout.stripe_bytes != layout.data_units * layout.unit_bytes
        self._cells: dict[tuple[int, int], tuple[Member | None, int]] = {}
        self._shapes: dict[tuple[object, ...], tuple[Shape, int]] = {}
        self._cached_registers = 0
        # If uniform, a job's route depends only on its placement and units, not on its stripe.
        self._is_uniform = not (table.has_bad or table.unsynced or table.is_rebuilding)
        self._may_write = not (self._read_only or table.has_bad or table.replacements)

    def try_read(self, offset: int, into: memoryview) -> bool:
        self.requests += 1
        length, stripe_bytes = len(into), self._stripe_bytes
        if offset < 0 or offset + length > self._size_bytes:
            return False
        stripe, at = divmod(offset, stripe_bytes)
        if self._locks.holds:
            end = (offset + length - 1) // stripe_bytes + 1
            if not self._locks.is_free(stripe, end, exclusive=False):
                return False
        unit, row = divmod(at, self._unit_bytes)
        if row + length <= self._unit_bytes and at + length <= stripe_bytes:
            # The commonest route of all is one read of one cell, and needs no registers.
            placement, base = self._locate(stripe)
            member, cell = self._cells.get((placement, unit)) or self._find_cell(placement, unit)
            if member is not None:
                if member.disk.try_read(cell + base + row, into):
                    member.note_inline(1, 0)
                    return True
                return False
        return self._serve(offset, into, False, self._run_compiled)

    def _find_cell(self, placement: int, unit: int) -> tuple[Member | None, int]:
        route = self._routes.read_route(placement, unit, unit, NO_CELLS)
        assert route
        ((slot, offset, _, _),) = route.reads
        member = self._table.slots[slot]
        is_sound = member.state is State.ACTIVE and not member.bad
        found = (member if is_sound else None), member.data_offset + offset
        self._cells[placement, unit] = found
        return found

    def try_write(self, offset: int, data: memoryview) -> bool:
        self.requests += 1
        stripe_bytes = self._stripe_bytes
        start, end = offset // stripe_bytes, (offset + len(data) - 1) // stripe_bytes + 1
        return (
            0 <= offset <= self._size_bytes - len(data)
            and self._hooks.permits_inline(start, end)
            and self._is_clear(start, end)
            and self._serve(offset, data, True, self._run_compiled)
        )

    def try_prepare(self, offset: int, data: memoryview) -> list[Change] | None:
        """Take a write as far as its commit point. The changes may refer to `data`."""
        changes: list[Change] = []
        is_prepared = (
            self._hooks.is_open_for_writes
            and self._is_clear(*stripes_of(self._table.layout, offset, len(data)))
            and self._serve(offset, data, True, partial(self._collect, changes))
        )
        return changes if is_prepared else None

    def try_rebuild(self, start: int, end: int, slots: frozenset[int]) -> int:
        """Fill these slots' cells in stripes that the caller has locked. Returns how far it got."""
        assert self._locks.is_held(start, end, exclusive=is_exclusive(Operation.RESTORE))
        table, layout = self._table, self._table.layout
        is_plain = self._is_periodic and not (table.has_bad or table.unsynced)
        step = REBUILD_BYTES // layout.unit_bytes
        while is_plain and step and start < end and table.is_on_record:
            (placement, base), count = self._locate(start), min(step, end - start)
            if (found := self._shapes.get(key := (slots, placement, count))) is None:
                jobs = [whole_stripe(layout, stripe) for stripe in range(start, start + count)]
                found = self._keep(key, jobs, partial(self._routes.rebuild, slots))
            if found is None or not self._run_compiled(found[0], base, NO_DATA):
                break
            start += count
        return start

    def _is_clear(self, start: int, end: int) -> bool:
        table = self._table
        return (
            self._may_write
            and table.is_on_record
            and (self._is_uniform or not table.unsynced.overlaps(start, end))
            and (not self._locks.holds or self._locks.is_free(start, end, exclusive=True))
        )

    def _serve(self, offset: int, data: memoryview, writing: bool, run: Runner) -> bool:
        length, (stripe, at) = len(data), divmod(offset, self._stripe_bytes)
        if not self._is_uniform or self._is_padded:
            return self._serve_each_job(offset, data, writing, run)
        row = at % self._unit_bytes
        if row + length > self._unit_bytes:  # otherwise one shape serves for every row
            if (at | length) % SHAPE_ALIGNMENT_BYTES or not self._is_periodic:
                return self._serve_each_job(offset, data, writing, run)
            if at + length > self._part_bytes:
                return self._serve_each_part(offset, data, writing, run)
            row = 0
        placement, base = self._locate(stripe)
        found = self._shapes.get(key := (writing, placement, at - row, length))
        if found is None:
            choose = self._routes.write if writing else self._routes.read
            jobs = list(cut(self._table.layout, offset - row, data, writing=writing))
            if (found := self._keep(key, jobs, choose)) is None:
                return False
        return run(found[0], base + row + found[1], data)

    def _serve_each_part(self, offset: int, data: memoryview, writing: bool, run: Runner) -> bool:
        while data:
            count = self._part_bytes - offset % self._stripe_bytes
            if not self._serve(offset, data[:count], writing, run):
                return False
            offset, data = offset + count, data[count:]
        return True

    def _serve_each_job(self, offset: int, data: memoryview, writing: bool, run: Runner) -> bool:
        choose = self._routes.write if writing else self._routes.read
        for job in cut(self._table.layout, offset, data, writing=writing):
            key = (choose(job), job.first, job.last, job.end - job.start)
            found = self._shapes.get(key) or self._keep(key, [job], choose)
            if found is None or not run(found[0], job.base + job.start, job.data):
                return False
        return True

    def _keep(
        self, key: tuple[object, ...], jobs: list[Job], choose: Chooser
    ) -> tuple[Shape, int] | None:
        """Make the shape of these jobs. It is kept with the first job's first row."""
        routed = []
        for job in jobs:
            route = choose(job)
            if route is None or route.abandons:
                return None
            routed.append((job, route))
        shape = self._shaper.shape(routed)
        if self._cached_registers > CACHED_REGISTERS_MAX:
            self._shapes, self._cached_registers = {}, 0
        self._cached_registers += len(shape.registers) + 16
        found = self._shapes[key] = shape, jobs[0].start
        return found

    def _prepare(self, shape: Shape, origin: int, data: memoryview) -> list[memoryview] | None:
        """Read and compute. Returns the registers."""
        registers = shape.registers.copy()
        for register, part in shape.client:
            registers[register] = data[part]
        for member, offset, _, register, more in shape.reads:
            if more:
                parts = [registers[register], *[registers[index] for index in more]]
                if not member.disk.try_read_parts(origin + offset, parts):
                    return None
            elif not member.disk.try_read(origin + offset, registers[register]):
                return None
            member.note_inline(1, 0)
        for target, sources, coefficients in shape.computes:
            combine(registers[target], [registers[source] for source in sources], coefficients)
        return registers

    def _collect(self, changes: list[Change], shape: Shape, origin: int, data: memoryview) -> bool:
        if (registers := self._prepare(shape, origin, data)) is None:
            return False
        scratch = shape.registers  # which the next run overwrites
        for member, offset, length, register, more in shape.writes:
            parts = [
                memoryview(bytes(part)) if (part := registers[index]) is scratch[index] else part
                for index in (register, *more)
            ]
            changes.append(Change(member, origin + offset - member.data_offset, length, parts))
        return True

    def _run_compiled(self, shape: Shape, origin: int, data: memoryview) -> bool:
        if (compiled := shape.compiled) is None:
            shape.runs += 1
            if shape.runs == COMPILED_FROM_RUN:
                compiled = shape.compiled = shape.compile()
        if compiled is not None:
            outcome = compiled.run(origin, data, self._executor.note_failed_write)
            if outcome is not None:
                return outcome
        return self._run(shape, origin, data)

    def _note_failed_write(
        self, member: Member, disk_offset: int, length: int, error: OSError
    ) -> None:
        member.note_error(error, "write")
        self._executor.note_failed_write(member, disk_offset - member.data_offset, length, error)

    def _run(self, shape: Shape, origin: int, data: memoryview) -> bool:
        writes = shape.writes
        for member, offset, length, _, _ in writes:
            if not member.disk.try_reserve(origin + offset, length):
                return False
        if (registers := self._prepare(shape, origin, data)) is None:
            return False
        assert not writes or self._table.is_on_record
        whole = True  # the commit point
        for member, offset, length, register, more in writes:
            member.note_inline(0, 1)
            try:
                if more:
                    parts = [registers[register], *[registers[index] for index in more]]
                    member.disk.write_parts_now(origin + offset, parts)
                else:
                    member.disk.write_now(origin + offset, registers[register])
            except OSError as error:
                self._note_failed_write(member, origin + offset, length, error)
                whole = False
        return whole
