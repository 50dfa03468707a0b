"""Bring back members that were cut off or fell silent, with back-off.

Invariant: a disk is taken only if it is an awaited member or a spare of this array, and only after
every write on its old connection has ended. A member is awaited from the loss of its connection
until its slot is whole again, or has been emptied by the operator or by another kind of failure.
One whose slot was filled meanwhile is still taken for a vacancy that nobody else will fill.
"""

import asyncio
import random
from dataclasses import dataclass, field

import structlog

from nbdraid.array.array import Array
from nbdraid.array.membership import TIMEOUTS_TO_JOIN
from nbdraid.array.ownership.election import in_time
from nbdraid.array.ownership.lease import guard_of, now
from nbdraid.array.ownership.owner import Owner
from nbdraid.array.scan.probe import probe
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.base import layers
from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri
from nbdraid.ondisk.superblock import ROLE_SPARE
from nbdraid.service.advice import quoted
from nbdraid.service.members.caching import choose_cache
from nbdraid.service.members.sources import Open

log = structlog.get_logger()

DELAY_SECONDS_FIRST = 0.5
DELAY_SECONDS_MAX = 15  # between failed connection attempts, which cost the array nothing
FLAP_SECONDS_MAX = 300  # for a member that keeps failing: each failure stalls the clients
STEADY_SECONDS = 300  # a member in service for this long has its flap count reset


class _GiveUp(Exception):
    """Trying again would not help."""


@dataclass
class _RetryState:
    """The back-off of one member. It is kept after the member rejoins, to count flaps."""

    slot: int | None = None
    flaps: int = 0
    joined_at: float | None = None
    attempts: int = 0
    problem: str | None = None
    numbers: set[int] = field(default_factory=set)  # the device numbers that it was awaited under
    may_be_wiped: bool = False  # its joining was cut short, perhaps before it had a superblock
    task: asyncio.Task[None] | None = None

    @property
    def is_waiting(self) -> bool:
        return self.task is not None and not self.task.done()


def delay_seconds(flaps: int, attempts: int) -> float:
    """Before the next attempt, for a member that has come back and failed again `flaps` times."""
    doublings, limit = (attempts, DELAY_SECONDS_MAX) if attempts else (flaps, FLAP_SECONDS_MAX)
    return min(DELAY_SECONDS_FIRST * 2.0 ** min(doublings, 32), limit)


class Reconnector:
    """Watches the member table, and retries each member that goes away."""

    def __init__(self, array: Array, owner: Owner, open_disk: Open, timeout_seconds: float) -> None:
        self.owner, self._open_disk, self._timeout_seconds = owner, open_disk, timeout_seconds
        self._retries: dict[str, _RetryState] = {}
        self._awaited: frozenset[tuple[int, int]] = frozenset()
        self._away: set[str] = set()  # when the last assembly stopped
        self._is_stopping = False
        self.follow(array)

    def follow(self, array: Array) -> None:
        """Go on with this assembly, for the members that it lacks."""
        self._array, self._table = array, array.table
        self._reviewed: set[Member] = set()
        if not array.read_only:
            self.owner.claim.set_awaited(self._awaited | self.owner.claim.record.awaited)
            self._table.listeners.append(self._review)
            array.members.on_dismissal = self._dismiss
            self._review()
        self._away = set()

    def names_to_reopen(self) -> list[str]:
        """For the next assembly: all but those that have failed for good."""
        members = [member for member in self._table.all_members() if member.disk.name]
        self._away |= {member.disk.name for member in members if member.was_cut_off}
        kept = (m for m in members if m.state is not State.FAILED or m.disk.name in self._away)
        return list(dict.fromkeys([*(member.disk.name for member in kept), *sorted(self._away)]))

    def brought_back(self, name: str) -> Member | None:
        """The member of this name, if it is in service because it was retried."""
        retry = self._retries.get(name)
        live = (m for m in self._table.all_members() if m.is_live and m.disk.name == name)
        return next(live, None) if retry and retry.joined_at is not None else None

    def status(self) -> list[dict[str, object]]:
        return [
            {"path": name, "slot": each.slot, "attempts": each.attempts, "problem": each.problem}
            for name, each in self._retries.items()
            if each.is_waiting
        ]

    def stop(self) -> None:
        """Members that are cut off from now on are still noted, for the next server."""
        self._is_stopping = True
        self._cancel_retries()

    def _cancel_retries(self) -> None:
        for retry in self._retries.values():
            if retry.task:
                retry.task.cancel()

    def _review(self) -> None:
        claim, all_members = self.owner.claim, self._table.all_members()
        all_members = [m for m in all_members if m not in self._table.donors.values()]
        awaited = set(claim.record.awaited)
        for member in all_members:
            if member.is_live or member in self._reviewed:
                continue
            if self._should_retry(member):
                awaited |= self._awaited_entry(member)
                if self._table.survives:
                    self._start(member)
            elif member.state is State.FAILED:
                awaited = {entry for entry in awaited if entry[0] != member.slot}
        self._reviewed = {member for member in all_members if not member.is_live}
        self._awaited = frozenset(entry for entry in awaited if entry[0] in self._table.lost_slots)
        claim.set_awaited(self._awaited)
        if not self._table.survives:  # only another assembly can take them back
            self._away |= {name for name, retry in self._retries.items() if retry.is_waiting}
            self._cancel_retries()

    def _awaited_entry(self, member: Member) -> set[tuple[int, int]]:
        metadata = self._array.metadata
        if metadata is None or member.slot is None:
            return set()
        return {(member.slot, metadata.number_of(member))}

    def _should_retry(self, member: Member) -> bool:
        if layers(member.disk)[-1].name != member.disk.name:  # a partition
            return False
        if member.state is State.STALE and not member.was_cut_off:
            return not self._awaited_entry(member).isdisjoint(self.owner.claim.record.awaited)
        guard, name = guard_of(member.disk), member.disk.name
        is_unreachable = is_uri(name) and guard is not None and bool(guard.excluded_because)
        return member.was_cut_off or is_unreachable or name in self._away

    def _start(self, member: Member) -> None:
        retry = self._retries.setdefault(member.disk.name, _RetryState())
        if retry.joined_at is not None:
            retry.flaps = retry.flaps + 1 if now() - retry.joined_at < STEADY_SECONDS else 0
        retry.attempts, retry.problem = 0, None
        retry.slot = retry.slot if member.slot is None else member.slot
        retry.numbers = {number for _, number in self._awaited_entry(member)}
        if retry.task:  # it may have failed again while it was joining
            retry.task.cancel()
        if not self._is_stopping:
            retry.task = asyncio.create_task(self._retry(member, retry))

    def _dismiss(self, member: Member) -> None:
        self._reviewed.add(member)
        for name, retry in self._retries.items():
            is_its_slot = member.slot is not None and retry.slot == member.slot
            if retry.task and (name == member.disk.name or is_its_slot):
                retry.task.cancel()
        claim = self.owner.claim
        claim.set_awaited(entry for entry in claim.record.awaited if entry[0] != member.slot)

    async def _retry(self, member: Member, retry: _RetryState) -> None:
        name, seconds = member.disk.name, delay_seconds(retry.flaps, 0)
        log.info("member will be retried", member=name, seconds=seconds)
        while True:
            await asyncio.sleep(seconds * random.uniform(0.8, 1))
            if any(m.is_live and m.disk.name == name for m in self._table.all_members()):
                return  # the operator has added it
            if getattr(member.disk, "faults", None):
                retry.problem, seconds = "a fault is injected", DELAY_SECONDS_FIRST
                continue
            retry.attempts += 1
            try:
                return await self._attempt(name, retry)
            except _GiveUp as verdict:
                log.warning("member is no longer retried", member=name, cause=str(verdict))
                return
            except (OperatorError, OSError) as error:
                problem = error.cause if isinstance(error, OperatorError) else error.strerror
            problem = problem or "it stopped answering while it joined"
            if problem != retry.problem:
                log.info("member is not back yet", member=name, cause=problem)
            retry.problem, seconds = problem, delay_seconds(retry.flaps, retry.attempts)

    async def _attempt(self, name: str, retry: _RetryState) -> None:
        timeout_seconds, array = self._timeout_seconds, self._array
        await array.members.release(name, timeout_seconds)
        disk = opened = await self._open_disk(name)
        try:
            choose_cache([disk], (member.disk for member in array.table.all_members()))
            await self._identify(disk, retry)
            (disk,) = await self.owner.check_unowned([disk])
            await self._identify(disk, retry)  # again: that check can take a whole lease
            retry.joined_at, retry.may_be_wiped = now(), True
            async with asyncio.timeout(timeout_seconds * TIMEOUTS_TO_JOIN):
                joined = await array.members.add(disk, former_slot=retry.slot)
            retry.may_be_wiped = not (joined.is_live and array.table.survives)
        finally:
            if not any(member.disk is disk for member in array.table.all_members()):
                array.members.discard(opened)

    async def _identify(self, disk: Disk, retry: _RetryState) -> None:
        finding = await in_time(probe(disk), self._timeout_seconds)
        sb = finding.superblock
        if finding.is_wiped and retry.may_be_wiped:
            return
        if sb is None or sb.array_uuid != self._array.identity.uuid:
            # Keep retrying: a node can come up before its storage does.
            cause = finding.read_error or "what it holds now is not a member of this array"
            raise OperatorError(f"cannot take back {disk.name}", cause=cause, action="check it")
        if sb.role == ROLE_SPARE:
            return
        is_awaited = (sb.role, sb.dev_number) in self.owner.claim.record.awaited
        is_vacant = sb.role < len(self._table.slots) and not self._table.slots[sb.role].is_live
        if is_awaited and is_vacant:
            retry.slot = sb.role
        elif not is_vacant and (is_awaited or sb.dev_number in retry.numbers) and self._unawaited():
            retry.slot = min(self._unawaited())
        else:
            cause = "its slot has been filled, or it was taken out for another reason"
            raise _GiveUp(f"{cause}; to use it, run: nbdraid add ARRAY {quoted(disk.name)}")

    def _unawaited(self) -> set[int]:
        """The vacant slots that no member is being retried for."""
        vacant = {slot for slot, member in enumerate(self._table.slots) if not member.is_live}
        return vacant - {retry.slot for retry in self._retries.values() if retry.is_waiting}
