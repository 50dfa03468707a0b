"""`raidsim`, also spelled `nbdraid sim`: replay a trace and count each disk's accesses."""

import contextlib
import io
import json
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, NoReturn, cast

import typer

from nbdraid.cli.common.command import Command as CliCommand
from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.sim.trace import Command


def sim(
    level: Annotated[
        str,
        typer.Option(
            "-level", "--level", help="0 1 3 4 5 6 10 sspiral or triple. To compare: 0,5,10 or all."
        ),
    ],
    strip: Annotated[int, typer.Option("-strip", "--strip", help="Blocks in a strip.")],
    disks: Annotated[int, typer.Option("-disks", "--disks", help="Number of disks.")],
    size: Annotated[int, typer.Option("-size", "--size", help="Blocks on each disk.")],
    trace: Annotated[
        str,
        typer.Option(
            "-trace", "--trace", metavar="FILE", help="The trace file, or - for standard input."
        ),
    ],
    verbose: Annotated[
        bool, typer.Option("-verbose", "--verbose", help="Show every access to a disk.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("-json", "--json", help="Print only the counts, as JSON.")
    ] = False,
    as_table: Annotated[
        bool, typer.Option("-table", "--table", help="Print only the counts, as a table.")
    ] = False,
    as_chart: Annotated[
        bool, typer.Option("-chart", "--chart", help="Print only the counts, as bars.")
    ] = False,
) -> None:
    """Replay a trace on simulated disks, and count each disk's reads and writes."""
    import asyncio

    from nbdraid.sim import SimulatedArray, replay, report, shapes_for

    shapes = shapes_for(level, strip, disks, size)
    as_table |= len(shapes) > 1 and not (as_json or as_chart)
    if [verbose, as_json, as_table, as_chart].count(True) > 1:
        raise OperatorError(
            "more than one kind of output was asked for",
            cause="-verbose, -json, -table and -chart exclude each other,"
            " and -verbose shows a single level",
            action="give one of them",
        )
    arrays = [SimulatedArray(shape, _log_access if verbose else None) for shape in shapes]
    output = None if as_json or as_table or as_chart else sys.stdout.write
    # Not asyncio.run: it would hold back Ctrl-C until the replay waits, which it may never do.
    with _engine_logs_dropped(), contextlib.closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(replay(_commands(trace, disks), arrays, output, verbose=verbose))
    if as_json:
        levels = [report.summary(array) for array in arrays]
        print(json.dumps({"strip": strip, "size": size, "levels": levels}, indent=2))
    elif as_table or as_chart:
        print((report.table if as_table else report.chart)(arrays))
    sys.stdout.flush()


def _log_access(line: str) -> None:
    sys.stdout.write(f"DISK ARRAY: {line}\n")


def _commands(path: str, disks: int) -> "Iterator[Command]":
    from nbdraid.sim import read_trace

    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            for index, command in enumerate(read_trace(cast(io.BufferedIOBase, file), disks)):
                if index == 0 and command.verb == "END":
                    print("warning: the trace holds no command to carry out", file=sys.stderr)
                yield command
    except OSError as error:
        raise OperatorError(
            f"cannot read the trace {path!r}",
            cause=error.strerror or str(error),
            action="give -trace a text file, or - for standard input",
        ) from error


@contextlib.contextmanager
def _engine_logs_dropped() -> Iterator[None]:
    """The failures that the engine would report are the ones that the trace asked for."""
    import structlog

    def drop(*_: object) -> NoReturn:
        raise structlog.DropEvent

    before = structlog.get_config()
    structlog.configure(processors=[drop], cache_logger_on_first_use=False)
    try:
        yield
    finally:
        structlog.configure(**before)


def main() -> None:
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.command(cls=CliCommand, context_settings={"help_option_names": ["-h", "-help", "--help"]})(
        sim
    )
    try:
        app(prog_name="raidsim")
    except OperatorError as error:
        sys.stdout.flush()
        sys.exit(f"raidsim: {error}")
