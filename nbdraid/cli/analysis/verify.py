"""`nbdraid verify` and `nbdraid graph`: check the graphs that the server runs, and draw them."""

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.verify import Design, Result

CELLS_MAX = 12  # the states double with each cell
MEMBERS_MAX = 256
_NARROW_LEVELS = ("0", "10", "linear")  # in the others, a stripe has a cell on every member

Level = Annotated[str | None, typer.Option("--level", "-l", help="RAID level.")]
Members = Annotated[
    int | None, typer.Option("--members", "--raid-devices", "-n", help="Number of members.")
]
Example = Annotated[
    str | None,
    typer.Option(
        help="A design from the literature: raid5-published, raid5-unordered-large-write,"
        " raid5-unverified-parity or raid6-published-small-write."
    ),
]
DesignFile = Annotated[
    Path | None,
    typer.Option("--design", metavar="FILE", help="A Python file to run, which sets `design`."),
]


class Drawing(StrEnum):
    """The languages in which `graph` can draw."""

    MERMAID = "mermaid"
    GRAPHVIZ = "graphviz"


def verify(
    level: Level = None,
    members: Members = None,
    layout: Annotated[str, typer.Option(help="A layout of the level, or 'all'.")] = "",
    example: Example = None,
    design_file: DesignFile = None,
    faults: Annotated[
        int | None, typer.Option(min=0, help="Faults at one time; by default, all it tolerates.")
    ] = None,
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Race every pair of requests on wide stripes too.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Model-check a level's graphs, or every level's. Exits 1 with a counterexample."""
    from nbdraid.layout import parse_level
    from nbdraid.verify import verify as search
    from nbdraid.verify.catalog import blaming_design

    if faults is not None and faults > CELLS_MAX:
        raise OperatorError(
            f"cannot verify {faults:,} faults at one time",
            cause=f"each fault takes a cell, and a stripe may have {CELLS_MAX} at most",
            action="leave --faults out, for all that the level tolerates; or give one more",
        )
    if members and (example or (level and parse_level(level) not in _NARROW_LEVELS)):
        _refuse_wide(members)  # before the layout is built, which is slow when it is wide
    designs = _designs(level, members, layout, example, design_file)
    for design in designs:
        _refuse_wide(len(design.code))
    checked: list[tuple[Design, Result]] = []
    for design in designs:
        with blaming_design(design_file):
            result = search(design, faults=faults, thorough=thorough)
        checked.append((design, result))
        if not as_json:
            verdict = "holds" if result.holds else "FAILS"
            typer.echo(f"{design.name}: {verdict} ({result.states:,} states)")
        if not result.holds:
            break
    found = checked[-1][1].counterexample
    if as_json:
        report = {
            "holds": found is None,
            "states": sum(result.states for _, result in checked),
            "counterexample": found and found.steps(),
            "property": found and found.broken,
            "reason": found and found.reason,
            "checked": [
                {"name": design.name, "holds": result.holds, "states": result.states}
                for design, result in checked
            ],
        }
        typer.echo(json.dumps(report, indent=2))
    elif found:
        typer.echo(f"\n{found.story()}")
    if found:
        raise typer.Exit(1)


def _refuse_wide(cells: int) -> None:
    if cells > CELLS_MAX:
        raise OperatorError(
            f"cannot verify a stripe of {cells} cells",
            cause="the number of states doubles with each cell",
            action=f"check {CELLS_MAX} members or fewer; the same planner serves every width",
        )


def graph(
    level: Level = None,
    members: Members = None,
    layout: Annotated[str, typer.Option(help="A layout of the level.")] = "",
    example: Example = None,
    design_file: DesignFile = None,
    read: Annotated[str, typer.Option(help="Units to read, such as D0,D1.")] = "",
    write: Annotated[str, typer.Option(help="Units to write.")] = "",
    restore: Annotated[str, typer.Option(help="Cells to rebuild, such as P.")] = "",
    failed: Annotated[str, typer.Option(help="Cells whose member has failed.")] = "",
    unreadable: Annotated[str, typer.Option(help="Cells that can only be written.")] = "",
    drawing: Annotated[Drawing, typer.Option("--format", help="Language.")] = Drawing.MERMAID,
) -> None:
    """Draw the graph that runs for a request, as Mermaid or Graphviz text."""
    from nbdraid.verify import cell_names, graphviz, mermaid
    from nbdraid.verify.catalog import blaming_design

    if sum(map(bool, (read, write, restore))) != 1 or not (level or example or design_file):
        raise OperatorError(
            "cannot tell which graph to draw",
            cause="it takes a level, an example or a design, and one of --read, --write, --restore",
            action="try: nbdraid graph --level 5 --members 4 --write D0",
        )
    design = _designs(level, members, layout, example, design_file)[0]
    names = cell_names(design.code)
    units = _cells(read or write, [f"D{unit}" for unit in range(design.units)])
    gone = _cells(failed, names)
    bad = _cells(unreadable, names) - gone
    with blaming_design(design_file):
        if read:
            chosen = design.read(units, gone | bad)
        elif write:
            chosen = design.write(units, gone, bad)
        else:
            chosen = design.restore(_cells(restore, names), gone | bad | _cells(restore, names))
        draw = mermaid if drawing is Drawing.MERMAID else graphviz
        text = None if chosen is None else draw(chosen, design.code)
    if text is None:
        raise OperatorError(
            "there is no graph for that request",
            cause="too many cells are failed or unreadable, so the server would answer EIO",
            action="name fewer cells in --failed and --unreadable",
        )
    typer.echo(text)


def _designs(
    level: str | None, members: int | None, layout: str, example: str | None, path: Path | None
) -> "list[Design]":
    from nbdraid.layout import LEVELS
    from nbdraid.verify import example_design, load_design, shipped_designs

    if sum(choice is not None for choice in (level, example, path)) > 1:
        raise OperatorError(
            "more than one design was named",
            cause="--level, --example and --design exclude each other",
            action="give one of them",
        )
    if members is not None and members > MEMBERS_MAX:
        raise OperatorError(
            f"cannot build a design on {members:,} members",
            cause=f"the most is {MEMBERS_MAX}",
            action="give fewer --members; the same planner serves every width",
        )
    if level is not None:
        return shipped_designs(level, members, layout)
    if (members is not None and example is None) or (
        layout and (example or path or layout != "all")
    ):
        raise OperatorError(
            "no level was named",
            cause="--layout describes a level, and --members a level or an example",
            action="add --level, as in: --level 5 --members 4",
        )
    if example is not None:
        return [example_design(example, members)]
    if path is not None:
        return [load_design(path)]
    return [design for each in LEVELS for design in shipped_designs(each, layout=layout)]


def _cells(text: str, names: list[str]) -> frozenset[int]:
    numbers = {name: cell for cell, name in enumerate(names)}
    numbers |= {str(cell): cell for cell in range(len(names))}
    words = [word.strip().upper() for word in text.split(",")] if text else []
    for word in words:
        if word not in numbers:
            raise OperatorError(
                f"unknown cell {word!r}",
                cause=f"the choices here are: {', '.join(names)}",
                action="list some of those, with commas between them",
            )
    return frozenset(numbers[word] for word in words)
