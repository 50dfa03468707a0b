"""What must hold. Each check raises Violation. Termination is checked by the search itself."""

from collections.abc import Sequence
from functools import lru_cache

from nbdraid.layout.algebra import LinearSpan, basis_vector, pack, scale
from nbdraid.plan import Compute, Graph, Operation, Read
from nbdraid.verify.design import Design, cell_names
from nbdraid.verify.state import Property, StripeRequest, StripeState, Violation, new_value
from nbdraid.verify.story import describe_value


@lru_cache(maxsize=1 << 14)
def combination(values: tuple[int, ...], coefficients: tuple[int, ...] | bytes) -> int:
    total = 0
    for value, coefficient in zip(values, coefficients, strict=True):
        total ^= scale(value, coefficient)
    return total


def check_idempotent(graph: Graph, request: StripeRequest) -> None:
    """Doing a step again must change nothing, and a retry must find the client's data intact."""
    assigned = set(request.cells) if request.operation is Operation.WRITE else set()
    for step in graph.steps:
        if isinstance(step, Read | Compute):
            if step.register in assigned or step.register in getattr(step, "sources", ()):
                reason = f"'{graph.name}' overwrites register {step.register}, which is an input"
                raise Violation(Property.IDEMPOTENCE, f"{reason}, so a repeat would differ")
            assigned.add(step.register)


def check_read(
    design: Design, state: StripeState, actor: int, results: Sequence[int | None]
) -> None:
    """A read returns the last write, or one that overlaps it in time."""
    run = state.runs[actor]
    assert run.request is not None
    for unit in sorted(run.request.cells):
        allowed = [state.plain[unit], run.seen[unit]]
        allowed += [
            new_value(design.units, other, unit)
            for other, writer in enumerate(state.runs)
            if unit in writer.torn
        ]
        result = results[unit]
        if result not in allowed:
            got = "nothing" if result is None else describe_value(design, result)
            wanted = describe_value(design, state.plain[unit])
            reason = f"the read returns {got} for D{unit}, where a plain disk returns {wanted}"
            raise Violation(Property.REFINEMENT, reason)


def check_at_rest(design: Design, state: StripeState) -> None:
    """Check the stripe when a write or a restore releases its lock."""
    torn = [run for run in state.runs if run.torn]
    if not torn:
        _check_consistent(design, state)
    elif not any(run.schedule for run in torn):
        _check_unharmed(design, state, set().union(*(run.torn for run in torn)))


def _check_consistent(design: Design, state: StripeState) -> None:
    """Every usable cell holds what the code says, so every way to reconstruct a unit agrees."""
    lost = state.losses.cells
    for cell, row in enumerate(design.code):
        if cell not in lost and state.stored[cell] != (wanted := combination(state.plain, row)):
            raise Violation(
                Property.CONSISTENCY,
                f"{cell_names(design.code)[cell]} holds"
                f" {describe_value(design, state.stored[cell])},"
                f" and should hold {describe_value(design, wanted)}",
            )


def _check_unharmed(design: Design, state: StripeState, being_written: set[int]) -> None:
    """A graph that stopped part way must leave the units that it was not writing as they were."""
    lost = state.losses.cells
    span = LinearSpan((cell, pack(row)) for cell, row in enumerate(design.code) if cell not in lost)
    for unit in range(design.units):
        recipe = span.express(basis_vector(unit))
        if unit in being_written or recipe is None:
            continue
        value = combination(tuple(state.stored[cell] for cell in recipe), bytes(recipe.values()))
        if value != state.plain[unit]:
            sources = ", ".join(cell_names(design.code)[cell] for cell in recipe)
            raise Violation(
                Property.REFINEMENT,
                f"D{unit}, which nobody was writing, is lost: computed from {sources} it is"
                f" {describe_value(design, value)},"
                f" and not {describe_value(design, state.plain[unit])}",
            )
