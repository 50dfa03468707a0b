"""`nbdraid scrub` and `nbdraid rate-limit`."""

from typing import Annotated

import typer

from nbdraid.cli.common.output import examples, say, say_json
from nbdraid.cli.common.readings import Readings
from nbdraid.cli.common.report import scrub_details, scrub_line
from nbdraid.cli.common.sizes import format_size
from nbdraid.cli.common.target import ArrayArgument, Status, live_status
from nbdraid.cli.common.waiting import wait_until
from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted
from nbdraid.service.control.client import call

EXAMPLES = {
    "scrub": examples("scrub array --wait", "scrub array --repair --wait --json"),
    "rate-limit": examples("rate-limit array 50M", "rate-limit array none"),
}


def scrub(
    array: ArrayArgument,
    repair: Annotated[bool, typer.Option("--repair", help="Put mismatches right.")] = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Queue behind any running task, and show the result.")
    ] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Stop the running scrub.")] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON; counts are of stripes.")
    ] = False,
) -> None:
    """Read every member, and check that the redundancy agrees with the data."""
    if cancel:
        if repair or wait:
            raise typer.BadParameter("--cancel goes with neither --repair nor --wait")
        result = call(array, "scrub_cancel")
        if as_json:
            say_json(result)
        else:
            say("The scrub is cancelled." if result["cancelled"] else "No scrub is running.")
        return
    earlier = wait_until(array, lambda status: not wait or status["task"] is None)["scrub"]
    call(array, "scrub", repair=repair)
    status = wait_until(array, _has_ended) if wait else live_status(array)
    if (result := status["scrub"]) is None or _is_remembered(result, earlier):
        raise _unfinished(array, "the server was restarted")
    if as_json:
        say_json(result | {"finished": bool(result["finished_at"]) and not result["cancelled"]})
    elif wait:
        say(f"Scrub {scrub_line(result)}", *scrub_details(status, array))
    else:
        say(f"The scrub has started. Follow it with: nbdraid status {quoted(array)} --watch")
    if result["cancelled"]:
        raise _unfinished(array, "it was cancelled, by an operator or to make way for a rebuild")


def rate_limit(
    array: ArrayArgument,
    rate: Annotated[
        str | None,
        typer.Argument(metavar="RATE", help="Bytes a second on each member, such as 50M; or none."),
    ] = None,
) -> None:
    """Show or set how fast rebuilds, resyncs and scrubs may go, until the server stops."""
    if rate is None:
        limit = live_status(array)["rate_limit"]
    else:
        readings = Readings()
        limit = readings.rate("the rate", rate)
        limit = call(array, "rate_limit", bytes_per_second=limit)["bytes_per_second"]
        readings.show_warnings()
    say(f"Rate limit: {format_size(limit)}/s on each member" if limit else "Rate limit: none")


def _has_ended(status: Status) -> bool:
    return status["scrub"] is None or status["scrub"]["finished_at"] is not None


def _is_remembered(result: Status, earlier: Status | None) -> bool:
    """After a restart, the status shows a scrub that had ended before ours began."""
    if not (earlier and earlier["finished_at"] and result["finished_at"]):
        return False
    return bool(result["finished_at"] <= earlier["finished_at"])


def _unfinished(array: str, cause: str) -> OperatorError:
    return OperatorError(
        "the scrub did not finish",
        cause=cause,
        effect="part of the array was not checked",
        action=f"see: nbdraid status {quoted(array)}; then scrub again",
    )
