"""Choose the fewest cells to read in order to compute some combinations of a stripe's units."""

from collections.abc import Iterator, Sequence
from itertools import combinations

from nbdraid.layout import Code
from nbdraid.layout.algebra import LinearSpan, pack

Recipe = dict[int, int]  # the coefficient of each cell that is read

_LEADING_CELLS_MAX = 3  # bounds the search for codes with many redundant cells


class Sources:
    """The readable cells of a stripe. Of cells that hold the same thing, only the first counts."""

    def __init__(self, code: Code, erased: frozenset[int]) -> None:
        self.rows = [pack(row) for row in code]
        self.cell_holding: dict[int, int] = {}
        for cell, row in enumerate(self.rows):
            if cell not in erased:
                self.cell_holding.setdefault(row, cell)
        self._cells = list(self.cell_holding.values())
        self._redundant = [cell for cell in self._cells if cell >= len(code[0])]
        self.span = self._span(self._cells)

    def choices(
        self, targets: Sequence[int], *, first: Sequence[int] = (), favoured: Sequence[int] = ()
    ) -> Iterator[list[Recipe]]:
        """Yield ways to compute the targets, each with one recipe for every target.

        A basis is built greedily, so the order of the cells decides which are read. Data first
        gives a reconstruct-write, and parity first, followed by the units being replaced, gives a
        read-modify-write. Trying each set of redundant cells in front covers those and every
        mixture. `first` goes ahead of that set, and `favoured` straight after it.
        """
        for count in range(min(len(self._redundant), _LEADING_CELLS_MAX) + 1):
            for leading in combinations(self._redundant, count):
                order = dict.fromkeys([*first, *leading, *favoured, *self._cells])
                span = self._span(list(order))
                recipes = [span.express(target) for target in targets]
                assert None not in recipes, "a target is outside the span of the readable cells"
                yield [recipe for recipe in recipes if recipe is not None]

    def cheapest(self, targets: Sequence[int]) -> list[Recipe] | None:
        """A target that a readable cell holds is always taken from that cell."""
        held = [self.cell_holding[target] for target in targets if target in self.cell_holding]
        if len(held) == len(targets):
            return [{cell: 1} for cell in held]
        if not all(target in self.span for target in targets):
            return None
        best = min(self.choices(targets, first=held), key=lambda way: len(cells_read(way)))
        return [
            {self.cell_holding[target]: 1} if target in self.cell_holding else recipe
            for target, recipe in zip(targets, best, strict=True)
        ]

    def _span(self, cells: Sequence[int]) -> LinearSpan:
        return LinearSpan((cell, self.rows[cell]) for cell in cells)


def cells_read(recipes: Sequence[Recipe]) -> set[int]:
    return set().union(*recipes)
