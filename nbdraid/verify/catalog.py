"""The designs that come with nbdraid: its own layouts, and the examples from the literature."""

import runpy
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nbdraid.errors import OperatorError
from nbdraid.layout import Code, build_layout, default_layout, layout_names, parse_level
from nbdraid.plan import Operation
from nbdraid.verify.design import Design
from nbdraid.verify.published import PublishedRaid5, PublishedRaid6SmallWrite, UnorderedLargeWrite


class UnverifiedParity(Design):
    """A write takes its sources on trust. Krioukov et al. call what follows parity pollution."""

    def verifies(self, operation: Operation) -> bool:
        return operation is not Operation.WRITE


# name: the design, its level, its usual members, and the fewest on which it shows its point
EXAMPLES: dict[str, tuple[type[Design], str, int, int]] = {
    "raid5-published": (PublishedRaid5, "5", 5, 3),
    "raid5-unordered-large-write": (UnorderedLargeWrite, "5", 5, 4),
    "raid5-unverified-parity": (UnverifiedParity, "5", 4, 3),
    "raid6-published-small-write": (PublishedRaid6SmallWrite, "6", 6, 4),
}


def usual_members(level: str) -> int:
    return {"1": 3, "6": 5, "sspiral": 6, "triple": 5}.get(level, 4)


def shipped_designs(level: str, members: int | None = None, layout: str = "") -> list[Design]:
    """Return one design for each distinct code in the layout; "all" names every layout.

    Layouts that only move cells between members share their codes, and so their graphs.
    """
    level = parse_level(level)
    members = usual_members(level) if members is None else members
    title = f"{'RAID ' if level.isdigit() else ''}{level} on {members} members"
    designs: dict[Code, Design] = {}
    names = [default_layout(level), *layout_names(level)] if layout == "all" else [layout]
    for name in names:
        built = build_layout(level, members, chunk_bytes=4096, member_bytes=1 << 20, name=name)
        for stripe, placement in enumerate(built.placements):
            if placement.code not in designs:
                where = f", {built.name}, stripe {stripe}" if level == "6" else ""
                designs[placement.code] = Design(placement.code, title + where)
    return list(designs.values())


def example_design(name: str, members: int | None = None) -> Design:
    if name not in EXAMPLES:
        raise OperatorError(
            f"unknown example {name!r}",
            cause=f"the examples are: {', '.join(EXAMPLES)}",
            action="name one of those",
        )
    kind, level, usual, fewest = EXAMPLES[name]
    if members is not None and members < fewest:
        raise OperatorError(
            f"cannot run {name} on {members} members",
            cause=f"its graphs need at least {fewest}",
            action="give more members, or leave --members out",
        )
    return kind(shipped_designs(level, members or usual)[0].code, name)


def load_design(path: Path) -> Design:
    """Run a Python file, and return the object that it calls `design`."""
    advice = "the file must set `design` to a nbdraid.verify.Design"
    try:
        design = runpy.run_path(str(path)).get("design")
    except Exception as error:
        cause = _located(error, path)
        raise OperatorError(f"cannot load {str(path)!r}", cause=cause, action=advice) from error
    if not isinstance(design, Design):
        raise OperatorError(f"cannot load {str(path)!r}", cause="it has no design", action=advice)
    return design


@contextmanager
def blaming_design(path: Path | None) -> Iterator[None]:
    """While a user's design runs, an exception is most likely a mistake in that file."""
    try:
        yield
    except (OperatorError, OSError):
        raise
    except Exception as error:
        if path is None:
            raise
        raise OperatorError(
            f"the design in {str(path)!r} does not run",
            cause=_located(error, path),
            action="correct it; its methods must take and return what those of "
            "nbdraid.verify.Design do",
        ) from error


def _located(error: Exception, path: Path) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    where = f"line {frames[-1].lineno}, in {frames[-1].name}: " if frames else ""
    return f"{where}{type(error).__name__}: {error}"
