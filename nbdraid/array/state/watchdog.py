"""The clock behind every member's deadlines."""

import asyncio
from collections.abc import Callable, Iterable

from nbdraid.array.state.member import TICKS_PER_TIMEOUT, Member


class Watchdog:
    """Calls `tick` on every member, TICKS_PER_TIMEOUT times in each member timeout."""

    def __init__(self, members: Callable[[], Iterable[Member]], timeout_seconds: float) -> None:
        self._members = members
        self._tick_seconds = timeout_seconds / TICKS_PER_TIMEOUT
        self._timer = asyncio.get_running_loop().call_later(self._tick_seconds, self._tick)

    def stop(self) -> None:
        self._timer.cancel()

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self._tick_seconds, self._tick)
        for member in list(self._members()):
            member.tick()
