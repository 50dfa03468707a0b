"""Read all of an array's metadata into a member table. Nothing here writes."""

import asyncio
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

from nbdraid.array.metadata import checksums
from nbdraid.array.metadata.bitmap import Bitmap, marked_regions
from nbdraid.array.metadata.journal import new_epoch
from nbdraid.array.metadata.unsynced import DONOR_TIMEOUT_SECONDS, is_donor, restore
from nbdraid.array.metadata.writer import MemberMetadata
from nbdraid.array.scan.select import Assignment, Selection
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, first_stripe_beyond
from nbdraid.ondisk import FormatError
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.badblocks import decode_bad_blocks
from nbdraid.ondisk.bitmap import (
    BITMAP_HEADER_BYTES,
    BitmapHeader,
    decode_bitmap_header,
    unknown_version,
)
from nbdraid.ondisk.control import (
    CONTROL_OFFSETS,
    CONTROL_SLOT_BYTES,
    DATA_OFFSET_MIN,
    Control,
    NewerFormatError,
    decode_control,
)
from nbdraid.ondisk.superblock import Superblock
from nbdraid.ranges import RangeSet

BITMAP_BYTES_MAX = 4 << 20


@dataclass
class LoadedArray:
    """All that an array's metadata says."""

    table: MemberTable
    newest: Superblock
    stored: dict[Member, MemberMetadata]
    control: Control  # to write next
    bitmap: Bitmap | None
    needs_replay: bool


def new_tag() -> int:
    return int.from_bytes(os.urandom(4)) % 999_999 + 1  # md defines the field as microseconds


def sync_bytes(layout: Layout, superblock: Superblock) -> int:
    """The range that md's bitmap and resync offset count in."""
    return layout.size_bytes if layout.level == "10" else superblock.size_bytes


def new_member(assignment: Assignment, selection: Selection, *, has_bitmap: bool) -> Member:
    sb, layout = assignment.superblock, selection.layout
    member = Member(
        assignment.finding.disk,
        slot=assignment.slot,
        state=assignment.state,
        data_offset=sb.data_offset_bytes,
        reason=f"taken by force, though {assignment.reason}"
        if assignment.forced
        else assignment.reason,
        bad_entries_max=sb.bblog_size_bytes // 8 if sb.bblog_offset_bytes else 0,
        is_write_mostly=sb.is_write_mostly,
        is_forced=assignment.forced,
        is_older=sb.events < selection.newest.events,
    )
    if assignment.state is State.REBUILDING and assignment.slot is not None:
        stripes = first_stripe_beyond(layout, assignment.slot, sb.recovery_offset_bytes)
        by_bitmap = has_bitmap and bool(sb.features & md.FEATURE_RECOVERY_BITMAP)
        member.resume_rebuild(stripes, sb.recovery_offset_bytes, by_bitmap=by_bitmap)
    return member


async def load(
    selection: Selection, watch: Callable[[Member], None] = lambda member: None
) -> LoadedArray:
    """`watch` is told of each member before it is read, so that it can be given a deadline."""
    newest, layout = selection.newest, selection.layout
    has_bitmap = bool(newest.features & md.FEATURE_BITMAP) and newest.level > 0
    stored = {
        new_member(each, selection, has_bitmap=has_bitmap): MemberMetadata(each.superblock)
        for each in selection.assignments
    }
    for member, assignment in zip(stored, selection.assignments, strict=True):
        watch(member)
        if member.is_live:
            await load_member_metadata(member, stored[member])
        if assignment.missed:  # too much for its log, so the array can only be read
            member.load_bad(RangeSet([*member.bad, assignment.missed]))
    data_members = {m: s for m, s in stored.items() if m.state in (State.ACTIVE, State.REBUILDING)}
    marks = await _load_marks(layout, newest, data_members) if has_bitmap else None

    controls = [entry.control for entry in data_members.values() if entry.control]
    control = max(controls, key=lambda c: c.generation, default=None)
    # md zeroes the tag when it writes a superblock, which it does before it writes any data.
    is_ours = control is not None and all(
        s.superblock.tag == control.tag for s in data_members.values()
    )
    is_dirty = newest.resync_offset_bytes is not None and newest.level > 0
    is_forced = any(assignment.forced for assignment in selection.assignments)
    table_generation = control.table_generation if control else 0
    if table_generation and not is_ours:  # md's cleared marks no longer show where it wrote
        table_generation = checksums.new_generation()
    growth = control.growth if control and is_ours else None
    if control is None or not is_ours or is_forced:
        control = Control(
            array_uuid=newest.array_uuid,
            policy=control.policy if control else "bitmap",
            tag=new_tag(),
            generation=0,
            journalled_from=0,
            epoch=new_epoch(),
        )
    generation = max((s.control.generation for s in stored.values() if s.control), default=0) + 1
    since = control.journalled_from if control.journalled_from <= newest.events else 0
    control = replace(control, generation=generation, journalled_from=since, bad=(), table=None)
    control = replace(control, growth=growth)

    table = MemberTable(layout, list(stored))
    for finding, why in selection.unusable:
        table.place(Member(finding.disk, slot=None, state=State.FAILED, reason=why))
    # Members that are older than the last unmarking are copies, and lack writes that no mark shows.
    oldest = min((s.superblock.events for s in data_members.values()), default=newest.events)
    ages_differ = is_forced
    if marks and (is_forced or is_ours) and oldest < min(marks[0].events_cleared, newest.events):
        ages_differ, marks = True, (marks[0], range(marks[0].regions))
    bitmap = Bitmap(table, *marks) if marks else None
    if newest.level > 0 and (ages_differ or (is_dirty and not since)):
        unsynced = bitmap.marked_stripes() if bitmap else RangeSet([(0, layout.stripes)])
        if not ages_differ:
            unsynced.remove(0, (newest.resync_offset_bytes or 0) // layout.unit_bytes)
        table.load_unsynced(unsynced, ages_differ=ages_differ)
        table.load_history(oldest, RangeSet())
        if table.is_dirty_degraded:
            await _find_donors(table, stored, newest, has_record=is_ours and not ages_differ)
    has_tables = attach_tables(table, stored, table_generation)
    control = replace(control, table_generation=table_generation if has_tables else 0)
    if has_tables and (ages_differ or (is_dirty and not since)):  # otherwise the log says where
        checksums.doubt_marked(table.data_members(), layout, bitmap)
    return LoadedArray(
        table, newest, stored, control, bitmap, is_dirty and is_ours and not is_forced
    )


def attach_tables(
    table: MemberTable, stored: dict[Member, MemberMetadata], generation: int
) -> bool:
    """Give the live members their checksum tables. Returns whether any had room."""
    for member, entry in stored.items():
        if member.is_live:
            checksums.attach_table(
                member, table.layout, entry.superblock, generation, entry.control
            )
    table.refresh()
    return table.has_checksums


async def _find_donors(
    table: MemberTable,
    stored: dict[Member, MemberMetadata],
    newest: Superblock,
    *,
    has_record: bool,
) -> None:
    """Without a record, nothing tells where an absent member is out of date."""
    table.load_history(newest.events + 1, RangeSet())
    if has_record:
        await restore(table, newest)
    for member, entry in stored.items():
        sb = entry.superblock
        is_wanted = member.state is State.STALE and sb.role not in table.donors
        if is_wanted and is_donor(sb, table, newest) and await load_donor(member, entry):
            table.admit_donor(member, sb.role)


async def load_donor(member: Member, stored: MemberMetadata) -> bool:
    """Read the bad ranges of a member that is out of service. False if that fails."""
    reader = Member(member.disk, slot=None, state=State.SPARE, data_offset=member.data_offset)
    try:
        async with asyncio.timeout(DONOR_TIMEOUT_SECONDS):
            await load_member_metadata(reader, stored)
    except TimeoutError:
        return False
    member.load_bad(reader.bad)
    return reader.is_live


async def load_member_metadata(member: Member, stored: MemberMetadata) -> None:
    """Read one member's control record and bad ranges. It is failed if those cannot be known."""
    sb, start = stored.superblock, member.data_offset
    if sb.version == "1.2" and start >= DATA_OFFSET_MIN:
        for slot, offset in enumerate(CONTROL_OFFSETS):
            try:
                control = decode_control(bytes(await member.load(offset, CONTROL_SLOT_BYTES)))
            except NewerFormatError as error:
                raise OperatorError(
                    f"cannot use {member.disk.name}", cause=str(error), action="upgrade nbdraid"
                ) from None
            except OSError as error:
                if sb.tag:
                    return member.fail(f"its control record cannot be read: {error.strerror}")
                continue
            if control is None or control.array_uuid != sb.array_uuid:
                continue
            if stored.control is None or control.generation > stored.control.generation:
                stored.control, stored.control_slot = control, slot
    if stored.control and stored.control.tag == sb.tag:
        member.load_bad(RangeSet(stored.control.bad))
    elif sb.features & md.FEATURE_BAD_BLOCKS:
        try:
            at = sb.super_offset_bytes + sb.bblog_offset_bytes
            spans = decode_bad_blocks(
                await member.load(at, sb.bblog_size_bytes), shift=sb.bblog_shift
            )
        except (OSError, FormatError) as error:
            return member.fail(f"its list of bad blocks cannot be read: {error}")
        member.load_bad(RangeSet((max(low - start, 0), high - start) for low, high in spans))
    return None


async def _load_marks(
    layout: Layout, newest: Superblock, data_members: dict[Member, MemberMetadata]
) -> tuple[BitmapHeader, Iterable[int]]:
    """The union of the members' marks: a crash can leave a mark on only some."""
    headers: list[BitmapHeader] = []
    marked: set[int] = set()
    template = None
    for member, stored in data_members.items():
        sb = stored.superblock
        at = sb.super_offset_bytes + sb.bitmap_offset_bytes
        with suppress(OSError, FormatError):
            block = await member.load(at, BITMAP_HEADER_BYTES)
            stored.unknown_bitmap_version = unknown_version(block, sb.bitmap_uuid)
            header = decode_bitmap_header(block)
            fits = header.sync_bytes >= sync_bytes(layout, newest)
            if (
                header.array_uuid != sb.bitmap_uuid
                or not fits
                or header.size_bytes > BITMAP_BYTES_MAX
            ):
                continue
            template = template or header
            if header.region_bytes == template.region_bytes and not header.stale:
                image = bytes(await member.load(at, header.size_bytes))
                if header.events >= sb.events:
                    marked |= marked_regions(header, image)
                    headers.append(header)
    if any(header.events >= newest.events - 1 for header in headers):  # not only stale members'
        cleared = max(header.events_cleared for header in headers)
        return replace(headers[0], events_cleared=cleared), marked
    header = new_bitmap_header(layout, newest, template.region_bytes if template else None)
    return header, range(header.regions)


def new_bitmap_header(layout: Layout, sb: Superblock, region_bytes: int | None) -> BitmapHeader:
    """Without a region size, one that fits in the 4 KiB that md reserves at the least."""
    size_bytes = sync_bytes(layout, sb)
    least_bytes = max(1 << 26, 1 << (size_bytes // 30_000).bit_length())
    return BitmapHeader(
        array_uuid=sb.array_uuid,
        events=sb.events,
        events_cleared=sb.events,
        sync_bytes=size_bytes,
        region_bytes=region_bytes or min(least_bytes, 1 << 31),
    )
