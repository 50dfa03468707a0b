"""The executor as a state machine: every move that one stripe's operations and faults allow.

A move is one lock, read, commit, write or fault. It includes the steps after it that no other
operation can observe or prevent: a computation, a new plan, the unlock.

A sector turns unreadable only just before a read of it. Turning earlier would change nothing.
Likewise, a block is damaged only while some read is due. Checksums are ideal: they never collide.
"""

from collections.abc import Callable, Iterator, Sequence

from nbdraid.layout.algebra import pack
from nbdraid.plan import Commit, Compute, Fault, Graph, Operation, Reaction, Read, Write, restorable
from nbdraid.plan.verdict import Verdict, discredited
from nbdraid.verify import properties
from nbdraid.verify.design import Cells, Design, SilentFault, check_well_formed
from nbdraid.verify.hearing import hear
from nbdraid.verify.state import (
    NO_CELLS,
    Event,
    EventKind,
    Losses,
    OperationState,
    Property,
    Schedule,
    StripeRequest,
    StripeState,
    Violation,
    indices,
    junk_value,
    new_value,
    old_value,
)

_AT_REST = (SilentFault.CORRUPTION, SilentFault.MISDIRECTED_WRITE)
_IN_A_WRITE = (SilentFault.LOST_WRITE, SilentFault.STALE_CHECKSUM)


class StripeModel:
    """The transition system of one stripe: its first state, and the moves from each."""

    def __init__(self, design: Design, faults: int, silent: Sequence[SilentFault] = ()) -> None:
        """`faults` bounds the cells that are faulty at one time, and the silent faults in all."""
        self.design, self.faults = design, faults
        self._at_rest = [kind for kind in _AT_REST if kind in silent]
        self._in_a_write = [kind for kind in _IN_A_WRITE if kind in silent]
        self._schedules: dict[tuple[StripeRequest, Cells, Cells], Schedule | None] = {}

    def initial(self, requests: tuple[StripeRequest, ...]) -> StripeState:
        design = self.design
        unbuilt = NO_CELLS.union(*(request.cells for request in requests if request.is_rebuild))
        stored = tuple(
            junk_value(design.units) if cell in unbuilt else pack(row)
            for cell, row in enumerate(design.code)
        )
        plain = tuple(old_value(unit) for unit in range(design.units))
        return StripeState(
            stored, plain, Losses(unbuilt=unbuilt), tuple(map(OperationState, requests))
        )

    def progress(self, state: StripeState) -> Iterator["Move"]:
        """Yield the moves that need no new fault."""
        for actor, run in enumerate(state.runs):
            if run.schedule:
                for index in indices(run.schedule.ready(run.done) & ~run.stuck):
                    yield Move(self, state, Move.step, actor, index)
            elif run.request and self._can_lock(state, run.request):
                yield Move(self, state, Move.start, actor)

    def errors_and_stalls(self, state: StripeState) -> Iterator["Move"]:
        """Yield the moves that begin with a new fault, and a repair, which may come at any time."""
        losses, kinds = state.losses, self.design.fault_kinds
        faulty = losses.failed | losses.unbuilt | losses.unreadable
        if losses.mismatches:
            faulty = faulty.union(dict(losses.mismatches))
            if not any(run.schedule or run.torn for run in state.runs):
                repair = Move(self, state, Move.repair)
                if repair.events or repair.violation:
                    yield repair
        has_room = len(faulty) < self.faults
        if Fault.MEMBER in kinds and any(run.request for run in state.runs):
            may_fail = range(len(state.stored)) if has_room else sorted(faulty)
            for cell in may_fail:
                if cell not in losses.failed:
                    yield Move(self, state, Move.fail, cell)
        for actor, run in enumerate(state.runs):
            if Fault.UNREADABLE in kinds and has_room and run.schedule:
                for index in indices(run.schedule.ready(run.done) & run.schedule.reads):
                    step = run.schedule.steps[index]
                    if isinstance(step, Read) and step.cell not in faulty:
                        yield Move(self, state, Move.decay, actor, index, step.cell)
        if has_room and losses.silent_faults < self.faults and (self._at_rest or self._in_a_write):
            yield from self._silent_faults(state, faulty | losses.abandoned)

    def _silent_faults(self, state: StripeState, faulty: Cells) -> Iterator["Move"]:
        is_read_due = False
        for actor, run in enumerate(state.runs):
            if run.schedule:
                ready = run.schedule.ready(run.done) & ~run.stuck
                is_read_due |= bool(ready & run.schedule.reads)
                for index in indices(ready & run.schedule.writes):
                    step = run.schedule.steps[index]
                    if isinstance(step, Write) and step.cell not in faulty - state.losses.unbuilt:
                        for kind in self._in_a_write:
                            yield Move(self, state, Move.step, actor, index, kind)
        for cell in range(len(state.stored)) if is_read_due else ():
            for kind in self._at_rest if cell not in faulty else ():
                yield Move(self, state, Move.damage, cell, kind)

    def schedule(self, request: StripeRequest, failed: Cells, unreadable: Cells) -> Schedule | None:
        key = request, failed, unreadable
        if key not in self._schedules:
            graph = self._graph(request, failed, unreadable)
            if graph:
                check_well_formed(graph, self.design.code)
                properties.check_idempotent(graph, request)
            self._schedules[key] = Schedule(graph, self.design.units) if graph else None
        return self._schedules[key]

    def _graph(self, request: StripeRequest, failed: Cells, unreadable: Cells) -> Graph | None:
        if request.operation is Operation.READ:
            return self.design.read(request.cells, failed | unreadable)
        if request.operation is Operation.WRITE:
            return self.design.write(request.cells, failed, unreadable)
        erased = failed | unreadable | request.cells
        targets = restorable(self.design.code, request.cells, erased)
        return self.design.restore(targets, erased) if targets else None

    def _can_lock(self, state: StripeState, request: StripeRequest) -> bool:
        design = self.design
        return not any(
            design.locks_conflict(
                design.is_exclusive(run.request.operation), design.is_exclusive(request.operation)
            )
            for run in state.runs
            if run.schedule and run.request
        )


class Move:
    """One transition: its events, and the state or the violation that it leads to."""

    __slots__ = (
        "_design",
        "_losses",
        "_model",
        "_plain",
        "_runs",
        "_stored",
        "events",
        "violation",
    )

    def __init__(
        self, model: StripeModel, state: StripeState, action: Callable[..., None], *args: object
    ) -> None:
        self._model, self._design = model, model.design
        self._stored, self._plain, self._losses, runs = state
        self._runs = list(runs)
        self.events: list[Event] = []
        self.violation: Violation | None = None
        try:
            action(self, *args)
        except Violation as violation:
            self.violation = violation

    @property
    def state(self) -> StripeState:
        return StripeState(self._stored, self._plain, self._losses, tuple(self._runs))

    def start(self, actor: int) -> None:
        run = self._runs[actor]
        assert run.request is not None
        self.events.append(Event(EventKind.START, actor, request=run.request))
        if run.request.operation is Operation.READ and not run.seen:
            self._runs[actor] = run._replace(seen=self._plain)
        elif run.request.operation is Operation.RESTORE:
            targets = run.request.cells - self._losses.failed
            self._runs[actor] = run._replace(request=run.request._replace(cells=targets))
        if self._plan(actor):
            self._settle(actor)

    def step(self, actor: int, index: int, mishap: SilentFault | None = None) -> None:
        self._perform(actor, index, mishap)
        self._settle(actor)

    def damage(self, cell: int, kind: SilentFault) -> None:
        """Every cell suffers the same junk, so that two can agree on a wrong answer."""
        old, junk = self._stored[cell], junk_value(self._design.units)
        is_stray = kind is SilentFault.MISDIRECTED_WRITE
        value = junk if is_stray else old ^ junk
        event = EventKind.STRAY if is_stray else EventKind.CORRUPT
        self.events.append(Event(event, None, cell, (value,)))
        self._set_apart(cell, value, old)

    def repair(self) -> None:
        """What follows a request that met damage. A scrub with --repair does the same."""
        for cell, (verdict, value) in self._hear().items():
            if verdict is Verdict.DATA_WRONG:
                self.events.append(Event(EventKind.HEAL, None, cell, (value,)))
                self._store(cell, value)
        properties.check_at_rest(self._design, self.state)

    def decay(self, actor: int, index: int, cell: int) -> None:
        self.events.append(Event(EventKind.DECAY, cell=cell))
        self._losses = self._losses._replace(unreadable=self._losses.unreadable | {cell})
        self.step(actor, index)

    def fail(self, cell: int) -> None:
        self.events.append(Event(EventKind.FAIL, cell=cell))
        self._store(cell, 0)
        failed, unbuilt = self._losses.failed | {cell}, self._losses.unbuilt - {cell}
        self._losses = self._losses._replace(failed=failed, unbuilt=unbuilt)
        for actor, run in enumerate(self._runs):
            if run.schedule is None:
                continue
            if run.schedule.commits & ~run.done:
                self._runs[actor] = run._replace(is_disturbed=True)
            pending = run.schedule.touching[cell] & ~run.done
            if not self._design.is_interrupted:
                # After commit the error is certain, and when it is met makes no difference.
                is_committed = run.done & run.schedule.commits
                pending &= run.schedule.ready(run.done) if is_committed else 0
            if pending:
                self.step(actor, indices(pending)[0])

    def _plan(self, actor: int) -> bool:
        """Give the operation a new graph, or end it. Return whether it has one."""
        run, losses = self._runs[actor], self._losses
        request = run.request
        assert request is not None
        failed = losses.failed | losses.unbuilt
        unreadable = (run.erased | losses.abandoned) - failed
        schedule = self._model.schedule(request, failed, unreadable) if request.cells else None
        if schedule is None:
            self._refuse(actor, request)
            return False
        self.events.append(Event(EventKind.PLAN, actor, request=request, graph=schedule.graph))
        registers: list[int | None] = [None] * schedule.registers
        if request.operation is Operation.WRITE:
            for unit in request.cells:
                registers[unit] = new_value(self._design.units, actor, unit)
        self._runs[actor] = OperationState(run.request, schedule, 0, 0, tuple(registers), *run[5:])
        return True

    def _refuse(self, actor: int, request: StripeRequest) -> None:
        if request.operation is Operation.RESTORE and self._runs[actor].is_disturbed:
            return self._retry(actor)  # an empty restore still passes through the commit
        self.events.append(Event(EventKind.REFUSE, actor, request=request))
        if request.cells and not request.is_write_back:
            self._check_excused("there is no graph for the request")
        if request.is_rebuild and request.cells:
            marked = self._losses.abandoned | request.cells | self._runs[actor].erased
            self._losses = self._losses._replace(abandoned=marked - self._losses.failed)
        self._end(actor, OperationState(None, torn=self._runs[actor].torn))

    def _check_excused(self, complaint: str) -> None:
        if len(self._losses.cells) <= self._design.tolerance:
            raise Violation(Property.REFINEMENT, f"{complaint}, though no data is lost")

    def _perform(self, actor: int, index: int, mishap: SilentFault | None = None) -> None:
        run = self._runs[actor]
        assert run.schedule is not None and run.request is not None
        step, registers, torn = run.schedule.steps[index], run.registers, run.torn
        if isinstance(step, Commit):
            if run.is_disturbed:
                return self._retry(actor)
            self._commit(actor, run.schedule.graph.abandons)
        elif isinstance(step, Compute):
            value = properties.combination(_operands(run, step.sources), step.coefficients)
            registers = (*registers[: step.register], value, *registers[step.register + 1 :])
            self.events.append(Event(EventKind.COMPUTE, actor, None, (value,)))
        elif step.cell in self._losses.failed:
            return self._meet(actor, index, step, Fault.MEMBER)
        elif isinstance(step, Write):
            self._write(actor, step.cell, _operands(run, (step.register,))[0], mishap)
            torn = run.request.cells if run.request.operation is Operation.WRITE else NO_CELLS
        elif step.cell in self._losses.unreadable:
            return self._meet(actor, index, step, Fault.UNREADABLE)
        else:
            value = self._stored[step.cell]
            self.events.append(Event(EventKind.READ, actor, step.cell, (value,)))
            is_wrong = self._losses.mismatches and step.cell in dict(self._losses.mismatches)
            if is_wrong and self._design.verifies(run.request.operation):
                self.events.append(Event(EventKind.MISMATCH, actor, step.cell))
                verdict, value = self._hear()[step.cell]
                if verdict is Verdict.LOST:
                    erased = run.erased | discredited(self._design.code, step.cell)
                    self._runs[actor] = run._replace(stuck=run.stuck | 1 << index, erased=erased)
                    return None
            registers = (*registers[: step.register], value, *registers[step.register + 1 :])
        request, schedule, done, stuck, _, erased, is_disturbed, _, seen = run
        self._runs[actor] = OperationState(
            request, schedule, done | 1 << index, stuck, registers, erased, is_disturbed, torn, seen
        )

    def _commit(self, actor: int, abandons: Cells) -> None:
        self.events.append(Event(EventKind.COMMIT, actor))
        if abandons:
            self._check_excused("the graph abandons a cell")
            self._losses = self._losses._replace(abandoned=self._losses.abandoned | abandons)

    def _write(self, actor: int, cell: int, value: int, mishap: SilentFault | None) -> None:
        self.events.append(Event(EventKind.WRITE, actor, cell, (value,)))
        old = self._stored[cell]
        self._store(cell, value)
        if mishap is SilentFault.LOST_WRITE:
            self.events.append(Event(EventKind.LOSE_WRITE, None, cell, (old,)))
            self._set_apart(cell, old, value)
        elif mishap is SilentFault.STALE_CHECKSUM:
            self.events.append(Event(EventKind.LOSE_CHECKSUM, None, cell, (old,)))
            self._set_apart(cell, value, old)

    def _store(self, cell: int, value: int) -> None:
        """With its checksum. That mends whatever was wrong with the cell."""
        self._stored = (*self._stored[:cell], value, *self._stored[cell + 1 :])
        losses = self._losses
        if losses.mismatches:
            losses = losses.with_checksum(cell, None)
        if cell in losses.unreadable or cell in losses.abandoned:
            unreadable, abandoned = losses.unreadable - {cell}, losses.abandoned - {cell}
            losses = losses._replace(unreadable=unreadable, abandoned=abandoned)
        self._losses = losses

    def _set_apart(self, cell: int, value: int, checksum: int) -> None:
        self._stored = (*self._stored[:cell], value, *self._stored[cell + 1 :])
        losses = self._losses.with_checksum(cell, None if value == checksum else checksum)
        self._losses = losses._replace(silent_faults=losses.silent_faults + 1)

    def _hear(self) -> dict[int, tuple[Verdict, int]]:
        """It is one move, since the lock keeps writers out."""
        rulings = hear(self._design.code, self._stored, self._losses)
        if any(verdict is Verdict.LOST for verdict, _ in rulings.values()):
            self._check_excused("a block is refused")
        for cell, (verdict, _) in rulings.items():
            if verdict is Verdict.ENTRY_WRONG:
                self.events.append(Event(EventKind.CORRECT, cell=cell))
                self._losses = self._losses.with_checksum(cell, None)
        return rulings

    def _meet(self, actor: int, index: int, step: Read | Write, fault: Fault) -> None:
        run = self._runs[actor]
        assert run.schedule is not None
        kind = EventKind.READ_ERROR if isinstance(step, Read) else EventKind.WRITE_ERROR
        self.events.append(Event(kind, actor, step.cell))
        reaction = self._design.react(fault, committed=bool(run.done & run.schedule.commits))
        if reaction is Reaction.FAIL_AND_RETRY:
            self._retry(actor)
        elif reaction is Reaction.FAIL_AND_FINISH:
            self._runs[actor] = run._replace(done=run.done | 1 << index)
        else:
            erased = run.erased | {step.cell}
            self._runs[actor] = run._replace(stuck=run.stuck | 1 << index, erased=erased)

    def _settle(self, actor: int) -> None:
        """Go on until the operation has to wait for a member, or has ended."""
        while schedule := (run := self._runs[actor]).schedule:
            ready = schedule.ready(run.done) & ~run.stuck
            if run.stuck and not ready & schedule.reads:
                self._plan(actor)
            elif ready & schedule.computes:
                self._perform(actor, indices(ready & schedule.computes)[0])
            elif run.done == schedule.everything:
                self._finish(actor, schedule)
            else:
                return

    def _retry(self, actor: int) -> None:
        run = self._runs[actor]
        assert run.request is not None
        self.events.append(Event(EventKind.RETRY, actor))
        erased = run.erased if run.request.is_write_back else NO_CELLS
        self._runs[actor] = OperationState(run.request, erased=erased, torn=run.torn, seen=run.seen)
        properties.check_at_rest(self._design, self.state)

    def _finish(self, actor: int, schedule: Schedule) -> None:
        run = self._runs[actor]
        request = run.request
        assert request is not None
        results = [run.registers[unit] or 0 for unit in sorted(request.cells) if run.seen]
        self.events.append(Event(EventKind.FINISH, actor, None, tuple(results), request))
        if request.operation is Operation.READ:
            properties.check_read(self._design, self.state, actor, run.registers)
        elif request.operation is Operation.WRITE:
            self._plain = tuple(
                new_value(self._design.units, actor, unit) if unit in request.cells else value
                for unit, value in enumerate(self._plain)
            )
        damaged = run.erased - {step.cell for step in schedule.steps if isinstance(step, Write)}
        is_mending = damaged and not request.is_write_back
        self._end(
            actor, OperationState(StripeRequest(Operation.RESTORE, damaged) if is_mending else None)
        )

    def _end(self, actor: int, after: OperationState) -> None:
        request = self._runs[actor].request
        if request and request.is_rebuild:  # the cursor moves before the lock is released
            self._losses = self._losses._replace(unbuilt=self._losses.unbuilt - request.cells)
        self._runs[actor] = after
        properties.check_at_rest(self._design, self.state)


def _operands(run: OperationState, registers: tuple[int, ...]) -> tuple[int, ...]:
    values = []
    for register in registers:
        if (value := run.registers[register]) is None:
            reason = f"a step uses register {register} before anything has set it"
            raise Violation(Property.REFINEMENT, reason)
        values.append(value)
    return tuple(values)
