"""The runner: requests that meet no error, on any kind of member, with no task or future.

`try_read` and `try_write` are for runs that complete at once. Nothing else happens meanwhile, so
they take no lock and only have to find their stripes free. `submit_read` and `submit_write` lock
their stripes and go on from completion to completion. Whatever is unusual goes to the executor.
"""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.run import InlineRun, Run, Surroundings
from nbdraid.array.io.shape_cache import ShapeCache
from nbdraid.array.io.shapes import Shape
from nbdraid.array.state.jobs import NO_CELLS, NO_DATA
from nbdraid.array.state.locks import StripeLock
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Change
from nbdraid.disk.base import Buffer, Done
from nbdraid.disk.common import transfer_buffer
from nbdraid.errors import DefectError
from nbdraid.layout import Layout, Reshaping
from nbdraid.ondisk.checksums import BLOCK_BYTES
from nbdraid.plan.rules import Operation, is_exclusive

COMPILED_FROM_RUN = 8  # compiling costs about as much as these runs would have saved
REBUILD_BYTES = 512 << 10  # of each member, at a time
RUN_BYTES_MAX = 4 << 20  # the executor takes a larger request in batches, which bounds its memory
LOG_OVERHEAD_BYTES = 512  # for a write's entries in the journal
# Direct and remote members decline every try. After this many in a row, one in so many is made.
DECLINES_MAX = 64

ReadDone = Callable[[Buffer | BaseException], None]


class Runner:
    """The way in for clients' reads and writes."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._table = engine, engine.table
        self._locks, self._hooks = engine.locks, engine.hooks
        self._shapes = ShapeCache(engine.table, engine.routes)
        self._around = Surroundings(engine.table, engine.hooks, engine.executor.note_failed_write)
        self._around_rebuild = self._around._replace(
            on_failed_write=partial(engine.executor.note_failed_write, may_owe=False)
        )
        self._failures: list[tuple[Member, int, OSError]] = []  # of the C runner's last run
        self._tasks: set[asyncio.Task[Any]] = set()  # the loop's own references are weak
        self._read_declines = self._write_declines = 0  # in a row
        self._has_missed = False  # the last compiled run may have started reads from a disk
        self._forget()
        engine.table.refreshed.append(self._forget)

    def _forget(self) -> None:
        """Drop or work out again all that follows from the member table."""
        table, layout = self._table, self._table.layout
        self._layout, self._locate = layout, layout.locate
        # While the array has two geometries, every request is out of range and so is handed over.
        self._size_bytes = 0 if isinstance(layout, Reshaping) else layout.size_bytes
        self._unit_bytes, self._stripe_bytes = layout.unit_bytes, layout.stripe_bytes
        self._cells: dict[tuple[int, int], tuple[Member | None, int]] = {}
        self._may_write = not (self._engine.read_only or table.has_bad or table.replacements)

    # Runs that complete at once.

    def try_read(self, offset: int, into: memoryview) -> bool:
        self._engine.requests += 1
        if (declines := self._read_declines) >= DECLINES_MAX and declines % DECLINES_MAX:
            self._read_declines += 1
            return False
        length, stripe_bytes = len(into), self._stripe_bytes
        if offset < 0 or offset + length > self._size_bytes:
            return False
        if (offset | length) % BLOCK_BYTES and self._table.has_checksums:
            return self._try_read_blocks(offset, into)
        stripe, at = divmod(offset, stripe_bytes)
        if self._locks.exclusive_count:
            end = (offset + length - 1) // stripe_bytes + 1
            if not self._locks.is_free(stripe, end, exclusive=False):
                return False
        unit, row = divmod(at, self._unit_bytes)
        if row + length <= self._unit_bytes and at + length <= stripe_bytes:
            # The commonest request of all is one read of one cell, and needs no shape.
            placement, base = self._locate(stripe)
            member, cell = self._cells.get((placement, unit)) or self._find_cell(placement, unit)
            if member is not None:
                is_read = member.try_read(cell + base + row, [into])
                self._read_declines = 0 if is_read else declines + 1
                return is_read
        is_read = self._try(offset, into, False)
        self._read_declines = 0 if is_read else declines + 1
        return is_read

    def _try_read_blocks(self, offset: int, into: memoryview) -> bool:
        """Only whole blocks can be verified."""
        skip = offset % BLOCK_BYTES
        blocks = memoryview(bytearray(skip + len(into) + -(skip + len(into)) % BLOCK_BYTES))
        if is_read := self.try_read(offset - skip, blocks):
            into[:] = blocks[skip : skip + len(into)]
        return is_read

    def try_write(self, offset: int, data: memoryview) -> bool:
        self._engine.requests += 1
        if (declines := self._write_declines) >= DECLINES_MAX and declines % DECLINES_MAX:
            self._write_declines += 1
            return False
        stripe_bytes, beyond = self._stripe_bytes, offset + len(data)
        start, end = offset // stripe_bytes, (beyond - 1) // stripe_bytes + 1
        if not (
            0 <= offset < beyond <= self._size_bytes
            and self._hooks.permits_inline(start, end)
            and self._is_writable(start, end)
            and (not self._locks.holds or self._locks.is_free(start, end, exclusive=True))
        ):
            return False
        self._has_missed = False
        is_written = self._try(offset, data, True)
        self._write_declines = 0 if is_written or self._has_missed else declines + 1
        return is_written

    def try_rebuild(self, start: int, end: int, slots: frozenset[int]) -> int:
        """Fill these slots' cells in stripes that the caller has locked. Returns how far it got."""
        assert self._locks.is_held(start, end, exclusive=is_exclusive(Operation.RESTORE))
        step = REBUILD_BYTES // self._unit_bytes
        while step and start < end and self._table.is_on_record:
            shape = self._shapes.find_rebuild(start, count := min(step, end - start), slots)
            origin = self._locate(start)[1]
            if shape is None or not self._run_inline(self._around_rebuild, shape, origin, NO_DATA):
                break
            start += count
        return start

    def _find_cell(self, placement: int, unit: int) -> tuple[Member | None, int]:
        surplus = self._table.redundant_cells(placement, NO_CELLS)  # a mirror's copies may differ
        route = self._engine.routes.read_route(placement, unit, unit, surplus)
        assert route
        ((slot, offset, _, _),) = route.reads
        member = self._table.slots[slot]
        is_sound = member.state is State.ACTIVE and not member.bad and not member.owed
        found = (member if is_sound else None), member.data_offset + offset
        self._cells[placement, unit] = found
        return found

    def _is_writable(self, start: int, end: int) -> bool:
        table = self._table
        return (
            self._may_write
            and table.is_on_record
            and not (table.unsynced and table.unsynced.overlaps(start, end))
        )

    def _try(self, offset: int, data: memoryview, writing: bool) -> bool:
        if (parts := self._shapes.find(offset, data, writing)) is None:
            return False
        for shape, origin, part in parts:
            if not self._run_inline(self._around, shape, origin, part):
                return False
        return True

    def _run_inline(
        self, around: Surroundings, shape: Shape, origin: int, data: memoryview
    ) -> bool:
        if (compiled := shape.compiled) is None:
            shape.runs += 1
            if shape.runs == COMPILED_FROM_RUN:
                compiled = shape.compiled = shape.compile()
        if compiled is not None:
            outcome = compiled.run(origin, data, self._note_failure)
            if self._failures:
                self._report_failures(around, shape, origin, data)
            if outcome is not None:
                self._has_missed = not outcome
                return outcome
        errors: list[Exception | None] = []
        InlineRun(around, [(shape, origin, shape.bind(data))], errors.append).start()
        if isinstance(errors[0], DefectError):
            raise errors[0]
        return errors[0] is None

    def _note_failure(self, member: Member, offset: int, length: int, error: OSError) -> None:
        self._failures.append((member, offset, error))

    def _report_failures(
        self, around: Surroundings, shape: Shape, origin: int, data: memoryview
    ) -> None:
        """Report each transfer in which a call of the C runner failed, with its bytes."""
        failures, self._failures, registers = self._failures, [], shape.bind(data)
        for member, offset, length, register, more in shape.writes:
            start = origin + offset - member.data_offset
            errors = [e for m, at, e in failures if m is member and start <= at < start + length]
            if errors:
                parts = [registers[index] for index in (register, *more)]
                around.on_failed_write(Change(member, start, length, parts), errors[0])

    # Runs that wait.

    def submit_read(self, offset: int, length: int, done: ReadDone) -> None:
        """`done` is called once, perhaps before this returns, with the data or an error."""
        if length > RUN_BYTES_MAX or not 0 <= offset < offset + length <= self._size_bytes:
            return self._hand_over(self._engine.read(offset, length), done)
        self._engine.requests += 1
        size = self._stripe_bytes
        lock = StripeLock(self._locks, offset // size, (offset + length - 1) // size + 1, False)
        return lock.acquire(partial(self._read_locked, lock, self._layout, offset, length, done))

    def _read_locked(
        self, lock: StripeLock, layout: Layout, offset: int, length: int, done: ReadDone
    ) -> None:
        if layout is not self._layout:
            lock.release()
            return self._hand_over(self._engine.read(offset, length), done)
        into = transfer_buffer(length)

        def ended(error: Exception | None) -> None:
            lock.release()
            if error is None or isinstance(error, DefectError):
                done(error or into)
            else:  # a member that was given up on may still fill `into`, so it is dropped
                self._hand_over(self._engine.read(offset, length), done)

        unit, row = divmod(at := offset % self._stripe_bytes, self._unit_bytes)
        is_one_cell = row + length <= self._unit_bytes and at + length <= self._stripe_bytes
        if is_one_cell and not self._table.is_mirrored:  # as in `try_read`
            placement, base = self._locate(lock.start)
            member, cell = self._cells.get((placement, unit)) or self._find_cell(placement, unit)
            if member is not None:
                return member.submit_read(cell + base + row, [into], length, ended)
        return self._start(offset, into, False, ended)

    def submit_write(self, offset: int, data: Buffer, done: Done) -> None:
        """Like `submit_read`. A member that was given up on may keep `data` after `done`."""
        if len(data) > RUN_BYTES_MAX or not 0 <= offset < offset + len(data) <= self._size_bytes:
            return self._hand_over(self._engine.write(offset, data), done)
        self._engine.requests += 1
        size = self._stripe_bytes
        lock = StripeLock(self._locks, offset // size, (offset + len(data) - 1) // size + 1, True)
        request = lock, self._layout, offset, data, done
        if not self._has_missed:
            return lock.acquire(partial(self._write_locked, *request))
        self._has_missed = False

        def locked() -> None:
            asyncio.get_running_loop().call_soon(self._try_write_again, *request)

        return lock.acquire(locked)

    def _try_write_again(
        self, lock: StripeLock, layout: Layout, offset: int, data: Buffer, done: Done
    ) -> None:
        """A quick disk has filled the page cache by the next turn, which spares the threads."""
        outcome = None
        try:
            is_over = (
                layout is self._layout
                and self._hooks.permits_inline(lock.start, lock.end)
                and self._is_writable(lock.start, lock.end)
                and self._try(offset, memoryview(data), True)
            )
        except Exception as error:
            is_over, outcome = True, error
        self._has_missed = False
        if not is_over:
            return self._write_locked(lock, layout, offset, data, done)
        lock.release()
        return done(outcome)

    def _write_locked(
        self, lock: StripeLock, layout: Layout, offset: int, data: Buffer, done: Done
    ) -> None:
        hooks, start, end = self._hooks, lock.start, lock.end

        def ended(error: Exception | None) -> None:
            hooks.end_intent(start, end)
            lock.release()
            if error is None and not self._table.is_on_record:
                self._hand_over(self._engine.until_on_record(), done)
            elif error is None or isinstance(error, DefectError):
                done(error)
            else:
                self._hand_over(self._engine.write(offset, data), done)

        fits = not hooks.is_journalling or len(data) + LOG_OVERHEAD_BYTES <= hooks.batch_bytes
        is_current = layout is self._layout
        if is_current and fits and self._is_writable(start, end) and hooks.try_intent(start, end):
            self._start(offset, memoryview(data), True, ended)
        else:
            lock.release()
            self._hand_over(self._engine.write(offset, data), done)

    def _start(
        self,
        offset: int,
        data: memoryview,
        writing: bool,
        ended: Callable[[Exception | None], None],
    ) -> None:
        # Which copy of a mirror to read depends on how quickly each has been answering.
        is_choice = self._table.is_mirrored and not writing
        find = self._shapes.find_by_job if is_choice else self._shapes.find
        try:
            parts = find(offset, data, writing)
            if parts is None:
                raise LookupError("the request has no shape")
            bound = [(shape, origin, shape.bind_apart(part)) for shape, origin, part in parts]
        except Exception as error:  # nothing has changed, and the executor reports what is wrong
            ended(error)
        else:
            Run(self._around, bound, ended).start()

    def _hand_over(self, work: Coroutine[None, None, Any], done: Callable[[Any], None]) -> None:
        """Have the executor do `work`, in a task."""

        def finish(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            error = asyncio.CancelledError() if task.cancelled() else task.exception()
            done(error or task.result())

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(finish)
