"""What the checker checks: a code, the graphs for it, and the rules that run them.

Invariant: an unchanged `Design` holds no graph and no rule of its own. It calls the planner and
the rules that the server calls.
"""

from enum import Enum

from nbdraid import plan
from nbdraid.errors import OperatorError
from nbdraid.layout import Code, Layout, Placement, Zone, tolerance
from nbdraid.plan import Compute, Fault, Graph, Operation, Reaction, Read, Write

Cells = frozenset[int]


class SilentFault(Enum):
    """What a member can get wrong without reporting an error."""

    CORRUPTION = "corruption"
    LOST_WRITE = "lost write"  # also what a misdirected write is to the cell that it was meant for
    MISDIRECTED_WRITE = "misdirected write"  # one for another stripe lands in this one
    STALE_CHECKSUM = "stale checksum"  # a block is written, and its checksum is not


class Design:
    """The server's own design for a code. Subclass it, and override the parts that differ."""

    fault_kinds: tuple[Fault, ...] = (Fault.MEMBER, Fault.UNREADABLE)
    # Only with Fault.UNREADABLE, since that is how a block that cannot be mended is handled.
    silent_faults: tuple[SilentFault, ...] = tuple(SilentFault)
    is_concurrent = True  # False: one request at a time, and no rebuild
    # True: a graph stops as soon as a member that it needs fails. False: when it next uses it.
    is_interrupted = False

    def __init__(self, code: Code, name: str = "design") -> None:
        self.code = code = tuple(tuple(row) for row in code)
        self.name = name
        self.units = units = len(code[0]) if code else 0
        identity = tuple(tuple(int(row == unit) for unit in range(units)) for row in range(units))
        if not units or code[:units] != identity or any(len(row) != units for row in code):
            raise ValueError("a code needs rows of one length, starting with one for each unit")
        placement = Placement(code, tuple(range(len(code))), (0,) * len(code))
        layout = Layout("", "", len(code), units, 1, units, 1, (placement,), (Zone(0, 0, 1, 1),))
        self.tolerance = tolerance(layout)

    def shapes(self) -> list[Cells]:
        """The sets of units that a request can touch. A range of bytes touches neighbours."""
        ends = range(self.units + 1)
        return [frozenset(range(first, end)) for end in ends for first in range(end)]

    def read(self, units: Cells, erased: Cells) -> Graph | None:
        return plan.plan_read(self.code, units, erased)

    def write(self, units: Cells, failed: Cells, unreadable: Cells) -> Graph | None:
        return plan.plan_write(self.code, units, failed, unreadable)

    def restore(self, targets: Cells, erased: Cells) -> Graph | None:
        return plan.plan_restore(self.code, targets, erased)

    def verifies(self, operation: Operation) -> bool:
        """Whether it compares what it reads with the checksums. A member does so for all."""
        return True

    def is_exclusive(self, operation: Operation) -> bool:
        return plan.is_exclusive(operation)

    def locks_conflict(self, one_is_exclusive: bool, other_is_exclusive: bool) -> bool:
        return plan.locks_conflict(one_is_exclusive, other_is_exclusive)

    def react(self, fault: Fault, *, committed: bool) -> Reaction:
        return plan.react(fault, committed=committed)


def cell_names(code: Code) -> list[str]:
    """Return D0, D1, ... and then P, Q, ...; for a mirror, the copies are M0, M1, ..."""
    units, extra = len(code[0]), len(code) - len(code[0])
    if units == 1 and extra and all(row == (1,) for row in code):
        return [f"M{cell}" for cell in range(len(code))]
    redundant = list("PQR"[:extra]) if extra <= 3 else [f"P{index}" for index in range(extra)]
    return [f"D{unit}" for unit in range(units)] + redundant


def check_well_formed(graph: Graph, code: Code) -> None:
    """Refuse a graph that means nothing. Whether it is right is for the search to say."""
    faults = [
        f"the edge {before} -> {after} names no step"
        for before, after in sorted(graph.edges)
        if not (0 <= before < len(graph.steps) and 0 <= after < len(graph.steps))
    ]
    for step in graph.steps:
        if isinstance(step, Read | Write) and not 0 <= step.cell < len(code):
            faults.append(f"the code has no cell {step.cell}")
        if isinstance(step, Compute) and len(step.sources) != len(step.coefficients):
            faults.append(f"{step} needs one coefficient for each source")
    if faults:
        raise OperatorError(
            f"the graph {graph.name!r} is malformed", cause=faults[0], action="correct the design"
        )
