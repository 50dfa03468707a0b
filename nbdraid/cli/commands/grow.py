"""`nbdraid grow`."""

import os
from typing import Annotated, Any

import typer

from nbdraid.cli.commands.members import BackupDir, Overwrite, show_joined
from nbdraid.cli.common.hints import fill_in
from nbdraid.cli.common.output import examples, level_title, say
from nbdraid.cli.common.readings import Readings
from nbdraid.cli.common.sizes import describe_size, format_size
from nbdraid.cli.common.target import ArrayArgument, Status
from nbdraid.cli.common.waiting import wait_until
from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted
from nbdraid.service.control.client import call

EXAMPLES = examples(
    "grow array --members 5 --wait",
    "grow array --size 2T",
    "grow array --size max",
    "grow array /dev/sde --level 6",
)


def grow(
    array: ArrayArgument,
    newcomers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[MEMBER]...",
            help="New members. Without them, spares are used, and then new images are made.",
            show_default=False,
        ),
    ] = None,
    members: Annotated[
        int | None,
        typer.Option(
            "--members", "--raid-devices", "-n", metavar="N", help="How many it is to have in all."
        ),
    ] = None,
    level: Annotated[
        str | None,
        typer.Option("--level", "-l", metavar="L", help="5 for a two-way mirror, or 6 for RAID 5."),
    ] = None,
    size: Annotated[
        str | None,
        typer.Option(
            "--size", metavar="SIZE|max", help="The usable space; max is all that the members hold."
        ),
    ] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Show progress until it has grown.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what it would do.")] = False,
    force: Overwrite = False,
    backup_dir: BackupDir = None,
) -> None:
    """Make the array larger, or more redundant, while it is served."""
    from nbdraid.service.members.names import absolute_name

    readings, is_max = Readings(), size is not None and size.strip().lower() == "max"
    request: dict[str, Any] = {
        "level": level,
        "members": members,
        "size": None if size is None or is_max else readings.array_size(size),
        "size_max": is_max,
        "add": [absolute_name(name) for name in newcomers or []],
        "force": force,
        "backup_dir": backup_dir and os.path.abspath(backup_dir),
    }
    readings.show_warnings()
    _show_plan(call(array, "grow", dry_run=True, **request))
    if dry_run:
        return
    for joined in call(array, "grow", **request)["added"]:
        show_joined(joined, "")
    if wait:
        _wait(array)
    else:
        say(fill_in("Started. To follow it: nbdraid status ARRAY --watch", [array]))


def _show_plan(plan: dict[str, Any]) -> None:
    steps = [f"enlarge {path}" for path in plan["enlarges"]]
    for key, text in (("new_images", "make {} new image"), ("spares_used", "use {} spare")):
        if count := plan[key]:
            steps.append(text.format(count) + "s" * (count > 1))
    steps += plan["steps"]
    say("This will:", *(f"  - {step}" for step in steps))
    before, after = format_size(plan["size_before"]), describe_size(plan["size"])
    is_same = plan["size"] == plan["size_before"]
    say(f"The size stays {after}." if is_same else f"The size goes from {before} to {after}.")


def _wait(array: str) -> None:
    def is_over(status: Status) -> bool:
        return not status["growth"] or (status["state"] == "failed" and not status["suspended"])

    status = wait_until(array, is_over)
    if status["growth"]:
        raise OperatorError(
            "the growth has stopped",
            cause=status["cause"],
            effect="it goes on when the array runs again",
            action=f"see: nbdraid status {quoted(array)}",
        )
    shape = f"{level_title(status['level'])} on {status['raid_members']} members"
    say(f"The array has grown: {shape}, {format_size(status['size'])}. It is {status['state']}.")
