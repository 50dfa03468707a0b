"""One request's way through its shapes: reserve and read, compute, commit, write.

Each stage submits all its accesses, and the last of them to complete starts the next stage. There
is no task or future. A run handles no error: it declines, and the executor does the request again.

Invariant: nothing is written before every read has succeeded and the state is on record. Once one
write has been submitted, all are, and each that fails is accounted for before the run ends.
"""

import errno
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import structlog

from nbdraid.array.io.shapes import Shape
from nbdraid.array.state.io_queue import Finished
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.write_hooks import Change, WriteHooks
from nbdraid.errors import DefectError
from nbdraid.parity import combine

log = structlog.get_logger()

_WOULD_WAIT = OSError(errno.EAGAIN, "it would have to wait")

# A shape, what is added to its offsets, and the registers for this run of it.
Bound = tuple[Shape, int, list[memoryview]]


class Surroundings(NamedTuple):
    """What every run of one array needs."""

    table: MemberTable
    hooks: WriteHooks
    on_failed_write: Callable[[Change, OSError], object]


def _parts(registers: list[memoryview], first: int, more: tuple[int, ...]) -> list[memoryview]:
    return [registers[index] for index in (first, *more)]


def _reported(defect: Exception) -> DefectError:
    log.error("internal error in a request", exc_info=defect)
    return DefectError(defect)


class Run:
    """The caller holds the stripes until `ended`, which hears None if all was done.

    A DefectError must reach the client. Any other error means only that the run declined.
    """

    __slots__ = ("_around", "_bound", "_ended", "_error", "_is_logged", "_next", "_pending")

    def __init__(
        self, around: Surroundings, bound: list[Bound], ended: Callable[[Exception | None], None]
    ) -> None:
        self._around, self._bound, self._ended = around, bound, ended
        self._error: Exception | None = None
        self._is_logged = False

    def start(self) -> None:
        self._stage(Run._submit_reads, Run._compute)

    # How an access is made.

    _may_log = True
    _reserve: Callable[[Member, int, int, Finished], None] = staticmethod(Member.submit_reserve)
    _read: Callable[[Member, int, list[memoryview], int, Finished], None] = staticmethod(
        Member.submit_read
    )
    _write: Callable[[Member, int, list[memoryview], int, Finished], None] = staticmethod(
        Member.submit_write
    )

    # The stages.

    def _submit_reads(self) -> None:
        finished = self._finished
        for shape, origin, registers in self._bound:
            for member, offset, length, _, _ in shape.writes:
                self._reserve(member, origin + offset, length, finished)
                self._pending += 1
            for member, offset, length, register, more in shape.reads:
                if self._error is not None:
                    return
                parts = _parts(registers, register, more) if more else [registers[register]]
                self._read(member, origin + offset, parts, length, finished)
                self._pending += 1

    def _compute(self) -> None:
        is_write = False
        try:
            for shape, _, registers in self._bound:
                is_write |= bool(shape.writes)
                for target, sources, coefficients in shape.computes:
                    combine(registers[target], [registers[each] for each in sources], coefficients)
        except Exception as defect:
            self._error = _reported(defect)
        if is_write and self._error is None:
            self._commit()
        else:
            self._end()

    def _commit(self) -> None:
        if not self._around.table.is_on_record:  # so the shapes may be out of date
            self._ended(_WOULD_WAIT)
        elif self._may_log and self._around.hooks.is_journalling:
            self._stage(Run._submit_log, Run._apply)
        else:
            self._apply()

    def _submit_log(self) -> None:
        changes = []
        for shape, origin, registers in self._bound:
            for member, offset, length, register, more in shape.writes:
                parts = _parts(registers, register, more)
                changes.append(Change(member, origin + offset - member.data_offset, length, parts))
        self._around.hooks.submit_log(changes, self._logged)
        self._pending += 1

    def _logged(self, error: Exception | None) -> None:
        self._is_logged = error is None
        self._finished(error)

    def _apply(self) -> None:
        self._stage(Run._submit_writes, Run._end)

    def _submit_writes(self) -> None:
        for shape, origin, registers in self._bound:
            for member, offset, length, register, more in shape.writes:
                parts = _parts(registers, register, more) if more else [registers[register]]
                written = partial(self._written, member, origin + offset, parts)
                self._write(member, origin + offset, parts, length, written)
                self._pending += 1

    def _written(
        self, member: Member, at: int, parts: list[memoryview], error: OSError | None
    ) -> None:
        try:
            if error is not None:
                change = Change(member, at - member.data_offset, sum(map(len, parts)), parts)
                self._around.on_failed_write(change, error)
        except Exception as defect:
            error = _reported(defect)
        self._finished(error)

    def _end(self) -> None:
        if self._is_logged:
            self._around.hooks.note_applied()
        self._ended(self._error)

    # From one stage to the next.

    def _stage(self, submit: Callable[["Run"], None], then: Callable[["Run"], None]) -> None:
        """`submit` counts each access after making it, so one that raises is not waited for."""
        # Two keep the count above zero when an access completes before it has been counted.
        self._pending, self._next = 2, then
        try:
            submit(self)
        except Exception as defect:
            self._error = _reported(defect)
        self._pending -= 1
        self._finished(None)

    def _finished(self, error: Exception | None) -> None:
        if error is not None and not isinstance(self._error, DefectError):
            self._error = error
        self._pending -= 1
        if self._pending:
            return
        if self._error is None:
            self._next(self)
        else:
            self._end()


class InlineRun(Run):
    """A run whose every access completes at once, or else makes it decline before it writes.

    So it has ended when `start` returns. It is the reference for the C runner.
    """

    __slots__ = ()
    _may_log = False  # a client's write is never inline while journalling, and a rebuild needs none

    @staticmethod
    def _reserve(member: Member, at: int, length: int, finished: Finished) -> None:
        finished(None if member.try_reserve(at - member.data_offset, length) else _WOULD_WAIT)

    @staticmethod
    def _read(
        member: Member, at: int, parts: list[memoryview], length: int, finished: Finished
    ) -> None:
        finished(None if member.try_read(at, parts) else _WOULD_WAIT)

    @staticmethod
    def _write(
        member: Member, at: int, parts: list[memoryview], length: int, finished: Finished
    ) -> None:
        finished(member.write_now(at - member.data_offset, parts))
