"""`nbdraid status`."""

import json
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from nbdraid.cli.common.hints import fill_in
from nbdraid.cli.common.output import CLEAR_SCREEN, examples, say, say_json, show_error, warn
from nbdraid.cli.common.report import status_lines
from nbdraid.cli.common.target import ArrayArgument, fetch_status, live_status
from nbdraid.errors import OperatorError
from nbdraid.service.control.client import is_member_name, server_of_member

EXAMPLES = examples("status array", "status array --watch", "status array --check || echo trouble")
WATCH_SECONDS = 1
_CHECK_CODES = {"optimal": 0, "degraded": 1, "rebuilding": 1}
_CHECK_FAILED = 2


def status(
    array: ArrayArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Refresh every second.")] = False,
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Exit 0 if optimal, 1 if degraded or rebuilding, 2 if failed or not served.",
        ),
    ] = False,
) -> None:
    """Show an array's state, and what to do about it. A folder need not be served."""
    if watch and check:
        raise typer.BadParameter("--watch never ends, so it cannot go with --check")
    if is_member_name(array) and (server := server_of_member(array)):
        warn(f"{array} is a member of the array that is served at {server}")
        array = server
    if watch:
        with suppress(KeyboardInterrupt):
            _watch(array, as_json)
        return
    try:
        found = live_status(array) if check else fetch_status(array)
    except OperatorError as error:
        error.action = fill_in(error.action, [array])
        show_error(error)
        raise typer.Exit(_CHECK_FAILED if check else 1) from None
    if as_json:
        say_json(found)
    else:
        say(*status_lines(found, array))
    if check:
        raise typer.Exit(_CHECK_CODES.get(found["state"], _CHECK_FAILED))


def _watch(array: str, as_json: bool) -> None:
    """Once it has shown a status, it rides out a restart of the server."""
    found: dict[str, object] | OperatorError = fetch_status(array)
    while True:
        if sys.stdout.isatty() and not as_json:
            print(CLEAR_SCREEN, end="", flush=True)
        if isinstance(found, OperatorError):
            show_error(found)
        elif as_json:
            say(json.dumps(found))
        else:
            say(*status_lines(found, array), "")
        time.sleep(WATCH_SECONDS)
        try:
            found = fetch_status(array)
        except OperatorError as error:
            found = error
