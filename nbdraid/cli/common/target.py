"""The ARRAY argument: a folder, served or not, or a control socket."""

import os
from collections.abc import Coroutine
from typing import Annotated, Any, TypeVar

import typer

from nbdraid.service.control.client import NotServedError, call

T = TypeVar("T")
Status = dict[str, Any]

STATUS_SECONDS = 10

ArrayArgument = Annotated[
    str,
    typer.Argument(
        metavar="ARRAY", help="The array's folder, or its control socket. Default: NBDRAID_DIR."
    ),
]


def live_status(array: str) -> Status:
    status: Status = call(array, "status", timeout_seconds=STATUS_SECONDS)
    return status


def fetch_status(array: str) -> Status:
    """From the server; or, for a folder that has none, from the members, with `serving` false."""
    try:
        return live_status(array)
    except NotServedError:
        if not os.path.isdir(array):
            raise
    return run_offline(_inspect(os.path.realpath(array)))


def fetch_events(array: str, *, live: bool = False) -> list[Status]:
    """Oldest first. Unless `live`, a folder that has no server is read directly."""
    try:
        return list(call(array, "events", timeout_seconds=STATUS_SECONDS)["events"])
    except NotServedError:
        if live or not os.path.isdir(array):
            raise
    from nbdraid.service.recovery.opening import events_in_folder

    return run_offline(events_in_folder(os.path.realpath(array)))


def run_offline(work: Coroutine[Any, Any, T]) -> T:
    """Work on members directly, keeping the logs of the layers below off standard output."""
    import asyncio

    from nbdraid.service.daemon import logs

    logs.configure("warning", readable=True)
    return asyncio.run(work)


async def _inspect(folder: str) -> Status:
    from nbdraid.service.recovery.opening import inspect_folder

    return await inspect_folder(folder)
