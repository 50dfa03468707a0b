"""Suspend an array whose members are away, and resume it when they answer.

Invariant: a member is opened again only once nothing from its last opening can land, and the gate
opens on a new assembly only after everyone has been told of writes that may have been lost.
"""

import asyncio
from collections.abc import Awaitable, Callable

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.lineage import TakenError
from nbdraid.array.outage.gate import Gate
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.errors import OperatorError
from nbdraid.layout import survives

log = structlog.get_logger()

RETRY_SECONDS_FIRST, RETRY_SECONDS_MAX = 0.2, 2
LOST_WRITES = "members were cut off with writes that had not been flushed"

# Assembles the successor of an array, leaving alone the members that it has fenced. Raises
# OperatorError if that cannot be done yet.
Reassemble = Callable[[Array], Awaitable[Array]]


class Supervisor:
    """Holds the array that is being served, which after an outage is a new one."""

    def __init__(self, array: Array, reassemble: Reassemble | None, timeout_seconds: float) -> None:
        """Without `reassemble`, only members that are silent are waited for."""
        self.export = Gate(array)
        self.on_assembly: list[Callable[[Array], object]] = []
        self.on_lost_writes: list[Callable[[str], object]] = []
        self._reassemble, self._timeout_seconds = reassemble, timeout_seconds
        self._cause = ""  # of the suspension
        self._problem = ""  # of the last attempt to assemble
        self._last_status: dict[str, object] = {}
        self._deadline: asyncio.TimerHandle | None = None
        self._resuming: asyncio.Task[None] | None = None
        self._is_stopping = False
        self._follow(array)

    @property
    def array(self) -> Array:
        return self.export.array

    @property
    def is_suspended(self) -> bool:
        return bool(self._cause)

    @property
    def is_down(self) -> bool:
        """`array` has stopped, and has no successor yet."""
        return self.export.is_shut

    def status(self) -> dict[str, object]:
        status = self._last_status if self.is_down else self.array.status()
        if not self.is_suspended:
            return status
        fate = f"requests are held, for up to {self._timeout_seconds:g} s in all"
        if self.export.refusal:
            fate = "requests get EIO"
        return status | {
            "state": "failed",
            "suspended": True,
            "cause": "; ".join(filter(None, [self._cause, self._problem])),
            "consequence": f"the array is suspended: {fate}",
            "action": "bring the members back; it then resumes by itself",
        }

    def stop_holding(self, cause: str = "the members have been away for too long") -> None:
        """Requests get EIO until the array resumes."""
        if self.is_suspended and not self.export.refusal:
            log.error("requests are no longer held", cause=cause)
            self.export.refuse(cause)

    async def stop(self) -> None:
        """Assemble nothing more. If `is_down` afterwards, the array is closed."""
        self._is_stopping = True
        if self._resuming and self.is_down:
            self.stop_holding("the server is stopping")
            self._resuming.cancel()
            await asyncio.wait([self._resuming])

    def _follow(self, array: Array) -> None:
        array.table.listeners.append(lambda: self._review(array))
        array.table.awaited_changed.append(lambda: self._review(array))
        self._review(array)

    def _review(self, array: Array) -> None:
        if array is not self.array or self.is_down:
            return
        table = array.table
        if not table.survives and self._may_resume():
            self._suspend(_described(table, sorted(table.lost_slots)))
            self.export.shut()
            self._resuming = asyncio.create_task(self._resume(array))
        elif table.survives and table.awaited:
            self._suspend(_described(table, [m.slot for m in table.awaited if m.slot is not None]))
        elif self.is_suspended:
            self._end_suspension(array)

    def _may_resume(self) -> bool:
        """Whether the members that were cut off, and are not yet out of date, would be enough."""
        table = self.array.table
        cut_off = {slot for slot, member in table.last_whole.items() if member.was_cut_off}
        is_enough = survives(table.layout, table.lost_on_record | (table.lost_slots - cut_off))
        is_wanted = not self._is_stopping and not self.array.engine.frozen_because
        return is_enough and is_wanted and self._reassemble is not None

    def _suspend(self, cause: str) -> None:
        if not self.is_suspended:
            log.error("array suspended", cause=cause, seconds=self._timeout_seconds)
            loop = asyncio.get_running_loop()
            self._deadline = loop.call_later(self._timeout_seconds, self.stop_holding)
        self._cause = cause

    def _end_suspension(self, array: Array) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._cause = self._problem = ""
        if array.table.survives:
            log.info("array resumed")
        self.export.open(array)

    async def _resume(self, old: Array) -> None:
        self._last_status = old.status() | {"task": None}
        closings = await old.interrupt()
        try:
            array = await self._assemble_again(old)
        except TakenError as error:
            log.error("the array will not resume", cause=error.cause)
            self.stop_holding(error.cause)
            self._cause = ""
            self._last_status |= {
                "state": "failed",
                "cause": f"this server has lost its claim on the array: {error.cause}",
                "consequence": "it reads and writes nothing more, and every request gives EIO",
                "action": error.action,
            }
            return
        used = [m.disk.name for m in array.table.slots if m.state is not State.STALE]
        flushes = [closings[name] for name in used if name in closings]
        if self.export.has_unflushed and not all(each.done() and each.result() for each in flushes):
            log.error("ending the connections that wrote", cause=LOST_WRITES)
            for listener in self.on_lost_writes:
                listener(LOST_WRITES)
            self.export.forget_unflushed()
        for follower in self.on_assembly:
            follower(array)
        self._end_suspension(array)
        self._follow(array)

    async def _assemble_again(self, old: Array) -> Array:
        assert self._reassemble
        seconds = RETRY_SECONDS_FIRST
        while True:
            await asyncio.sleep(seconds)
            seconds = min(seconds * 1.5, RETRY_SECONDS_MAX)
            try:
                return await self._reassemble(old)
            except TakenError:
                raise
            except OperatorError as error:
                problem = f"{error.summary}: {error.cause}"
            except Exception as error:  # a defect, which must not end the attempts
                problem = f"internal error: {error!r}"
            if problem != self._problem:
                log.warning("the array cannot resume yet", cause=problem)
            self._problem = problem


def _described(table: MemberTable, slots: list[int]) -> str:
    members = {slot: table.last_whole.get(slot, table.slots[slot]) for slot in slots}
    return "; ".join(
        f"slot {slot}: {member.reason or 'it does not answer'}"
        for slot, member in members.items()
        if not member.is_live or member in table.awaited
    )
