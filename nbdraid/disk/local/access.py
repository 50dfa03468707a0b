"""An access to a direct disk, and the order among changes that share a block.

Invariant: an exclusive change runs beside no other change whose span overlaps its own, and changes
that wait for one another start in the order in which they came.
"""

from collections.abc import Callable, Iterable

from nbdraid.disk.base import Buffer, Done


class Access:
    """A read or a change. `start` and `end` span all that it may touch, neighbours included."""

    __slots__ = ("done", "end", "is_change", "is_exclusive", "length", "offset", "parts", "start")

    def __init__(
        self, offset: int, length: int, parts: tuple[Buffer, ...], done: Done, is_change: bool
    ) -> None:
        self.offset, self.length, self.parts, self.done = offset, length, parts, done
        self.start, self.end = offset, offset + length
        self.is_change = is_change
        self.is_exclusive = False

    def make_exclusive(self, block_bytes: int) -> None:
        """It rewrites the rest of its first and last block."""
        self.start -= self.start % block_bytes
        self.end += -self.end % block_bytes
        self.is_exclusive = True

    def conflicts_with(self, others: Iterable["Access"]) -> bool:
        return any(
            other.start < self.end and self.start < other.end
            for other in others
            if self.is_exclusive or other.is_exclusive
        )


Begin = Callable[[Access], None]


class ChangeOrder:
    """Starts each change as soon as the invariant allows. It runs on the event loop alone."""

    def __init__(self) -> None:
        self._running: set[Access] = set()
        self._waiting: dict[Access, Begin] = {}
        self._exclusive_count = 0  # running or waiting

    def enter(self, change: Access, begin: Begin) -> None:
        self._exclusive_count += change.is_exclusive
        if self._exclusive_count and (
            change.conflicts_with(self._running) or change.conflicts_with(self._waiting)
        ):
            self._waiting[change] = begin
        else:
            self._running.add(change)
            begin(change)

    def leave(self, change: Access) -> None:
        self._running.remove(change)
        self._exclusive_count -= change.is_exclusive
        if not self._waiting:
            return
        still_waiting: dict[Access, Begin] = {}
        ready = []
        for each, begin in self._waiting.items():
            if (
                not each.conflicts_with((change,))  # then what held it up is still there
                or each.conflicts_with(still_waiting)
                or each.conflicts_with(self._running)
            ):
                still_waiting[each] = begin
            else:
                self._running.add(each)
                ready.append((each, begin))
        self._waiting = still_waiting
        for each, begin in ready:
            begin(each)
