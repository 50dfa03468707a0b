"""An operation on one stripe, as a dependency graph. Nothing here performs I/O.

Steps pass values through numbered registers. Register u, below the number of data units, is the
client's buffer for unit u: a write finds the new data there and a read leaves its result there.
Higher registers are scratch. Each register is assigned once.

Invariant: in a graph that writes, every read and computation precedes the single commit, and
every write follows it. A graph that fails before commit has left the stripe untouched.

Commit does not survive power loss; the bitmap and the journal deal with that.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Read(NamedTuple):
    """Read a cell into a register."""

    cell: int
    register: int


class Compute(NamedTuple):
    """register = the sum of coefficients[i] * sources[i], over GF(256)."""

    register: int
    sources: tuple[int, ...]
    coefficients: bytes


class Commit(NamedTuple):
    """The point of no return: after a failure, plan again before it and finish after it."""


class Write(NamedTuple):
    """Write a register to a cell."""

    cell: int
    register: int


Step = Read | Compute | Commit | Write


@dataclass(frozen=True)
class Graph:
    """The steps of one operation on one stripe, and the order that they must keep."""

    name: str
    steps: tuple[Step, ...]
    edges: frozenset[tuple[int, int]]  # (i, j): steps[i] ends before steps[j] starts
    # Cells that the write outdates but cannot compute. They are recorded as bad before it runs.
    abandons: frozenset[int] = frozenset()


class Program(NamedTuple):
    """A graph in the order that it is run: reads at once, computations, commit, writes at once."""

    reads: tuple[Read, ...]
    computes: tuple[Compute, ...]
    writes: tuple[Write, ...]
    registers: int
    abandons: frozenset[int]
