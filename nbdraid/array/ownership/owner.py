"""Become the owner of an array's members, of a new member, or of the disks of a new array.

Invariant: nothing is written to a disk, not even a bid, before it is known to have no live owner
and to be ours to write. Local members alone need no claim and get no wrapper, unless one of them
has an unreleased heartbeat: another server may then be using that member through an NBD export.
"""

import asyncio
import random
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options, assemble_found, probe_all
from nbdraid.array.assembly.lineage import Lineage, TakenError
from nbdraid.array.membership import refusal
from nbdraid.array.ownership.claim import Claim, DiskSlots
from nbdraid.array.ownership.election import (
    HeartbeatReading,
    InUseError,
    contend,
    describe,
    read_heartbeat,
    read_heartbeats,
    unreleased,
    watch,
)
from nbdraid.array.ownership.lease import GuardedDisk, now
from nbdraid.array.ownership.quorum import Slots, can_run, may_start
from nbdraid.array.ownership.readonly_watch import ReadOnlyWatch
from nbdraid.array.scan.probe import ProbeResult, title_of, why_not_writable
from nbdraid.array.scan.select import Selection, select_members
from nbdraid.array.state.transitions import State
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.remote import is_uri
from nbdraid.layout import Layout
from nbdraid.ondisk.control import JOURNAL_OFFSET
from nbdraid.ondisk.heartbeat import Heartbeat

log = structlog.get_logger()

ROUNDS_MAX = 4
STAGGER_SECONDS = 1  # rivals that spoiled each other's bids must not meet again

Amend = Callable[[list[ProbeResult]], list[ProbeResult]]


class Owner:
    """Checks that disks have no live owner, runs the election, and holds the resulting claim."""

    def __init__(self, timeout_seconds: float, stop: asyncio.Event | None = None) -> None:
        """`stop` cuts short the wait for a lease."""
        self.claim = Claim(timeout_seconds)
        self._timeout_seconds = timeout_seconds
        self._stop = stop or asyncio.Event()
        self._array: Array | None = None
        self._amend: Amend = list
        self._readings: dict[GuardedDisk, HeartbeatReading] = {}  # from before the claim
        self._lineage = Lineage()
        self._former_ids: set[bytes] = set()  # of this server's earlier claims
        self._held_term = 0  # of the last that began
        self._has_left_writes = False  # on connections that an earlier claim hung up

    def start_over(self) -> None:
        """The claim has ended, and `assemble` is to make another."""
        self._former_ids.add(self.claim.record.owner)
        self._has_left_writes |= self.claim.has_left_writes
        if self.claim.has_begun:
            self._held_term = self.claim.record.term
        self.claim, self._readings = Claim(self._timeout_seconds), {}

    async def assemble(self, findings: list[ProbeResult], options: Options, amend: Amend) -> Array:
        """Like `assemble_found`, as the only owner. `amend` applies the user's overrides."""
        disks, self._amend = [finding.disk for finding in findings], amend
        if options.read_only:
            read_only_watch = ReadOnlyWatch(self._timeout_seconds)
            await read_only_watch.check(disks, self._stop, force=options.force)
            array = await assemble_found(amend(findings), options, self._lineage)
            array.ownership = read_only_watch
            read_only_watch.follow(array.table)
            return array
        guards = await self._claim_array(disks, options.force)
        try:
            if guards:  # the last owner may have written since they were probed
                findings = await probe_all(guards, self._timeout_seconds)
            array = self._array = await assemble_found(amend(findings), options, self._lineage)
        except BaseException:
            # If only heartbeats were written, no write is in flight and a successor need not wait.
            await self.claim.end(release=not any(guard.was_changed for guard in guards))
            raise
        array.ownership, array.members.before_writing = self.claim, self._claim_new_member
        self.claim.follow(array.table)
        self._has_left_writes = False
        return array

    async def check_unowned(self, disks: Sequence[Disk]) -> list[Disk]:
        """Refuse disks that have a live owner. Return them guarded, if a claim is needed."""
        readings = await read_heartbeats(disks, self._timeout_seconds)
        if not self.claim.has_begun and not _need_claim(readings):
            return list(disks)
        foreign = [each for each in readings if not self._is_own(each)]
        if holders := unreleased(foreign):
            await watch(foreign, holders, self._timeout_seconds, self._stop)
        for each in readings:
            if each.error:
                raise refusal(f"cannot use {each.disk.name}", each.error, "check it, and try again")
        guards = {GuardedDisk(each.disk, self.claim.lease): each for each in readings}
        self._readings = {
            g: each for g, each in (self._readings | guards).items() if not g.is_closed
        }
        return list(guards)

    @asynccontextmanager
    async def creating(self, disks: Sequence[Disk]) -> AsyncIterator[list[Disk]]:
        """`check_unowned` the disks of a new array, and release them afterwards."""
        try:
            yield await self.check_unowned(disks)
        finally:
            await self.claim.end(release=True)

    async def claim_all(self, disks: Sequence[Disk]) -> None:
        """Claim what `creating` yielded."""
        disk_slots: DiskSlots = {d: n for n, d in enumerate(disks) if isinstance(d, GuardedDisk)}
        if disk_slots:
            await self._begin(disk_slots, None)

    async def _claim_new_member(self, disk: Disk) -> None:
        """Claim what `check_unowned` returned, as it joins the running array."""
        if not isinstance(disk, GuardedDisk):
            if self.claim.has_begun:
                cause = "a remote member was being added at the same moment"
                raise refusal(f"cannot add {disk.name}", cause, "try again")
            return
        if disk.is_claimed:
            return
        if not self.claim.has_begun:
            await self._claim_running_array(disk.name)
        reading = self._readings[disk]
        if not reading.heartbeat or reading.heartbeat.owner != self.claim.record.owner:
            await self._win_or_refuse([reading])
        disk.is_claimed = True

    def _is_own(self, reading: HeartbeatReading) -> bool:
        ours = {self.claim.record.owner, *self._former_ids}
        return reading.heartbeat is not None and reading.heartbeat.owner in ours

    async def _claim_array(self, disks: Sequence[Disk], force: bool) -> list[GuardedDisk]:
        """The disks with their guards, or nothing if the array goes without a claim."""
        for _ in range(ROUNDS_MAX):
            readings = await read_heartbeats(disks, self._timeout_seconds)
            if not _need_claim(readings):
                return []
            self._readings = {GuardedDisk(each.disk, self.claim.lease): each for each in readings}
            selection = await self._select(force)
            if self._array:
                self._refuse_if_taken(selection)
            holders = unreleased([self._readings[disk] for disk in _disk_slots(selection)])
            if any(map(self._may_be_writing, holders)):
                await watch(readings, holders, self._timeout_seconds, self._stop)
                selection = await self._select(force)
            guards, disk_slots = list(self._readings), _disk_slots(selection)
            blocks = [a.superblock for a in selection.assignments if a.finding.disk in disk_slots]
            if not can_run(selection.layout, _active_slots(disk_slots)) or any(
                map(why_not_writable, blocks)
            ):
                return guards  # unclaimed: assembly will refuse them, with a precise error
            if not _has_room([sb.data_offset_bytes for sb in blocks], force=force):
                return []
            _refuse_partition(selection, was_released=not holders, force=force)
            self._start_next_term([self._readings[disk] for disk in disk_slots])
            self._await_absent([self._readings[disk] for disk in disk_slots], selection)
            sent_at = now()
            if await self._contend([self._readings[disk] for disk in disk_slots]) is None:
                self._exclude_silent()
                if (won := _disk_slots(selection)) != disk_slots:
                    _refuse_partition(selection, was_released=not holders, force=force)
                    self._await_absent([self._readings[disk] for disk in won], selection)
                if can_run(selection.layout, _active_slots(won)):
                    await self.claim.begin(won, sent_at, selection.layout)
                    log.info("array claimed", lease_seconds=self.claim.lease.seconds)
                return guards
            self.start_over()
            await asyncio.sleep(random.uniform(0, STAGGER_SECONDS))
        cause = "other servers keep trying to claim it at the same moment"
        raise refusal("cannot claim the array", cause, "start one server only")

    def _may_be_writing(self, holder: Heartbeat) -> bool:
        return holder.owner not in self._former_ids or self._has_left_writes

    def _refuse_if_taken(self, selection: Selection) -> None:
        for reading in self._readings.values():
            found = reading.heartbeat
            if found and found.owner not in self._former_ids and found.term > self._held_term > 0:
                raise TakenError(f"{describe(found)} has taken {reading.disk.name}")
        self._lineage.check(selection.newest)

    async def _select(self, force: bool) -> Selection:
        self._exclude_silent()
        findings = await probe_all(list(self._readings), self._timeout_seconds)
        for finding, reading in zip(findings, self._readings.values(), strict=True):
            reading.error = reading.error or finding.read_error
        self._exclude_silent()
        return select_members(self._amend(findings), force=force)

    def _exclude_silent(self) -> None:
        for disk, reading in self._readings.items():
            disk.excluded_because = reading.error

    def _start_next_term(self, readings: list[HeartbeatReading]) -> None:
        term = max((each.heartbeat.term for each in readings if each.heartbeat), default=0) + 1
        self.claim.record = replace(self.claim.record, term=term)

    def _await_absent(self, readings: list[HeartbeatReading], selection: Selection) -> None:
        """Set `awaited`: the last owner's list, plus current members that are unreachable."""
        heartbeats = [each.heartbeat for each in readings if each.heartbeat]
        owners = {heartbeat.owner for heartbeat in heartbeats}
        releases = [e.release for e in readings if e.release and e.release.owner in owners]
        last = max(
            heartbeats + releases, key=lambda record: (record.term, record.beat), default=None
        )
        silent = [disk for disk, reading in self._readings.items() if reading.error]
        reached = {
            s.superblock.dev_number for s in selection.assignments if s.finding.disk not in silent
        }
        absent = {
            (role, number)
            for number, role in enumerate(selection.newest.roles)
            if role < selection.layout.members and number not in reached
        }
        self.claim.set_awaited(absent.union(last.awaited if last else ()))

    async def _contend(self, readings: list[HeartbeatReading]) -> HeartbeatReading | None:
        """Return a disk that a rival may have won. A disk that fails gets `error` set."""

        async def is_lost(reading: HeartbeatReading) -> bool:
            try:
                return not await contend(reading, self.claim.record, self._timeout_seconds)
            except OSError as error:
                reading.error = f"its heartbeat cannot be written: {error.strerror}"
                return False

        losses = await asyncio.gather(*map(is_lost, readings))
        return next((reading for reading, lost in zip(readings, losses, strict=True) if lost), None)

    async def _win_or_refuse(self, readings: list[HeartbeatReading]) -> None:
        if lost := await self._contend(readings):
            rival = await read_heartbeat(lost.disk, self._timeout_seconds)
            if rival.heartbeat and not self._is_own(rival):
                raise InUseError(lost.disk, rival.heartbeat)
            cause = "another server tried to claim it at the same moment, or it was named twice"
            raise refusal(f"cannot claim {lost.disk.name}", cause, "check, and try again")
        for reading in readings:
            if reading.error:
                raise refusal(f"cannot claim {reading.disk.name}", reading.error, "check it")

    async def _begin(self, disk_slots: DiskSlots, layout: Layout | None) -> None:
        readings = [self._readings[disk] for disk in disk_slots]
        self._start_next_term(readings)
        sent_at = now()
        await self._win_or_refuse(readings)
        await self.claim.begin(disk_slots, sent_at, layout)

    async def _claim_running_array(self, newcomer: str) -> None:
        """The array has had only local members, which its locks have kept to this server."""
        assert self._array
        table = self._array.table
        live = [member for member in table.all_members() if member.is_live]
        if min(member.data_offset for member in live) < JOURNAL_OFFSET:
            cause = "the array has no room for the heartbeat that keeps other servers out"
            raise refusal(f"cannot add {newcomer}", cause, "use a local member")
        # The guard goes beneath any injected faults, as in an array claimed at assembly.
        disks = [m.disk.inner if isinstance(m.disk, FaultyDisk) else m.disk for m in live]
        guards = [GuardedDisk(disk, self.claim.lease) for disk in disks]
        self._readings.update(
            zip(guards, await read_heartbeats(disks, self._timeout_seconds), strict=True)
        )
        slots = [member.slot if member.state is State.ACTIVE else None for member in live]
        await self._begin(dict(zip(guards, slots, strict=True)), table.layout)
        for member, guard in zip(live, guards, strict=True):
            if isinstance(member.disk, FaultyDisk):
                member.disk.inner = guard
            else:
                member.set_disk(guard)
        table.changed()


def _need_claim(readings: list[HeartbeatReading]) -> bool:
    return any(is_uri(each.disk.name) for each in readings) or bool(unreleased(readings))


def _disk_slots(selection: Selection) -> DiskSlots:
    """The disks that assembly will write to, each with its slot if it is active."""
    return {
        disk: assignment.slot if assignment.state is State.ACTIVE else None
        for assignment in selection.assignments
        if assignment.state is not State.STALE
        and isinstance(disk := assignment.finding.disk, GuardedDisk)
        and not disk.excluded_because
    }


def _active_slots(disk_slots: DiskSlots) -> Slots:
    return frozenset(slot for slot in disk_slots.values() if slot is not None)


def _current_slots(selection: Selection) -> Slots:
    return frozenset(role for role in selection.newest.roles if role < selection.layout.members)


def _has_room(data_offsets: list[int], *, force: bool) -> bool:
    if min(data_offsets) >= JOURNAL_OFFSET:
        return True
    cause = "a member has no room before its data for the heartbeat that keeps other servers out"
    if not force:
        action = "serve it with --read-only; or make sure of that yourself, and add --force"
        raise refusal("cannot claim the array", cause, action)
    log.warning("serving without a claim", cause=cause)
    return False


def _refuse_partition(selection: Selection, *, was_released: bool, force: bool) -> None:
    disk_slots, current = _disk_slots(selection), _current_slots(selection)
    current_disks = {each.finding.disk: each.slot for each in selection.current}
    seen = _active_slots({d: current_disks[d] for d in disk_slots if d in current_disks})
    if may_start(selection.layout, seen, current, was_released=was_released):
        return
    slots = ", ".join(map(str, sorted(current - seen)))
    cause = f"slot {slots} is out of reach, and another server could be running the array there"
    if not force:
        action = "bring it back; or make sure that no other server runs, and add --force"
        raise refusal(
            f"cannot be sure that array {title_of(selection.newest)} is free", cause, action
        )
    log.warning("claiming the array by force", cause=cause)
