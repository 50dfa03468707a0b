"""Choose the graph for a job, and keep it flattened and bound to slots, in a bounded cache."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from nbdraid.array.state.jobs import NO_CELLS, Job, array_ranges
from nbdraid.array.state.member_table import MemberTable
from nbdraid.layout import Layout
from nbdraid.plan import (
    Commit,
    Compute,
    Graph,
    Read,
    Write,
    flatten,
    plan_check,
    plan_read,
    plan_restore,
    plan_write,
    restorable,
)

CACHED_ROUTES_MAX = 4096
# A mirror copy is passed over only when it is clearly slower, so that noise moves no stream.
SLOWER_FACTOR = 2
SLOWER_SECONDS = 0.0005

Cells = frozenset[int]


class CellAccess(NamedTuple):
    """A read of one cell into a register, or a write of one from it."""

    slot: int
    offset: int  # from the stripe's base
    register: int
    cell: int


class Route(NamedTuple):
    """A graph in running order, with a slot for each of its cells."""

    reads: tuple[CellAccess, ...]
    computes: tuple[Compute, ...]
    writes: tuple[CellAccess, ...]
    registers: int
    abandons: Cells  # left wrong by this route, so they must be marked bad first


Chooser = Callable[[Job], Route | None]


def bind(layout: Layout, placement_index: int, graph: Graph) -> Route:
    placement, program = layout.placements[placement_index], flatten(graph)

    def access(step: Read | Write) -> CellAccess:
        cell = step.cell
        return CellAccess(placement.slots[cell], placement.offsets[cell], step.register, cell)

    reads, writes = tuple(map(access, program.reads)), tuple(map(access, program.writes))
    registers = max(program.registers, layout.data_units)
    return Route(reads, program.computes, writes, registers, program.abandons)


class Routes:
    """Picks the route for each kind of job, from the state of the members."""

    def __init__(self, table: MemberTable) -> None:
        self._table = table
        cache = lru_cache(maxsize=CACHED_ROUTES_MAX)
        self.read_route = cache(self._plan_read)
        self.write_route = cache(self._plan_write)
        self._restore_route = cache(self._plan_restore)
        self._copy_route = cache(self._plan_copy)
        self._check_route = cache(self._plan_check)
        self._placements = table.layout.placements
        table.refreshed.append(self._follow_layout)

    def _follow_layout(self) -> None:
        placements = self._layout.placements
        if placements is not self._placements and placements != self._placements:
            for route in (self.read_route, self.write_route, self._restore_route):
                route.cache_clear()
            self._copy_route.cache_clear()
            self._check_route.cache_clear()
        self._placements = placements

    @property
    def _layout(self) -> Layout:
        return self._table.layout

    def read(self, job: Job) -> Route | None:
        table = self._table
        erased = table.failed_cells(job)
        if job.erased or table.has_bad or table.unsynced:
            erased |= table.unreadable_cells(job, erased, trust=self._is_known_good(job, erased))
        if table.is_mirrored:
            erased = self._without_slow_copies(job, self._without_write_mostly(job, erased))
        return self.read_route(job.placement, job.first, job.last, erased)

    def write(self, job: Job) -> Route | None:
        table = self._table
        failed, unreadable = table.failed_cells(job), NO_CELLS
        if job.erased or table.has_bad or table.unsynced:
            # A stripe is synced before it is written, unless the array is dirty degraded. Then,
            # updating the parity makes the new data right, and the old no more doubtful.
            unreadable = table.unreadable_cells(job, failed, trust=not job.erased)
        return self.write_route(job.placement, job.first, job.last, failed, unreadable)

    def restore(self, job: Job) -> Route:
        erased = self._without_write_mostly(job, self.erased(job) | job.targets)
        return self._restore_route(job.placement, job.targets, erased)

    def rebuild(self, slots: Cells, job: Job) -> Route:
        """Fill these slots from the active members. The same route serves for every stripe."""
        cells, lost_slots = self._layout.placements[job.placement].slots, self._table.lost_slots
        targets = frozenset(cell for cell, slot in enumerate(cells) if slot in slots)
        erased = frozenset(cell for cell, slot in enumerate(cells) if slot in lost_slots)
        return self._restore_route(job.placement, targets, self._without_write_mostly(job, erased))

    def sync(self, job: Job) -> Route:
        """Rewrite every cell of an unsynced stripe that is not to be trusted."""
        failed = self._table.failed_cells(job)
        doubtful = self._table.unreadable_cells(job, failed, trust=False)
        return self._restore_route(job.placement, doubtful, failed | doubtful)

    def reconcile(self, job: Job) -> Route:
        """Make the parities of an unsynced stripe agree on its missing data, right or wrong."""
        failed = self._table.failed_cells(job)
        surplus = self._table.unreadable_cells(job, failed, trust=True)
        units = self._layout.geometry_of(job.stripe).data_units
        targets = frozenset(cell for cell in surplus if cell >= units)
        return self._restore_route(job.placement, targets, failed | surplus)

    def copy(self, job: Job) -> Route:
        """For a replacement: its own slot is the best source."""
        erased = self.erased(job)
        if self._without_write_mostly(job, erased) & job.targets:
            return self.restore(job)
        return self._copy_route(job.placement, job.targets)

    def check(self, job: Job) -> Route:
        return self._check_route(job.placement, self.erased(job))

    def erased(self, job: Job) -> Cells:
        failed = self._table.failed_cells(job)
        return failed | self._table.unreadable_cells(job, failed, trust=False)

    def _is_known_good(self, job: Job, failed: Cells) -> bool:
        known_good = self._table.known_good
        units = [unit for unit in range(job.first, job.last + 1) if unit in failed]
        return bool(known_good and units and not job.erased) and all(
            known_good.covers(*array_ranges(self._layout, job.stripe, unit, job.start, job.end))
            for unit in units
        )

    def _without_write_mostly(self, job: Job, erased: Cells) -> Cells:
        """Add the write-mostly copies, unless no other is left."""
        if not self._table.is_mirrored:
            return erased
        slots, members = self._layout.placements[job.placement].slots, self._table.slots
        spared = erased | {cell for cell, slot in enumerate(slots) if members[slot].is_write_mostly}
        return spared if len(spared) < len(slots) else erased

    def _without_slow_copies(self, job: Job, erased: Cells) -> Cells:
        slots, members = self._layout.placements[job.placement].slots, self._table.slots
        latencies = {
            cell: members[slot].latency_seconds
            for cell, slot in enumerate(slots)
            if cell not in erased
        }
        limit = min(latencies.values(), default=0) * SLOWER_FACTOR + SLOWER_SECONDS
        return erased | {cell for cell, seconds in latencies.items() if seconds > limit}

    def _plan_read(self, placement: int, first: int, last: int, erased: Cells) -> Route | None:
        code = self._layout.placements[placement].code
        graph = plan_read(code, frozenset(range(first, last + 1)), erased)
        return bind(self._layout, placement, graph) if graph else None

    def _plan_write(
        self, placement: int, first: int, last: int, failed: Cells, unreadable: Cells
    ) -> Route | None:
        code = self._layout.placements[placement].code
        graph = plan_write(code, frozenset(range(first, last + 1)), failed, unreadable)
        return bind(self._layout, placement, graph) if graph else None

    def _plan_restore(self, placement: int, targets: Cells, erased: Cells) -> Route:
        code = self._layout.placements[placement].code
        possible = restorable(code, targets, erased)
        graph = plan_restore(code, possible, erased) if possible else None
        if graph is None:
            return Route((), (), (), self._layout.data_units, targets)
        return bind(self._layout, placement, graph)._replace(abandons=targets - possible)

    def _plan_copy(self, placement: int, targets: Cells) -> Route:
        (cell,), register = targets, self._layout.data_units
        steps = (Read(cell, register), Commit(), Write(cell, register))
        return bind(self._layout, placement, Graph("copy", steps, frozenset({(0, 1), (1, 2)})))

    def _plan_check(self, placement: int, erased: Cells) -> Route:
        code = self._layout.placements[placement].code
        return bind(self._layout, placement, plan_check(code, erased))
