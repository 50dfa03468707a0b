"""`nbdraid events`."""

import json
import time
from contextlib import suppress
from typing import Annotated

import typer

from nbdraid.cli.common.output import examples, say, say_json
from nbdraid.cli.common.target import ArrayArgument, Status, fetch_events
from nbdraid.errors import OperatorError

EXAMPLES = examples("events array", "events array --follow --json")
FOLLOW_SECONDS = 0.5


def events(
    array: ArrayArgument,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON list; with --follow, an object a line.")
    ] = False,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on to print events as they happen.")
    ] = False,
) -> None:
    """Show what has happened to an array, oldest first. A folder need not be served."""
    found = fetch_events(array)
    if follow:
        with suppress(KeyboardInterrupt):
            _follow(array, found, as_json)
    elif as_json:
        say_json(found)
    else:
        say(*map(_line, found) if found else ["No event is on record."])


def _follow(array: str, found: list[Status], as_json: bool) -> None:
    """It rides out a restart, after which an id that was never saved may be used again."""
    shown: set[tuple[int, float]] = set()
    while True:
        for event in found:
            if (event["id"], event["time"]) not in shown:
                say(json.dumps(event) if as_json else _line(event))
        shown = {(event["id"], event["time"]) for event in found}
        time.sleep(FOLLOW_SECONDS)
        with suppress(OperatorError):
            found = fetch_events(array, live=True)


def _line(event: Status) -> str:
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(event["time"]))
    return f"{when}  {event['severity']:7}  {event['kind']:19}  {event['message']}"
