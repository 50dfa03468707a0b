"""Which losses a layout survives, worked out from its codes alone."""

from functools import lru_cache

from nbdraid.layout.algebra import LinearSpan, basis_vector, pack, scale
from nbdraid.layout.model import Code, Layout, Placement
from nbdraid.parity import gf_inv


@lru_cache(maxsize=8192)
def recoverable(code: Code, lost_cells: frozenset[int]) -> frozenset[int]:
    """Return the data units that can be computed from the cells that are left."""
    units = range(len(code[0]))
    if lost_cells.isdisjoint(units):
        return frozenset(units)
    span = LinearSpan((cell, pack(row)) for cell, row in enumerate(code) if cell not in lost_cells)
    return frozenset(unit for unit in units if basis_vector(unit) in span)


def survives(layout: Layout, lost_slots: frozenset[int]) -> bool:
    """Return whether every byte of the array can be read without those members."""
    return all(
        len(recoverable(placement.code, _cells_on(placement, lost_slots))) == len(placement.code[0])
        for placement in layout.placements
    )


def tolerance(layout: Layout, lost_slots: frozenset[int] = frozenset()) -> int:
    """Return how many more failures, of any members, are certain to be survived; -1 if lost."""
    return min(
        _cell_tolerance(placement.code, _cells_on(placement, lost_slots))
        for placement in layout.placements
    )


def _cells_on(placement: Placement, slots: frozenset[int]) -> frozenset[int]:
    return frozenset(cell for cell, slot in enumerate(placement.slots) if slot in slots)


@lru_cache(maxsize=8192)
def _cell_tolerance(code: Code, lost_cells: frozenset[int]) -> int:
    """Cells can be lost together exactly when their parity-check columns are independent."""
    units = len(code[0])
    if units == 1:
        return sum(1 for cell, row in enumerate(code) if row[0] and cell not in lost_cells) - 1
    checks = len(code) - units
    columns = [pack(row[unit] for row in code[units:]) for unit in range(units)]
    columns += [basis_vector(check) for check in range(checks)]
    for cell in sorted(lost_cells, reverse=True):
        if not columns[cell]:
            return -1
        columns = _without(columns, cell)
    return _independence(columns, checks - len(lost_cells))


def _independence(columns: list[int], rank: int) -> int:
    """Return the largest k for which any k of the columns are independent."""
    if rank == 0 or not all(columns):
        return 0
    if rank == 1 or len({_normal(column) for column in columns}) < len(columns):
        return 1
    if rank == 2:
        return 2
    return 1 + min(_independence(_without(columns, i), rank - 1) for i in range(len(columns)))


def _without(columns: list[int], index: int) -> list[int]:
    """Eliminate one column from the others, as a step of Gaussian elimination does."""
    pivot = _normal(columns[index])
    shift = pivot.bit_length() - 1
    return [
        column ^ scale(pivot, column >> shift & 0xFF)
        for i, column in enumerate(columns)
        if i != index
    ]


def _normal(vector: int) -> int:
    return scale(vector, gf_inv(vector >> (vector.bit_length() - 1) // 8 * 8))
