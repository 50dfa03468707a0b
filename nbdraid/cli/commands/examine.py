"""`nbdraid examine`: describe a set of images. It writes nothing and takes no lock."""

import shlex
import time
from typing import Annotated, Any

import typer

from nbdraid.cli.common.output import level_title, say, say_json, table
from nbdraid.cli.common.sizes import format_size
from nbdraid.cli.common.target import run_offline
from nbdraid.errors import OperatorError
from nbdraid.ranges import RangeSet

Facts = dict[str, Any]

RANGES_SHOWN = 5


def examine(
    members: Annotated[
        list[str],
        typer.Argument(
            metavar="MEMBER...",
            help="Images of disks or of partitions, folders of them, block devices or NBD URIs.",
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Find the arrays in some images, and say what can be read and how."""
    from nbdraid.service.recovery import examination, opening

    result = run_offline(examination.examine(members))
    faults = [other for other in result["others"] if other["fault"]]
    if as_json:
        say_json(result)
    elif lines := _lines(result, has_faults=bool(faults)):
        say(*lines)
    if not result["arrays"]:
        raise opening.no_member_error([(each["path"], each["note"]) for each in result["others"]])
    if faults:
        raise OperatorError(
            "not everything could be examined",
            cause="; ".join(f"{other['path']}: {other['note']}" for other in faults),
            action="check the paths. A member whose superblock is gone can still be read, from a "
            "stated geometry",
        )


def _lines(result: Facts, *, has_faults: bool) -> list[str]:
    lines = []
    has_non_members = has_faults or any(
        "no md superblock" in each["note"] for each in result["others"]
    )
    for array in result["arrays"]:
        lines += [*_heading(array), "", *_members(array), "", *_verdict(array, has_non_members), ""]
    notes = [f"  {o['path']}: {o['note']}" for o in result["others"] if not o["command"]]
    if result["arrays"] and notes:
        lines += ["Also:", *notes, ""]
    if packed := [other for other in result["others"] if other["command"]]:
        lines.append("Only raw images are read. To make the others usable, run:")
        for other in packed:
            lines += [f"  # {other['path']!r} holds {other['holds']}", f"  {other['command']}"]
        raw = [member["path"] for array in result["arrays"] for member in array["members"]]
        names = [*raw, *(other["usable_as"] for other in packed)]
        lines += [f"  {shlex.join(['nbdraid', 'examine', '--', *names])}", ""]
    return lines[:-1]


def _heading(array: Facts) -> list[str]:
    facts = [
        level_title(array["level"]),
        array["layout"],
        f"{array['raid_members']} slots",
        array["chunk"] and f"{format_size(array['chunk'])} chunks",
        array["size"] and format_size(array["size"]),
        f"metadata {array['version']}",
        array["checksums"] and "checksums",
        "clean" if array["clean"] else "dirty",
    ]
    name = f" '{array['name']}'" if array["name"] else ""
    return [f"Array{name} {array['uuid']}", f"  {', '.join(filter(None, facts))}"]


def _members(array: Facts) -> list[str]:
    rows: list[list[str]] = [["SLOT", "STATE", "EVENTS", "UPDATED (UTC)", "MEMBER", ""]]
    for member in array["members"]:
        notes: list[Any] = [
            member["reason"],
            member["write_mostly"] and "write-mostly",
            member["lacking_bytes"] and f"its image lacks {format_size(member['lacking_bytes'])}",
            member["map"] and not member["lacking_bytes"] and "its map shows it all rescued",
            array["checksums"]
            and member["state"] == "active"
            and not member["checksums"]
            and "no checksum table",
            member["bad_bytes"] and f"{format_size(member['bad_bytes'])} listed as bad",
        ]
        slot = "-" if member["slot"] is None else str(member["slot"])
        updated = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(member["updated"]))
        cells = [slot, member["state"], str(member["events"]), updated, member["path"]]
        rows.append([*cells, "; ".join(filter(None, notes))])
    for start, end in RangeSet((slot, slot + 1) for slot in array["missing_slots"]):
        rows.append([f"{start}-{end - 1}" if end - start > 1 else str(start), "missing", *[""] * 4])
    return [f"  {line}" for line in table(rows, right=(0, 2))]


def _verdict(array: Facts, has_non_members: bool) -> list[str]:
    lines = [f"  Holds:  {array['contents']}"] if array["contents"] else []
    lines.append(f"  Data:   {_data(array)}")
    lines += [f"  {key.title() + ':':7} {array[key]}" for key in ("cause", "action") if array[key]]
    if array["command"]:
        lines.append(f"  Next:   {array['command']}")
    manual = array["stated_command"] or ""
    if " SIZE" in manual or ",SIZE" in manual:
        lines += ["  If you know how much data a missing member held, put that for SIZE in:"]
    elif has_non_members and array["missing_slots"] and " missing" in manual:
        lines += ["  If a member has lost only its superblock, put it for 'missing' in:"]
    else:
        return lines
    return [*lines, f"          {manual}"]


def _data(array: Facts) -> str:
    doubt = "some of it may be out of date"
    if array["at_risk_bytes"]:
        doubt = f"up to {format_size(array['at_risk_bytes'])} may be out of date or wrong"
    if array["data"] != "partial":
        verdicts = {"complete": "all there", "refused": "cannot be served"}
        return verdicts.get(array["data"], f"all can be read, but {doubt}")
    if array["lost_bytes"] is None:
        return "only its start can be read"
    spans = [f"{each['offset']}-{each['offset'] + each['length'] - 1}" for each in array["lost"]]
    listed = ", ".join(spans[:RANGES_SHOWN])
    if len(spans) > RANGES_SHOWN:
        listed += ", and more"
    lost = f"{format_size(array['lost_bytes'])} is lost and gives EIO (bytes {listed})"
    return f"{lost}; {doubt}" if array["at_risk_bytes"] else lost
