"""The controllers that Vaziri, Lynch and Wing studied, as designs.

Their paper is "Proving Correctness of a Controller Algorithm for the RAID Level 5 System". Its
graphs have no commit: a graph stops when a member that it still needs fails, and the operation
starts again. There is one request at a time, and the only fault is the failure of a member.
"""

from collections.abc import Iterable
from itertools import combinations, product

from nbdraid.layout import Code
from nbdraid.plan import Compute, Fault, Graph, Read, Step, Write
from nbdraid.verify.design import Cells, Design


def _graph(name: str, steps: Iterable[Step], order: Iterable[tuple[Step, Step]] = ()) -> Graph:
    """Edges are the given ones, and one from each register's source to each use of it."""
    listed = tuple(steps)
    # Steps are tuples, so a Read equals the Write with the same fields. The type tells them apart.
    index = {(type(step), step): at for at, step in enumerate(listed)}
    edges = {(index[type(one), one], index[type(two), two]) for one, two in order}
    for (before, source), (after, use) in product(enumerate(listed), repeat=2):
        if isinstance(source, Read | Compute) and isinstance(use, Compute | Write):
            inputs = use.sources if isinstance(use, Compute) else (use.register,)
            edges |= {(before, after)} if source.register in inputs else set()
    return Graph(name, listed, frozenset(edges))


class _Published(Design):
    """The assumptions that the designs from the literature share."""

    fault_kinds = (Fault.MEMBER,)
    is_concurrent = False
    is_interrupted = True

    def shapes(self) -> list[Cells]:
        units = range(self.units)
        sizes = range(self.units, 0, -1)
        return [frozenset(shape) for size in sizes for shape in combinations(units, size)]

    def _read(self, cell: int) -> Read:
        return Read(cell, self.units + cell)

    def _small_write(self, units: list[int]) -> Graph:
        """Each unit is written as soon as it has been read."""
        reads = [self._read(unit) for unit in units]
        writes = [Write(unit, unit) for unit in units]
        steps: list[Step] = [*reads, *writes]
        for cell in range(self.units, len(self.code)):
            old, register = self._read(cell), self.units + len(self.code) + cell
            sources = (old.register, *(read.register for read in reads), *units)
            coefficients = bytes([1, *[self.code[cell][unit] for unit in units] * 2])
            steps += [old, Compute(register, sources, coefficients), Write(cell, register)]
        return _graph("small write", steps, zip(reads, writes, strict=True))


class PublishedRaid5(_Published):
    """The paper's six graphs, chosen by its rules."""

    orders_large_write = True

    def __init__(self, code: Code, name: str) -> None:
        super().__init__(code, name)
        self._parity = self.units

    def read(self, units: Cells, erased: Cells) -> Graph | None:
        if len(erased) > 1 and units & erased:
            return None
        reads = [Read(unit, unit) for unit in sorted(units - erased)]
        if not units & erased:
            return _graph("fault-free read", reads)
        reads += [self._read(cell) for cell in range(len(self.code)) if cell not in units]
        sources = tuple(read.register for read in reads)
        return _graph("degraded read", [*reads, Compute(min(erased), sources, b"\1" * len(reads))])

    def write(self, units: Cells, failed: Cells, unreadable: Cells) -> Graph | None:
        writes = [Write(unit, unit) for unit in sorted(units - failed)]
        if len(failed) > 1:
            return None
        if self._parity in failed:
            return _graph("write with failed parity", writes)
        if failed - units or (not failed and 2 * len(units) <= self.units):
            return self._small_write(sorted(units))
        reads = [self._read(unit) for unit in range(self.units) if unit not in units]
        sources = (*(read.register for read in reads), *sorted(units))
        parity = Compute(self.units + self._parity, sources, b"\1" * self.units)
        return _graph(
            "large write with a failed data member" if failed else "large write",
            [*reads, parity, *writes, Write(self._parity, parity.register)],
            product(reads, writes) if self.orders_large_write else (),
        )


class UnorderedLargeWrite(PublishedRaid5):
    """The large write without the edges from each read to each write."""

    orders_large_write = False


class PublishedRaid6SmallWrite(_Published):
    """The small write of the paper's section 8. Every other case takes the server's graphs."""

    def write(self, units: Cells, failed: Cells, unreadable: Cells) -> Graph | None:
        unwritten = frozenset(range(self.units)) - units
        if 2 * len(units) <= self.units and failed <= unwritten:
            return self._small_write(sorted(units))
        return super().write(units, failed, unreadable)
