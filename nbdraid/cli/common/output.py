"""Print lines as text: whatever a name holds, it is never markup or a terminal escape."""

import json
import sys
from collections.abc import Iterable, Sequence

from nbdraid.errors import OperatorError
from nbdraid.service.text import printable

CLEAR_SCREEN = "\x1b[H\x1b[J"


def say(*lines: str) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def warn(*lines: str) -> None:
    print("\n".join(map(printable, lines)), file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2), flush=True)


def show_error(error: OperatorError) -> None:
    parts = (("cause", error.cause), ("effect", error.effect), ("action", error.action))
    warn(f"error: {error.summary}", *(f"  {label}: {text}" for label, text in parts if text))


def level_title(level: object) -> str:
    titles = {"sspiral": "SSPiRAL", "triple": "triple parity", "linear": "linear"}
    return titles.get(str(level), f"RAID {level}")


def table(rows: Iterable[Sequence[str]], *, right: Sequence[int] = ()) -> list[str]:
    """Lines of aligned columns. No cell is ever cut short."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if column in right else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]


def examples(*commands: str) -> str:
    """The end of a command's help. Typer keeps only the line breaks between paragraphs."""
    return "\n\n".join(["Examples:", *(f"nbdraid {command}" for command in commands)])
