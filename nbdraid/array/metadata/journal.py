"""The write-ahead log in each member's headroom, and its replay.

A commit puts the new contents of its cells in their members' logs, and writes them in place only
when all those logs are durable. Commits that are waiting go together as one group, and one group
is written at a time.

After a crash, a group that any surviving participant lacks was never begun in place, and is
dropped. Every other group is replayed on the survivors. Either way each stripe is whole, so a
lost member's cells follow from the rest.
"""

import asyncio
import errno
import os
from collections import Counter, defaultdict, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager
from weakref import WeakSet

from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.write_hooks import Change, Retry
from nbdraid.ondisk.control import JOURNAL_OFFSET
from nbdraid.ondisk.journal import (
    PAGE_BYTES,
    Entry,
    Record,
    claimed_bytes,
    decode_record,
    encode_record,
    entry_bytes,
    record_bytes,
)
from nbdraid.ranges import RangeSet

Logged = Callable[[Exception | None], None]
Waiting = tuple[list[Change], Logged]

# A group costs as much as dozens of commits, so it stays open while more keep coming.
LOOKS_MAX = 8
TURNS_PER_LOOK = 2  # of the event loop: enough for a request to be received


def new_epoch(start_id: bytes = b"") -> bytes:
    """Random, so that no client can forge a record in the data that it writes."""
    return start_id + os.urandom(16 - len(start_id))


class Journal:
    """The writing side of the log."""

    def __init__(
        self,
        table: MemberTable,
        capacity_bytes: int,
        number_of: Callable[[Member], int],
        renew: Callable[[], Awaitable[None]],
    ) -> None:
        self.capacity_bytes = capacity_bytes
        self.epoch = b""
        self.needs_new_epoch = True  # at the next superblock update, as it may hold records
        self.is_sealed = False
        self._table = table
        self._number_of = number_of
        self._renew = renew  # flushes, makes a new epoch durable, and calls `restart`; or `seal`
        self._heads: Counter[Member] = Counter()
        self._prepared: WeakSet[Member] = WeakSet()
        self._sequence = 0
        self._waiting: deque[Waiting] = deque()
        self._writer: asyncio.Task[None] | None = None
        self._last_count = 1  # commits in the last group
        self._applying = 0
        self._applied = asyncio.Event()

    def restart(self, epoch: bytes) -> None:
        self.epoch, self.needs_new_epoch, self.is_sealed = epoch, False, False
        self._heads.clear()
        self._sequence = 0

    def seal(self) -> None:
        """The epoch should end, but owed writes need its records. Take no more until it does.

        Its last group may be incomplete, and a replay would take that for damage if one followed.
        """
        self.is_sealed = self.needs_new_epoch = True

    def submit(self, changes: list[Change], done: Logged) -> None:
        """`done` hears None once the commit is durable, and `note_applied` must then follow."""
        # A replacement logs too: it may hold the slot by the time that this group is replayed.
        self._waiting.append((changes, done))
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write_groups())

    def note_applied(self) -> None:
        self._applying -= 1
        if not self._applying:
            self._applied.set()

    @asynccontextmanager
    async def logged(self, changes: list[Change]) -> AsyncIterator[None]:
        durable = asyncio.get_running_loop().create_future()

        def done(error: Exception | None) -> None:
            if not durable.cancelled():
                durable.set_result(error)
            elif error is None:
                self.note_applied()

        self.submit(changes, done)
        if error := await durable:
            raise error
        try:
            yield
        finally:
            self.note_applied()

    async def _write_groups(self) -> None:
        while self._waiting:
            await self._gather()
            group, sizes = self._take_group()
            self._last_count, outcome = len(group), None
            try:
                await self._write_group([c for changes, _ in group for c in changes], sizes)
                self._applying += len(group)
            except Exception as error:
                outcome = error
                if not isinstance(error, Retry) and not self.is_sealed:
                    self._table.changed()  # ends the epoch, which may hold part of this group
            for _, done in group:
                done(outcome)

    async def _gather(self) -> None:
        if len(self._waiting) == self._last_count == 1:  # one request at a time, so none follows
            return
        for _ in range(LOOKS_MAX):
            count = len(self._waiting)
            for _ in range(TURNS_PER_LOOK):
                await asyncio.sleep(0)
            if len(self._waiting) == count:
                return

    def _take_group(self) -> tuple[list[Waiting], dict[Member, int]]:
        """The next commits, up to half a log, and the room that they need in each member's."""
        group: list[Waiting] = []
        sizes: dict[Member, int] = defaultdict(int)
        while self._waiting and max(sizes.values(), default=0) < self.capacity_bytes // 2:
            group.append(self._waiting.popleft())
            for member, _, length, parts in group[-1][0]:
                sizes[member] += entry_bytes(length, is_data=parts is not None)
        return group, {member: record_bytes(len(sizes), size) for member, size in sizes.items()}

    async def _write_group(self, changes: list[Change], sizes: dict[Member, int]) -> None:
        table = self._table
        if any(self._heads[member] + size > self.capacity_bytes for member, size in sizes.items()):
            while self._applying:
                self._applied.clear()
                await self._applied.wait()
            await self._renew()
        if new := [member for member in sizes if member not in self._prepared]:
            # A log that grew into a full filesystem would stop writes to space that is allocated.
            # Where there is no room for all of it, part may still do.
            self._prepared.update(new)
            await asyncio.gather(*(member.reserve_journal() for member in new))
        if not table.is_on_record:
            raise Retry
        if self.is_sealed:
            raise OSError(errno.ENOSPC, "the journal is kept for writes that have found no room")
        if max(sizes.values(), default=0) > self.capacity_bytes:
            raise OSError(errno.EIO, "a commit is larger than the journal")
        self.needs_new_epoch = True
        self._sequence += 1
        participants = tuple(sorted(map(self._number_of, sizes)))
        entries: dict[Member, list[Entry]] = defaultdict(list)
        for member, offset, length, parts in changes:
            entries[member].append(Entry(offset, length, parts))
        stores = []
        for member, size in sizes.items():
            record = encode_record(
                self.epoch, Record(self._sequence, participants, entries[member])
            )
            stores.append(member.store(JOURNAL_OFFSET + self._heads[member], record))
            self._heads[member] += size
        await all_done(stores)
        if not all(member.is_live for member in sizes):
            raise Retry


async def read_log(member: Member, epoch: bytes) -> dict[int, Record]:
    """A member's records of this epoch, by sequence number. Raises OSError."""
    records: dict[int, Record] = {}
    at = JOURNAL_OFFSET
    while at + PAGE_BYTES <= member.data_offset:
        length = claimed_bytes(epoch, await member.load(at, PAGE_BYTES))
        if length is None or at + length > member.data_offset:
            break
        record = decode_record(epoch, await member.load(at, length))
        if record is None:
            break
        records[record.sequence] = record
        at += length
    return records


async def changes_to_replay(members: dict[int, Member], epoch: bytes) -> list[Change]:
    """Read the logs of these members, by device number. One whose log is damaged is failed."""
    logs = {}
    for number, member in members.items():
        try:
            logs[number] = await read_log(member, epoch)
        except OSError as error:
            member.fail(f"its journal cannot be read: {error.strerror}")
    groups = {seq: record.participants for log in logs.values() for seq, record in log.items()}
    last = max(groups, default=0)
    for sequence, participants in sorted(groups.items()):
        lacking = [n for n in participants if n in logs and sequence not in logs[n]]
        if lacking and sequence == last:
            del groups[sequence]
        elif lacking:  # a later group exists, so this one was durable everywhere
            for number in lacking:
                members[number].fail("its journal is damaged")
                del logs[number]
    return [
        Change(members[number], *entry)
        for number, log in logs.items()
        for entry in _final([e for seq in sorted(groups.keys() & log) for e in log[seq].entries])
    ]


def _final(entries: list[Entry]) -> Iterator[Entry]:
    """What no later entry overwrites.

    So a replay never puts back an old value, not even for a moment: it can be cut short, and md
    or a forced start then goes by what is in place.
    """
    later = RangeSet()
    for offset, length, parts in reversed(entries):
        kept = RangeSet([(offset, offset + length)])
        for span in later.within(offset, offset + length):
            kept.remove(*span)
        later.add(offset, offset + length)
        for start, end in kept:
            data = parts and [memoryview(parts[0])[start - offset : end - offset]]
            yield Entry(start, end - start, data)
