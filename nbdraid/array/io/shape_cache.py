"""Find the shapes of a request. They are kept, up to a bound, until the member table changes."""

from functools import partial

from nbdraid.array.io.routes import Chooser, Routes
from nbdraid.array.io.shapes import Shape, Shaper
from nbdraid.array.state.jobs import Job, cut, whole_stripe
from nbdraid.array.state.member_table import MemberTable

CACHED_REGISTERS_MAX = 1 << 16
# A larger request runs in parts, which keeps its parity in the processor's cache.
SHAPE_BYTES_MAX = 1 << 20
SHAPE_STRIPES_MAX = 256
# Requests that are not aligned to this come in too many shapes to keep, so they go job by job.
SHAPE_ALIGNMENT_BYTES = 4096

# A shape, what is added to its offsets, and its part of the client's buffer.
Part = tuple[Shape, int, memoryview]


class ShapeCache:
    """Where there is no shape, the executor must do the work.

    That is so where a route would abandon cells or fail, and everywhere while a write is owed.
    """

    def __init__(self, table: MemberTable, routes: Routes) -> None:
        self._table, self._routes = table, routes
        self._shaper = Shaper(table)
        self._forget()
        table.refreshed.append(self._forget)

    def _forget(self) -> None:
        table, layout = self._table, self._table.layout
        self._locate = layout.locate
        self._unit_bytes, self._stripe_bytes = layout.unit_bytes, layout.stripe_bytes
        stripes = min(SHAPE_BYTES_MAX // layout.stripe_bytes + 2, SHAPE_STRIPES_MAX)
        self._part_bytes = stripes * layout.stripe_bytes
        self._is_periodic = len(layout.zones) == 1 and layout.footprint is layout
        self._shapes: dict[tuple[object, ...], tuple[Shape, int]] = {}
        self._cached_registers = 0
        is_padded = layout.stripe_bytes != layout.data_units * layout.unit_bytes
        # If uniform, a job's route depends only on its placement and units, not on its stripe.
        self._is_uniform = not (table.has_bad or table.unsynced or table.is_rebuilding or is_padded)

    def find(self, offset: int, data: memoryview, writing: bool) -> list[Part] | None:
        if not self._is_uniform or self._table.owes:
            return self.find_by_job(offset, data, writing)
        length, (stripe, at) = len(data), divmod(offset, self._stripe_bytes)
        row = at % self._unit_bytes
        if row + length > self._unit_bytes:  # otherwise one shape serves for every row
            if (at | length) % SHAPE_ALIGNMENT_BYTES or not self._is_periodic:
                return self.find_by_job(offset, data, writing)
            if at + length > self._part_bytes:
                return self._find_by_part(offset, data, writing)
            row = 0
        placement, base = self._locate(stripe)
        found = self._shapes.get(key := (writing, placement, at - row, length))
        if found is None:
            choose = self._routes.write if writing else self._routes.read
            jobs = list(cut(self._table.layout, offset - row, data, writing=writing))
            if (found := self._keep(key, jobs, choose)) is None:
                return None
        return [(found[0], base + row + found[1], data)]

    def find_by_job(self, offset: int, data: memoryview, writing: bool) -> list[Part] | None:
        """Choose each job's route afresh."""
        if self._table.owes:
            return None
        choose, parts = self._routes.write if writing else self._routes.read, []
        for job in cut(self._table.layout, offset, data, writing=writing):
            key = (choose(job), job.first, job.last, job.end - job.start)
            if (found := self._shapes.get(key) or self._keep(key, [job], choose)) is None:
                return None
            parts.append((found[0], job.base + job.start, job.data))
        return parts

    def find_rebuild(self, start: int, count: int, slots: frozenset[int]) -> Shape | None:
        """The shape that fills these slots' cells in `count` stripes."""
        table = self._table
        if not self._is_periodic or table.has_bad or table.unsynced or table.owes:
            return None
        if (found := self._shapes.get(key := (slots, self._locate(start)[0], count))) is None:
            jobs = [whole_stripe(table.layout, stripe) for stripe in range(start, start + count)]
            found = self._keep(key, jobs, partial(self._routes.rebuild, slots))
        return found[0] if found else None

    def _find_by_part(self, offset: int, data: memoryview, writing: bool) -> list[Part] | None:
        parts = []
        while data:
            count = self._part_bytes - offset % self._stripe_bytes
            if (found := self.find(offset, data[:count], writing)) is None:
                return None
            parts += found
            offset, data = offset + count, data[count:]
        return parts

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
