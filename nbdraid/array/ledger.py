"""What the engine asks of durable storage. This base keeps nothing: for read-only or volatile use."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

from nbdraid.array.member import Member
from nbdraid.disk.base import Buffer


class Change(NamedTuple):
    """One contiguous change to one member's data area."""

    member: Member
    offset: int
    length: int
    parts: Sequence[Buffer] | None  # None: zeroes


class Retry(Exception):
    """Nothing was changed. Unlock, wait until the array's state is recorded, and start again."""


class Ledger:
    is_open_for_writes = True
    batch_bytes = 1 << 20  # the most that one commit may change on one member

    def open_for_writes(self) -> None:
        """Have the next record say that writes are under way."""

    def permits_inline(self, start: int, end: int) -> bool:
        """Whether these stripes can be written at once, with no intent or log written first."""
        return True

    @asynccontextmanager
    async def intent(self, start: int, end: int) -> AsyncIterator[None]:
        """Surrounds every change to these stripes."""
        yield

    @asynccontextmanager
    async def logged(self, changes: list[Change]) -> AsyncIterator[None]:
        """Surrounds the writes of one commit. It may raise Retry or OSError on entry."""
        yield

    async def record(self) -> None:
        """Make the roster durable, or raise OSError. No operation runs meanwhile."""
