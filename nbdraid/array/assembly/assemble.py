"""Open an array: choose its members, recover from a crash, and refuse what is not safe.

Every refusal comes before the first write.
"""

import asyncio
import errno
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.lineage import Lineage
from nbdraid.array.assembly.md_journal import refuse_unreplayed
from nbdraid.array.assembly.midway import CAUSE, MidwayArray, borrowed, midway_status
from nbdraid.array.io.engine import Engine
from nbdraid.array.metadata.history import HistoryStore
from nbdraid.array.metadata.journal import changes_to_replay
from nbdraid.array.metadata.load import LoadedArray, load, new_tag
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.scan.midway import Midway, midway_of
from nbdraid.array.scan.probe import ProbeResult, probe, refuse_unplaced, title_of, why_not_writable
from nbdraid.array.scan.select import UNCHANGED, Selection, select_members
from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.state.watchdog import Watchdog
from nbdraid.array.state.write_hooks import Change
from nbdraid.array.status.report import Identity, at_risk_ranges, describe_ranges, report
from nbdraid.array.status.scrubs import scrub_status
from nbdraid.array.sync.recall import Recall
from nbdraid.array.sync.restripe import columns_done, convert_in_memory
from nbdraid.array.sync.resync import Resync
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.patched import PatchedDisk
from nbdraid.errors import OperatorError
from nbdraid.layout import Reshaping
from nbdraid.ondisk.control import AREA_OFFSET
from nbdraid.ondisk.history import History

log = structlog.get_logger()


@dataclass(frozen=True)
class Options:
    """How an array is to run."""

    read_only: bool = False
    force: bool = False
    member_timeout_seconds: float = 10
    sweep_seconds: float | None = 5  # how long a region stays marked; None: until `sweep` is called
    rate_limit_bytes: int = 0  # per second and per member, for rebuilds and scrubs; 0: none


async def probe_all(disks: Sequence[Disk], timeout_seconds: float) -> list[ProbeResult]:
    async def within_timeout(disk: Disk) -> ProbeResult:
        probing = asyncio.ensure_future(probe(disk))
        await asyncio.wait([probing], timeout=timeout_seconds)
        return (
            probing.result()
            if probing.done()
            else ProbeResult(disk, read_error="it does not answer")
        )

    return list(await asyncio.gather(*map(within_timeout, disks)))


async def inspect(disks: Sequence[Disk]) -> dict[str, object]:
    """The status of an array that is not being served."""
    findings = await probe_all(disks, Options.member_timeout_seconds)
    if midway := midway_of(findings):
        return midway_status(midway, [await _inspect(side.findings) for side in midway.sides])
    return await _inspect(findings)


async def inspect_history(disks: Sequence[Disk]) -> History | None:
    findings = await probe_all(disks, Options.member_timeout_seconds)
    midway = midway_of(findings)
    return (await _look(midway.sides[0].findings if midway else findings))[1]


async def _inspect(findings: list[ProbeResult]) -> dict[str, object]:
    loaded, history = await _look(findings)
    status = report(loaded.table, _identity(loaded, read_only=False))
    return status | scrub_status(history) | {"serving": False}


async def _look(findings: list[ProbeResult]) -> tuple[LoadedArray, History | None]:
    seconds = Options.member_timeout_seconds
    loaded = await load(select_members(findings))
    store = HistoryStore(loaded.newest.array_uuid)
    return loaded, await store.load(loaded.table.all_members(), seconds)


async def assemble(disks: Sequence[Disk], options: Options | None = None) -> Array:
    """On success the array owns the disks. On OperatorError the caller closes them."""
    options = options or Options()
    return await assemble_found(await probe_all(disks, options.member_timeout_seconds), options)


async def vet(found: Selection, loaded: LoadedArray, options: Options) -> None:
    """Raise OperatorError if the array must not be started with these options."""
    refuse_unplaced(found.newest, loaded.table.lost_slots)
    _refuse_unsafe(loaded, options)
    names = [each.finding.disk.name for each in found.assignments if each.missed]
    if names and not options.read_only:
        raise OperatorError(
            f"cannot write to array {title_of(found.newest)}",
            cause=f"it needs {', '.join(names)}, which left while its data was being moved",
            effect=UNCHANGED,
            action="bring back the members that left later. Or read what is left with: "
            "nbdraid serve ARRAY --read-only --force",
        )
    await refuse_unreplayed(found, loaded.table, force=options.force)


async def assemble_found(
    findings: list[ProbeResult], options: Options, lineage: Lineage | None = None
) -> Array:
    """`assemble`, for disks that have been probed."""
    if options.read_only and (midway := midway_of(findings)):
        return await _assemble_midway(midway, [finding.disk for finding in findings], options)
    found = select_members(findings, force=options.force)
    lineage = lineage or Lineage()
    lineage.check(found.newest)
    members: list[Member] = []
    watchdog = Watchdog(lambda: members, options.member_timeout_seconds)
    try:
        loaded = await load(found, members.append)
        lineage.check_last_writer(loaded)
        changes = await _read_journal(loaded)
        await vet(found, loaded, options)
        _explain(
            loaded,
            [assignment.finding.disk.name for assignment in found.assignments if assignment.forced],
        )
        # A forced look also fills unreadable ranges from parity that may be out of step.
        is_forced_look = options.force and options.read_only
        loaded.table.trust_unsynced(is_forced_look)
        if is_forced_look:
            loaded.table.accept_lost_blocks()
        columns = _columns_converted(loaded, changes)
        if options.read_only:
            for member in loaded.table.data_members():
                if member.checksums:
                    member.checksums.table.forbid_writes()
                if columns is not None or any(change.member is member for change in changes):
                    member.set_disk(PatchedDisk(member.disk))
            await _replay(loaded.table, changes)
            metadata, engine = None, Engine(loaded.table, read_only=True)
            # A forced start reads no journal, so it cannot tell how far the first rows have got.
            if columns is not None and not any(each.forced for each in found.assignments):
                with suppress(OSError):  # then those rows give EIO
                    await convert_in_memory(engine, columns)
        else:
            metadata = MetadataWriter(
                loaded.table, loaded.stored, loaded.newest, loaded.control, loaded.bitmap
            )
            if columns is not None:
                metadata.note_columns(columns)
            lineage.follow(metadata)
            engine = await _start_writable(loaded, metadata, changes, options.force)
    except OSError as error:
        raise OperatorError(
            f"cannot start array {title_of(found.newest)}",
            cause=error.strerror or str(error),
            effect="no data was lost by trying",
            action="check the members and the free space where they lie, then try again",
        ) from None
    finally:
        watchdog.stop()
    array = Array(engine, metadata, _identity(loaded, read_only=options.read_only))
    array.start(options.member_timeout_seconds, options.sweep_seconds, options.rate_limit_bytes)
    return array


async def _assemble_midway(midway: Midway, disks: list[Disk], options: Options) -> Array:
    wider = await assemble_found(borrowed(midway.sides[0].findings), options)
    try:
        narrower = await assemble_found(borrowed(midway.sides[1].findings), options)
    except BaseException:
        await wider.abort()
        raise
    if midway.at_risk:
        log.warning(CAUSE, at_risk=describe_ranges(midway.at_risk))
    return MidwayArray(midway, wider, narrower, disks)


def _identity(loaded: LoadedArray, *, read_only: bool) -> Identity:
    policy, has_bitmap = loaded.control.policy, loaded.bitmap is not None
    return Identity.of(loaded.newest, policy, has_bitmap=has_bitmap, read_only=read_only)


async def _read_journal(loaded: LoadedArray) -> list[Change]:
    if not loaded.needs_replay:
        return []
    members = {loaded.stored[m].superblock.dev_number: m for m in loaded.table.data_members()}
    changes = await changes_to_replay(members, loaded.control.epoch)
    for member, offset, length, _ in changes:
        if member.checksums:  # its table was last written before these were logged
            member.checksums.table.doubt(offset, length)
    return changes


def _columns_converted(loaded: LoadedArray, changes: list[Change]) -> int | None:
    """None, unless a growth stopped in the array's first rows."""
    layout, growth = loaded.table.layout, loaded.control.growth
    if not isinstance(layout, Reshaping) or not layout.blocked_bytes:
        return None
    if growth is None:
        raise OperatorError(
            f"cannot start array {title_of(loaded.newest)}",
            cause="it stopped as it began to grow, and the record of how far it got is missing",
            effect=UNCHANGED,
            action="bring back all its members",
        )
    return columns_done(layout, growth, changes)


def _refuse_unsafe(loaded: LoadedArray, options: Options) -> None:
    table, title = loaded.table, title_of(loaded.newest)
    if not table.survives and not (options.force and options.read_only):
        absent = [member for member in table.slots if member.state is not State.ACTIVE]
        raise OperatorError(
            f"array {title} has too few members to start",
            cause="; ".join(
                f"slot {m.slot}: {m.disk.name + ': ' if m.disk.name else ''}{m.reason or m.state}"
                for m in absent
            ),
            effect=UNCHANGED,
            action="bring back the missing members. Or read what is left, stale members included, "
            "with: nbdraid serve ARRAY --read-only --force",
        )
    if not options.read_only:
        for member, stored in loaded.stored.items():
            if version := stored.unknown_bitmap_version:
                raise OperatorError(
                    f"cannot write to array {title}",
                    cause=f"{member.disk.name} has an md bitmap of the unknown version {version}, "
                    "which would go out of date while md went on trusting it",
                    effect=UNCHANGED,
                    action="serve it with --read-only. Or assemble it with Linux md, and remove "
                    "the bitmap with: mdadm --grow --bitmap=none",
                )
        for member in table.all_members():
            if member.is_live and (why := _why_not_writable(loaded, member)):
                raise OperatorError(
                    f"cannot write to array {title}",
                    cause=why,
                    effect=UNCHANGED,
                    action="serve it with --read-only, and add --overlay FILE to try out changes",
                )
    can_recall = table.has_all_donors and not options.read_only
    if table.is_dirty_degraded and not options.force and not can_recall:
        raise OperatorError(
            f"array {title} is dirty and degraded",
            cause="it stopped while its parity was not in step, and a member is now missing. "
            f"That member's data is at risk in bytes {describe_ranges(at_risk_ranges(table))}",
            effect=UNCHANGED,
            action="bring back the missing member. Or look first with --read-only --force, which "
            "writes nothing; or accept the risk with --force, which leaves that member as it is",
        )


def _why_not_writable(loaded: LoadedArray, member: Member) -> str | None:
    sb = loaded.stored[member].superblock
    bitmap_start = sb.super_offset_bytes + sb.bitmap_offset_bytes
    is_in_the_way = loaded.bitmap and bitmap_start + loaded.bitmap.header.size_bytes > AREA_OFFSET
    why = "its bitmap reaches into the room that the journal needs" if is_in_the_way else None
    return why_not_writable(sb) or why


def _was_off(loaded: LoadedArray) -> bool:
    """Whether the newest control record has no checksums."""
    controls = [stored.control for stored in loaded.stored.values() if stored.control]
    return not max(controls, key=lambda control: control.generation).table_generation


def _explain(loaded: LoadedArray, forced: list[str]) -> None:
    table = loaded.table
    for member in table.all_members():
        if not member.is_live:
            log.warning(
                "member left out", slot=member.slot, member=member.disk.name, cause=member.reason
            )
    for member, stored in loaded.stored.items():
        had_table = stored.control and stored.control.table_generation
        if member.is_live and had_table and member.checksums is None and not _was_off(loaded):
            log.warning(
                "no room for checksums after its data, so its blocks are not verified",
                member=member.disk.name,
                action="enlarge it, then run: nbdraid set ARRAY --checksums",
            )
    for name in forced:
        log.warning("stale member taken by force; its data may be out of date", member=name)
    if table.lost_slots:
        log.warning("starting degraded", slots=sorted(table.lost_slots))
    if table.in_doubt:
        log.warning("the members differ in age", at_risk=describe_ranges(at_risk_ranges(table)))
    elif table.is_dirty_degraded and not table.has_all_donors:
        log.warning("trusting unsynced parity", at_risk=describe_ranges(at_risk_ranges(table)))


async def _found_room(work: Awaitable[None]) -> bool:
    try:
        await work
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return False
    return True


async def _replay(table: MemberTable, changes: list[Change]) -> None:
    for member, offset, length, parts in changes:
        write = member.zero(offset, length) if parts is None else member.write(offset, parts)
        if not await _found_room(all_done([write])):
            table.owe(member, offset, length, parts)


async def _record_and_replay(
    loaded: LoadedArray, metadata: MetadataWriter, changes: list[Change]
) -> bool:
    """Returns False if there was no room for the superblocks. Reads can be served all the same.

    Absent members go on record before the replay, which leaves them behind. The second update
    puts the array two events ahead of any that only an absent member got.
    """
    if not await _found_room(metadata.update_superblocks(keep_journal=loaded.needs_replay)):
        metadata.defer_start(keep_journal=loaded.needs_replay)
        for change in changes:
            loaded.table.owe(*change)
        return False
    if changes:
        log.info("replaying the journal", changes=len(changes))
        await _replay(loaded.table, changes)
    return await _found_room(metadata.update_superblocks())


async def _accept_parity(engine: Engine, metadata: MetadataWriter) -> None:
    """Settle on one answer now, so that the trust cannot extend to a member that fails later."""
    table, recall, resync = engine.table, Recall(engine), Resync(engine)
    while await recall.advance():
        pass
    if not table.unsynced:
        return
    for donor in list(table.donors.values()):
        table.dismiss_donor(donor, "the array was started by force without it")
    table.trust_unsynced(True)
    metadata.renew_tag(new_tag())  # so that no absent member is overwritten unasked
    while table.unsynced:
        await resync.step()
    table.trust_unsynced(False)
    await engine.until_on_record()


async def _start_writable(
    loaded: LoadedArray, metadata: MetadataWriter, changes: list[Change], force: bool
) -> Engine:
    table = loaded.table
    accepts_parity = force and table.is_dirty_degraded
    if loaded.newest.level > 0 and not await _record_and_replay(loaded, metadata, changes):
        table.changed()
    engine = Engine(table, metadata)
    await _found_room(engine.until_on_record())
    if accepts_parity:
        try:
            await _accept_parity(engine, metadata)
        except OSError:
            await engine.backlog.stop()
            raise
    return engine
