"""Share memory and tasks between connections. Nothing here performs I/O.

Invariant: no connection waits for ever. A full account holds bytes or tasks whose release wakes
its connection, and accounts that wait for shared bytes are served in order of arrival.

A large request gets its bytes before it takes any memory. One that the fast path hands over is
charged without asking, so each account can be over its limits by one such request.

A client that has paused keeps its bytes. They are counted apart, so that they hold up nobody.
"""

from collections import deque
from collections.abc import Callable

from nbdraid.nbd.limits import Limits


class Budget:
    """The memory and tasks that all of a server's connections share."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.tasks = 0
        self.shared_bytes = 0  # the sum of what accounts hold beyond their reserves
        self.paused_bytes = 0  # and not counted in `shared_bytes`
        self.queue: deque[Account] = deque()

    def serve_queue(self) -> None:
        while self.queue and self.queue[0].grant():
            self.queue.popleft()


class Account:
    """What one connection holds."""

    def __init__(self, budget: Budget, on_grant: Callable[[], None]) -> None:
        self.tasks = 0
        self.held_bytes = 0
        self.shared_bytes = self.paused_bytes = 0
        self._budget = budget
        self._limits = budget.limits
        self._on_grant = on_grant
        self._wanted_bytes = 0  # while in the queue
        self._granted_bytes = 0  # held already, and not yet collected by `acquire`

    @property
    def is_full(self) -> bool:
        """Whether the connection must take no further request for now."""
        budget, limits = self._budget, self._limits
        if self._granted_bytes:
            return False
        if self._wanted_bytes or self.tasks >= limits.tasks_per_connection:
            return True
        if self.tasks and budget.tasks >= limits.tasks:
            return True
        if self.held_bytes >= limits.bytes_per_connection:
            return True
        return self.shared_bytes > 0 and (
            budget.shared_bytes >= limits.shared_bytes or bool(budget.queue)
        )

    def count_tasks(self, change: int) -> None:
        self.tasks += change
        self._budget.tasks += change

    def acquire(self, size_bytes: int, *, queue: bool) -> bool:
        """Charge `size_bytes` if there is room. If not, ask again after a release or a grant."""
        if self._granted_bytes:
            assert self._granted_bytes == size_bytes
            self._granted_bytes = 0
            return True
        total_bytes = self.held_bytes + size_bytes
        if self._wanted_bytes or total_bytes > self._limits.bytes_per_connection:
            return False
        in_reserve = total_bytes <= self._limits.reserved_bytes_per_connection
        if in_reserve or (not self._budget.queue and self._fits(size_bytes)):
            self.charge(size_bytes)
            return True
        if queue:
            self._wanted_bytes = size_bytes
            self._budget.queue.append(self)
        return False

    def charge(self, size_bytes: int) -> None:
        self.held_bytes += size_bytes
        if self.held_bytes <= self._limits.reserved_bytes_per_connection and not self.shared_bytes:
            return
        shared_bytes = max(0, self._beyond_own_bytes())
        self._budget.shared_bytes += shared_bytes - self.shared_bytes
        self.shared_bytes = shared_bytes

    def release(self, size_bytes: int) -> None:
        if self.paused_bytes:
            self._count_paused(-min(size_bytes, self.paused_bytes))
        self.charge(-size_bytes)
        assert self.held_bytes >= 0
        if self._budget.queue:
            self._budget.serve_queue()

    def note_pause(self) -> None:
        """Count its shared bytes as paused, as far as there is room, and let others have them."""
        room_bytes = self._limits.paused_bytes - self._budget.paused_bytes
        self._count_paused(min(self.shared_bytes, room_bytes))
        self.release(0)

    def withdraw(self) -> None:
        """Give up a place in the queue, or a grant that has not been collected."""
        if self._wanted_bytes:
            self._budget.queue.remove(self)
        granted_bytes, self._granted_bytes, self._wanted_bytes = self._granted_bytes, 0, 0
        self.release(granted_bytes)

    def grant(self) -> bool:
        """Give this account, at the head of the queue, what it waits for if that fits."""
        if not self._fits(self._wanted_bytes):
            return False
        self.charge(self._wanted_bytes)
        self._granted_bytes, self._wanted_bytes = self._wanted_bytes, 0
        self._on_grant()
        return True

    def _count_paused(self, change_bytes: int) -> None:
        self.paused_bytes += change_bytes
        self._budget.paused_bytes += change_bytes

    def _beyond_own_bytes(self) -> int:
        return self.held_bytes - self.paused_bytes - self._limits.reserved_bytes_per_connection

    def _fits(self, size_bytes: int) -> bool:
        own_bytes = self._beyond_own_bytes() + size_bytes
        others_bytes = self._budget.shared_bytes - self.shared_bytes
        return own_bytes + others_bytes <= self._limits.shared_bytes
