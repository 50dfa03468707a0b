"""Tell a counterexample: as numbered sentences for people, and as records for programs."""

from dataclasses import dataclass
from typing import Any

from nbdraid.layout.algebra import terms
from nbdraid.plan import Operation
from nbdraid.verify.design import Design, cell_names
from nbdraid.verify.state import Event, EventKind, Property, StripeRequest

ACTORS = "AB"

_SENTENCES = {
    EventKind.START: "{actor} starts to {request}",
    EventKind.PLAN: "{actor} chooses the graph '{graph}'",
    EventKind.REFUSE: "{actor} has no graph to run, and ends",
    EventKind.READ: "{actor} reads {cell}, which holds {values}",
    EventKind.COMPUTE: "{actor} computes {values}",
    EventKind.COMMIT: "{actor} commits",
    EventKind.WRITE: "{actor} writes {values} to {cell}",
    EventKind.READ_ERROR: "{actor} cannot read {cell}",
    EventKind.WRITE_ERROR: "{actor} cannot write {cell}",
    EventKind.RETRY: "{actor} drops its graph and its registers, to start again",
    EventKind.FINISH: "{actor} finishes",
    EventKind.FAIL: "The member that holds {cell} fails",
    EventKind.DECAY: "{cell} becomes unreadable",
    EventKind.CORRUPT: "{cell} silently turns into {values}",
    EventKind.STRAY: "A write for another stripe lands on {cell}, which now holds {values}",
    EventKind.LOSE_WRITE: "That write is lost, and {cell} still holds {values}",
    EventKind.LOSE_CHECKSUM: "The checksum of {cell} stays that of {values}",
    EventKind.MISMATCH: "{actor} finds that {cell} does not match its checksum, and reads the rest",
    EventKind.CORRECT: "The checksum of {cell} is corrected",
    EventKind.HEAL: "A repair writes {values} to {cell}",
}


@dataclass(frozen=True)
class Counterexample:
    """A sequence of moves that breaks a property."""

    design: Design
    requests: tuple[StripeRequest, ...]
    moves: tuple[tuple[Event, ...], ...]
    broken: Property
    reason: str

    def steps(self) -> list[dict[str, Any]]:
        names = cell_names(self.design.code)
        events = [event for move in self.moves for event in move]
        return [
            {
                "step": number,
                "event": event.kind.value,
                "operation": None if event.actor is None else ACTORS[event.actor],
                "cell": None if event.cell is None else names[event.cell],
                "text": describe_event(self.design, event),
            }
            for number, event in enumerate(events, 1)
        ]

    def story(self) -> str:
        design, names = self.design, cell_names(self.design.code)
        lines = [f"The stripe has cells {', '.join(names)}. At first each unit Dn holds dn."]
        for name, row in list(zip(names, design.code, strict=True))[design.units :]:
            lines.append(f"  {name} = {_sum({f'd{at}': by for at, by in enumerate(row) if by})}")
        for actor, request in zip(ACTORS, self.requests, strict=False):
            line = f"{actor} is to {describe_request(design, request)}"
            if request.operation is Operation.WRITE:
                values = ", ".join(f"{actor.lower()}{unit}" for unit in sorted(request.cells))
                line += f" with {values}"
            lines.append(line + ".")
        lines += ["", *(f"{step['step']:3}. {step['text']}." for step in self.steps()), ""]
        return "\n".join([*lines, f"This breaks {self.broken}: {self.reason}."])


def describe_event(design: Design, event: Event) -> str:
    return _SENTENCES[event.kind].format(
        actor="" if event.actor is None else ACTORS[event.actor],
        cell="" if event.cell is None else cell_names(design.code)[event.cell],
        values=", ".join(describe_value(design, value) for value in event.values),
        request=event.request and describe_request(design, event.request),
        graph=event.graph and event.graph.name,
    )


def describe_request(design: Design, request: StripeRequest) -> str:
    if request.operation is not Operation.RESTORE:
        units = ", ".join(f"D{unit}" for unit in sorted(request.cells))
        return f"{request.operation.value} {units}"
    cells = ", ".join(cell_names(design.code)[cell] for cell in sorted(request.cells))
    return f"rebuild {cells} on a new member" if request.is_rebuild else f"write back {cells}"


def describe_value(design: Design, value: int) -> str:
    units = range(design.units)
    unknowns = [*(f"d{unit}" for unit in units), "junk"]
    unknowns += [f"{actor.lower()}{unit}" for actor in ACTORS for unit in units]
    return _sum({unknowns[index]: factor for index, factor in terms(value).items()})


def _sum(factors: dict[str, int]) -> str:
    return " + ".join(name if by == 1 else f"{by}*{name}" for name, by in factors.items()) or "0"
