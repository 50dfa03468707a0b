"""Commands that change the members of a running array: fail, remove, add, replace and inject."""

import os
from enum import StrEnum
from typing import Annotated, Any

import typer

from nbdraid.cli.common.hints import fill_in
from nbdraid.cli.common.output import examples, say, warn
from nbdraid.cli.common.readings import Readings
from nbdraid.cli.common.sizes import parse_duration
from nbdraid.cli.common.target import ArrayArgument, Status
from nbdraid.cli.common.waiting import wait_until
from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted
from nbdraid.service.control.client import call

EXAMPLES = {
    "fail": examples("fail array 2"),
    "remove": examples("remove array 2", "remove array array/member4.img"),
    "add": examples("add array --wait", "add array /dev/sde", "add array nbd://storage3/disk"),
    "replace": examples("replace array 1 --wait", "replace array 1 /dev/sde"),
    "inject": examples(
        "inject array 1 read-error --offset 1M --length 4K",
        "inject array 2 lost-write",
        "inject array 0 delay --ms 50",
        "inject array 0 clear",
    ),
}

Slot = Annotated[
    str,
    typer.Argument(metavar="SLOT", help="The slot, counted from 0; or its member's path or URI."),
]
Newcomer = Annotated[
    str | None,
    typer.Argument(
        metavar="MEMBER",
        help="An image file, which is made if it is new; a block device; or an NBD URI.",
    ),
]
Wait = Annotated[bool, typer.Option("--wait", help="Show progress until the member is in service.")]
Overwrite = Annotated[bool, typer.Option("--force", help="Overwrite whatever MEMBER holds.")]
Preallocate = Annotated[bool, typer.Option("--preallocate", help="Set a new image's space aside.")]
WriteMostly = Annotated[
    bool | None,
    typer.Option(
        "--write-mostly/--readwrite",
        "-W",
        help="In a mirror, read MEMBER only if no other will do; or clear a former member's mark.",
        show_default=False,
    ),
]
BackupDir = Annotated[
    str | None, typer.Option(metavar="DIR", help="Where --force saves the old metadata.")
]


class Fault(StrEnum):
    """The kinds of fault that `inject` takes."""

    READ_ERROR = "read-error"
    WRITE_ERROR = "write-error"
    CORRUPT = "corrupt"
    LOST_WRITE = "lost-write"
    MISDIRECTED_WRITE = "misdirected-write"
    DELAY = "delay"
    HANG = "hang"
    DEAD = "dead"
    CLEAR = "clear"


def fail(
    array: ArrayArgument,
    slot: Slot,
    force: Annotated[bool, typer.Option("--force", help="Even if that loses data.")] = False,
) -> None:
    """Take a member out of service. A spare, if there is one, takes over."""
    result = call(array, "fail", slot=_slot(slot), force=force)
    say(f"Slot {result['slot']} is {result['state']}. The array is {result['array_state']}.")
    if result["array_state"] == "degraded":
        say(fill_in("To restore its redundancy, run: nbdraid add ARRAY [MEMBER] --wait", [array]))


def remove(
    array: ArrayArgument,
    slot: Annotated[
        str, typer.Argument(metavar="SLOT", help="A slot; or a path or URI, such as a spare's.")
    ],
) -> None:
    """Let go of a failed member or a spare. Its image is not deleted."""
    which = _slot(slot)
    result = (
        call(array, "remove", slot=which)
        if isinstance(which, int)
        else call(array, "remove", member=which)
    )
    say(f"Removed {result['path']}. It can now be unplugged or deleted.")


def add(
    array: ArrayArgument,
    member: Newcomer = None,
    wait: Wait = False,
    force: Overwrite = False,
    preallocate: Preallocate = False,
    write_mostly: WriteMostly = None,
    backup_dir: BackupDir = None,
) -> None:
    """Rebuild onto a member, or keep it as a spare. Without MEMBER, make a new image."""
    joined = call(array, "add", **_newcomer(member, force, preallocate, write_mostly, backup_dir))
    _follow(array, joined, wait)


def replace(
    array: ArrayArgument,
    slot: Slot,
    member: Newcomer = None,
    wait: Wait = False,
    force: Overwrite = False,
    preallocate: Preallocate = False,
    write_mostly: WriteMostly = None,
    backup_dir: BackupDir = None,
) -> None:
    """Copy a slot while its old member still serves: to MEMBER, a spare or a new image."""
    newcomer = _newcomer(member, force, preallocate, write_mostly, backup_dir)
    joined = call(array, "replace", slot=_slot(slot), **newcomer)
    _follow(array, joined, wait)
    if wait and joined["replaces"] not in (None, joined["path"]):
        say(f"{joined['replaces']} is no longer used.")


def inject(
    array: ArrayArgument,
    slot: Slot,
    kind: Annotated[Fault, typer.Argument(metavar="KIND", help=f"One of: {', '.join(Fault)}.")],
    offset: Annotated[
        str, typer.Option(metavar="SIZE", help="Counted from the start of the member's data.")
    ] = "0",
    length: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Default: to the end; for corrupt, 4K.")
    ] = None,
    ms: Annotated[
        str | None, typer.Option(metavar="N", help="For delay: milliseconds, or a time such as 2s.")
    ] = None,
) -> None:
    """Make a member misbehave, to rehearse a failure. Damage to its bytes is real."""
    readings = Readings()
    result = call(
        array,
        "inject",
        slot=_slot(slot),
        kind=kind.value,
        offset=readings.size("--offset", offset),
        length=None if length is None else readings.size("--length", length),
        ms=None if ms is None else _milliseconds(ms),
    )
    if kind is Fault.CLEAR:
        say(f"Cleared the faults of slot {result['slot']}.")
        return
    say(f"Injected {kind} into slot {result['slot']}.")
    if offset != "0" or length is not None:
        say(*(f"  {echo}" for _, echo in readings.echoes))


def _milliseconds(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return parse_duration(text, "delay") * 1000


def _slot(text: str) -> int | str | None:
    if text.strip().removeprefix("+").isdecimal() and len(text) < 19:
        return int(text)
    return _absolute(text)


def _absolute(member: str | None) -> str | None:
    if not member:
        return member
    from nbdraid.service.members.names import absolute_name

    return absolute_name(member)


def _newcomer(
    member: str | None,
    force: bool,
    preallocate: bool,
    write_mostly: bool | None,
    backup_dir: str | None,
) -> dict[str, Any]:
    """Only what was given, since a server of an earlier release refuses what it does not know."""
    params = {
        "member": _absolute(member),
        "force": force,
        "preallocate": preallocate,
        "write_mostly": write_mostly,
        "backup_dir": backup_dir and os.path.abspath(backup_dir),
    }
    return {name: value for name, value in params.items() if value is not None}


def show_joined(joined: dict[str, Any], role: str) -> None:
    say(f"Added {joined['path']}{', a new image' if joined.get('created') else ''}{role}.")
    if backup := joined.get("backup"):
        say(f"What was at both its ends is saved in {backup}")
    if joined["note"]:
        say(f"Note: {joined['note']}.")


def _follow(array: str, joined: dict[str, Any], wait: bool) -> None:
    path = joined["path"]

    def member_in(status: Status) -> dict[str, Any]:
        found = (m for m in (*status["members"], *status["left_out"]) if m["path"] == path)
        return next(found, {"state": "missing", "reason": "it was removed"})

    def is_over(status: Status) -> bool:
        return member_in(status)["state"] != "rebuilding" or status["task"] is None

    role = "a spare" if joined["slot"] is None else f"{joined['state']} in slot {joined['slot']}"
    show_joined(joined, f": it is {role}")
    if not wait or joined["state"] == "spare":
        return
    status = wait_until(array, is_over)
    member = member_in(status)
    if member["state"] != "active":
        raise OperatorError(
            f"the rebuild onto {path} failed",
            cause=member["reason"] or status["cause"] or f"it is {member['state']}",
            effect=f"the array is {status['state']}",
            action=f"see: nbdraid status {quoted(array)}",
        )
    say(f"Slot {member['slot']} is rebuilt. The array is {status['state']}.")
    if status["lost"]:
        warn(f"warning: some sectors are lost; see: nbdraid status {quoted(array)}")
