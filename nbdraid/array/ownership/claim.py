"""A claim that is held: write heartbeats to the members, renew the lease, and release it.

Invariant: each member has its own heartbeat task, so a slow member delays no other. A heartbeat
renews the lease from the time it was sent, and only if the lease was still valid when it completed.
One that wakes a dormant lease must find our bid afterwards, as the last step of an election does.
"""

import asyncio
import errno
import os
import socket
from collections.abc import Awaitable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import structlog

from nbdraid.array.membership import refusal
from nbdraid.array.ownership.election import describe, has_separate_pages, in_time, read_page
from nbdraid.array.ownership.lease import GuardedDisk, Lease, guard_of, now, stop_changes
from nbdraid.array.ownership.quorum import Slots, may_keep, renewed_at
from nbdraid.array.state.member import SILENT, Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.layout import Layout
from nbdraid.ondisk.control import NewerFormatError
from nbdraid.ondisk.heartbeat import (
    BID_OFFSET,
    LEASE_MS_MAX,
    OWNER_OFFSET,
    PAGE_BYTES,
    RELEASE_OFFSET,
    Heartbeat,
    decode_heartbeat,
    encode_heartbeat,
)

log = structlog.get_logger()

T = TypeVar("T")

LEASE_SECONDS_MIN = 3  # a busy host can stall for longer than a short member timeout
HEARTBEATS_PER_LEASE = 10
INTERVAL_SECONDS_MAX = 1
RELEASE_SECONDS = 1
AFTER_LOSS = {
    "consequence": "it reads and writes nothing more, and every request gives EIO",
    "action": "restart this server; it is refused if another now owns the array",
}

DiskSlots = dict[GuardedDisk, int | None]  # each disk's slot, or None unless it is active


class Claim:
    """This server's ownership of an array: its heartbeat record, its tasks and its lease."""

    def __init__(self, timeout_seconds: float) -> None:
        lease_ms = min(round(max(timeout_seconds, LEASE_SECONDS_MIN) * 1000), LEASE_MS_MAX)
        self.timeout_seconds = timeout_seconds
        self.interval_seconds = min(lease_ms / 1000 / HEARTBEATS_PER_LEASE, INTERVAL_SECONDS_MAX)
        self.lease = Lease(lease_ms / 1000, self._on_loss, self._confirm)
        self.record = Heartbeat(
            owner=os.urandom(16),
            term=0,
            beat=0,
            lease_ms=lease_ms,
            pid=os.getpid(),
            host=socket.gethostname(),
        )
        self.is_lost = False
        self.has_left_writes = False  # unanswered, on connections that it hung up
        self._table: MemberTable | None = None
        self._layout: Layout | None = None
        self._slots: dict[GuardedDisk, int] = {}  # the disks that count towards a quorum
        self._current_slots: Slots = frozenset()
        self._sent_at: dict[int, float] = {}
        self._answered_at: dict[int, float] = {}  # the same, with heartbeats that found no room
        self._heartbeat_tasks: dict[GuardedDisk, asyncio.Task[None]] = {}
        self._record_changed = asyncio.Event()  # set and replaced when `awaited` changes
        self._expiry_task: asyncio.Task[None] | None = None

    @property
    def has_begun(self) -> bool:
        return self._expiry_task is not None

    async def begin(self, disk_slots: DiskSlots, sent_at: float, layout: Layout | None) -> None:
        """Start heartbeats on disks won after `sent_at`. With no layout, the quorum is all."""
        self._layout = layout
        self._slots = {disk: slot for disk, slot in disk_slots.items() if slot is not None}
        self._current_slots = frozenset(range(layout.members) if layout else self._slots.values())
        self._extend(sent_at)
        self._heartbeat_tasks = {
            disk: asyncio.create_task(self._keep_beating(disk)) for disk in disk_slots
        }
        give_up_at = now() + self.lease.seconds * 2
        while self.lease.expires_at is None:  # a slow member held the others up
            if self.is_lost or now() > give_up_at:
                self._stop_tasks()
                cause = "the members answer too slowly, or another server came between"
                raise refusal("cannot claim the array", cause, "try a longer --member-timeout")
            await asyncio.sleep(self.interval_seconds / 10)
        self._expiry_task = asyncio.create_task(self._watch_expiry())
        for disk in disk_slots:
            disk.is_claimed = True

    def follow(self, table: MemberTable) -> None:
        """From now on, write heartbeats to the table's live members, and fail any that cannot."""
        self._table = table
        table.listeners.append(self._review)
        self._review()
        if self.is_lost:
            self._fail_members()

    def set_awaited(self, members: Iterable[tuple[int, int]]) -> None:
        if (awaited := frozenset(members)) != self.record.awaited:
            self.record = replace(self.record, awaited=awaited)
            self._record_changed.set()
            self._record_changed = asyncio.Event()

    def status(self) -> dict[str, object]:
        """Additions to the array's status."""
        if not self.has_begun:
            return {}
        self.lease.has_ended()
        state = "lost" if self.is_lost else "held"
        claim = {"state": state, "term": self.record.term, "lease_seconds": self.lease.seconds}
        if not self.lease.is_running and not self.lease.has_ended():
            claim["dormant"] = True
        loss = {"state": "failed", "cause": self.lease.ended_because} | AFTER_LOSS
        return {"claim": claim, **(loss if self.is_lost else {})}

    async def end(self, *, release: bool) -> None:
        """`release` lets a successor start at once. Pass it only if no write is in flight."""
        disks = list(self._heartbeat_tasks) if release and self.has_begun else []
        disks = [] if self.lease.has_ended() else disks
        self.lease.give_up()
        self._stop_tasks()
        page = self._next_page()
        releases = (disk.inner.write(RELEASE_OFFSET, [page], fua=True) for disk in disks)
        waits = (in_time(release, RELEASE_SECONDS) for release in releases)
        await asyncio.gather(*waits, return_exceptions=True)

    def _next_page(self) -> bytes:
        self.record = replace(self.record, beat=self.record.beat + 1)
        return encode_heartbeat(self.record)

    def _live_members(self) -> dict[GuardedDisk, Member]:
        members = self._all_members()
        return {guard: m for m in members if m.is_live and (guard := guard_of(m.disk))}

    def _review(self) -> None:
        table = self._table
        if table is None or not self.has_begun or self.lease.ended_because:
            return
        live = self._live_members()
        for disk in self._heartbeat_tasks.keys() - live.keys():
            self._heartbeat_tasks.pop(disk).cancel()
        for disk in live:
            if disk not in self._heartbeat_tasks or self._heartbeat_tasks[disk].done():
                self._heartbeat_tasks[disk] = asyncio.create_task(self._keep_beating(disk))
        self._slots = {
            disk: member.slot
            for disk, member in live.items()
            if member.state is State.ACTIVE and member.slot is not None
        }
        live_slots = frozenset(slot for slot, member in enumerate(table.slots) if member.is_live)
        # A successor treats a failed member as current until the superblocks record the failure.
        self._current_slots = live_slots if table.is_on_record else self._current_slots | live_slots

    async def _watch_expiry(self) -> None:
        """Notice that the lease has expired, even on an idle array."""
        while not self.lease.has_ended():
            await asyncio.sleep(self.interval_seconds)
            self._review()

    async def _keep_beating(self, disk: GuardedDisk) -> None:
        durable = self.record.awaited
        while not self.lease.has_ended():
            record_changed, awaited, started = self._record_changed, self.record.awaited, now()
            try:
                await self._write_heartbeat(disk, fua=awaited != durable)
                durable = awaited
            except OSError as error:
                if error.errno != errno.ENOSPC and not self.lease.has_ended():
                    return self._fail_member(disk, error)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(started + self.interval_seconds - now(), 0)):
                    await record_changed.wait()
        return None

    async def _write_heartbeat(self, disk: GuardedDisk, *, fua: bool) -> None:
        try:
            found = decode_heartbeat(await self._read_page(disk, OWNER_OFFSET))
        except NewerFormatError:
            return self.lease.lose(f"a newer release of nbdraid has taken {disk.name}")
        if found is None:
            raise OSError(errno.EIO, "something else has overwritten it")
        # Any other heartbeat is a late write, of a predecessor or of a rival that lost.
        if found.term > self.record.term and found.owner != self.record.owner:
            return self.lease.lose(f"{describe(found)} has taken {disk.name}")
        sent_at = now()
        if self.lease.has_ended():
            return None
        writing = disk.inner.write(OWNER_OFFSET, [self._next_page()], fua=fua)
        try:
            await self._answer(disk, writing)
        except OSError as error:
            if error.errno == errno.ENOSPC and has_separate_pages(disk):
                self._note_answer(disk, sent_at)
            raise
        if self.lease.expires_at is None:  # no lease yet, so a rival may have bid meanwhile
            if not await self._has_our_bid(disk):
                return self.lease.lose(f"another server has bid for {disk.name}")
        elif not self.lease.is_running and not (
            has_separate_pages(disk) and await self._has_our_bid(disk)
        ):
            return None
        if (slot := self._slots.get(disk)) is not None:
            self._sent_at[slot] = sent_at
            if (since := renewed_at(self._sent_at, self._is_quorum)) is not None:
                self._extend(since)
        return self._note_answer(disk, sent_at)

    def _note_answer(self, disk: GuardedDisk, sent_at: float) -> None:
        if (slot := self._slots.get(disk)) is not None:
            self._answered_at[slot] = sent_at
            if (since := renewed_at(self._answered_at, self._is_quorum)) is not None:
                self.lease.allow_dormancy(since)

    async def _has_our_bid(self, disk: GuardedDisk) -> bool:
        return self.record.owner in await read_page(disk.inner, BID_OFFSET, self.timeout_seconds)

    async def _read_page(self, disk: GuardedDisk, offset: int) -> bytes:
        return bytes(await self._answer(disk, disk.inner.read(offset, PAGE_BYTES, uncached=True)))

    async def _answer(self, disk: GuardedDisk, operation: Awaitable[T]) -> T:
        """Once the array runs, it is the watchdog that judges silence."""
        if member := self._live_members().get(disk):
            return await member.await_heartbeat(operation)
        return await in_time(operation, self.timeout_seconds)

    async def _confirm(self) -> None:
        """A successor bids on some member of every quorum before it writes anything."""

        async def vouches(disk: GuardedDisk, slot: int) -> set[int]:
            with suppress(OSError):
                if has_separate_pages(disk) and await self._has_our_bid(disk):
                    return {slot}
            return set()

        checks = [asyncio.create_task(vouches(*each)) for each in self._slots.items()]
        ours: Slots = frozenset()
        try:
            for check in asyncio.as_completed(checks):
                if self._is_quorum(ours := ours.union(await check)):
                    return
        finally:
            for task in checks:
                task.cancel()
        self.lease.lose("the members were full, and another server may have had it meanwhile")

    def _extend(self, since: float) -> None:
        """Renew the lease. The first renewal counts only if half of the lease is still left."""
        if self.lease.expires_at is not None or now() - since < self.lease.seconds / 2:
            self.lease.extend(since)

    def _is_quorum(self, renewed: Slots) -> bool:
        if self._layout is None:
            return renewed == self._current_slots
        return may_keep(self._layout, renewed, self._current_slots)

    def _fail_member(self, disk: GuardedDisk, error: OSError) -> None:
        if member := self._live_members().get(disk):
            reason = SILENT if error.strerror == SILENT else f"a heartbeat failed: {error.strerror}"
            member.fail_for_error(reason, cut_off=error.errno == errno.ENODEV)

    def _on_loss(self) -> None:
        self.is_lost = True
        for disk in [*self._heartbeat_tasks, *(m.disk for m in self._all_members())]:
            self.has_left_writes |= not stop_changes(disk)
        log.error("claim lost", cause=self.lease.ended_because)
        self._stop_tasks()
        asyncio.get_running_loop().call_soon(self._fail_members)  # not in the middle of a commit

    def _all_members(self) -> list[Member]:
        return self._table.all_members() if self._table else []

    def _fail_members(self) -> None:
        for member in self._all_members():
            member.fail("this server has lost its claim", cut_off=True)

    def _stop_tasks(self) -> None:
        for task in filter(None, [self._expiry_task, *self._heartbeat_tasks.values()]):
            task.cancel()
