"""Who serves each slot, and which cells of a stripe can be used.

Invariant: no write passes its commit point, and none is acknowledged, unless the state is on
record, which means that the superblocks hold every change that a restart must know about.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import structlog

from nbdraid.array.state.jobs import NO_CELLS, Job, bytes_in, stripes_of
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.disk.base import Buffer
from nbdraid.disk.memory import MemoryDisk
from nbdraid.layout import Code, Layout, recoverable, survives
from nbdraid.ranges import RangeSet

log = structlog.get_logger()


def vacancy(slot: int, reason: str = "no member was found for this slot") -> Member:
    """The placeholder for a slot that has no disk."""
    return Member(MemoryDisk(0, ""), slot=slot, state=State.MISSING, reason=reason)


@lru_cache(maxsize=1024)
def _surplus_cells(code: Code, erased: frozenset[int]) -> frozenset[int]:
    """The usable cells that add nothing to those before them."""
    dropped = erased
    for cell in reversed(range(len(code))):
        if recoverable(code, dropped | {cell}) == recoverable(code, erased):
            dropped |= {cell}
    return dropped - erased


class MemberTable:
    """The array's state in memory, and the one holder of its layout and size."""

    def __init__(self, layout: Layout, members: list[Member]) -> None:
        self.layout = layout
        self.slots = [vacancy(slot) for slot in range(layout.members)]
        self.replacements: dict[int, Member] = {}  # being filled while the slot still serves
        self.others: list[Member] = []  # spares, and members that have lost their slot
        self.last_whole: dict[int, Member] = {}  # by slot, the last member that held all of it

        # Stripes whose redundancy may not match their data: never computed, or torn by a crash.
        self.unsynced = RangeSet()
        self.in_doubt = RangeSet()  # stripes in which a member may be older than the others
        self.trusts_unsynced = False  # the operator has accepted that risk
        self.accepts_lost_blocks = False  # a rescuer wants even what fails its checksum
        self.rot_marks = 0  # bad ranges that partial writes have left for healing
        # Array bytes of missing members that were written to unsynced stripes, and so are right.
        self.known_good = RangeSet()
        # By slot, members that left while stripes were unsynced, and are back to be read there.
        self.donors: dict[int, Member] = {}
        self.donor_events = 0  # a former member that has fewer left before that
        self.is_unsynced_on_record = False  # then so must be each change to it, or to `known_good`

        self.changes = 0  # grows with each change that must go on record
        self.is_on_record = True
        self.record_lacks_room = False  # the last update of the superblocks met ENOSPC
        self.listeners: list[Callable[[], object]] = []  # told of each change to be recorded
        self.awaited: list[Member] = []  # silent for too long, and more than can be spared
        self.awaited_changed: list[Callable[[], object]] = []
        self.refreshed: list[Callable[[], object]] = []  # told of every change in memory
        for member in members:
            self.place(member)
        self.refresh()
        self.lost_on_record = self.lost_slots  # their members are out of date

    def place(self, member: Member) -> None:
        """Give a member its slot, if that is free, or else a place among the others."""
        member.on_failure, member.on_new_disk = self._on_failure, self.refresh
        member.on_rot = self._on_rot
        holder = None if member.slot is None else self.slots[member.slot]
        if holder and (holder.state is State.MISSING or (member.is_live and not holder.is_live)):
            assert holder.slot is not None
            self.slots[holder.slot] = member
            if holder.state is not State.MISSING:
                self._set_aside(holder)
        else:
            self._set_aside(member)

    def remove(self, member: Member, reason: str) -> None:
        """Forget a member that is out of service. `reason` explains its slot's vacancy."""
        assert not member.is_live
        self._forget_donor(member)
        if member in self.others:
            self.others.remove(member)
        elif member.slot is not None and self.slots[member.slot] is member:
            self.slots[member.slot] = vacancy(member.slot, reason)
        self.refresh()

    def admit_donor(self, member: Member, slot: int) -> None:
        holder = self.slots[slot]
        assert not holder.is_live and member.state is State.STALE
        if holder is not member and holder.state is not State.MISSING:
            self._set_aside(holder)
        if member in self.others:
            self.others.remove(member)
        member.slot, member.reason = slot, "it left during the resync, which now uses its data"
        self.slots[slot] = self.donors[slot] = member
        self.refresh()

    def dismiss_donor(self, member: Member, reason: str) -> None:
        self._forget_donor(member)
        member.note_cut_off(reason)
        self.changed()

    def _forget_donor(self, member: Member) -> None:
        self.donors = {slot: each for slot, each in self.donors.items() if each is not member}

    def start_rebuild(self, spare: Member, slot: int) -> None:
        """Give a vacant slot to a spare."""
        assert not self.slots[slot].is_live
        spare.start_rebuild(slot)
        self.others.remove(spare)
        self.place(spare)
        self.changed()

    def set_layout(self, layout: Layout) -> None:
        """Every byte must lie where both layouts say. New slots start vacant."""
        assert layout.members >= len(self.slots) and layout.size_bytes >= self.layout.size_bytes
        self.layout = layout
        self.slots += map(vacancy, range(len(self.slots), layout.members))
        self.refresh()

    def extend_onto(self, spare: Member, slot: int) -> None:
        """Give a spare a new slot, in which a reshape has put nothing yet."""
        assert self.layout.blocked_bytes and not self.slots[slot].is_live
        spare.extend_array(slot)
        self.others.remove(spare)
        self.place(spare)
        self.changed()

    def start_replace(self, spare: Member, slot: int, stripes_copied: int = 0) -> None:
        """Have a spare filled from a slot that still serves."""
        assert self.slots[slot].state is State.ACTIVE and slot not in self.replacements
        spare.start_rebuild(slot)
        spare.advance_rebuild(stripes_copied)
        self.others.remove(spare)
        self.replacements[slot] = spare
        self.changed()

    def finish_rebuild(self, member: Member) -> None:
        """The member holds all of its slot's data. A replacement takes the slot over."""
        assert member.slot is not None and member.rebuilt_stripes >= self.layout.stripes
        member.finish_rebuild()
        if self.replacements.get(member.slot) is member:
            old, self.slots[member.slot] = self.slots[member.slot], member
            del self.replacements[member.slot]
            self._set_aside(old)
            old.supersede()
        self.changed()

    def fail_all_unrecorded(self, reason: str, *, cut_off: bool = False) -> None:
        """Stop all I/O, as a crash would. With no member left, nothing can go on record."""
        for member in self.all_members():
            member.on_failure = lambda member: None
            member.fail(reason, cut_off=cut_off)
        self.changed()

    def note_awaited(self, members: list[Member]) -> None:
        if members != self.awaited:
            self.awaited = members
            for listener in self.awaited_changed:
                listener()

    def load_unsynced(self, stripes: RangeSet, *, ages_differ: bool = False) -> None:
        """Take the unsynced stripes that the metadata shows. No resync ends a doubt about age."""
        self.unsynced = stripes
        self.in_doubt = RangeSet(stripes if ages_differ else ())

    def load_history(self, donor_events: int, known_good: RangeSet) -> None:
        self.donor_events, self.known_good = donor_events, known_good

    def note_unsynced_on_record(self, is_on_record: bool) -> None:
        self.is_unsynced_on_record = is_on_record

    def trust_unsynced(self, is_trusted: bool) -> None:
        self.trusts_unsynced = is_trusted

    def accept_lost_blocks(self) -> None:
        self.accepts_lost_blocks = True

    def note_synced(self, start: int, end: int) -> None:
        if self.unsynced.overlaps(start, end):
            self.unsynced.remove(start, end)
            for span in bytes_in(self.layout, RangeSet([(start, end)])):
                self.known_good.remove(*span)
            # Once none is left, the journal can stand in for a resync.
            if not self.unsynced or self.is_unsynced_on_record:
                self.changed()

    def note_written(self, offset: int, length: int) -> None:
        """These array bytes are right, even if their stripes are unsynced."""
        stripes = RangeSet(self.unsynced.within(*stripes_of(self.layout, offset, length)))
        for span in (
            bytes_in(self.layout, stripes).within(offset, offset + length) if stripes else ()
        ):
            if not self.known_good.covers(*span):
                self.known_good.add(*span)
                if self.is_unsynced_on_record:
                    self.changed()

    def note_on_record(self, changes: int) -> None:
        """The superblocks hold the state as it was when `self.changes` had this value."""
        self.is_on_record = changes == self.changes
        if self.is_on_record and self.survives:
            self.lost_on_record = self.lost_slots
        if self.record_lacks_room:
            self.record_lacks_room = False
            for member in self.all_members():
                member.note_room()

    def note_no_room_for_record(self) -> None:
        self.record_lacks_room = True
        self.refresh()

    @property
    def waits_for_room(self) -> bool:
        return self.survives and (self.owes or self.record_lacks_room)

    def owe(
        self,
        member: Member,
        offset: int,
        length: int,
        parts: Sequence[Buffer] | None,
        *,
        allocate: bool = False,
    ) -> None:
        """Keep a write that is past its commit point, and for which the member has no room."""
        member.owed.add(offset, length, parts, allocate=allocate)
        self.refresh()

    def note_stored(self, member: Member, start: int, end: int) -> bool:
        """The member has taken a write. False if its bad-block log has no room to say so."""
        if member.owed:
            member.owed.remove(start, end)
            if not member.owed:
                self.changed()  # the next update may let go of the journal's records
        if not member.bad or not member.bad.overlaps(start, end):
            return True
        is_good = member.mark_good(start, end)
        self.changed()
        return is_good

    def is_on_record_as_of(self, changes: int) -> bool:
        """Whether the state is on record, and has not changed since it had this count."""
        return self.is_on_record and changes == self.changes

    def _set_aside(self, member: Member) -> None:
        member.slot = None
        self.others.append(member)

    def all_members(self) -> list[Member]:
        return [*self.slots, *self.replacements.values(), *self.others]

    def data_members(self) -> list[Member]:
        """The live members that hold data."""
        return [member for member in (*self.slots, *self.replacements.values()) if member.is_live]

    def can_spare(self, members: list[Member]) -> bool:
        """Whether the array would survive without them all. One that has failed needs nobody."""
        slots = {m.slot for m in members if m.state is State.ACTIVE and m.slot is not None}
        return not self.survives or survives(self.layout, self.lost_slots | slots)

    def refresh(self) -> None:
        """Bring the summaries up to date after a change in memory."""
        self.lost_slots = frozenset(
            slot for slot, member in enumerate(self.slots) if member.state is not State.ACTIVE
        )
        self.last_whole |= {s: m for s, m in enumerate(self.slots) if s not in self.lost_slots}
        self.survives = survives(self.layout, self.lost_slots)
        self.has_bad = any(member.bad for member in self.data_members())
        self.owes = any(member.owed for member in self.data_members())
        self.has_checksums = any(member.checksums for member in self.slots)
        self.is_rebuilding = any(member.state is State.REBUILDING for member in self.slots)
        self._absent = [
            frozenset(cell for cell, slot in enumerate(placement.slots) if slot in self.lost_slots)
            for placement in self.layout.placements
        ]
        units = self.layout.data_units
        self.is_mirrored = units == 1 and len(self.layout.placements[0].code) > 1
        # A mirror's copies are all alike, so only parity levels tell data cells from the rest.
        self.lacks_data = units > 1 and any(cell < units for c in self._absent for cell in c)
        for listener in self.refreshed:
            listener()

    def changed(self) -> None:
        """Note a change that must be recorded before any further write."""
        self.refresh()
        self.changes += 1
        self.is_on_record = False
        for listener in self.listeners:
            listener()

    @property
    def is_dirty_degraded(self) -> bool:
        """Some data is missing, and only unsynced parity could supply it."""
        return bool(self.unsynced) and self.lacks_data and not self.trusts_unsynced

    def _on_rot(self) -> None:
        self.rot_marks += 1
        self.changed()

    @property
    def has_all_donors(self) -> bool:
        """Whether the members that are back hold all the data that is missing."""
        units, placements = self.layout.data_units, self.layout.placements
        holders = {slot for placement in placements for slot in placement.slots[:units]}
        return holders.intersection(self.lost_slots) <= self.donors.keys()

    def _on_failure(self, member: Member) -> None:
        log.error("member failed", slot=member.slot, member=member.disk.name, cause=member.reason)
        if member.slot is not None and (replacement := self.replacements.pop(member.slot, None)):
            if replacement is member:
                self._set_aside(member)
            elif self.unsynced and not replacement.rebuilt_stripes:
                replacement.stand_down()  # the resync may need the old member back in its slot
                self._set_aside(replacement)
            else:
                self.slots[member.slot] = replacement
                self._set_aside(member)
        self.changed()

    def failed_cells(self, job: Job) -> frozenset[int]:
        """Cells that can be neither read nor written: no member holds them."""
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

    def lacks_data_in(self, job: Job) -> bool:
        units = self.layout.geometry_of(job.stripe).data_units
        return self.lacks_data and any(cell < units for cell in self.failed_cells(job))

    def unreadable_cells(self, job: Job, failed: frozenset[int], *, trust: bool) -> frozenset[int]:
        """Cells that can be written but not used. `trust` takes unsynced parity at its word."""
        cells = job.erased
        if self.has_bad:
            cells |= {cell for cell, _ in self._bad_rows(job)}
        if self.unsynced and self.unsynced.overlaps(job.stripe, job.stripe + 1):
            code = self.layout.placements[job.placement].code
            units = len(code[0])
            if trust or self.trusts_unsynced or units == 1:
                # Every reader gets the same answer.
                cells |= self.redundant_cells(job.placement, failed | cells)
            else:
                cells |= frozenset(range(units, len(code)))
        return cells - failed if cells else NO_CELLS

    def redundant_cells(self, placement_index: int, erased: frozenset[int]) -> frozenset[int]:
        """The usable cells that give way where cells disagree: parity, or all copies but one."""
        placement = self.layout.placements[placement_index]
        if not self.is_mirrored:
            return _surplus_cells(placement.code, erased)

        def lag(cell: int) -> tuple[bool, ...]:
            member = self.slots[placement.slots[cell]]
            return member.is_forced, member.is_write_mostly, member.is_older

        usable = (cell for cell in range(len(placement.slots)) if cell not in erased)
        return frozenset(sorted(usable, key=lag)[1:])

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
        """The slot's member, and its replacement once that has been given this stripe."""
        replacement = self.replacements.get(slot)
        if replacement and stripe < replacement.rebuilt_stripes:
            return [self.slots[slot], replacement]
        return [self.slots[slot]]
