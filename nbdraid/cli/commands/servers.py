"""`nbdraid stop` and `nbdraid list`."""

from typing import Annotated

import typer

from nbdraid.cli.common.output import examples, level_title, say, say_json, table, warn
from nbdraid.cli.common.sizes import format_size
from nbdraid.cli.common.target import ArrayArgument, Status, live_status
from nbdraid.errors import OperatorError
from nbdraid.service import registry
from nbdraid.service.advice import quoted
from nbdraid.service.control.client import NotServedError, call, stop_server

EXAMPLES = {"stop": examples("stop array"), "list": examples("list", "list --json")}
LIST_SECONDS = 3  # for each server
_LISTED = ("name", "uuid", "state", "level", "size", "folder", "control", "pid", "uri", "devices")


def stop(array: ArrayArgument) -> None:
    """Stop an array's server cleanly, and wait until it has ended."""
    status = live_status(array)
    if not stop_server(array):
        log = f", {status['log']}" if status.get("log") else ""
        raise OperatorError(
            f"the server of {array} has ended, but not cleanly",
            cause="it could not flush the members and mark them clean",
            effect="writes that were not flushed may be lost; the next start recovers the array",
            action=f"look at the server's log{log}",
        )
    say(f"Stopped '{status['name']}'")
    for each in status.get("devices", []):
        if each["connected"]:
            fate = "its I/O waits until the array is served again"
            if each["cannot_reconnect"]:
                fate = f"its I/O now fails, as {each['cannot_reconnect']}"
            warn(
                f"warning: {each['device']} on {each['host']} is still attached, and {fate}. "
                f"To be done with it, unmount it and run: nbdraid detach {quoted(each['device'])}"
            )


def list_servers(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List this user's running servers."""
    servers = [found for control in registry.control_sockets() if (found := _describe(control))]
    if as_json:
        say_json(servers)
    elif servers:
        heading = ["ARRAY", "NAME", "LEVEL", "SIZE", "STATE", "PID", "DEVICE", "URI"]
        say(*table([heading, *map(_row, servers)]))
    else:
        say("This user has no server running.")


def _describe(control: str) -> Status | None:
    try:
        status = call(control, "status", timeout_seconds=LIST_SECONDS)
    except NotServedError:
        return None
    except OperatorError:
        status = {"control": control, "state": "unreachable", "devices": []}
    return {key: status.get(key) for key in _LISTED}


def _row(server: Status) -> list[str]:
    cells = [
        server["folder"] or server["control"],
        server["name"],
        server["size"] and level_title(server["level"]),
        server["size"] and format_size(server["size"]),
        server["state"],
        server["pid"],
        ",".join(each["device"] for each in server["devices"] or [] if each["connected"]),
        server["uri"],
    ]
    return [str(cell or "-") for cell in cells]
