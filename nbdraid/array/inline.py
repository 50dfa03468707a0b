"""Run routes on the calling thread, with no task or future, while nothing would wait.

Nothing else runs meanwhile, so it takes no lock and only has to find its stripes free. A read of
a single cell need not even do that: no write to other bytes can affect it. It meets no errors
either: it declines, and the executor does the whole request again.
"""

import mmap
from typing import NamedTuple

from nbdraid.array.executor import Executor
from nbdraid.array.geometry import NO_CELLS, NO_DATA, Job, cut
from nbdraid.array.ledger import Ledger
from nbdraid.array.locks import StripeLocks
from nbdraid.array.member import Member, State
from nbdraid.array.roster import Roster
from nbdraid.array.routes import Chooser, Route, Routes
from nbdraid.parity import combine
from nbdraid.plan import Compute

SHAPES_MAX = 4096


class Shape(NamedTuple):
    """A route for one length, tied to members and to scratch memory. Offsets are the disks'."""

    registers: list[memoryview]
    reads: tuple[tuple[Member, int, int], ...]
    computes: tuple[Compute, ...]
    writes: tuple[tuple[Member, int, int], ...]


class Inline:
    def __init__(
        self,
        roster: Roster,
        routes: Routes,
        locks: StripeLocks,
        ledger: Ledger,
        executor: Executor,
        read_only: bool,
    ) -> None:
        self._roster, self._routes, self._locks = roster, routes, locks
        self._ledger, self._executor, self._read_only = ledger, executor, read_only
        self._layout = layout = roster.layout
        self._unit_bytes, self._stripe_bytes = layout.unit_bytes, layout.stripe_bytes
        self._locate = layout.locate
        self._scratch: list[memoryview] = []
        self.requests = 0
        self._forget()
        roster.refreshed.append(self._forget)

    def _forget(self) -> None:
        roster = self._roster
        self._cells: dict[tuple[int, int], tuple[Member | None, int]] = {}
        self._shapes: dict[tuple[object, ...], Shape | None] = {}
        # Then a job's route follows from its placement and units alone.
        self._is_uniform = not (roster.has_bad or roster.unsynced or roster.is_rebuilding)
        self._may_write = not (self._read_only or roster.has_bad or roster.replacements)

    def try_read(self, offset: int, into: memoryview) -> bool:
        self.requests += 1
        unit_bytes, stripe_bytes, length = self._unit_bytes, self._stripe_bytes, len(into)
        while True:
            stripe, at = divmod(offset, stripe_bytes)
            unit, row = divmod(at, unit_bytes)
            placement, base = self._locate(stripe)
            member, origin = self._cells.get((placement, unit)) or self._find_cell(placement, unit)
            if member is None:
                if length > stripe_bytes - at:
                    count = stripe_bytes - at
                    if not self._reconstruct(offset, into[:count]):
                        return False
                else:
                    return self._reconstruct(offset, into)
            elif row + length <= unit_bytes and at + length <= stripe_bytes:
                if member.disk.try_read(origin + base + row, into):
                    member.reads += 1
                    return True
                return False
            else:
                count = min(unit_bytes - row, stripe_bytes - at)
                if not member.disk.try_read(origin + base + row, into[:count]):
                    return False
                member.reads += 1
            offset, into, length = offset + count, into[count:], length - count

    def _find_cell(self, placement: int, unit: int) -> tuple[Member | None, int]:
        """Where the fault-free read finds a unit, if that member can be read anywhere."""
        route = self._routes.read_route(placement, unit, unit, NO_CELLS)
        assert route
        ((slot, offset, _, _),) = route.reads
        member = self._roster.slots[slot]
        is_sound = member.state is State.ACTIVE and not member.bad
        found = (member if is_sound else None), member.data_offset + offset
        self._cells[placement, unit] = found
        return found

    def _reconstruct(self, offset: int, into: memoryview) -> bool:
        stripe = offset // self._stripe_bytes
        if self._locks.holds and not self._locks.is_free(stripe, stripe + 1, exclusive=False):
            return False
        for job in cut(self._layout, offset, into, writing=False):
            if not self._run(job, self._routes.read, False):
                return False
        return True

    def try_write(self, offset: int, data: memoryview) -> bool:
        self.requests += 1
        roster, stripe_bytes = self._roster, self._stripe_bytes
        start, end = offset // stripe_bytes, (offset + len(data) - 1) // stripe_bytes + 1
        if (
            not self._may_write
            or roster.changes != roster.recorded
            or (not self._is_uniform and roster.unsynced.overlaps(start, end))
            or (self._locks.holds and not self._locks.is_free(start, end, exclusive=True))
            or not self._ledger.permits_inline(start, end)
        ):
            return False
        for job in cut(self._layout, offset, data, writing=True):
            if not self._run(job, self._routes.write, True):
                return False
        return True

    def _run(self, job: Job, choose: Chooser, writing: bool) -> bool:
        first, last, length = job.first, job.last, job.end - job.start
        if self._is_uniform:
            key: tuple[object, ...] = (writing, job.placement, first, last, length)
            shape = self._shapes.get(key) or self._shape(key, choose(job), length)
        else:
            route = choose(job)
            shape = self._shapes.get(key := (route, length)) or self._shape(key, route, length)
        if shape is None:
            return False
        registers, reads, computes, writes = shape
        origin = job.base + job.start
        for member, offset, _ in writes:
            if not member.disk.try_reserve(origin + offset, length):
                return False
        registers, at = registers.copy(), 0
        for unit in range(first, last + 1):
            registers[unit] = job.data[at : at + length]
            at += self._unit_bytes
        for member, offset, register in reads:
            if not member.disk.try_read(origin + offset, registers[register]):
                return False
            member.reads += 1
        for target, sources, coefficients in computes:
            combine(registers[target], [registers[source] for source in sources], coefficients)
        whole = True  # the commit point
        for member, offset, register in writes:
            member.writes += 1
            member.unflushed = True
            try:
                member.disk.write_now(origin + offset, registers[register])
            except OSError as error:
                member.blame(error, "write")
                at = origin + offset - member.data_offset
                self._executor.left_behind(member, at, length, error)
                whole = False
        return whole

    def _shape(self, key: tuple[object, ...], route: Route | None, length: int) -> Shape | None:
        if route is None or route.abandons:
            return None
        while len(self._scratch) < route.registers:  # aligned, and free until it is touched
            self._scratch.append(memoryview(mmap.mmap(-1, self._unit_bytes, mmap.MAP_PRIVATE)))
        slots = self._roster.slots
        reads, writes = (
            tuple((slots[a.slot], slots[a.slot].data_offset + a.offset, a.register) for a in group)
            for group in (route.reads, route.writes)
        )
        used = {a.register for a in route.reads} | {step.register for step in route.computes}
        registers = [
            self._scratch[index][:length] if index in used else NO_DATA
            for index in range(route.registers)
        ]
        if len(self._shapes) >= SHAPES_MAX:
            self._shapes.clear()
        shape = self._shapes[key] = Shape(registers, reads, route.computes, writes)
        return shape
