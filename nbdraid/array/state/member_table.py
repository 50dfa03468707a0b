"""Who serves each slot, and which cells of a stripe can be used.

Invariant: `changes` grows with everything that a restart must know about. No write passes its
commit point, and none is acknowledged, while `recorded` lags behind it.
"""

from collections.abc import Callable
from functools import lru_cache

import structlog

from nbdraid.array.state.jobs import NO_CELLS, Job
from nbdraid.array.state.member import Member, State
from nbdraid.disk.memory import MemoryDisk
from nbdraid.layout import Code, Layout, recoverable, survives
from nbdraid.ranges import RangeSet

log = structlog.get_logger()


def vacancy(slot: int, reason: str = "no member was found for this slot") -> Member:
    return Member(MemoryDisk(0, ""), slot=slot, state=State.MISSING, reason=reason)


@lru_cache(maxsize=1024)
def redundant_cells(code: Code, erased: frozenset[int]) -> frozenset[int]:
    """The usable cells that add nothing to those before them."""
    dropped = erased
    for cell in reversed(range(len(code))):
        if recoverable(code, dropped | {cell}) == recoverable(code, erased):
            dropped |= {cell}
    return dropped - erased


class MemberTable:
    def __init__(self, layout: Layout, members: list[Member]) -> None:
        self.layout = layout
        self.slots = [vacancy(slot) for slot in range(layout.members)]
        self.replacements: dict[int, Member] = {}  # being filled while the slot still serves
        self.others: list[Member] = []  # spares, and members that have lost their slot

        # Stripes whose redundancy may not match their data: never computed, or torn by a crash.
        self.unsynced = RangeSet()
        self.trusts_unsynced = False  # the operator has accepted that risk
        # Array bytes of missing members that were written to unsynced stripes, and so are right.
        self.known_good = RangeSet()

        self.changes = self.recorded = 0
        self.listeners: list[Callable[[], object]] = []  # told of each change to be recorded
        self.refreshed: list[Callable[[], object]] = []  # told of every change in memory
        for member in members:
            self.place(member)
        self.refresh()

    def place(self, member: Member) -> None:
        """Give a member its slot, if that is free, or else a place among the others."""
        member.on_failure = self._on_failure
        holder = None if member.slot is None else self.slots[member.slot]
        if holder and (holder.state is State.MISSING or (member.is_live and not holder.is_live)):
            assert holder.slot is not None
            self.slots[holder.slot] = member
            if holder.state is not State.MISSING:
                self.retire(holder)
        else:
            self.retire(member)

    def retire(self, member: Member) -> None:
        member.slot = None
        self.others.append(member)

    def all_members(self) -> list[Member]:
        return [*self.slots, *self.replacements.values(), *self.others]

    def data_members(self) -> list[Member]:
        """The live members that hold data."""
        return [member for member in (*self.slots, *self.replacements.values()) if member.is_live]

    def refresh(self) -> None:
        """Bring the summaries up to date after a change in memory."""
        self.lost_slots = frozenset(
            slot for slot, member in enumerate(self.slots) if member.state is not State.ACTIVE
        )
        self.survives = survives(self.layout, self.lost_slots)
        self.has_bad = any(member.bad for member in self.data_members())
        self.is_rebuilding = any(member.state is State.REBUILDING for member in self.slots)
        self._absent = [
            frozenset(cell for cell, slot in enumerate(placement.slots) if slot in self.lost_slots)
            for placement in self.layout.placements
        ]
        units = self.layout.data_units
        self.lacks_data = units > 1 and any(min(c, default=units) < units for c in self._absent)
        for listener in self.refreshed:
            listener()

    def changed(self) -> None:
        """Note a change that must be recorded before any further write."""
        self.refresh()
        self.changes += 1
        for listener in self.listeners:
            listener()

    @property
    def is_dirty_degraded(self) -> bool:
        """Some data is missing, and only unsynced parity could supply it."""
        return bool(self.unsynced) and self.lacks_data and not self.trusts_unsynced

    def _on_failure(self, member: Member) -> None:
        log.error("member failed", slot=member.slot, member=member.disk.name, cause=member.reason)
        if member.slot is not None and (replacement := self.replacements.pop(member.slot, None)):
            if replacement is not member:
                self.slots[member.slot] = replacement
            self.retire(member)
        self.changed()

    def failed_cells(self, job: Job) -> frozenset[int]:
        absent = self._absent[job.placement]
        if not self.is_rebuilding:
            return absent
        placement = self.layout.placements[job.placement]
        end = job.base + self.layout.unit_bytes
        return frozenset(
            cell
            for cell in absent
            if not self.slots[placement.slots[cell]].holds(
                job.stripe, end + placement.offsets[cell]
            )
        )

    def unreadable_cells(self, job: Job, failed: frozenset[int], *, trust: bool) -> frozenset[int]:
        """Cells that can be written but not used. `trust` takes unsynced parity at its word."""
        cells = job.erased
        if self.has_bad:
            cells |= {cell for cell, _ in self._bad_rows(job)}
        if self.unsynced and self.unsynced.overlaps(job.stripe, job.stripe + 1):
            code, units = self.layout.placements[job.placement].code, self.layout.data_units
            if trust or self.trusts_unsynced or units == 1:
                cells |= redundant_cells(code, failed | cells)  # every reader gets the same answer
            else:
                cells |= frozenset(range(units, len(code)))
        return cells - failed if cells else NO_CELLS

    def bad_edges(self, job: Job) -> set[int]:
        """The rows inside the job at which a bad range starts or ends."""
        edges = {row for _, rows in self._bad_rows(job) for row in rows}
        return edges - {job.start, job.end}

    def _bad_rows(self, job: Job) -> list[tuple[int, tuple[int, int]]]:
        placement = self.layout.placements[job.placement]
        found = []
        for cell, slot in enumerate(placement.slots):
            origin = job.base + placement.offsets[cell]
            for start, end in self.slots[slot].bad.within(origin + job.start, origin + job.end):
                found.append((cell, (start - origin, end - origin)))
        return found

    def writers(self, slot: int, stripe: int) -> list[Member]:
        replacement = self.replacements.get(slot)
        if replacement and stripe < replacement.rebuilt_stripes:
            return [self.slots[slot], replacement]
        return [self.slots[slot]]
