"""Locks on ranges of stripes, granted in the order of asking.

Nobody waits for a range while holding another, so there is no deadlock. Work that never waits needs
no lock of its own: it only has to find its stripes free.
"""

import asyncio
from collections.abc import Callable
from types import TracebackType

from nbdraid.plan.rules import locks_conflict


class StripeLock:
    """One request's lock on stripes [start, end). Use `async with`, or `acquire` and `release`."""

    __slots__ = (
        *("_blockers", "_followers", "_locks", "_on_grant"),
        *("end", "exclusive", "owner", "start"),
    )

    def __init__(self, locks: "StripeLocks", start: int, end: int, exclusive: bool) -> None:
        self._locks = locks
        self.start, self.end, self.exclusive = start, end, exclusive
        self.owner: asyncio.Task[object] | None = None  # once it is granted
        self._blockers = 0
        self._followers: list[StripeLock] = []
        self._on_grant: Callable[[], None] | None = None

    def acquire(self, on_grant: Callable[[], None]) -> None:
        """Take a place in the queue. `on_grant` is called at once if nothing is ahead."""
        locks, start, end = self._locks, self.start, self.end
        if self.exclusive or locks.exclusive_count:
            for other in locks.holds:
                overlap = other.start < end and start < other.end
                if overlap and locks_conflict(other.exclusive, self.exclusive):
                    other._followers.append(self)
                    self._blockers += 1
        locks.holds[self] = None
        locks.exclusive_count += self.exclusive
        if self._blockers:
            self._on_grant = on_grant
        else:
            on_grant()

    async def __aenter__(self) -> None:
        granted = asyncio.get_running_loop().create_future()

        def on_grant() -> None:
            if not granted.done():
                granted.set_result(None)

        self.acquire(on_grant)
        try:
            await granted
        except BaseException:
            self.release()
            raise
        self.owner = asyncio.current_task()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.release()

    def release(self) -> None:
        del self._locks.holds[self]
        self._locks.exclusive_count -= self.exclusive
        self._on_grant = None
        for follower in self._followers:
            follower._blockers -= 1
            if not follower._blockers and follower._on_grant:
                # Not at once: a chain of runs that each complete at once would nest without limit.
                asyncio.get_running_loop().call_soon(follower._on_grant)


class StripeLocks:
    """All the stripe locks of one array."""

    def __init__(self) -> None:
        self.holds: dict[StripeLock, None] = {}  # granted or waiting
        self.exclusive_count = 0  # of those

    def hold(self, start: int, end: int, *, exclusive: bool) -> StripeLock:
        return StripeLock(self, start, end, exclusive)

    def is_held(self, start: int, end: int, *, exclusive: bool) -> bool:
        """Whether the running task has a lock on all these stripes. For assertions."""
        task = asyncio.current_task()
        return start >= end or any(
            lock.start <= start and end <= lock.end and (lock.exclusive or not exclusive)
            for lock in self.holds
            if lock.owner is task
        )

    def is_free(self, start: int, end: int, *, exclusive: bool) -> bool:
        for other in self.holds:
            overlap = other.start < end and start < other.end
            if overlap and locks_conflict(other.exclusive, exclusive):
                return False
        return True
