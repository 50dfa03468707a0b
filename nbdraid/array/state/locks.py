"""Locks on ranges of stripes, granted in the order of asking.

Nobody waits for a range while holding another, so there is no deadlock. Work that never waits needs
no lock of its own: it only has to find its stripes free.
"""

import asyncio
from types import TracebackType

from nbdraid.plan.rules import locks_conflict


class StripeLock:
    """One request's lock on stripes [start, end). Use it with `async with`."""

    __slots__ = (
        *("_blockers", "_followers", "_granted", "_holds"),
        *("end", "exclusive", "owner", "start"),
    )

    def __init__(
        self, holds: dict["StripeLock", None], start: int, end: int, exclusive: bool
    ) -> None:
        self._holds = holds
        self.start, self.end, self.exclusive = start, end, exclusive
        self.owner: asyncio.Task[object] | None = None  # once it is granted
        self._blockers = 0
        self._followers: list[StripeLock] = []
        self._granted: asyncio.Future[None] | None = None

    async def __aenter__(self) -> None:
        start, end = self.start, self.end
        for other in self._holds:
            overlap = other.start < end and start < other.end
            if overlap and locks_conflict(other.exclusive, self.exclusive):
                other._followers.append(self)
                self._blockers += 1
        self._holds[self] = None
        if self._blockers:
            self._granted = asyncio.get_running_loop().create_future()
            try:
                await self._granted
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
        del self._holds[self]
        for follower in self._followers:
            follower._blockers -= 1
            if not follower._blockers and follower._granted and not follower._granted.done():
                follower._granted.set_result(None)


class StripeLocks:
    """All the stripe locks of one array."""

    def __init__(self) -> None:
        self.holds: dict[StripeLock, None] = {}  # granted or waiting

    def hold(self, start: int, end: int, *, exclusive: bool) -> StripeLock:
        return StripeLock(self.holds, start, end, exclusive)

    def seize(self, start: int, end: int) -> StripeLock:
        """Hold, exclusively and at once, stripes that the caller has just found free."""
        hold = StripeLock(self.holds, start, end, True)
        self.holds[hold] = None
        return hold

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
