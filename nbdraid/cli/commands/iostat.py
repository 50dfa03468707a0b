"""`nbdraid iostat`."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Annotated

import typer

from nbdraid.cli.common.output import CLEAR_SCREEN, examples, say, show_error, table
from nbdraid.cli.common.sizes import format_size, parse_duration
from nbdraid.cli.common.target import STATUS_SECONDS, ArrayArgument, Status
from nbdraid.errors import OperatorError
from nbdraid.service.control.client import call

EXAMPLES = examples("iostat array 1", "iostat array 10 --count 6 --json", "iostat array")
_OPERATIONS = {"read": "reads", "write": "writes", "flush": "flushes"}
_HEADING = "SLOT READS/S READ/S LATENCY WRITES/S WRITTEN/S LATENCY FLUSHES/S LATENCY QUEUE MEMBER"


def iostat(
    array: ArrayArgument,
    interval: Annotated[
        str | None,
        typer.Argument(
            metavar="SECONDS",
            help="Report on each interval of this length. Default: once, since the server started.",
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option("--count", metavar="N", min=1, help="Stop after N reports.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False,
) -> None:
    """Show requests, throughput, latency and queue, for an array and each of its members."""
    if interval is None and count:
        raise typer.BadParameter("--count needs SECONDS")
    seconds = None if interval is None else parse_duration(interval, "interval")
    reports = iter([rates(_counters(array), None)]) if seconds is None else _reports(array, seconds)
    with suppress(KeyboardInterrupt):
        for report in islice(reports, count):
            if as_json:
                say(json.dumps(report))
                continue
            if seconds and not count and sys.stdout.isatty():
                print(CLEAR_SCREEN, end="")
            say(*_lines(report), *[""] * bool(seconds))


def _counters(array: str) -> Status:
    counters: Status = call(array, "iostat", timeout_seconds=STATUS_SECONDS)
    return counters


def _reports(array: str, seconds: float) -> Iterator[Status]:
    """Once the server has answered, this rides out its restart."""
    before, is_away = _counters(array), False
    while True:
        time.sleep(seconds)
        try:
            now = _counters(array)
        except OperatorError as error:
            if not is_away:
                show_error(error)
            is_away = True
            continue
        is_same = now["pid"] == before["pid"] and now["seconds"] > before["seconds"]
        yield rates(now, before if is_same else None)
        before, is_away = now, False


def rates(now: Status, before: Status | None) -> Status:
    """What happened between two readings of one server's counters, or up to the first."""
    seconds = now["seconds"] - (before["seconds"] if before else 0)
    members = {member["path"]: member for member in before["members"]} if before else {}
    return {
        "time": time.time(),
        "seconds": seconds,
        "array": _row(now["array"], before["array"] if before else None, seconds),
        "members": [
            {"slot": member["slot"], "path": member["path"]}
            | _row(member, members.get(member["path"]), seconds)
            for member in now["members"]
        ],
    }


def _row(now: Status, before: Status | None, seconds: float) -> Status:
    if before and any(now[op]["count"] < before[op]["count"] for op in _OPERATIONS):
        before = None  # a member that has joined again counts from zero
    row: Status = {}
    for op, plural in _OPERATIONS.items():
        then: Status = (
            before[op] if before else {"count": 0, "bytes": 0, "seconds": 0, "buckets": []}
        )
        count, size_bytes, spent = (now[op][k] - then[k] for k in ("count", "bytes", "seconds"))
        # A member's long transfer is timed in pieces, and one that ends at once is not timed.
        ended = max(count, sum(now[op]["buckets"]) - sum(then["buckets"]))
        row |= {plural: count, f"{plural}_per_second": count / seconds}
        if op != "flush":
            row |= {f"{op}_bytes": size_bytes, f"{op}_bytes_per_second": size_bytes / seconds}
        row[f"{op}_latency_seconds"] = spent / ended if ended else None
    errors = max(now["errors"] - (before["errors"] if before else 0), 0)
    return row | {"errors": errors, "queued": now["queued"]}


def _lines(report: Status) -> list[str]:
    rows = [_HEADING.split(), ["all", *_cells(report["array"]), "(the clients' requests)"]]
    for member in report["members"]:
        slot = "-" if member["slot"] is None else str(member["slot"])
        rows.append([slot, *_cells(member), member["path"]])
    return table(rows, right=range(len(rows[0]) - 1))


def _cells(row: Status) -> Iterator[str]:
    for op, plural in _OPERATIONS.items():
        rate, latency = row[f"{plural}_per_second"], row[f"{op}_latency_seconds"]
        yield f"{rate:.1f}" if 0 < rate < 100 else f"{rate:.0f}"
        if op != "flush":
            yield format_size(row[f"{op}_bytes_per_second"])
        yield "-" if latency is None else f"{latency * 1000:.2f} ms"
    yield str(row["queued"])
