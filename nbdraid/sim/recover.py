"""The server's rebuild, in time that follows the rows written and not the size of the disk.

A row is one block at the same place on every disk. Rows that no write has reached hold zeroes,
and all of them with one placement have the same history, so the same graph rebuilds each. Their
accesses are that graph's, times their number. All other rows go through the executor.

Invariant: counts, contents and lost ranges end as they would if every row had gone through it.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.routes import Route
from nbdraid.array.state.jobs import Job
from nbdraid.array.state.member import Member
from nbdraid.array.sync.rebuild import Rebuild
from nbdraid.ranges import Range, RangeSet


class SparseRebuild(Rebuild):
    """Rebuilds the `written` part of `extent`. Both are ranges of bytes on a member."""

    def __init__(self, engine: Engine, member: Member, extent: Range, written: RangeSet) -> None:
        super().__init__(engine)
        self._member, self._extent = member, extent
        self._stripes_across = self.layout.stripes // (extent[1] // self.layout.unit_bytes)
        member.advance_rebuild(self._stripe_at(extent[0]))
        self._written, self._blank = written, RangeSet([extent])
        for rows in written:
            self._blank.remove(*rows)
        self._blank_routes = self._sample_routes()
        if len({bool(route.abandons) for route in self._blank_routes.values()}) > 1:
            # Some placements survive and some do not, so no one range describes the loss.
            self._written, self._blank, self._blank_routes = RangeSet([extent]), RangeSet(), {}

    async def next_window(self, start: int, limit: int) -> int:
        row = self._written.next_from(self._origin(start), default=self._extent[1])
        return min(self._stripe_at(row) + self.step_stripes * self._stripes_across, limit)

    async def used_locked(self, start: int, end: int) -> tuple[RangeSet, int]:
        return RangeSet([(start, end)]), end

    def jobs(self, start: int, end: int) -> Iterator[Job]:
        for rows in self._written.within(self._origin(start), self._origin(end)):
            yield from self._jobs_in(*rows)

    async def finish_blank_rows(self) -> tuple[Counter[int], Counter[int]]:
        """Returns the bytes that they read and write, by slot. Call it after the last step."""
        period = len(self.layout.placements)
        stripes = range(self._stripe_at(self._extent[0]), self.layout.stripes)
        blank_bytes = Counter(
            {
                self.layout.locate(stripe)[0]: len(stripes[turn::period]) * self.layout.unit_bytes
                for turn, stripe in enumerate(stripes[:period])
            }
        )
        if self._blank:
            for job in self.jobs(stripes.start, stripes.stop):
                blank_bytes[job.placement] -= job.end - job.start
        reads, writes = Counter[int](), Counter[int]()
        for placement, route in self._blank_routes.items():
            reads.update({access.slot: blank_bytes[placement] for access in route.reads})
            writes.update({access.slot: blank_bytes[placement] for access in route.writes})
        if any(route.abandons for route in self._blank_routes.values()):
            for rows in self._blank:
                self._member.mark_bad(*rows)
            self.engine.table.changed()
            await self.engine.until_on_record()
        return reads, writes

    def _sample_routes(self) -> dict[int, Route]:
        """The graph that rebuilds a blank row, for each placement that has one on the member."""
        routes: dict[int, Route] = {}
        placements = self.layout.placements
        for rows in self._blank:
            for job in islice(self._jobs_in(*rows), len(placements)):
                slots = placements[job.placement].slots
                if job.placement not in routes and self._member.slot in slots:
                    job.targets = frozenset({slots.index(self._member.slot)})
                    routes[job.placement] = self.engine.routes.restore(job)
        return routes

    def _jobs_in(self, start: int, end: int) -> Iterator[Job]:
        unit_bytes = self.layout.unit_bytes
        for stripe in range(self._stripe_at(start), self._stripe_at(end + unit_bytes - 1)):
            origin = self._origin(stripe)
            low, high = max(start - origin, 0), min(end - origin, unit_bytes)
            yield Job(stripe, self.layout.locate(stripe), low, high)

    def _stripe_at(self, offset: int) -> int:
        """The first of the stripes that lie side by side at this offset."""
        return offset // self.layout.unit_bytes * self._stripes_across

    def _origin(self, stripe: int) -> int:
        return stripe // self._stripes_across * self.layout.unit_bytes
