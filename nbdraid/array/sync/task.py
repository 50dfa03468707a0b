"""What background tasks share: progress, and a window that moves down the array, past holes."""

import time
from abc import ABC, abstractmethod

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.holes import used_stripes
from nbdraid.array.state.member import Member
from nbdraid.layout import Layout
from nbdraid.ranges import RangeSet

STEP_MEMBER_BYTES = 1 << 20
STEP_STRIPES_MAX = 256
LOOKAHEAD_MEMBER_BYTES = 16 << 30


class SyncTask(ABC):
    """A rebuild, replace, resync or scrub. The scheduler calls `step` until it is done."""

    kind: str

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        layout = engine.layout
        self.started = time.monotonic()
        self.first_done: int | None = None
        self.worked_bytes = 0  # on one member, not counting holes
        self.waiting_for = ""
        self.step_stripes = max(1, min(STEP_MEMBER_BYTES // layout.unit_bytes, STEP_STRIPES_MAX))
        self._used = RangeSet()
        self._searched = range(0)

    @property
    def layout(self) -> Layout:
        return self.engine.layout

    @property
    @abstractmethod
    def stripes_done(self) -> int: ...

    @abstractmethod
    async def step(self) -> None:
        """Do a little. It may raise Retry, or OSError to be tried again later."""

    def targets(self) -> list[Member]:
        """The members that it is filling, if it fills any."""
        return []

    def progress(self) -> dict[str, object]:
        total = self.layout.size_bytes
        done = min(self.stripes_done * self.layout.stripe_bytes, total)
        self.first_done = done if self.first_done is None else self.first_done
        rate = (done - self.first_done) / max(time.monotonic() - self.started, 1e-3)
        return {
            "kind": self.kind,
            "done": done,
            "total": total,
            "bytes_per_second": round(rate),
            "seconds_left": round((total - done) / rate) if rate > 0 else None,
            "waiting_for": self.waiting_for or None,
        }

    async def next_window(self, start: int, limit: int) -> int:
        """Where the next step should end: after a few stripes with data, or a run with none."""
        if start not in self._searched:
            ahead = max(LOOKAHEAD_MEMBER_BYTES // self.layout.unit_bytes, 1)
            self._searched = range(start, min(start + ahead, self.layout.stripes))
            self._used = await used_stripes(self.engine, start, self._searched.stop)
            *earlier, (low, high) = list(self._used) or [(start, start)]
            if earlier and high == self._searched.stop:
                # A member's list of extents is bounded, and calls all the rest data. Ask again.
                self._searched = range(start, low)
                self._used.remove(low, high)
        limit, near = min(limit, self._searched.stop), start + self.step_stripes
        if self._used.overlaps(start, near):
            return min(near, limit)
        return min(self._used.next_from(start, default=limit), limit)

    async def used_locked(self, start: int, end: int) -> tuple[RangeSet, int]:
        """The stripes with data, now that none can change, and where the step must then end."""
        assert self.engine.locks.is_held(start, end, exclusive=False)
        if self._used.covers(start, end):
            return RangeSet([(start, end)]), end
        used = await used_stripes(self.engine, start, end)
        if used and end - start > self.step_stripes:  # written since the look ahead
            end = min(end, used.next_from(start, default=end) + self.step_stripes)
            for stripes in used:
                self._used.add(*stripes)
        return RangeSet(used.within(start, end)), end
