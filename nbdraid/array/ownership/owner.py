"""Become the owner of an array's members, of a new member, or of the disks of a new array.

Invariant: nothing is written to a disk, not even a bid, before it is known to have no live owner
and to be ours to write. Local members alone need no claim and get no wrapper, unless one of them
bears a pulse: then it may be in use through an export.
"""

import asyncio
import random
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options, assemble_found, probe_all
from nbdraid.array.membership import refusal
from nbdraid.array.ownership.claim import Claim, Seats
from nbdraid.array.ownership.election import (
    InUseError,
    Sighting,
    contend,
    sight,
    sight_all,
    unreleased,
    watch,
)
from nbdraid.array.ownership.lease import GuardedDisk, now
from nbdraid.array.ownership.quorum import Slots, can_run, may_start
from nbdraid.array.ownership.readonly_watch import Onlooker
from nbdraid.array.scan.probe import ProbeResult, title_of, why_not_writable
from nbdraid.array.scan.select import Selection, select_members
from nbdraid.array.state.member import State
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.remote import is_uri
from nbdraid.layout import Layout
from nbdraid.ondisk.control import JOURNAL_OFFSET

log = structlog.get_logger()

ROUNDS_MAX = 4
STAGGER_SECONDS = 1  # rivals that spoiled each other's bids must not meet again

Amend = Callable[[list[ProbeResult]], list[ProbeResult]]


class Owner:
    def __init__(self, timeout_seconds: float, stop: asyncio.Event | None = None) -> None:
        """`stop` cuts short the wait for a lease."""
        self.claim = Claim(timeout_seconds)
        self._timeout_seconds = timeout_seconds
        self._stop = stop or asyncio.Event()
        self._array: Array | None = None
        self._amend: Amend = list
        self._seen: dict[GuardedDisk, Sighting] = {}  # what each bore when it was found vacant

    async def assemble(self, findings: list[ProbeResult], options: Options, amend: Amend) -> Array:
        """Like `assemble_found`, as the only owner. `amend` adds what the operator has stated."""
        disks, self._amend = [finding.disk for finding in findings], amend
        if options.read_only:
            onlooker = Onlooker(self._timeout_seconds)
            await onlooker.check(disks, self._stop, force=options.force)
            array = await assemble_found(amend(findings), options)
            array.ownership = onlooker
            onlooker.follow(array.engine.table)
            return array
        guards = await self._claim_array(disks, options.force)
        try:
            if guards:  # the last owner may have written since they were probed
                findings = await probe_all(guards, self._timeout_seconds)
            array = self._array = await assemble_found(amend(findings), options)
        except BaseException:
            # Pulses aside, a refusal writes nothing, and so leaves nothing to wait for.
            await self.claim.end(release=not any(guard.was_changed for guard in guards))
            raise
        array.ownership, array.members.before_writing = self.claim, self._take
        self.claim.follow(array.engine.table)
        return array

    async def vet(self, disks: Sequence[Disk]) -> list[Disk]:
        """Refuse disks that have a live owner. Returns them as they are to be used."""
        sightings = await sight_all(disks, self._timeout_seconds)
        if not self.claim.has_begun and not _need_claim(sightings):
            return list(disks)
        foreign = [each for each in sightings if not self._is_mine(each)]
        if holders := unreleased(foreign):
            await watch(foreign, holders, self._timeout_seconds, self._stop)
        for each in sightings:
            if each.error:
                raise refusal(f"cannot use {each.disk.name}", each.error, "check it, and try again")
        guards = {GuardedDisk(each.disk, self.claim.lease): each for each in sightings}
        self._seen = {g: each for g, each in (self._seen | guards).items() if not g.is_closed}
        return list(guards)

    @asynccontextmanager
    async def briefly(self, disks: Sequence[Disk]) -> AsyncIterator[list[Disk]]:
        """`vet` the disks of a new array, and release them afterwards."""
        try:
            yield await self.vet(disks)
        finally:
            await self.claim.end(release=True)

    async def take_all(self, disks: Sequence[Disk]) -> None:
        """Claim what `briefly` yielded."""
        assignments: Seats = {d: n for n, d in enumerate(disks) if isinstance(d, GuardedDisk)}
        if assignments:
            await self._begin(assignments, None)

    async def _take(self, disk: Disk) -> None:
        """Claim what `vet` returned, as it joins the running array."""
        if not isinstance(disk, GuardedDisk):
            if self.claim.has_begun:
                cause = "a remote member was being added at the same moment"
                raise refusal(f"cannot add {disk.name}", cause, "try again")
            return
        if disk.is_claimed:
            return
        if not self.claim.has_begun:
            await self._claim_running_array(disk.name)
        seen = self._seen[disk]
        if not self._is_mine(seen):
            await self._insist([seen])
        disk.is_claimed = True

    def _is_mine(self, seen: Sighting) -> bool:
        return seen.pulse is not None and seen.pulse.owner == self.claim.record.owner

    async def _claim_array(self, disks: Sequence[Disk], force: bool) -> list[GuardedDisk]:
        """The disks with their guards, or nothing if the array goes without a claim."""
        for _ in range(ROUNDS_MAX):
            sightings = await sight_all(disks, self._timeout_seconds)
            if not _need_claim(sightings):
                return []
            self._seen = {GuardedDisk(each.disk, self.claim.lease): each for each in sightings}
            found = await self._survey(force)
            if holders := unreleased([self._seen[disk] for disk in _seats(found)]):
                await watch(sightings, holders, self._timeout_seconds, self._stop)
                found = await self._survey(force)
            guards, assignments = list(self._seen), _seats(found)
            blocks = [
                assignment.superblock
                for assignment in found.assignments
                if assignment.finding.disk in assignments
            ]
            if not can_run(found.layout, _slots(assignments)) or any(map(why_not_writable, blocks)):
                return guards  # which assembly refuses, and knows best why
            if not _has_room([sb.data_offset_bytes for sb in blocks], force=force):
                return []
            _refuse_partition(found, was_released=not holders, force=force)
            self._succeed([self._seen[disk] for disk in assignments])
            self._await_absent([self._seen[disk] for disk in assignments], found)
            sent_at = now()
            if await self._contend([self._seen[disk] for disk in assignments]) is None:
                self._shut_silent()
                if (won := _seats(found)) != assignments:
                    _refuse_partition(found, was_released=not holders, force=force)
                    self._await_absent([self._seen[disk] for disk in won], found)
                if can_run(found.layout, _slots(won)):
                    await self.claim.begin(won, sent_at, found.layout)
                    log.info("array claimed", lease_seconds=self.claim.lease.seconds)
                return guards
            self.claim = Claim(self._timeout_seconds)
            await asyncio.sleep(random.uniform(0, STAGGER_SECONDS))
        cause = "other servers keep trying to claim it at the same moment"
        raise refusal("cannot claim the array", cause, "start one server only")

    async def _survey(self, force: bool) -> Selection:
        self._shut_silent()
        findings = await probe_all(list(self._seen), self._timeout_seconds)
        for finding, seen in zip(findings, self._seen.values(), strict=True):
            seen.error = seen.error or finding.read_error
        self._shut_silent()
        return select_members(self._amend(findings), force=force)

    def _shut_silent(self) -> None:
        for disk, seen in self._seen.items():
            disk.shut_because = seen.error

    def _succeed(self, sightings: list[Sighting]) -> None:
        term = max((each.pulse.term for each in sightings if each.pulse), default=0) + 1
        self.claim.record = replace(self.claim.record, term=term)

    def _await_absent(self, sightings: list[Sighting], found: Selection) -> None:
        """Wait for whom the last owner waited, and for current members that are out of reach."""
        pulses = [each.pulse for each in sightings if each.pulse]
        owners = {pulse.owner for pulse in pulses}
        goodbyes = [e.goodbye for e in sightings if e.goodbye and e.goodbye.owner in owners]
        last = max(pulses + goodbyes, key=lambda record: (record.term, record.beat), default=None)
        silent = [disk for disk, seen in self._seen.items() if seen.error]
        reached = {
            s.superblock.dev_number for s in found.assignments if s.finding.disk not in silent
        }
        absent = {
            (role, number)
            for number, role in enumerate(found.newest.roles)
            if role < found.layout.members and number not in reached
        }
        self.claim.set_awaited(absent.union(last.awaited if last else ()))

    async def _contend(self, sightings: list[Sighting]) -> Sighting | None:
        """Returns a disk that a rival may have won. One that fails gets an `error`."""

        async def is_lost(seen: Sighting) -> bool:
            try:
                return not await contend(seen, self.claim.record, self._timeout_seconds)
            except OSError as error:
                seen.error = f"its heartbeat cannot be written: {error.strerror}"
                return False

        losses = await asyncio.gather(*map(is_lost, sightings))
        return next((seen for seen, lost in zip(sightings, losses, strict=True) if lost), None)

    async def _insist(self, sightings: list[Sighting]) -> None:
        if lost := await self._contend(sightings):
            rival = await sight(lost.disk, self._timeout_seconds)
            if rival.pulse and not self._is_mine(rival):
                raise InUseError(lost.disk, rival.pulse)
            cause = "another server tried to claim it at the same moment, or it was named twice"
            raise refusal(f"cannot claim {lost.disk.name}", cause, "check, and try again")
        for seen in sightings:
            if seen.error:
                raise refusal(f"cannot claim {seen.disk.name}", seen.error, "check it")

    async def _begin(self, assignments: Seats, layout: Layout | None) -> None:
        sightings = [self._seen[disk] for disk in assignments]
        self._succeed(sightings)
        sent_at = now()
        await self._insist(sightings)
        await self.claim.begin(assignments, sent_at, layout)

    async def _claim_running_array(self, newcomer: str) -> None:
        """The array has had only local members, which its locks have kept to this server."""
        assert self._array
        table = self._array.engine.table
        live = [member for member in table.all_members() if member.is_live]
        if min(member.data_offset for member in live) < JOURNAL_OFFSET:
            cause = "the array has no room for the heartbeat that keeps other servers out"
            raise refusal(f"cannot add {newcomer}", cause, "use a local member")
        # Beneath any injected faults, where the guards of other arrays lie.
        disks = [m.disk.inner if isinstance(m.disk, FaultyDisk) else m.disk for m in live]
        guards = [GuardedDisk(disk, self.claim.lease) for disk in disks]
        self._seen.update(zip(guards, await sight_all(disks, self._timeout_seconds), strict=True))
        slots = [member.slot if member.state is State.ACTIVE else None for member in live]
        await self._begin(dict(zip(guards, slots, strict=True)), table.layout)
        for member, guard in zip(live, guards, strict=True):
            if isinstance(member.disk, FaultyDisk):
                member.disk.inner = guard
            else:
                member.disk = guard
        table.changed()


def _need_claim(sightings: list[Sighting]) -> bool:
    return any(is_uri(each.disk.name) for each in sightings) or bool(unreleased(sightings))


def _seats(found: Selection) -> Seats:
    """The members that assembly will write to, with the slots of those that are whole."""
    return {
        disk: assignment.slot if assignment.state is State.ACTIVE else None
        for assignment in found.assignments
        if assignment.state is not State.STALE
        and isinstance(disk := assignment.finding.disk, GuardedDisk)
        and not disk.shut_because
    }


def _slots(assignments: Seats) -> Slots:
    return frozenset(slot for slot in assignments.values() if slot is not None)


def _current(found: Selection) -> Slots:
    return frozenset(role for role in found.newest.roles if role < found.layout.members)


def _has_room(data_offsets: list[int], *, force: bool) -> bool:
    if min(data_offsets) >= JOURNAL_OFFSET:
        return True
    cause = "a member has no room before its data for the heartbeat that keeps other servers out"
    if not force:
        action = "serve it with --read-only; or make sure of that yourself, and add --force"
        raise refusal("cannot claim the array", cause, action)
    log.warning("serving without a claim", cause=cause)
    return False


def _refuse_partition(found: Selection, *, was_released: bool, force: bool) -> None:
    assignments, current = _seats(found), _current(found)
    seen = _slots({d: s.slot for s in found.current for d in assignments if d is s.finding.disk})
    if may_start(found.layout, seen, current, was_released=was_released):
        return
    slots = ", ".join(map(str, sorted(current - seen)))
    cause = f"slot {slots} is out of reach, and another server could be running the array there"
    if not force:
        action = "bring it back; or make sure that no other server runs, and add --force"
        raise refusal(f"cannot be sure that array {title_of(found.newest)} is free", cause, action)
    log.warning("claiming the array by force", cause=cause)
