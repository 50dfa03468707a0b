"""Journalled writes that were prepared inline, and go through one commit together.

Invariant: a write's stripes are locked from its preparation until the commit has ended. A group
never waits for a lock, so holding many cannot deadlock. Like the inline path it meets no errors:
it declines, and the executor does each of its writes again.
"""

import asyncio
import errno
from dataclasses import dataclass, field

import structlog

from nbdraid.array.io.executor import Executor
from nbdraid.array.state.locks import StripeLock, StripeLocks
from nbdraid.array.state.write_hooks import Change, Retry, WriteHooks

log = structlog.get_logger()

_OVERHEAD_BYTES = 512  # for a write's entries in the log
# A commit costs as much as dozens of writes, so a group stays open while writes keep coming.
LOOKS_MAX = 8
TURNS_PER_LOOK = 4  # enough for a request to be received, and for its task to start


@dataclass(slots=True)
class _Group:
    """The writes of one commit."""

    changes: list[Change] = field(default_factory=list)
    holds: list[StripeLock] = field(default_factory=list)
    outcomes: list[asyncio.Future[bool]] = field(default_factory=list)
    size_bytes: int = 0


class GroupCommit:
    """Gathers prepared writes into groups, and commits each group."""

    def __init__(self, locks: StripeLocks, hooks: WriteHooks, executor: Executor) -> None:
        self._locks, self._hooks, self._executor = locks, hooks, executor
        self._forming: _Group | None = None
        self._last_count = 1
        self._tasks: set[asyncio.Task[None]] = set()

    def can_take(self, length: int) -> bool:
        hooks = self._hooks
        return hooks.is_journalling and 0 < length <= hooks.batch_bytes - _OVERHEAD_BYTES

    def join(
        self, start: int, end: int, length: int, changes: list[Change]
    ) -> asyncio.Future[bool]:
        """Take a write to these stripes, which are free. The result is whether it was made."""
        loop, group = asyncio.get_running_loop(), self._forming
        size_bytes = length + _OVERHEAD_BYTES
        if group is None or group.size_bytes + size_bytes > self._hooks.batch_bytes:
            group = self._forming = _Group()
            self._tasks.add(task := loop.create_task(self._commit(group)))
            task.add_done_callback(self._tasks.discard)
        group.size_bytes += size_bytes
        group.changes += changes
        group.holds.append(self._locks.seize(start, end))
        group.outcomes.append(outcome := loop.create_future())
        return outcome

    async def _form(self, group: _Group) -> None:
        try:
            is_alone = len(group.holds) == len(self._tasks) == self._last_count == 1
            if is_alone:
                return
            for _ in range(LOOKS_MAX):
                count = len(group.holds)
                for _ in range(TURNS_PER_LOOK):
                    await asyncio.sleep(0)
                if len(group.holds) == count:
                    return
        finally:
            self._last_count = len(group.holds)
            if self._forming is group:
                self._forming = None

    async def _commit(self, group: _Group) -> None:
        is_made = None
        try:
            await self._form(group)
            async with self._hooks.intent([(hold.start, hold.end) for hold in group.holds]):
                await self._executor.commit(group.changes)
            is_made = True
        except (Retry, OSError):
            is_made = False
        except Exception:
            log.exception("a commit failed")
        finally:
            for hold in group.holds:
                hold.release()
            for outcome in group.outcomes:
                if outcome.done():
                    continue
                if is_made is None:  # a stripe may be torn, and a second try would hide that
                    outcome.set_exception(OSError(errno.EIO, "a commit failed; see the log"))
                else:
                    outcome.set_result(is_made)
