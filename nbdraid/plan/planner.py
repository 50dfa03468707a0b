"""Plan one operation on one stripe, by linear algebra on its code. No level is known here.

A `failed` cell can be neither read nor written. An `unreadable` cell cannot be read or trusted,
but can be written. An `erased` cell is either.

Invariant: a graph reads no erased cell and writes no failed one, and after a write every cell
that is neither erased nor abandoned agrees with the code.
"""

from nbdraid.layout import Code, recoverable
from nbdraid.layout.algebra import LinearSpan, basis_vector, pack, terms
from nbdraid.plan.graph import Commit, Compute, Graph, Read, Step, Write
from nbdraid.plan.sources import Recipe, Sources, cells_read


class _Builder:
    """Collects steps, and orders them around one commit."""

    def __init__(self, first_scratch: int) -> None:
        self._next_register = first_scratch
        self._register_of: dict[int, int] = {}
        self._computes: list[Compute] = []
        self._writes: list[Write] = []

    def read(self, cell: int, register: int | None = None) -> int:
        if cell not in self._register_of:
            self._register_of[cell] = self._scratch() if register is None else register
        return self._register_of[cell]

    def operands(self, recipe: Recipe) -> dict[int, int]:
        return {self.read(cell): coefficient for cell, coefficient in recipe.items()}

    def compute(self, operands: dict[int, int], register: int | None = None) -> int:
        register = self._scratch() if register is None else register
        self._computes.append(Compute(register, tuple(operands), bytes(operands.values())))
        return register

    def write(self, cell: int, operands: dict[int, int]) -> None:
        is_copy = list(operands.values()) == [1]
        self._writes.append(Write(cell, min(operands) if is_copy else self.compute(operands)))

    def graph(self, name: str, abandons: frozenset[int] = frozenset()) -> Graph:
        reads = [Read(*item) for item in sorted(self._register_of.items())]
        producers = {read.register: index for index, read in enumerate(reads)}
        edges = {
            (producers[source], index)
            for index, compute in enumerate(self._computes, len(reads))
            for source in compute.sources
            if source in producers
        }
        steps: list[Step] = [*reads, *self._computes]
        if self._writes:
            commit, has_successor = len(steps), {before for before, _ in edges}
            steps += [Commit(), *self._writes]
            edges |= {(index, commit) for index in range(commit) if index not in has_successor}
            edges |= {(commit, index) for index in range(commit + 1, len(steps))}
        return Graph(name, tuple(steps), frozenset(edges), abandons)

    def _scratch(self) -> int:
        self._next_register += 1
        return self._next_register - 1


def plan_read(code: Code, units: frozenset[int], erased: frozenset[int]) -> Graph | None:
    """Leave each unit in its own register. Return None if one of them is lost."""
    wanted = sorted(units)
    recipes = Sources(code, erased).cheapest([basis_vector(unit) for unit in wanted])
    if recipes is None:
        return None
    builder = _Builder(len(code[0]))
    computed = []
    for unit, recipe in zip(wanted, recipes, strict=True):
        if list(recipe.values()) == [1]:
            builder.read(min(recipe), unit)
        else:
            computed.append((unit, recipe))
    for unit, recipe in computed:
        builder.compute(builder.operands(recipe), unit)
    return builder.graph("fault-free read" if units.isdisjoint(erased) else "degraded read")


def plan_write(
    code: Code, units: frozenset[int], failed: frozenset[int], unreadable: frozenset[int]
) -> Graph | None:
    """Store the units' registers. Return None if that would not keep them, or would lose others.

    A cell's new value is its share of the new units plus its share of the units that stay. Only
    the second part needs reads.
    """
    erased = failed | unreadable
    sources = Sources(code, erased)
    mask = pack(0xFF if unit in units else 0 for unit in range(len(code[0])))
    outdated = {cell for cell, row in enumerate(sources.rows) if row & mask}
    abandons = frozenset(
        cell for cell in outdated - failed if sources.rows[cell] & ~mask not in sources.span
    )
    written = outdated - failed - abandons
    if not units | recoverable(code, erased) <= recoverable(code, (erased | abandons) - written):
        return None
    cells = sorted(written)
    kept = [sources.rows[cell] & ~mask for cell in cells]
    recipes: list[Recipe] = [{} for _ in cells]
    if any(kept):
        recipes = min(
            sources.choices(kept, favoured=sorted(units - erased)),
            key=lambda way: (len(cells_read(way)), not cells_read(way) <= written),
        )
    builder = _Builder(len(code[0]))
    for cell, recipe in zip(cells, recipes, strict=True):
        builder.write(cell, builder.operands(recipe) | terms(sources.rows[cell] & mask))
    return builder.graph(_write_name(code, units, cells_read(recipes), written), abandons)


def _write_name(code: Code, units: frozenset[int], read: set[int], written: set[int]) -> str:
    data_units = len(code[0])
    if data_units == 1:
        return "mirrored write" if len(written) > 1 else "plain write"
    if written <= units:
        return "write with failed parity"
    if read and read <= written:
        return "small write"
    if any(cell >= data_units for cell in read):
        return "reconstructing write"
    return "large write" if units <= written else "large write with a failed data member"


def restorable(code: Code, targets: frozenset[int], erased: frozenset[int]) -> frozenset[int]:
    """Return those of the target cells that can be computed from the cells that are left."""
    sources = Sources(code, erased | targets)
    return frozenset(cell for cell in targets if sources.rows[cell] in sources.span)


def plan_restore(code: Code, targets: frozenset[int], erased: frozenset[int]) -> Graph | None:
    """Compute and write the target cells, in scratch registers. Return None if one is lost."""
    cells = sorted(targets)
    sources = Sources(code, erased | targets)
    recipes = sources.cheapest([sources.rows[cell] for cell in cells])
    if recipes is None:
        return None
    builder = _Builder(len(code[0]))
    for cell, recipe in zip(cells, recipes, strict=True):
        builder.write(cell, builder.operands(recipe))
    return builder.graph("restore")


def plan_check(code: Code, erased: frozenset[int]) -> Graph:
    """Read each cell c into register data_units + c. Every result is zero if they all agree.

    There is one computation for each cell that earlier cells determine, in order, and that cell's
    register is its last source.
    """
    data_units = len(code[0])
    builder = _Builder(data_units + len(code))
    span = LinearSpan()
    for cell, row in enumerate(code):
        if cell in erased:
            continue
        builder.read(cell, data_units + cell)
        recipe = span.express(pack(row))
        if recipe is None:
            span.add(cell, pack(row))
        else:
            builder.compute(builder.operands(recipe | {cell: 1}))
    return builder.graph("check")
