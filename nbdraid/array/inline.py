"""Run routes on the calling thread, with no task or future, while nothing would wait.

Nothing else runs meanwhile, so it takes no lock and only has to find its stripes free. It meets
no errors either: it declines, and the executor does the whole request again.
"""

from nbdraid.array.executor import Executor
from nbdraid.array.geometry import Job, cut
from nbdraid.array.ledger import Ledger
from nbdraid.array.locks import StripeLocks
from nbdraid.array.roster import Roster
from nbdraid.array.routes import Route, Routes
from nbdraid.parity import combine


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
        self._ledger, self._executor = ledger, executor
        self._layout, self._read_only = roster.layout, read_only
        self._scratch: list[memoryview] = []
        self.requests = 0

    def try_read(self, offset: int, into: memoryview) -> bool:
        self.requests += 1
        if self._locks.holds:
            stripe_bytes = self._layout.stripe_bytes
            start, end = offset // stripe_bytes, (offset + len(into) - 1) // stripe_bytes + 1
            if not self._locks.is_free(start, end, exclusive=False):
                return False
        for job in cut(self._layout, offset, into, writing=False):
            route = self._routes.read(job)
            if route is None or self._prepare(job, route) is None:
                return False
        return True

    def try_write(self, offset: int, data: memoryview) -> bool:
        self.requests += 1
        roster, stripe_bytes = self._roster, self._layout.stripe_bytes
        start, end = offset // stripe_bytes, (offset + len(data) - 1) // stripe_bytes + 1
        if (
            self._read_only
            or roster.changes != roster.recorded
            or roster.has_bad
            or roster.replacements
            or roster.unsynced.overlaps(start, end)
            or not self._locks.is_free(start, end, exclusive=True)
            or not self._ledger.permits_inline(start, end)
        ):
            return False
        for job in cut(self._layout, offset, data, writing=True):
            route = self._routes.write(job)
            if route is None or route.abandons or not self._write(job, route):
                return False
        return True

    def _prepare(self, job: Job, route: Route) -> list[memoryview] | None:
        length, unit_bytes = job.end - job.start, self._layout.unit_bytes
        if len(self._scratch) < route.registers or len(self._scratch[0]) < length:
            size = max(length, len(self._scratch[0]) if self._scratch else 0)
            count = max(route.registers, len(self._scratch))
            self._scratch = [memoryview(bytearray(size)) for _ in range(count)]
        registers = [scratch[:length] for scratch in self._scratch[: route.registers]]
        for unit in range(job.first, job.last + 1):
            at = (unit - job.first) * unit_bytes
            registers[unit] = job.data[at : at + length]
        origin, slots = job.base + job.start, self._roster.slots
        for slot, offset, register, _ in route.reads:
            member = slots[slot]
            if not member.disk.try_read(member.data_offset + origin + offset, registers[register]):
                return None
            member.reads += 1
        for target, sources, coefficients in route.computes:
            combine(registers[target], [registers[source] for source in sources], coefficients)
        return registers

    def _write(self, job: Job, route: Route) -> bool:
        origin, length, slots = job.base + job.start, job.end - job.start, self._roster.slots
        for slot, offset, _, _ in route.writes:
            member = slots[slot]
            if not member.disk.try_reserve(member.data_offset + origin + offset, length):
                return False
        registers = self._prepare(job, route)
        if registers is None:
            return False
        whole = True
        for member, offset, register in [(slots[w[0]], w[1], w[2]) for w in route.writes]:
            member.writes += 1
            member.unflushed = True
            try:
                member.disk.write_now(member.data_offset + origin + offset, registers[register])
            except OSError as error:
                member.blame(error, "write")
                self._executor.left_behind(member, origin + offset, length, error)
                whole = False
        return whole
