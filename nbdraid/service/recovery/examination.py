"""Describe a set of images as plain data. It takes no lock and writes nothing.

The verdict on an array comes from the checks that `serve` itself makes, so the command that is
offered is one that they have passed.
"""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from nbdraid.array.assembly.assemble import Options, vet
from nbdraid.array.assembly.manual import MISSING
from nbdraid.array.assembly.midway import CAUSE
from nbdraid.array.io.engine import Engine
from nbdraid.array.metadata.load import LoadedArray, load
from nbdraid.array.scan.discover import FoundArray, Volume, group, matching
from nbdraid.array.scan.midway import Midway, midway_of
from nbdraid.array.scan.probe import used_bytes
from nbdraid.array.scan.select import Assignment, Selection, select_members
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.state.watchdog import Watchdog
from nbdraid.array.status.coverage import Loss, loss_of, total_of
from nbdraid.array.status.report import at_risk_ranges, listed
from nbdraid.errors import OperatorError
from nbdraid.layout import layout_from_md, level_from_md
from nbdraid.nbd.uri import is_uri
from nbdraid.ondisk import signatures
from nbdraid.ondisk import superblock as md
from nbdraid.ranges import Range, RangeSet
from nbdraid.service.members import sources
from nbdraid.service.members.candidates import OpenImage, by_image, sort_names
from nbdraid.service.members.names import canonical_name

Facts = dict[str, Any]


@dataclass
class Trial:
    """How far an attempt to start the array read-only got."""

    is_forced: bool
    found: Selection | None = None
    loaded: LoadedArray | None = None
    refusal: OperatorError | None = None
    contents: str | None = None
    midway: Midway | None = None
    tables: list[tuple[MemberTable, Range]] = field(default_factory=list)  # as `Array.tables`


async def examine(names: Sequence[str]) -> Facts:
    paths, others = [], []
    for name in names:
        try:
            paths += sources.candidates_in(name) if os.path.isdir(name) else [name]
        except OperatorError as error:
            others.append(_other(name, f"a folder that cannot be listed: {error.cause}"))
    candidates = await sort_names(paths, sources.INSPECT.timeout_seconds)
    others += [_other(name, note) for name, note in candidates.unused.items()]
    others += [
        _other(name, what) for name, what in candidates.passed_over.items() if what == "an overlay"
    ]
    found: list[OpenImage] = []
    try:
        for name in {
            canonical_name(name): name for name in by_image(candidates.images)[0]
        }.values():
            try:
                disk = await sources.open_member(name, sources.INSPECT)
            except OperatorError as error:
                others.append(_other(name, f"cannot be opened: {error.cause}", is_fault=True))
            else:
                found.append(await candidates.scan(name, disk, sources.INSPECT.timeout_seconds))
        groups = group(source.image for source in found)
        arrays = [await _array(each, groups, found) for each in groups]
    finally:
        await sources.close_all(source.image.disk for source in found)
    for source in found:
        for volume in source.image.non_members:
            is_fault, note = not volume.finding.is_blank, source.why_no_member(volume)
            others.append(_other(_label(source, volume), note, is_fault=is_fault))
            others[-1]["holds"] = volume.contents
            if step := source.conversion:
                others[-1] |= {"command": step.command, "usable_as": step.result}
        others += [_other(source.name, problem) for problem in source.image.problems]
    return {"arrays": arrays, "others": others}


def _other(path: str, note: str, *, is_fault: bool = False) -> Facts:
    return {"path": path, "note": note, "fault": is_fault} | dict.fromkeys(
        ("holds", "command", "usable_as")
    )


def _label(source: OpenImage, volume: Volume) -> str:
    return f"{source.name}:p{volume.partition.number}" if volume.partition else source.name


def _as_argument(path: str) -> str:
    """A path that no command takes for an option or for an empty slot."""
    return f"./{path}" if (path.startswith("-") or path == MISSING) and not is_uri(path) else path


async def _array(array: FoundArray, groups: list[FoundArray], found: list[OpenImage]) -> Facts:
    source_of = {volume: s for s in found for volume in array.volumes if volume.image is s.image}
    volumes = _without_copies(array)
    unmapped = next((e for volume in volumes if (e := source_of[volume].map_error)), None)
    plain = trial = await _try(volumes, is_forced=False)
    if plain.refusal and not (forced := await _try(volumes, is_forced=True)).refusal:
        trial = forced
    refusal = unmapped or trial.refusal
    members = [
        _member(volume, sb, source_of[volume], trial, is_copy=volume not in volumes)
        for volume, sb in array.members
    ]
    members.sort(key=lambda facts: (facts["slot"] is None, facts["slot"], -facts["events"]))
    held = {facts["slot"] for facts in members if facts["state"] != "copy"}
    facts = _geometry(array) | {
        "size": _size_bytes(trial),
        "reshape_position": trial.midway.position_bytes if trial.midway else None,
        "contents": trial.contents,
        "checksums": trial.loaded.table.has_checksums if trial.loaded else None,
        "members": members,
        "missing_slots": [slot for slot in range(array.newest.raid_disks) if slot not in held],
        "stated_command": _manual_command(array, members),
    }
    if refusal or not trial.loaded:
        return facts | _refused(refusal)
    words = ["nbdraid", "serve", "--read-only"]
    if trial.is_forced:
        words.append("--force")
    images = {volume.image for volume in volumes}
    if any(other is not array and images & {p.image for p in other.volumes} for other in groups):
        name = array.newest.printable_name
        is_usable = name == array.newest.name and matching(groups, name) == [array]
        words += ["--array", name if is_usable and name[0] != "-" else array.uuid]
    is_plain = not any(image.non_members for image in images) and len(volumes) == len(array.volumes)
    paths = [source_of[p].name if is_plain else _label(source_of[p], p) for p in volumes]
    command = shlex.join([*words, *dict.fromkeys(map(_as_argument, paths))])
    return facts | _verdict(trial, plain, volumes) | {"command": command}


def _size_bytes(trial: Trial) -> int | None:
    if trial.midway:
        return trial.midway.size_bytes
    return trial.found.layout.size_bytes if trial.found else None


def _without_copies(array: FoundArray) -> list[Volume]:
    """Of two images of one member, the newer; and of equals, the one that lacks less."""
    best: dict[bytes, Volume] = {}
    for volume, sb in sorted(array.members, key=lambda m: (-m[1].events, m[0].gaps().total())):
        best.setdefault(sb.device_uuid, volume)
    return [volume for volume in array.volumes if volume in best.values()]


async def _try(volumes: list[Volume], *, is_forced: bool) -> Trial:
    trial, members = Trial(is_forced), list[Member]()
    watchdog = Watchdog(lambda: members, sources.INSPECT.timeout_seconds)
    try:
        findings = [volume.padded() for volume in volumes]
        trial.midway = midway_of(findings)
        for side in trial.midway.sides if trial.midway else [None]:
            found = select_members(side.findings if side else findings, force=is_forced)
            trial.found = trial.found or found
            loaded = await load(found, members.append)
            trial.loaded = trial.loaded or loaded
            await vet(found, loaded, Options(read_only=True, force=is_forced))
            trial.tables.append(
                (loaded.table, span := side.span if side else (0, found.layout.size_bytes))
            )
            if span[0] == 0 < span[1]:
                trial.contents = await _contents(loaded.table)
    except OperatorError as error:
        trial.refusal = error
    finally:
        watchdog.stop()
    return trial


async def _contents(table: MemberTable) -> str | None:
    """What the start of the array looks like, which tells the user what tool comes next."""
    size_bytes = table.layout.size_bytes
    for length in (signatures.HEAD_BYTES, 4096):  # most marks are in the first page
        with suppress(OSError):
            head = await Engine(table, read_only=True).read(0, min(length, size_bytes))
            return signatures.identify(head, b"", size_bytes)
    return None


def _level_and_layout(sb: md.Superblock) -> tuple[str, str]:
    level, layout = str(sb.level), ""
    with suppress(OperatorError):
        level = level_from_md(sb.level)
        if level != "0" or sb.features & md.FEATURE_RAID0_LAYOUT:
            layout = layout_from_md(level, sb.layout)
    return level, layout


def _geometry(array: FoundArray) -> Facts:
    sb = array.newest
    level, layout = _level_and_layout(sb)
    return {
        "name": sb.printable_name,
        "uuid": array.uuid,
        "version": sb.version,
        "level": int(level) if level.isdigit() else level,
        "layout": layout,
        "chunk": None if level == "1" else sb.chunk_bytes or None,
        "raid_members": sb.raid_disks,
        "clean": sb.resync_offset_bytes is None or sb.level <= 0,
    }


def _member(
    volume: Volume, sb: md.Superblock, source: OpenImage, trial: Trial, *, is_copy: bool
) -> Facts:
    assignments = trial.found.assignments if trial.found else []
    assignment = next((a for a in assignments if a.finding.disk.name == volume.name), None)
    stored = trial.loaded.stored if trial.loaded else {}
    member = next((member for member in stored if member.disk.name == volume.name), None)
    state, reason = _state_and_reason(sb, assignment, member)
    if is_copy:
        state, reason = "copy", "another image of this member is newer, or lacks no more"
    return {
        "path": _label(source, volume),
        "slot": sb.role if sb.role < md.ROLE_MAX else None,
        "state": state,
        "reason": reason or None,
        "forced": bool(assignment and assignment.forced),
        "write_mostly": sb.is_write_mostly,
        "events": sb.events,
        "updated": sb.utime,
        "clean": sb.resync_offset_bytes is None,
        "offset": volume.offset_bytes,
        "data_offset": sb.data_offset_bytes,
        "data_size": used_bytes(sb),
        "map": source.map_path,
        "lacking_bytes": volume.gaps().total(),
        "checksums": bool(member and member.checksums),
        "bad_bytes": member.bad.total() if member else 0,
    }


def _state_and_reason(
    sb: md.Superblock, assignment: Assignment | None, member: Member | None
) -> tuple[str, str]:
    if sb.role == md.ROLE_JOURNAL:
        return "journal", ""
    if assignment is None:
        return "unknown", ""
    if assignment.state is State.STALE and sb.features & md.FEATURE_REPLACEMENT:
        return "replacement", "it was being filled to take over its slot, and is not used"
    if assignment.forced:
        return "stale", f"{assignment.reason}; only --force uses it"
    if member and member.state is State.FAILED:
        return "failed", member.reason
    if assignment.state is State.REBUILDING:
        return "rebuilding", f"it holds the first {sb.recovery_offset_bytes:,} bytes of its share"
    return assignment.state.value, assignment.reason


def _refused(refusal: OperatorError | None) -> Facts:
    assert refusal
    return {
        "data": "refused",
        "lost_bytes": None,
        "lost": [],
        "at_risk_bytes": None,
        "at_risk": [],
        "cause": f"{refusal.summary}: {refusal.cause}",
        "action": refusal.action,
        "command": None,
    }


def _verdict(trial: Trial, plain: Trial, volumes: list[Volume]) -> Facts:
    assert trial.loaded
    table, by_name = trial.loaded.table, {volume.name: volume for volume in volumes}

    def loss_in(side: MemberTable, span: Range, is_trusted: bool) -> Loss:
        gaps = {n: by_name[m.disk.name].gaps() for n, m in enumerate(side.slots) if m.is_live}
        return loss_of(side, gaps, trust_unsynced=is_trusted, span=span)

    certain = trusting = total_of([loss_in(*each, False) for each in trial.tables])
    if table.unsynced:
        trusting = total_of([loss_in(*each, True) for each in trial.tables])
    loss: Loss = trusting if trial.is_forced else certain
    doubtful_bytes = certain.total_bytes - trusting.total_bytes
    cause = action = None
    if plain.refusal:
        cause = f"{plain.refusal.summary}: {plain.refusal.cause}"
        action = "find the missing members if you can; --force reads what there is"
    elif doubtful_bytes:
        cause = "the array was not stopped cleanly, so its parity may be out of step"
        action = f"add --force to fill {doubtful_bytes:,} of the lost bytes from that parity"
    elif table.in_doubt:
        cause = "the members differ in age, as copies do that were made while it was served"
        action = "make the copies again with the server stopped, if you can"
    elif trial.midway:
        cause, action = CAUSE, "copy the data off; do not let md carry on with your only copies"
    is_doubtful = trial.is_forced or bool(table.in_doubt)
    at_risk = RangeSet(trial.midway.at_risk if trial.midway else ())
    for side, span in trial.tables if is_doubtful else ():
        at_risk = RangeSet([*at_risk, *at_risk_ranges(side).within(*span)])
    is_doubtful |= bool(at_risk)
    is_partial = loss.total_bytes or not table.survives
    is_cut_off = table.layout.level == "linear" and not table.survives
    if is_cut_off:
        action = "only the members before the first missing one have a known place, and are served"
    return {
        "data": "partial" if is_partial else "doubtful" if is_doubtful else "complete",
        "lost_bytes": None if is_cut_off else loss.total_bytes,
        "lost": listed(loss.ranges),
        "at_risk_bytes": max(doubtful_bytes, at_risk.total()) if is_doubtful else 0,
        "at_risk": listed(at_risk),
        "cause": cause,
        "action": action,
    }


def _manual_command(array: FoundArray, members: list[Facts]) -> str | None:
    """The command for a manual assembly. SIZE stands for the size of a missing member."""
    sb = array.newest
    by_slot = {m["slot"]: m for m in members if m["state"] == "active"}
    if not by_slot or sb.features & (md.FEATURE_JOURNAL | md.FEATURE_RESHAPE):
        return None
    level, layout = _level_and_layout(sb)
    slots = [by_slot.get(slot) for slot in range(sb.raid_disks)]
    if level == "1":
        slots = [member for member in slots if member]
    usual = next(iter(by_slot.values()))
    offsets = [(member or usual)["data_offset"] for member in slots]
    unknown_size = "SIZE" if sb.level <= 0 else sb.size_bytes
    sizes = [member["data_size"] if member else unknown_size for member in slots]
    words = ["nbdraid", "serve", "--read-only", "--level", level]
    if sb.level <= 0 and not all(slots):
        words.append("--force")
    if layout:
        words += ["--layout", layout]
    if sb.chunk_bytes and level != "1":
        words += ["--chunk", str(sb.chunk_bytes)]
    for option, values in (("--data-offset", offsets), ("--member-size", sizes)):
        words += [option, ",".join(map(str, values if len(set(values)) > 1 else values[:1]))]
    return shlex.join(
        [*words, *(_as_argument(member["path"]) if member else MISSING for member in slots)]
    )
