"""Search every state of a design, breadth first, so that a counterexample is a shortest one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement, pairwise, product

from nbdraid.errors import OperatorError
from nbdraid.plan import Fault, Operation
from nbdraid.verify.design import Cells, Design
from nbdraid.verify.model import Move, StripeModel
from nbdraid.verify.state import (
    Losses,
    OperationState,
    Property,
    StripeRequest,
    StripeState,
    Violation,
)
from nbdraid.verify.story import Counterexample

STATES_MAX = 1_000_000  # in one scenario; about a gigabyte
NARROW_CELLS_MAX = 4

Scenario = tuple[StripeRequest, ...]
Remainder = tuple[OperationState, Losses]


@dataclass(frozen=True)
class Result:
    """The outcome of a search: how many states it saw, and a counterexample if any."""

    states: int
    counterexample: Counterexample | None

    @property
    def holds(self) -> bool:
        return self.counterexample is None


def verify(
    design: Design,
    *,
    faults: int | None = None,
    races: bool = True,
    thorough: bool = False,
    silent: bool = True,
) -> Result:
    """Check each request alone, then in races. `faults` defaults to what the code tolerates.

    Races multiply the states. So on a wide stripe, unless `thorough`, a write or a rebuild races
    only requests for the first or the last unit, with one fault at a time.

    If all that holds, `silent` faults are mixed with the others: two at a time, or one in a race,
    unless `thorough`.
    """
    faults = design.tolerance if faults is None else faults
    searches = [(StripeModel(design, faults), lone_requests(design, faults))]
    if races and design.is_concurrent:
        is_complete = thorough or len(design.code) <= NARROW_CELLS_MAX
        model = StripeModel(design, faults if is_complete else min(faults, 1))
        searches.append((model, racing_requests(model, is_complete=is_complete)))
    result = _search_all(searches)
    can_mend = design.tolerance and Fault.UNREADABLE in design.fault_kinds
    if not (result.holds and silent and faults and can_mend):
        return result
    further = _search_all(_silent_searches(design, faults, races=races, thorough=thorough))
    return Result(result.states + further.states, further.counterexample)


def _search_all(searches: Iterable[tuple[StripeModel, list[Scenario]]]) -> Result:
    states, shortest = 0, None
    for model, scenarios in searches:
        proven: set[Remainder] = set()
        for scenario in scenarios:
            search = _Search(model, scenario, proven)
            found = search.run(len(shortest.moves) - 1 if shortest else STATES_MAX)
            states += len(search.states)
            if found and (shortest is None or len(found.moves) < len(shortest.moves)):
                shortest = found
    return Result(states, shortest)


def _silent_searches(
    design: Design, faults: int, *, races: bool, thorough: bool
) -> Iterator[tuple[StripeModel, list[Scenario]]]:
    if kinds := design.silent_faults:
        yield (
            StripeModel(design, faults if thorough else min(faults, 2), kinds),
            lone_requests(design, faults),
        )
        if races and design.is_concurrent:
            model = StripeModel(design, faults if thorough else 1, kinds)
            yield model, racing_requests(model, is_complete=thorough)


def lone_requests(design: Design, faults: int) -> list[Scenario]:
    requests = _requests(design.shapes())
    if design.is_concurrent and design.tolerance and faults:
        requests += _rebuilds(design)
    return [(request,) for request in requests]


def racing_requests(model: StripeModel, *, is_complete: bool) -> list[Scenario]:
    design = model.design
    shapes = design.shapes()
    if not is_complete:
        shapes = list(dict.fromkeys([min(shapes, key=sorted), max(shapes, key=sorted)]))
    requests = _requests(shapes)
    pairs: list[Scenario] = [
        pair
        for pair in combinations_with_replacement(requests, 2)
        if is_complete or pair[0].operation is Operation.WRITE
    ]
    if model.faults and design.tolerance:
        pairs += product(requests, _rebuilds(design))
    return pairs


def _rebuilds(design: Design) -> list[StripeRequest]:
    cells = range(len(design.code))
    return [StripeRequest(Operation.RESTORE, frozenset({cell}), is_rebuild=True) for cell in cells]


def _requests(shapes: list[Cells]) -> list[StripeRequest]:
    return [
        StripeRequest(kind, units) for kind in (Operation.WRITE, Operation.READ) for units in shapes
    ]


def _remainder(state: StripeState) -> Remainder | None:
    """If only a write-back is left, and it has yet to start, return all that it depends on.

    The stripe has just been found consistent. So its values are those of any other such state,
    with the unknowns renamed, and what holds from one of them holds from all.
    """
    left = [run for run in state.runs if run.request or run.torn]
    if len(left) != 1 or left[0].schedule or state.losses.unbuilt or state.losses.abandoned:
        return None
    if state.losses.mismatches:
        return None
    return (left[0], state.losses) if left[0].request and left[0].request.is_write_back else None


class _Search:
    """States are numbered in the order that they are found."""

    def __init__(self, model: StripeModel, scenario: Scenario, proven: set[Remainder]) -> None:
        self._model, self._scenario, self._proven = model, scenario, proven
        self.states = [model.initial(scenario)]
        self._parents = [0]
        self._successors: list[list[int]] = []

    def run(self, moves_max: int) -> Counterexample | None:
        numbers, depths = {self.states[0]: 0}, [0]
        for number, state in enumerate(self.states):
            if depths[number] >= moves_max:
                return None
            if _remainder(state) in self._proven:
                self._successors.append([])
                continue
            moves = list(self._model.progress(state))
            if not moves and any(run.request for run in state.runs):
                stall = Violation(Property.TERMINATION, "no step can run, so it never ends")
                return self._tell(self._path(number), stall)
            successors = []
            for move in chain(moves, self._model.errors_and_stalls(state)):
                if move.violation:
                    return self._tell(self._path(number), move.violation, [move])
                successor = numbers.setdefault(after := move.state, len(numbers))
                if successor == len(self.states):
                    self.states.append(after)
                    self._parents.append(number)
                    depths.append(depths[number] + 1)
                successors.append(successor)
            self._successors.append(successors)
            if len(numbers) > STATES_MAX:
                raise OperatorError(
                    f"cannot verify {self._model.design.name}",
                    cause=f"one scenario has more than {STATES_MAX:,} states",
                    action="check fewer members, or allow fewer faults",
                )
        if (loop := self._find_loop()) is None:
            self._proven.update(filter(None, map(_remainder, self.states)))
        return loop

    def _find_loop(self) -> Counterexample | None:
        """Remove states with no predecessor, repeatedly. Any that remain are in or after a loop."""
        entries = [0] * len(self.states)
        for successor in chain.from_iterable(self._successors):
            entries[successor] += 1
        peeled = [number for number, count in enumerate(entries) if not count]
        for number in peeled:
            for successor in self._successors[number]:
                entries[successor] -= 1
                if not entries[successor]:
                    peeled.append(successor)
        for number, count in enumerate(entries):
            if count and (loop := self._way_back(number)):
                reason = "the operation is back where it was, and can go round for ever"
                return self._tell(
                    self._path(number) + loop, Violation(Property.TERMINATION, reason)
                )
        return None

    def _way_back(self, start: int) -> list[int]:
        queue: list[list[int]] = [[start]]
        seen = set()
        for way in queue:
            for successor in self._successors[way[-1]]:
                if successor == start:
                    return [*way[1:], start]
                if successor not in seen:
                    seen.add(successor)
                    queue.append([*way, successor])
        return []

    def _path(self, number: int) -> list[int]:
        path = [number]
        while path[-1]:
            path.append(self._parents[path[-1]])
        return path[::-1]

    def _tell(
        self, path: list[int], violation: Violation, last: Iterable[Move] = ()
    ) -> Counterexample:
        moves = [self._move(self.states[one], self.states[two]) for one, two in pairwise(path)]
        events = tuple(tuple(move.events) for move in chain(moves, last))
        return Counterexample(
            self._model.design, self._scenario, events, violation.broken, violation.reason
        )

    def _move(self, before: StripeState, after: StripeState) -> Move:
        moves = chain(self._model.progress(before), self._model.errors_and_stalls(before))
        return next(move for move in moves if not move.violation and move.state == after)
