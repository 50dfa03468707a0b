"""Whether a member's writes are fast enough to be made on the event loop.

Linux has no buffered write that promises not to block, so the only guide is how recent ones went.
Stalls run up a debt, which passing time pays off: one long stall or a run of short ones sends the
member to its workers, and the odd preemption does not.
"""

STALL_SECONDS = 0.001  # a write that is quicker than this needs no accounting
_SECONDS_PER_BYTE = 4e-9  # copying time, which is no stall
_DEBT_SECONDS_MAX = 0.05
_STALL_SHARE_MAX = 0.2  # of all time
_PROBATION_SECONDS = 1.0


class Pace:
    """`fast` says whether one member may be written on the event loop."""

    __slots__ = ("_debt_seconds", "_probation_ends_at", "_updated_at", "fast")

    def __init__(self) -> None:
        self.fast = True
        self._debt_seconds = 0.0
        self._updated_at = 0.0
        self._probation_ends_at = 0.0

    def record(self, started_at: float, ended_at: float, length: int) -> None:
        """Account for one write. Threads may race here: at worst a sample is lost."""
        stall_seconds = ended_at - started_at - length * _SECONDS_PER_BYTE
        if stall_seconds <= STALL_SECONDS:
            if ended_at >= self._probation_ends_at:
                self.fast = True
            return
        paid_seconds = max(0.0, ended_at - self._updated_at) * _STALL_SHARE_MAX
        debt_seconds = max(0.0, self._debt_seconds - paid_seconds) + stall_seconds
        self._debt_seconds = min(debt_seconds, _DEBT_SECONDS_MAX)
        self._updated_at = ended_at
        if debt_seconds > _DEBT_SECONDS_MAX:
            self.fast = False
            self._probation_ends_at = ended_at + max(_PROBATION_SECONDS, 4 * stall_seconds)
