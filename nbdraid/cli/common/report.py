"""A status as lines of text: what happened, whether service continues, and what to type."""

import time
from typing import Any

from nbdraid.cli.common.hints import fill_in
from nbdraid.cli.common.output import level_title, table
from nbdraid.cli.common.server_report import server_fields
from nbdraid.cli.common.sizes import format_duration, format_size

Facts = dict[str, Any]

ITEMS_SHOWN_MAX = 20


def status_lines(status: Facts, array: str) -> list[str]:
    lines = [f"{label:>11}: {text}" for label, text in _fields(status, array) if text]
    lines += ["", *_members(status["members"], status.get("checksums", False))]
    if status["left_out"]:
        lines += ["", "Left out:"]
        lines += [f"  {m['path']}: {m['state']}: {m['reason']}" for m in status["left_out"]]
    if retrying := status.get("retrying"):
        lines += ["", "Being retried, and will rejoin by themselves:"]
        lines += [f"  {m['path']}: {m['problem'] or 'not tried yet'}" for m in retrying]
    for key, title in (
        ("lost", "Lost, and giving EIO until overwritten"),
        ("at_risk", "At risk, because the members were not in step"),
    ):
        if spans := status[key]:
            lines += ["", f"{title} (bytes of the array):"]
            lines += _some(
                [f"  offset {span['offset']}, length {span['length']}" for span in spans]
            )
    if status["scrub"] and (details := scrub_details(status, array)):
        lines += ["", *details]
    return lines


def task_line(task: Facts) -> str:
    done, total = task["done"], task["total"]
    parts = [
        f"{task['kind']} {done * 100 // total}%",
        f"{format_size(done)} of {format_size(total)}",
    ]
    if task["waiting_for"]:
        parts.append(f"held up: {task['waiting_for']}")
    elif task["seconds_left"] is not None:
        parts.append(f"{format_size(task['bytes_per_second'])}/s")
        parts.append(f"{format_duration(task['seconds_left'])} left")
    return ", ".join(parts)


def scrub_line(scrub: Facts) -> str:
    outcome = "running"
    if scrub["finished_at"]:
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(scrub["finished_at"]))
        outcome = f"{'cancelled' if scrub['cancelled'] else 'finished'} {when}"
    counts = [f"{scrub[key]} {key}" for key in ("mismatches", "repaired", "unrecoverable")]
    if scrub["unreadable"]:
        counts.append(f"{scrub['unreadable']} with unreadable sectors that were recovered")
    caveat = ""
    if scrub["degraded"]:
        caveat = "; a member was absent, so not everything could be compared"
    return f"{outcome}; stripes: {', '.join(counts)}{caveat}"


def scrub_details(status: Facts, array: str) -> list[str]:
    scrub = status["scrub"]
    lines = _some([f"  {_finding(finding)}" for finding in scrub["findings"]])
    if scrub["unlocated"] and scrub["repair"]:
        lines.append(
            "Where the wrong member is unknown, the redundancy was made to match the data. "
            "That data may itself be wrong: check the files at those offsets."
        )
    elif scrub["mismatches"] and not scrub["repair"]:
        first = "restart it for writing: nbdraid serve ARRAY; then " if status["read_only"] else ""
        advice = f"To repair, {first}run: nbdraid scrub ARRAY --repair --wait"
        lines.append(fill_in(advice, [array], _paths(status)))
    return ["The scrub found:", *lines] if lines else []


def _finding(finding: Facts) -> str:
    text = f"{finding['problem']} of {finding['length']} bytes"
    text += f" at member offset {finding['member_offset']}"
    if offsets := finding["array_offsets"]:
        text += f" (array offset {' or '.join(map(str, offsets))})"
    if not finding["slots"]:
        return f"{text}: cannot tell which member is wrong"
    return f"{text}: in slot {' and '.join(map(str, finding['slots']))}"


def _fields(status: Facts, array: str) -> list[tuple[str, str | None]]:
    shape = [
        f"{level_title(status['level'])} {status['layout']}".strip(),
        f"{status['raid_members']} members",
        format_size(status["size"]),
        status["chunk"] and f"chunk {format_size(status['chunk'])}",
        f"consistency {status['consistency']}",
        status["read_only"] and "read-only",
    ]
    state, consequence, action = status["state"], status["consequence"], status["action"]
    if not status["serving"]:
        state += " (not being served; this is what the members record)"
        consequence = consequence and f"once it is served, {consequence.replace('being ', '')}"
        if status["state"] == "failed" or status["at_risk"]:
            action = "bring back the missing members; or see what is left with: "
            action += "nbdraid serve ARRAY --read-only --force"
        else:
            action = "nbdraid serve ARRAY" + (f"; then: {action}" if action else "")
    action = action and fill_in(action, [array], _paths(status))
    limit, is_slow = status.get("rate_limit"), status["parity_backend"] == "python"
    return [
        ("array", f"{status['name']} ({status['uuid']})"),
        ("layout", ", ".join(filter(None, shape))),
        ("state", state),
        ("cause", status["cause"]),
        ("consequence", consequence),
        ("action", action),
        ("checksums", _checksums(status)),
        ("task", status["task"] and task_line(status["task"])),
        ("growing to", _growth(status)),
        ("unused", _unused(status, array)),
        ("rate limit", limit and f"{format_size(limit)}/s on each member"),
        ("scrub", status["scrub"] and scrub_line(status["scrub"])),
        ("mismatches", _unrepaired(status, array)),
        ("cache", status.get("cache") and f"{status['cache']}: {status['cache_reason']}"),
        ("direct I/O", _direct_io(status)),
        ("parity", "slow path (pure Python)" if is_slow else None),
        *server_fields(status),
    ]


def _unrepaired(status: Facts, array: str) -> str | None:
    if not (count := status.get("unrepaired_mismatches")):
        return None
    text = f"{count} stripe{'s' * (count != 1)} not repaired"
    if not status["serving"] or status["read_only"] or status["task"]:
        return text
    return fill_in(f"{text}; run: nbdraid scrub ARRAY --repair --wait", [array], _paths(status))


def _growth(status: Facts) -> str | None:
    if not (goal := status.get("growth")):
        return None
    each = format_size(goal["member_size"])
    return f"{level_title(goal['level'])} on {goal['members']} members of {each}"


def _unused(status: Facts, array: str) -> str | None:
    """The slack that `create` leaves on devices is not worth a mention."""
    if (unused_bytes := status.get("unused_bytes", 0)) * 100 < status["size"]:
        return None
    advice = fill_in("nbdraid grow ARRAY --size max", [array], _paths(status))
    return f"the members have room for {format_size(unused_bytes)} more; to use it, run: {advice}"


def _checksums(status: Facts) -> str:
    if not status.get("checksums"):
        return "off"
    facts = ["on"]
    if unverified := status["unverified_bytes"]:
        facts.append(f"{format_size(unverified)} of the members is not verified yet")
    if status["checksum_backend"] == "python":
        facts.append("slow path (pure Python)")
    return "; ".join(facts)


def _direct_io(status: Facts) -> str | None:
    backend, reason = status.get("direct_io"), status.get("direct_io_reason")
    return backend and f"through {backend}" + (f" ({reason})" if reason else "")


def _paths(status: Facts) -> list[str]:
    return [member["path"] for member in status["members"] if member["path"]]


def _members(members: list[Facts], has_checksums: bool) -> list[str]:
    rows = [["SLOT", "STATE", "READS", "WRITES", "ERRORS", "MEMBER"]]
    for member in members:
        notes = [f"injected: {', '.join(member['faults'])}"] if member["faults"] else []
        if member.get("write_mostly"):
            notes.append("write-mostly")
        is_forced = member.get("forced") and member["state"] == "active"
        if member.get("slow"):
            notes.append("much slower than its peers")
        if count := member.get("checksum_errors"):
            notes.append(f"{count} checksum error{'s' * (count != 1)}")
        if has_checksums and member["state"] == "active" and member["unverified_bytes"] is None:
            notes.append("no checksum table")
        if bad_bytes := sum(span["length"] for span in member["bad_ranges"]):
            notes.append(f"{format_size(bad_bytes)} in bad ranges")
        rows.append(
            [
                "-" if member["slot"] is None else str(member["slot"]),
                "forced" if is_forced else member["state"],
                *(str(member[key]) for key in ("reads", "writes", "errors")),
                (member["path"] or "-") + "".join(f"  ({note})" for note in notes),
            ]
        )
    return [f"  {line}" for line in table(rows, right=(0, 2, 3, 4))]


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - ITEMS_SHOWN_MAX
    if more <= 0:
        return lines
    return [*lines[:ITEMS_SHOWN_MAX], f"  and {more} more, which --json lists"]
