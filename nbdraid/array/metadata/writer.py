"""Keep the array's state in its members' superblocks and control records.

An update is made in this order, and a crash between any two writes is safe:

1. Write back the checksum tables, and flush. From here on, earlier writes are on the media.
2. Bad ranges, the bitmap's header, and what a newcomer needs before it can be found.
3. Superblocks, with the next event count: a newcomer's first, so that no other member names it
   before it says how little it holds.
4. A new journal epoch. The old log stays valid until each failure in it is on record.

Invariant: the event counts of live members differ by at most one, unless one was taken by force.
While a write is owed, the array stays dirty, no region is unmarked, and the epoch does not end.
"""

import asyncio
import errno
import os
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass, field, replace

from nbdraid.array.metadata import unsynced
from nbdraid.array.metadata.bitmap import Bitmap
from nbdraid.array.metadata.journal import Journal, new_epoch
from nbdraid.array.scan.probe import layout_of
from nbdraid.array.scan.select import NUMBERS_MAX
from nbdraid.array.state.member import Member, all_done, flush_all
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Change, Retry, WriteHooks
from nbdraid.layout import Reshaping, stripe_offset
from nbdraid.ondisk import SECTOR_BYTES
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.badblocks import encode_bad_blocks
from nbdraid.ondisk.checksums import TableState
from nbdraid.ondisk.control import (
    CONTROL_OFFSETS,
    DATA_OFFSET_MIN,
    JOURNAL_OFFSET,
    Control,
    encode_control,
)
from nbdraid.ondisk.geometry import Growth, with_geometry
from nbdraid.ondisk.journal import PAGE_BYTES
from nbdraid.ondisk.superblock import Superblock, encode_superblock
from nbdraid.ondisk.unsynced import UnsyncedRecord
from nbdraid.ranges import Range

START_ID_BYTES = 8
_OWN_FEATURES = (
    md.FEATURE_RECOVERY_OFFSET
    | md.FEATURE_RECOVERY_BITMAP
    | md.FEATURE_REPLACEMENT
    | md.FEATURE_BAD_BLOCKS
)


@dataclass
class MemberMetadata:
    """What one member's metadata says."""

    superblock: Superblock
    control: Control | None = None
    control_slot: int = 1  # the slot that holds `control`, and so must not be written next
    bad_log: tuple[Range, ...] | None = None  # None: unknown
    has_bitmap: bool = False
    table: TableState | None = None  # its checksum table, as it was at the last flush
    unknown_bitmap_version: int | None = None


@dataclass
class _Snapshot:
    """The superblocks of one update. Newcomers are members that it gives a new slot."""

    superblocks: dict[Member, Superblock] = field(default_factory=dict)
    newcomers: list[Member] = field(default_factory=list)


class MetadataWriter(WriteHooks):
    """Writes all of an array's metadata, and so carries out its consistency policy."""

    def __init__(
        self,
        table: MemberTable,
        stored: dict[Member, MemberMetadata],
        newest: Superblock,
        control: Control,
        bitmap: Bitmap | None,
    ) -> None:
        self.stored = stored
        self.newest = newest
        self.settled_events = 0  # an array that has fewer lacks a change that writes relied on
        self.control = control
        self.bitmap = bitmap
        self.found_superblock = newest
        self.geometry = newest  # has the array's shape, as the next update will record it
        self.columns: int | None = None  # of the first rows, while a growth converts those
        # Every epoch of one start begins alike, so the members show which start was the last.
        self.start_id = os.urandom(START_ID_BYTES)
        self.previous_start_id = control.epoch[:START_ID_BYTES]
        self._table = table
        self._is_redundant = newest.level > 0  # RAID 0 and linear have no state to keep
        self._wants_open = newest.resync_offset_bytes is not None
        self._was_written = False  # since the last sweep
        self._start_keeps_journal: bool | None = None  # see `defer_start`
        self._unsynced: UnsyncedRecord | None = None  # as of the last update
        self._lock = asyncio.Lock()
        self._unfinished = self._lagging_superblocks()
        self.is_open_for_writes = not self._is_redundant
        self._journal = Journal(
            table, self._room_for_journal(), self.number_of, self._renew_journal
        )
        self._fit_journal()
        if bitmap:
            bitmap.copies = self._bitmap_copies

    @property
    def data_offset_min(self) -> int:
        """For a newcomer. The journal shrinks to fit it, but must hold the commits that wait."""
        if not self._is_redundant:
            return DATA_OFFSET_MIN
        return max(DATA_OFFSET_MIN, JOURNAL_OFFSET + self.batch_bytes * 5 // 2)

    def _room_for_journal(self) -> int:
        room_bytes = min(member.data_offset for member in self._live()) - JOURNAL_OFFSET
        return room_bytes // PAGE_BYTES * PAGE_BYTES

    def _fit_journal(self) -> None:
        """It must end before every member's data by the time that a newcomer is on record."""
        if self._is_redundant:
            capacity_bytes = min(self._journal.capacity_bytes, self._room_for_journal())
            self._journal.capacity_bytes = capacity_bytes
            self.batch_bytes = min(self.batch_bytes, capacity_bytes // 4 // PAGE_BYTES * PAGE_BYTES)

    # What the engine calls around each write.

    def open_for_writes(self) -> None:
        self._wants_open = self._was_written = True
        self._table.changed()

    def permits_inline(self, start: int, end: int) -> bool:
        self._was_written = True
        if self.is_journalling or not self.is_open_for_writes:
            return False
        return self.bitmap is None or self.bitmap.touch(start, end)

    def intent(self, stripes: list[Range]) -> AbstractAsyncContextManager[None]:
        assert self.is_open_for_writes, "a write to an array that is marked clean"
        self._was_written = True
        return self.bitmap.intent(stripes) if self.bitmap else nullcontext()

    def try_intent(self, start: int, end: int) -> bool:
        self._was_written = True
        return self.is_open_for_writes and (not self.bitmap or self.bitmap.try_intent(start, end))

    def end_intent(self, start: int, end: int) -> None:
        if self.bitmap:
            self.bitmap.end_intent(self.bitmap.regions(start, end))

    def submit_log(self, changes: list[Change], done: Callable[[Exception | None], None]) -> None:
        self._journal.submit(changes, done)

    def note_applied(self) -> None:
        self._journal.note_applied()

    def logged(self, changes: list[Change]) -> AbstractAsyncContextManager[None]:
        return self._journal.logged(changes) if self.is_journalling else nullcontext()

    # Updates of the superblocks.

    @property
    def highest_events(self) -> int:
        """Of the superblocks that have been written, or begun."""
        return max(stored.superblock.events for stored in self.stored.values())

    def number_of(self, member: Member) -> int:
        return self.stored[member].superblock.dev_number

    def free_number(self) -> int:
        """A newcomer's device number. Old ones are kept while there is room: they show splits."""
        live = {self.number_of(member) for member in self._live()}
        roles = self.newest.roles
        unused = (n for n in range(md.ROLES_MAX) if n not in live and n >= len(roles))
        if (number := next(unused, md.ROLES_MAX)) < NUMBERS_MAX:
            return number
        return next((n for n, r in enumerate(roles) if r >= md.ROLE_MAX and n not in live), number)

    def renew_tag(self, tag: int) -> None:
        """Have the next update set the array apart from every member that is away now."""
        self.control = replace(self.control, tag=tag, generation=self.control.generation + 1)
        self._table.changed()

    def close_for_writes(self) -> None:
        """Have the next update mark the array clean."""
        self._wants_open = False
        self._table.changed()

    def change_settings(self, *, policy: str, table_generation: int) -> None:
        """They take effect with the next update."""
        self.control = replace(self.control, policy=policy, table_generation=table_generation)
        self._amend(journalled_from=self.control.journalled_from)
        self._table.changed()

    @property
    def is_growing(self) -> bool:
        return self.control.growth is not None or isinstance(self._table.layout, Reshaping)

    def set_growth(self, growth: Growth | None) -> None:
        assert self.columns is None
        self.control = replace(self.control, growth=growth)
        self._amend(journalled_from=self.control.journalled_from)
        self._table.changed()

    def change_geometry(self, geometry: Superblock) -> None:
        """The members already hold every byte where the new shape looks for it."""
        self.geometry, layout = geometry, layout_of(geometry, {})
        self.columns = 0 if layout.blocked_bytes else None
        self._table.set_layout(layout)
        self._table.changed()

    def note_columns(self, columns: int) -> None:
        """The journal holds the first rows' new contents up to here."""
        self.columns = columns

    def defer_start(self, *, keep_journal: bool) -> None:
        """A start's first update found no room. Have it made before the next one."""
        self._start_keeps_journal = keep_journal

    async def update_superblocks(self, *, keep_journal: bool = False) -> None:
        """`keep_journal` is for a crashed array whose log is still to be replayed."""
        if self._start_keeps_journal is not None:
            await self._update(self._start_keeps_journal)
            self._start_keeps_journal = None
        await self._update(keep_journal)

    async def _update(self, keep_journal: bool) -> None:
        table = self._table
        async with self._lock:
            owes = table.owes  # what lands from here on may miss the flush
            keep_journal |= owes
            geometry = self.geometry  # a later one may rest on checksums that miss it too
            await self._flush_with_tables()
            await self._finish_superblocks()
            if not table.survives:
                # Left unrecorded, so that a restart can take back a member that returns.
                raise OSError(errno.EIO, "the array has lost too many members")
            self._fit_journal()
            # Only a dirty array's journal is read, and it says how far the first rows have got.
            is_open = self._wants_open or keep_journal or self.columns is not None
            changes = table.changes
            is_parity_degraded = table.layout.data_units > 1 and bool(table.lost_slots)
            wants_journal = self.control.policy == "journal" or is_parity_degraded
            wants_journal |= self.is_growing
            journal_suffices = wants_journal and not table.unsynced and not keep_journal
            snapshot = self._snapshot(
                {m: m.rebuilt_stripes for m in table.slots}, is_open, geometry
            )
            events = self.newest.events + 1
            is_torn = owes and not table.is_unsynced_on_record  # by writes that no log may hold
            self._unsynced = None if is_torn else unsynced.record_of(table)
            if journal_suffices and self._is_redundant and not self.control.journalled_from:
                self._amend(journalled_from=events)
            if self._is_redundant:
                await self._store_bad_logs(snapshot)
                await self._store_controls()
            await self._store_superblocks(snapshot)
            if changes == table.changes:
                self.settled_events = events
            if owes and self._is_redundant:
                self.is_open_for_writes = True
                self.is_journalling |= wants_journal or self._journal.needs_new_epoch
                if self.is_journalling:
                    self._journal.seal()
            if keep_journal or not self._is_redundant:
                return
            if (
                self._journal.needs_new_epoch
                or (self.control.journalled_from and not journal_suffices)
                or (self.control.growth and self.control.growth.columns != self.columns)
            ):
                since = self.control.journalled_from if journal_suffices else 0
                await self._start_epoch(since)
            self.is_journalling = wants_journal
            self.is_open_for_writes = is_open
            if self.bitmap and not is_open and not table.lost_slots and changes == table.changes:
                self.bitmap.recent.clear()
                if idle := self.bitmap.idle(table.unsynced):
                    await self.bitmap.clear(idle, events)

    async def sweep(self) -> None:
        """Called every few seconds: unmark idle regions, or mark an idle array clean."""
        table, bitmap = self._table, self.bitmap
        if not self._is_redundant or not self.is_open_for_writes or table.owes:
            return
        was_written, self._was_written = self._was_written, False
        # A step of a restripe may outlast two sweeps, and an update would make it start again.
        is_moving = isinstance(table.layout, Reshaping)
        if not (was_written or is_moving) and (bitmap is None or bitmap.is_quiet):
            self.close_for_writes()
        elif bitmap:
            idle = set() if table.lost_slots else bitmap.idle(table.unsynced)
            bitmap.recent.clear()
            if idle:
                await self.checkpoint(idle)

    async def checkpoint(self, idle: set[int] | None = None) -> None:
        """Record the progress of rebuilds, and unmark `idle`, without pausing the array."""
        table = self._table
        async with self._lock:
            cursors = {member: member.rebuilt_stripes for member in table.slots}
            changes, idle = table.changes, None if table.owes else idle
            await self._flush_with_tables()
            await self._finish_superblocks()
            if not table.is_on_record_as_of(changes):
                return
            snapshot = self._snapshot(cursors, self.is_open_for_writes, self.geometry)
            if self.control.table_generation:
                await self._store_controls(with_bad=False)
            await self._store_superblocks(snapshot)
            if self.bitmap and idle and table.changes == changes and not table.lost_slots:
                await self.bitmap.clear(idle, self.newest.events)

    async def _flush_with_tables(self) -> None:
        tables = {member: member.checksums.table for member in self._live() if member.checksums}
        states = await asyncio.gather(*(table.write_back() for table in tables.values()))
        await flush_all(dict.fromkeys([*self._table.data_members(), *tables]))
        for member, state in zip(tables, states, strict=True):
            if member in self.stored:
                self.stored[member].table = state

    async def _renew_journal(self) -> None:
        async with self._lock:
            if self._table.owes:
                self._journal.seal()
                return
            await self._flush_with_tables()
            if not self._table.is_on_record:
                raise Retry
            await self._start_epoch(self.control.journalled_from)

    async def _start_epoch(self, journalled_from: int) -> None:
        self._journal.needs_new_epoch = True  # until the new epoch is on every member
        if growth := self.control.growth:
            self.control = replace(self.control, growth=growth._replace(columns=self.columns))
        self._amend(epoch=new_epoch(self.start_id), journalled_from=journalled_from)
        await self._store_controls(with_bad=False)
        self._journal.restart(self.control.epoch)

    def _amend(self, *, journalled_from: int, epoch: bytes | None = None) -> None:
        self.control = replace(
            self.control,
            generation=self.control.generation + 1,
            journalled_from=journalled_from,
            epoch=epoch or self.control.epoch,
        )

    def _live(self) -> list[Member]:
        return [member for member in self._table.all_members() if member.is_live]

    def _bitmap_copies(self) -> dict[Member, int]:
        blocks = {member: self.stored[member].superblock for member in self._table.data_members()}
        return {m: sb.super_offset_bytes + sb.bitmap_offset_bytes for m, sb in blocks.items()}

    def _lagging_superblocks(self) -> dict[Member, Superblock]:
        """What an update that a crash cut short has still to write. Forced members get none."""
        newest = self.newest
        blocks = {member: self.stored[member].superblock for member in self._table.data_members()}
        return {
            member: replace(
                sb,
                events=newest.events,
                roles=newest.roles,
                resync_offset_bytes=0 if self._wants_open else sb.resync_offset_bytes,
            )
            for member, sb in blocks.items()
            if sb.events == newest.events - 1
            and newest.roles[sb.dev_number : sb.dev_number + 1] == (sb.role,)
        }

    def _snapshot(
        self, cursors: dict[Member, int], is_open: bool, geometry: Superblock
    ) -> _Snapshot:
        table, live = self._table, self._live()
        numbers = {self.number_of(member): member for member in live}
        roles = [role if role >= md.ROLE_MAX else md.ROLE_FAULTY for role in self.newest.roles]
        roles += [md.ROLE_SPARE] * (max(numbers) + 1 - len(roles))
        for member in table.others:  # so that a spare that failed or was removed stays out
            if member.state is State.FAILED and member in self.stored:
                number = self.number_of(member)
                if number < len(roles):
                    roles[number] = md.ROLE_FAULTY
        for number, member in numbers.items():
            holds_slot = member.slot is not None and table.slots[member.slot] is member
            roles[number] = member.slot if member.slot is not None and holds_slot else md.ROLE_SPARE
        resync_offset = self.newest.resync_offset_bytes
        if self._is_redundant:
            first_unsynced = next((start for start, _ in table.unsynced), None)
            resync_offset = 0 if is_open else first_unsynced
            if resync_offset:
                resync_offset = resync_offset * table.layout.unit_bytes // PAGE_BYTES * PAGE_BYTES
        snapshot = _Snapshot()
        for number, member in numbers.items():
            old = with_geometry(self.stored[member].superblock, geometry)
            features, recovered = old.features & ~_OWN_FEATURES, 0
            if member.state is State.REBUILDING and roles[number] < md.ROLE_MAX:
                features |= md.FEATURE_RECOVERY_OFFSET
                if member.catching_up:
                    features |= md.FEATURE_RECOVERY_BITMAP
                recovered = stripe_offset(table.layout, roles[number], cursors[member])
                recovered = max(recovered if cursors[member] else 0, member.rebuilt_bytes)
            if member.bad:
                features |= md.FEATURE_BAD_BLOCKS
            snapshot.superblocks[member] = replace(
                old,
                features=features,
                recovery_offset_bytes=recovered // SECTOR_BYTES * SECTOR_BYTES,
                roles=tuple(roles),
                events=self.newest.events + 1,
                utime=int(time.time()),
                tag=self.control.tag,
                resync_offset_bytes=resync_offset,
            )
            known = self.newest.roles[number] if number < len(self.newest.roles) else None
            if roles[number] < md.ROLE_MAX and roles[number] != known:
                snapshot.newcomers.append(member)
        return snapshot

    async def _store_bad_logs(self, snapshot: _Snapshot) -> None:
        stores, written = [], {}
        for member, sb in snapshot.superblocks.items():
            bad = tuple(member.bad)
            if bad and bad != self.stored[member].bad_log:
                spans = [
                    (start + member.data_offset, end + member.data_offset) for start, end in bad
                ]
                block = encode_bad_blocks(
                    spans, size_bytes=sb.bblog_size_bytes, shift=sb.bblog_shift
                )
                stores.append(member.store(sb.super_offset_bytes + sb.bblog_offset_bytes, [block]))
                written[member] = bad
        await all_done(stores)
        for member, bad in written.items():
            self.stored[member].bad_log = bad

    async def _store_controls(self, *, with_bad: bool = True) -> None:
        """Without `with_bad`, bad ranges stay as stored: a healed one may not be flushed yet."""
        stores = {}
        for member in self._live():
            stored = self.stored[member]
            bad = tuple(member.bad) if with_bad or not stored.control else stored.control.bad
            is_current = stored.table and stored.table.generation == self.control.table_generation
            control = replace(self.control, bad=bad, table=stored.table if is_current else None)
            if stored.control != control:
                if stored.control and stored.control.generation >= control.generation:
                    self._amend(journalled_from=self.control.journalled_from)
                    return await self._store_controls(with_bad=with_bad)
                stores[member] = control
        outcomes = {
            member: member.store(
                CONTROL_OFFSETS[1 - self.stored[member].control_slot], [encode_control(control)]
            )
            for member, control in stores.items()
        }
        for member, outcome in outcomes.items():
            if await outcome is None:
                self.stored[member].control = stores[member]
                self.stored[member].control_slot ^= 1
        await all_done(outcomes.values())

    async def _store_superblocks(self, snapshot: _Snapshot) -> None:
        newest, table = next(iter(snapshot.superblocks.values())), self._table
        is_recorded = self._unsynced is not None and await unsynced.store(
            table.data_members(), self._unsynced, newest
        )
        table.note_unsynced_on_record(is_recorded or table.is_unsynced_on_record)
        if self.bitmap:
            lacking = [
                self.stored[m] for m in self._table.data_members() if not self.stored[m].has_bitmap
            ]
            await self.bitmap.stamp(newest.events, whole=bool(lacking))
            for stored in lacking:
                stored.has_bitmap = True
        await all_done(
            self._store_superblock(m, snapshot.superblocks[m]) for m in snapshot.newcomers
        )
        self.newest = newest
        self._unfinished = {
            member: sb
            for member, sb in snapshot.superblocks.items()
            if member not in snapshot.newcomers
        }
        await self._finish_superblocks()
        table.note_unsynced_on_record(is_recorded)

    async def _finish_superblocks(self) -> None:
        await all_done(self._store_superblock(m, sb) for m, sb in self._unfinished.items())
        self._unfinished = {}

    def _store_superblock(self, member: Member, sb: Superblock) -> "asyncio.Future[OSError | None]":
        self.stored[member].superblock = sb
        return member.store(sb.super_offset_bytes, [encode_superblock(sb)])
