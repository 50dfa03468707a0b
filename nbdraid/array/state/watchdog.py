"""The clock behind every member's deadline, and the one place that judges silence.

A member is failed when it has made no progress for the member timeout while the array could do
without it. Those that it cannot do without, such as disks that wake from standby together, are
waited for without limit: a member that is only silent has lost nothing.
"""

import asyncio
from collections.abc import Callable, Iterable

from nbdraid.array.state.io_queue import TICKS_PER_TIMEOUT
from nbdraid.array.state.member import SILENT, Member
from nbdraid.array.state.transitions import State

SUSPECT_TICKS = TICKS_PER_TIMEOUT // 2


class Watchdog:
    """Calls `tick` on every member, TICKS_PER_TIMEOUT times in each member timeout."""

    def __init__(
        self,
        members: Callable[[], Iterable[Member]],
        timeout_seconds: float,
        can_spare: Callable[[list[Member]], bool] = lambda members: True,
        note_awaited: Callable[[list[Member]], None] = lambda members: None,
    ) -> None:
        self._members, self._can_spare, self._note_awaited = members, can_spare, note_awaited
        self._tick_seconds = timeout_seconds / TICKS_PER_TIMEOUT
        self._excused_ticks: dict[Member, int] = {}  # of silence shared with too many others
        self._timer = asyncio.get_running_loop().call_later(self._tick_seconds, self._tick)

    def stop(self) -> None:
        self._timer.cancel()

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self._tick_seconds, self._tick)
        members = [member for member in self._members() if member.is_live]
        for member in members:
            member.tick()
        suspects = [member for member in members if member.silent_ticks >= SUSPECT_TICKS]
        self._excused_ticks = {m: t for m, t in self._excused_ticks.items() if m in suspects}
        needed = []
        if suspects and not self._can_spare(suspects):
            needed = [member for member in suspects if member.state is State.ACTIVE]
            self._excused_ticks = {member: member.silent_ticks for member in needed}
        for member in suspects:
            if member.silent_ticks - self._excused_ticks.get(member, 0) > TICKS_PER_TIMEOUT:
                member.fail_for_error(SILENT, cut_off=True)
        is_overdue = any(member.silent_ticks > TICKS_PER_TIMEOUT for member in needed)
        self._note_awaited(needed if is_overdue else [])
