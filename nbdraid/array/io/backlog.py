"""Finish what lack of space has held up: owed writes, and the update of the superblocks.

Invariant: an owed write lands only while the state is on record and no other write holds a stripe.
So a replay follows the record of who is missing, and nothing newer can be overwritten.
"""

import asyncio
import errno
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from nbdraid.array.state.locks import StripeLocks
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable

log = structlog.get_logger()

RETRY_SECONDS = 1
# A discard that itself finds no room is owed too, so those that are let through need a bound.
OWED_WRITES_MAX = 4096


def no_room() -> OSError:
    return OSError(errno.ENOSPC, "a member has no room for earlier writes")


class Backlog:
    """Tries again every second, and whenever a request needs the backlog gone."""

    def __init__(
        self, table: MemberTable, locks: StripeLocks, until_on_record: Callable[[], Awaitable[None]]
    ) -> None:
        self._table, self._locks, self._until_on_record = table, locks, until_on_record
        self._one_at_a_time = asyncio.Lock()
        self._attempts = 0
        self._retrier: asyncio.Task[None] | None = None
        self._stopping = asyncio.Event()
        table.refreshed.append(self._review)
        self._review()

    def admits(self, *, frees_space: bool) -> bool:
        """Whether a new change may go on to its commit point."""
        table = self._table
        return not table.owes or (
            frees_space and all(len(m.owed) < OWED_WRITES_MAX for m in table.data_members())
        )

    async def land(self) -> None:
        """Write what there is room for. One attempt serves all who asked before it began."""
        attempts = self._attempts
        async with self._one_at_a_time:
            await self._until_on_record()
            if self._attempts > attempts or not self._table.owes:
                return
            self._attempts += 1
            async with self._locks.hold(0, self._table.layout.stripes, exclusive=False):
                members = [member for member in self._table.data_members() if member.owed]
                await asyncio.gather(*map(self._land_on, members))

    async def stop(self) -> None:
        self._stopping.set()
        if self._retrier:
            await self._retrier

    async def _land_on(self, member: Member) -> None:
        holes_first = sorted(member.owed, key=lambda each: bool(each.data or each.allocate))
        for start, end, data, allocate in holes_first:
            if data is None:
                error = await member.zero(start, end - start, allocate=allocate)
            else:
                error = await member.write(start, [data])
            if error is not None:
                return
            self._table.note_stored(member, start, end)

    def _review(self) -> None:
        is_idle = self._retrier is None or self._retrier.done()
        if self._table.waits_for_room and is_idle and not self._stopping.is_set():
            self._retrier = asyncio.create_task(self._retry())

    async def _retry(self) -> None:
        log.warning("out of space; writes are refused until there is room")
        while self._table.waits_for_room:
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_SECONDS):
                    await self._stopping.wait()
                return
            with suppress(OSError):
                await self.land()
        log.info("no write is waiting for room any more")
