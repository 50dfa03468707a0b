"""The state of one stripe and the operations on it. States are immutable and hashable.

A value is a vector over GF(256) with one coordinate for each unknown: the old content of each
unit, what a new member happens to hold, and each unit of each write. Two values are equal for all
data exactly when their vectors are equal.
"""

from collections import defaultdict
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from nbdraid.layout.algebra import basis_vector
from nbdraid.plan import Commit, Compute, Graph, Operation, Read, Write
from nbdraid.verify.design import Cells

NO_CELLS: Cells = frozenset()


class Property(StrEnum):
    """What the model checker proves of a design."""

    CONSISTENCY = "consistency"
    REFINEMENT = "refinement"
    TERMINATION = "termination"
    IDEMPOTENCE = "idempotence"


class Violation(Exception):
    """Raised when a state or a move breaks a property."""

    def __init__(self, broken: Property, reason: str) -> None:
        super().__init__(reason)
        self.broken, self.reason = broken, reason


class StripeRequest(NamedTuple):
    """An operation that is asked of the stripe."""

    operation: Operation
    cells: Cells  # units, or for a restore the target cells
    is_rebuild: bool = False

    @property
    def is_write_back(self) -> bool:
        return self.operation is Operation.RESTORE and not self.is_rebuild


class EventKind(StrEnum):
    """The kinds of event in a trace."""

    START = "start"  # takes the lock
    PLAN = "plan"
    REFUSE = "refuse"
    READ = "read"
    COMPUTE = "compute"
    COMMIT = "commit"
    WRITE = "write"
    READ_ERROR = "read error"
    WRITE_ERROR = "write error"
    RETRY = "retry"
    FINISH = "finish"
    FAIL = "member fails"
    DECAY = "sector becomes unreadable"
    CORRUPT = "corruption"
    STRAY = "misdirected write"
    LOSE_WRITE = "lost write"
    LOSE_CHECKSUM = "stale checksum"
    MISMATCH = "checksum mismatch"
    CORRECT = "checksum corrected"
    HEAL = "heal"


class Event(NamedTuple):
    """One step of a trace, with what is needed to print it."""

    kind: EventKind
    actor: int | None = None  # the index of an operation; None for a fault
    cell: int | None = None
    values: tuple[int, ...] = ()
    request: StripeRequest | None = None
    graph: Graph | None = None


class Schedule:
    """A graph, indexed for the search. A set of steps is a bit mask."""

    def __init__(self, graph: Graph, units: int) -> None:
        self.graph, self.steps = graph, graph.steps
        self.everything = (1 << len(graph.steps)) - 1
        self.reads, self.computes, self.commits, self.writes = (
            sum(1 << index for index, step in enumerate(graph.steps) if isinstance(step, kind))
            for kind in (Read, Compute, Commit, Write)
        )
        used = [step.register for step in graph.steps if not isinstance(step, Commit)]
        used += [at for step in graph.steps if isinstance(step, Compute) for at in step.sources]
        self.registers = max([units - 1, *used]) + 1
        self._needs = [0] * len(graph.steps)
        for before, after in graph.edges:
            self._needs[after] |= 1 << before
        self.touching: dict[int, int] = defaultdict(int)  # by cell
        for index, step in enumerate(graph.steps):
            if isinstance(step, Read | Write):
                self.touching[step.cell] |= 1 << index
        self._ready: dict[int, int] = {}

    def ready(self, done: int) -> int:
        """Return the steps that may start."""
        if done not in self._ready:
            met = sum(1 << index for index, needs in enumerate(self._needs) if not needs & ~done)
            self._ready[done] = met & ~done
        return self._ready[done]


@lru_cache(maxsize=1 << 16)
def indices(mask: int) -> tuple[int, ...]:
    return tuple(index for index in range(mask.bit_length()) if mask >> index & 1)


class OperationState(NamedTuple):
    """One operation. It holds the lock exactly while it has a schedule."""

    request: StripeRequest | None  # None once it has ended
    schedule: Schedule | None = None
    done: int = 0
    stuck: int = 0  # reads that met an unreadable sector
    registers: tuple[int | None, ...] = ()
    erased: Cells = NO_CELLS  # cells that it has found unreadable
    is_disturbed: bool = False  # a member has failed since it took the lock
    torn: Cells = NO_CELLS  # its units, from its first write until it succeeds
    seen: tuple[int, ...] = ()  # for a read, what the plain disk held when it began


class Losses(NamedTuple):
    """The cells that cannot be read, by cause."""

    failed: Cells = NO_CELLS
    unbuilt: Cells = NO_CELLS  # on a new member, beyond the rebuild's cursor
    unreadable: Cells = NO_CELLS  # only a read finds these out, and a write mends them
    abandoned: Cells = NO_CELLS  # recorded as bad
    # Cells that do not match their checksums, each with the value that would. No two collide.
    mismatches: frozenset[tuple[int, int]] = frozenset()
    silent_faults: int = 0  # so far

    @property
    def cells(self) -> Cells:
        cells = self.failed | self.unbuilt | self.unreadable | self.abandoned
        return cells.union(dict(self.mismatches)) if self.mismatches else cells

    def with_checksum(self, cell: int, value: int | None) -> "Losses":
        """None: the checksum of what the cell holds."""
        others = {pair for pair in self.mismatches if pair[0] != cell}
        return self._replace(
            mismatches=frozenset(others if value is None else {*others, (cell, value)})
        )


class StripeState(NamedTuple):
    """One node of the search: the stripe, its faults, and the operations in progress."""

    stored: tuple[int, ...]  # by cell
    plain: tuple[int, ...]  # by unit: what a plain disk would hold
    losses: Losses
    runs: tuple[OperationState, ...]


def old_value(unit: int) -> int:
    return basis_vector(unit)


def junk_value(units: int) -> int:
    return basis_vector(units)


def new_value(units: int, actor: int, unit: int) -> int:
    return basis_vector((actor + 1) * units + 1 + unit)
