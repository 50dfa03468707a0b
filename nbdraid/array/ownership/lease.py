"""The right to write, and a disk that enforces it, so that the engine need not know of it.

Invariant: a lease that has once lapsed is never extended. Another server may have come and gone
meanwhile, and all that this one remembers of the array may be wrong.

A lease is dormant, not lapsed, while the members answer heartbeats but have no room for them. Time
then keeps no rival out. So nothing is changed, and a read counts only if no rival has bid after it.
"""

import asyncio
import errno
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.disk.common import failed
from nbdraid.disk.filters.base import Filter, layers
from nbdraid.disk.remote import RemoteDisk
from nbdraid.ondisk.heartbeat import BID_OFFSET, HEARTBEAT_END
from nbdraid.ranges import Range, RangeSet

T = TypeVar("T")


def now() -> float:
    """Monotonic seconds that go on while the host is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Lease:
    """The period during which this server may use the members. Heartbeats extend it."""

    def __init__(
        self, seconds: float, on_loss: Callable[[], None], confirm: Callable[[], Awaitable[None]]
    ) -> None:
        """`confirm` ends the lease, unless the members show that no rival has had the array."""
        self.seconds = seconds
        self.confirm = confirm
        self.expires_at: float | None = None  # None: it has not begun
        self.ended_because = ""
        self._dormant_until = 0.0
        self._on_loss = on_loss

    @property
    def is_running(self) -> bool:
        """Whether time alone keeps rivals out."""
        if self.expires_at is None or now() < self.expires_at:
            return not self.ended_because
        self.has_ended()  # so that a lapse is noticed
        return False

    def allow_dormancy(self, sent_at: float) -> None:
        """Like `extend`, for heartbeats of which some may have found no room."""
        if not self.has_ended():
            self._dormant_until = max(self._dormant_until, sent_at + self.seconds)

    def extend(self, sent_at: float) -> None:
        """`sent_at` is no later than the start of the writes that renewed it."""
        if not self.has_ended():
            self.expires_at = max(self.expires_at or 0, sent_at + self.seconds)

    def has_ended(self) -> bool:
        if self.expires_at is not None and now() >= max(self.expires_at, self._dormant_until):
            self.lose(f"it could not renew it on enough members within {self.seconds:g} s")
        return bool(self.ended_because)

    def lose(self, cause: str) -> None:
        if not self.ended_because:
            self.ended_because = f"this server has lost its claim on the array: {cause}"
            self._on_loss()

    def give_up(self) -> None:
        self.ended_because = self.ended_because or "this server has released the array"


class GuardedDisk(Filter):
    """A disk that refuses changes until it is claimed, and all I/O once the lease has ended.

    Reads stop too: under another owner, what is cached or reconstructed here would be wrong.
    """

    def __init__(self, inner: Disk, lease: Lease) -> None:
        super().__init__(inner)
        self.is_claimed = self.was_changed = self.is_closed = False
        self.excluded_because = ""  # set if the disk missed the claim; all I/O is then refused
        self._lease = lease

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        return self.is_claimed and self._lease.is_running

    def write_now(self, offset: int, data: memoryview) -> None:
        self.was_changed = True
        self.inner.write_now(offset, data)

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        self.was_changed = True
        self.inner.write_parts_now(offset, parts)

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        self.was_changed |= self.is_claimed
        super().submit_write(offset, parts, done)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        uncached = uncached or not self.is_claimed
        return self._refusal() or self._checked(self.inner.read(offset, length, uncached=uncached))

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        return self._refusal(change=True) or self.inner.reserve(offset, length)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        return self._refusal(change=True) or self.inner.write(offset, parts, fua=fua)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        """Skip the heartbeat pages, which must survive the wiping of a new member."""
        if refusal := self._refusal(change=True):
            return refusal
        if offset >= HEARTBEAT_END:
            return self.inner.zero(offset, length, allocate=allocate)
        ranges = RangeSet([(offset, offset + length)])
        ranges.remove(BID_OFFSET, HEARTBEAT_END)
        parts = [self.inner.zero(start, end - start, allocate=allocate) for start, end in ranges]
        return asyncio.ensure_future(_all_of(parts))

    async def confirm_quick_zeroing(self, offset: int, length: int) -> bool:
        may_change = self.passes(offset, length, is_change=True)
        return may_change and await super().confirm_quick_zeroing(offset, length)

    async def enlarge(self, size_bytes: int) -> None:
        await (self._refusal(change=True) or super().enlarge(size_bytes))

    def flush(self) -> Awaitable[None]:
        return self._refusal() or self.inner.flush()

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        return self._refusal() or self._checked(self.inner.data_ranges(offset, length))

    def close(self) -> Awaitable[None]:
        self.is_closed = True
        return self.inner.close()

    def _refusal(self, *, change: bool = False) -> asyncio.Future[Any] | None:
        if self._lease.has_ended() or self.excluded_because:
            return failed(OSError(errno.ENODEV, self._lease.ended_because or self.excluded_because))
        if change and not self.is_claimed:
            return failed(OSError(errno.EPERM, "this server has not claimed it"))
        if change and not self._lease.is_running:
            return failed(OSError(errno.ENOSPC, "the members have no room for the heartbeat"))
        self.was_changed |= change
        return None

    def _checked(self, reading: Awaitable[T]) -> Awaitable[T]:
        async def confirmed() -> T:
            result = await reading
            await self._lease.confirm()
            if self._lease.has_ended():
                raise OSError(errno.ENODEV, self._lease.ended_because)
            return result

        return reading if self._lease.is_running else asyncio.ensure_future(confirmed())


def guard_of(disk: Disk) -> GuardedDisk | None:
    return next((layer for layer in layers(disk) if isinstance(layer, GuardedDisk)), None)


def stop_changes(disk: Disk) -> bool:
    """Let no further change leave this host for the disk. False if that meant hanging up."""
    bottom = layers(disk)[-1]
    return not isinstance(bottom, RemoteDisk) or bottom.stop_changes()


async def _all_of(operations: list[Awaitable[None]]) -> None:
    for result in await asyncio.gather(*operations, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
