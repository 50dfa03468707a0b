"""Change who belongs to a running array. Each change is durable by the time its call returns."""

import asyncio
import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from weakref import WeakSet

import structlog

from nbdraid.array.io.engine import Engine
from nbdraid.array.metadata import checksums
from nbdraid.array.metadata.create import MIB, MIRROR_LEVELS
from nbdraid.array.metadata.load import load_donor, load_member_metadata
from nbdraid.array.metadata.replacement import ReplacementNotes
from nbdraid.array.metadata.unsynced import DONOR_TIMEOUT_SECONDS, is_donor
from nbdraid.array.metadata.wipe import Overwriting, wipe_metadata
from nbdraid.array.metadata.writer import MemberMetadata, MetadataWriter
from nbdraid.array.scan.probe import contents_of, probe, used_bytes
from nbdraid.array.scan.select import UNCHANGED, has_diverged
from nbdraid.array.state.fence import Fence
from nbdraid.array.state.member import SILENT, Member
from nbdraid.array.state.transitions import State
from nbdraid.array.status.coverage import loss_to_bad_ranges
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.base import layers
from nbdraid.disk.filters.faults import DAMAGING_KINDS, FaultyDisk
from nbdraid.errors import OperatorError
from nbdraid.layout import survives
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.journal import PAGE_BYTES
from nbdraid.ondisk.superblock import Superblock

log = structlog.get_logger()

REMOVED = "it was removed"
RECORD_POLL_SECONDS = 0.2
TIMEOUTS_TO_JOIN = 8  # joining takes several steps, some of them flushes


def refusal(summary: str, cause: str, action: str) -> OperatorError:
    return OperatorError(summary, cause=cause, effect=UNCHANGED, action=action)


def _with_write_mostly(flags: int, write_mostly: bool | None) -> int:
    if write_mostly is None:
        return flags
    return flags | md.DEVICE_WRITE_MOSTLY if write_mostly else flags & ~md.DEVICE_WRITE_MOSTLY


class Membership:
    """The operator's changes to members: fail, remove, add, replace and inject."""

    def __init__(self, engine: Engine, metadata: MetadataWriter | None) -> None:
        self._engine, self._table = engine, engine.table
        self._metadata = metadata
        self.replacement_notes = ReplacementNotes(engine.table, metadata) if metadata else None
        self.fence = Fence()
        self._closing: dict[Member, asyncio.Task[None]] = {}
        self._flushed_last: WeakSet[Member] = WeakSet()  # as they were closed
        self._joining = asyncio.Lock()
        self._returning: asyncio.Task[None] | None = None  # takes donors back as members
        self.before_writing: Callable[[Disk], Awaitable[None]] | None = None  # to a newcomer
        self.on_dismissal: Callable[[Member], None] = lambda member: None  # by the operator

    def at(self, slot: int) -> Member:
        count = len(self._table.slots)
        if not 0 <= slot < count:
            cause = f"the array has slots 0 to {count - 1}"
            raise refusal(
                f"there is no slot {slot}", cause, "see the slots with: nbdraid status ARRAY"
            )
        return self._table.slots[slot]

    def member_bytes(self, slot: int | None = None) -> int:
        """How large to make a new member. One that is a little smaller is taken too."""
        template = self._template(slot)
        return template.data_offset_bytes + self._needed_bytes(template)

    def _needed_bytes(self, template: Superblock) -> int:
        """From a member's data start: its data, and any checksum table."""
        if self._metadata and self._metadata.control.table_generation:
            return checksums.with_table_bytes(self._table.layout, used_bytes(template))
        return used_bytes(template)

    async def fail(self, slot: int, *, force: bool = False) -> None:
        table, member = self._table, self.at(slot)
        if member.state is State.ACTIVE and not force:
            cause = ""
            if not survives(table.layout, table.lost_slots | {slot}):
                cause = "the array has no redundancy left to cover it"
            elif table.unsynced and table.layout.data_units > 1:
                cause = "a resync is under way, and parity cannot stand in for it until that ends"
            elif self._others_are_torn(member):
                cause = "other members are full, and their stripes are not yet whole without it"
            elif table.has_bad and loss_to_bad_ranges(table, without=slot) != loss_to_bad_ranges(
                table
            ):
                cause = "other members have bad ranges, which only this one makes up for"
            if cause:
                action = "restore the redundancy first, or add --force to lose data"
                raise refusal(f"failing slot {slot} would lose data", cause, action)
        self.on_dismissal(member)
        member.fail("it was failed by the operator")
        await self.put_on_record()

    def _others_are_torn(self, member: Member) -> bool:
        """Whether others are owed writes that no journal holds, so that a crash would cost data."""
        table = self._table
        is_owed = any(other.owed for other in table.data_members() if other is not member)
        return is_owed and table.layout.data_units > 1 and not self._engine.hooks.is_journalling

    async def remove(self, which: int | str) -> None:
        """Remove a slot's failed member, or by its name a spare."""
        table = self._table
        named = [member for member in table.all_members() if member.disk.name == which]
        if isinstance(which, str) and not named:
            cause = "the array has no member of that name"
            raise refusal(
                f"cannot remove {which}", cause, "see the members with: nbdraid status ARRAY"
            )
        member = named[0] if isinstance(which, str) else self.at(which)
        if member.state is State.MISSING:
            cause = "the slot is empty"
            raise refusal(f"cannot remove slot {which}", cause, "fill it with: nbdraid add ARRAY")
        if self.replacement_notes and member in table.replacements.values():
            await self.replacement_notes.cancel(member)
        if member.is_live and member in table.slots:
            action = f"run first: nbdraid fail ARRAY {member.slot}; "
            action += f"or use: nbdraid replace ARRAY {member.slot} [MEMBER]"
            raise refusal(f"cannot remove {member.disk.name}", "it is in service", action)
        self.on_dismissal(member)
        member.fail(REMOVED)
        await self.put_on_record()
        self._drop(member, "its member was removed")

    async def release(self, name: str, timeout_seconds: float) -> None:
        """Let go of a former member, so that it can be opened again.

        This is the fence: it returns only when none of that member's writes can land any more.
        """
        for member in self._table.all_members():
            if member.disk.name == name and member.is_live:
                cause = f"it is a member already ({member.state})"
                raise refusal(
                    f"cannot add {name}", cause, "see the members with: nbdraid status ARRAY"
                )
            if member.disk.name == name:
                self._close(member, self._flush_until_on_record if member.was_cut_off else None)
        closing = self.fence.closings(name)
        if closing and (await asyncio.wait(closing, timeout=timeout_seconds))[1]:
            cause = "operations from before its failure have not ended, and could still land on it"
            raise refusal(f"cannot add {name} yet", cause, "try again later, or add another disk")

    def take_over(self, fence: Fence) -> None:
        """Share the fence of the last assembly, which may yet add a disk that was joining it."""
        fence.absorb(self.fence)
        self.fence = fence

    def discard(self, disk: Disk) -> None:
        """Close a disk that did not get as far as joining. `release` waits for this too."""
        member = Member(disk, slot=None, state=State.FAILED)
        self._close(member)
        self._flushed_last.add(member)  # no client's write went through this opening
        self._closing[member].add_done_callback(lambda _: self._closing.pop(member))

    async def add(
        self,
        disk: Disk,
        *,
        force: bool = False,
        write_mostly: bool | None = None,
        before_overwriting: Overwriting | None = None,
        former_slot: int | None = None,
    ) -> Member:
        """Fill a vacant slot, by the bitmap if the disk was a member; or keep it as a spare.

        Without `write_mostly`, a former member keeps its flag. `former_slot` is filled first, since
        the members of the other vacancies may be on their way back.
        """
        async with self._joining:
            if donor := await self._add_donor(disk):
                return donor
            metadata = await self._ready_for(disk, write_mostly)
            if metadata.newest.level <= 0:
                cause = "the array has no redundancy to rebuild from"
                action = "to move a member, use: nbdraid replace ARRAY SLOT MEMBER"
                raise refusal(f"cannot add {disk.name}", cause, action)
            member = await self._rejoin(disk, write_mostly) or await self._add_spare(
                disk, None, force, write_mostly, before_overwriting
            )
            if former_slot is not None and self._may_promote(member, former_slot):
                self._promote(member, former_slot)
            self.activate_spares()
            await self.put_on_record()
            return member

    async def rejoin(self, disk: Disk) -> Member | None:
        """Like `add`, but only for a former member of this array whose slot is vacant."""
        sb = (await probe(disk)).superblock
        is_ours = sb and self._metadata and sb.array_uuid == self._metadata.newest.array_uuid
        return await self.add(disk) if is_ours and self._vacant_slots() else None

    async def replace(
        self,
        slot: int,
        disk: Disk | None,
        *,
        force: bool = False,
        write_mostly: bool | None = None,
        before_overwriting: Overwriting | None = None,
    ) -> Member:
        """Copy a slot to a disk, or to a spare. The old member serves until the copy is whole."""
        table, old = self._table, self.at(slot)
        async with self._joining:
            await self._ready_for(disk, write_mostly)
            if slot in table.replacements or old.state is State.REBUILDING:
                cause = "a new member is being filled for it already"
                raise refusal(f"cannot replace slot {slot}", cause, "wait for that to end")
            member = (
                await self._add_spare(disk, slot, force, write_mostly, before_overwriting)
                if disk
                else next(iter(self.spares()), None)
            )
            if member is None:
                raise refusal(
                    f"cannot replace slot {slot}", "there is no spare", "name a new member"
                )
            if table.slots[slot].state is State.ACTIVE and slot not in table.replacements:
                assert self.replacement_notes
                table.start_replace(member, slot)
                await self.replacement_notes.note()
            elif not table.slots[slot].is_live:
                self._promote(member, slot)
            await self.put_on_record()
            return member

    def spares(self) -> list[Member]:
        return [member for member in self._table.others if member.state is State.SPARE]

    def activate_spares(self) -> None:
        """Put spares into vacant slots, and let go of members that have lost theirs."""
        table = self._table
        if self._metadata and table.survives and not table.is_dirty_degraded:
            if table.donors and (self._returning is None or self._returning.done()):
                self._returning = asyncio.create_task(self._take_back_donors())
            vacant = [slot for slot in self._vacant_slots() if slot not in table.donors]
            for slot, spare in zip(vacant, self.spares(), strict=False):
                self._promote(spare, slot)
        for member in table.others:
            if not member.is_live:
                self._close(member)

    async def inject(
        self,
        slot: int,
        kind: str,
        *,
        offset: int = 0,
        length: int | None = None,
        ms: float | None = None,
    ) -> None:
        member, summary = self.at(slot), f"cannot inject {kind} into slot {slot}"
        if member.state is State.MISSING or member in self._closing:
            if kind == "clear":
                return
            raise refusal(summary, "the slot is empty", "see the slots with: nbdraid status ARRAY")
        if kind in DAMAGING_KINDS and self._engine.read_only:
            raise refusal(summary, "the array is read-only", "serve it without --read-only")
        if not isinstance(faulty := member.disk, FaultyDisk):
            stored = self._metadata.stored.get(member) if self._metadata else None
            data_bytes = used_bytes(stored.superblock) if stored else None
            member.set_disk(faulty := FaultyDisk(member.disk, member.data_offset, data_bytes))
        try:
            await faulty.inject(kind, offset=offset, length=length, ms=ms)
        except (ValueError, OSError) as error:
            raise refusal(summary, str(error), "see: nbdraid inject --help") from None
        finally:
            if await faulty.can_be_removed() and member.disk is faulty:
                member.set_disk(faulty.inner)
        log.warning("fault injected", slot=slot, kind=kind)

    async def stop(self) -> None:
        if self._returning:
            self._returning.cancel()
            await asyncio.wait([self._returning])

    async def close_all(self, timeout_seconds: float) -> None:
        for member in self._table.all_members():
            self._close(member)
        await asyncio.wait(self._closing.values(), timeout=timeout_seconds)

    def let_go(self) -> dict[str, asyncio.Task[bool]]:
        """Flush and close the members of an array that has stopped.

        Gives a task for each name. It ends once no write can land there any more, and tells
        whether all that completed there are durable.
        """
        for member in self._table.all_members():
            self._close(member, None if member.slot is None else self._flush_last)

        async def all_closed(closings: dict[Member, asyncio.Task[None]]) -> bool:
            await asyncio.wait(closings.values())
            return all((m.is_flushed or m in self._flushed_last) and not m.owed for m in closings)

        by_name: dict[str, dict[Member, asyncio.Task[None]]] = {}
        for member, closing in self._closing.items():
            by_name.setdefault(member.disk.name, {})[member] = closing
        return {name: asyncio.create_task(all_closed(each)) for name, each in by_name.items()}

    async def _flush_last(self, member: Member) -> None:
        if self._metadata and not member.is_flushed:
            with suppress(OSError):
                await layers(member.disk)[-1].flush()  # it changes nothing, so needs no lease
                self._flushed_last.add(member)

    async def _flush_until_on_record(self, member: Member) -> None:
        """Until its failure is on record, an assembly after an outage takes it as current."""
        if self._table.is_on_record:
            return
        flushing = asyncio.create_task(self._flush_last(member))  # at the latest, closing ends it
        while not (flushing.done() or self._table.is_on_record):
            await asyncio.wait([flushing], timeout=RECORD_POLL_SECONDS)

    def _close(
        self, member: Member, flush: Callable[[Member], Awaitable[None]] | None = None
    ) -> None:
        async def close() -> None:
            if isinstance(member.disk, FaultyDisk):
                await member.disk.inject("clear")  # nobody could clear a hang afterwards
            if flush:
                await flush(member)
            with suppress(OSError):
                await member.disk.close()

        if member not in self._closing:
            self._closing[member] = asyncio.create_task(close())
            self.fence.add(member.disk.name, self._closing[member])

    def _drop(self, member: Member, reason: str) -> None:
        self._close(member)
        self._table.remove(member, reason)

    def _vacant_slots(self) -> list[int]:
        return [slot for slot, member in enumerate(self._table.slots) if not member.is_live]

    def _may_promote(self, member: Member, slot: int) -> bool:
        table = self._table
        is_free = slot in self._vacant_slots() and slot not in table.donors
        return (
            is_free and member in self.spares() and table.survives and not table.is_dirty_degraded
        )

    def _promote(self, spare: Member, slot: int) -> None:
        self._table.start_rebuild(spare, slot)
        log.info("member joined", slot=slot, member=spare.disk.name)

    async def put_on_record(
        self, summary: str = "the change is in force, but is not yet on the members"
    ) -> None:
        try:
            await self._engine.until_on_record()
        except OSError as error:
            if self._table.survives:
                action = "see what is wrong with: nbdraid status ARRAY"
                if error.errno == errno.ENOSPC:
                    action = "free some space where the members lie"
                raise OperatorError(
                    summary,
                    cause=error.strerror or str(error),
                    effect="writes fail until the superblocks can be updated",
                    action=action,
                ) from None

    async def _ready_for(self, disk: Disk | None, write_mostly: bool | None) -> MetadataWriter:
        table, summary = self._table, f"cannot add {disk.name if disk else 'a member'}"
        if self._metadata is None:
            raise refusal(summary, "the array is read-only", "serve it without --read-only")
        if write_mostly and table.layout.level not in MIRROR_LEVELS:
            cause = "only RAID 1 and 10 can have write-mostly members"
            raise refusal(summary, cause, "leave out --write-mostly")
        await self.put_on_record(summary)
        if not table.survives:
            cause = "the array has lost too many members to rebuild from"
            raise refusal(summary, cause, "bring back the last that failed, and restart the server")
        if table.is_dirty_degraded:
            cause = "a member failed before the resync had ended, so some parity cannot be trusted"
            raise refusal(summary, cause, "bring that member back; or see: nbdraid status ARRAY")
        return self._metadata

    def _template(self, slot: int | None) -> Superblock:
        if self._metadata is None:
            cause = "the array is read-only"
            raise refusal("cannot add a member", cause, "serve it without --read-only")
        stored = self._metadata.stored
        peers = (
            [self.at(slot)]
            if slot is not None and self.at(slot).is_live
            else self._table.data_members()
        )
        blocks = [stored[member].superblock for member in peers] or [self._metadata.newest]
        return min(blocks, key=lambda sb: sb.data_offset_bytes)

    def _is_current(self, sb: Superblock) -> bool:
        assert self._metadata
        stored, live = self._metadata.stored, [m for m in self._table.all_members() if m.is_live]
        return any(stored[member].superblock.device_uuid == sb.device_uuid for member in live)

    def _has_diverged(self, sb: Superblock) -> bool:
        assert self._metadata
        current = [
            self._metadata.stored[member].superblock for member in self._table.data_members()
        ]
        is_ahead = sb.events > self._metadata.newest.events
        return is_ahead or has_diverged(sb, current, self._table.layout)

    def _may_have_only_copy(self, sb: Superblock) -> bool:
        """It left a parity array that was dirty, and that has had a new tag since."""
        assert self._metadata
        is_whole = sb.role < md.ROLE_MAX and not sb.features & md.FEATURE_RECOVERY_OFFSET
        is_dirty = sb.resync_offset_bytes is not None and self._table.layout.data_units > 1
        return is_whole and is_dirty and sb.tag not in (0, self._metadata.control.tag)

    async def _add_donor(self, disk: Disk) -> Member | None:
        """Take a member that left during the resync, to be read until that has ended."""
        metadata, table = self._metadata, self._table
        if metadata is None or not table.is_dirty_degraded or not table.survives:
            return None
        sb = (await probe(disk)).superblock
        if sb is None or disk.size_bytes < sb.data_offset_bytes + used_bytes(sb):
            return None
        member = Member(disk, slot=None, state=State.STALE, data_offset=sb.data_offset_bytes)
        is_loaded = await load_donor(member, stored := MemberMetadata(sb))
        if not is_loaded or not is_donor(sb, table, metadata.newest) or self._has_diverged(sb):
            return None
        self._forget_namesakes(member)
        metadata.stored[member] = stored
        table.admit_donor(member, sb.role)
        table.changed()
        log.info("member is back; the resync goes on with its data", slot=sb.role, member=disk.name)
        return member

    async def _take_back_donors(self) -> None:
        for donor in list(self._table.donors.values()):
            try:
                async with asyncio.timeout(DONOR_TIMEOUT_SECONDS * TIMEOUTS_TO_JOIN):
                    await self.add(donor.disk)
            except (OperatorError, OSError) as error:
                cause = error.cause if isinstance(error, OperatorError) else error.strerror
                self._table.dismiss_donor(donor, cause or SILENT)

    async def _rejoin(self, disk: Disk, write_mostly: bool | None) -> Member | None:
        metadata, sb = self._metadata, (await probe(disk)).superblock
        assert metadata
        if sb is None or sb.array_uuid != metadata.newest.array_uuid or metadata.bitmap is None:
            return None
        sb = replace(sb, device_flags=_with_write_mostly(sb.device_flags, write_mostly))
        member = Member(
            disk,
            slot=sb.role,
            state=State.REBUILDING,
            data_offset=sb.data_offset_bytes,
            bad_entries_max=sb.bblog_size_bytes // 8,
            is_write_mostly=sb.is_write_mostly,
        )
        member.resume_rebuild(0, by_bitmap=True)
        stored = MemberMetadata(sb)
        if self.before_writing:
            await self.before_writing(disk)
        await load_member_metadata(member, stored)
        await self.put_on_record(f"cannot add {disk.name}")
        is_partial = sb.features & md.FEATURE_RECOVERY_OFFSET
        if (
            not member.is_live
            or sb.role not in self._vacant_slots()
            or self._is_current(sb)
            or sb.events < metadata.bitmap.header.events_cleared
            or (is_partial and not sb.features & md.FEATURE_RECOVERY_BITMAP)
            or sb.tag not in (0, metadata.control.tag)
            or sb.size_bytes != metadata.geometry.size_bytes
            or sb.data_offset_bytes < metadata.data_offset_min
            or disk.size_bytes < sb.data_offset_bytes + sb.size_bytes
            or self._has_diverged(sb)
        ):
            return None
        stored.superblock = replace(sb, dev_number=metadata.free_number())
        self._admit(member, stored)
        log.info("member rejoined; copying only what changed", slot=member.slot, member=disk.name)
        return member

    def _data_offset_on(self, disk: Disk, template: Superblock) -> int:
        """A disk that is a little short makes up for it with less room before its data."""
        assert self._metadata
        usual = template.data_offset_bytes
        room_bytes = disk.size_bytes - self._needed_bytes(template)
        if room_bytes >= usual:
            return usual
        least = min(self._metadata.data_offset_min, usual)
        least += -least % PAGE_BYTES
        for alignment in (MIB, PAGE_BYTES):
            if (offset := room_bytes - room_bytes % alignment) >= least:
                return offset
        needed = min(least, usual) + self._needed_bytes(template)
        cause = f"it is too small: it holds {disk.size_bytes:,} bytes; a member needs {needed:,}"
        raise refusal(f"cannot add {disk.name}", cause, "pick a larger one")

    async def _add_spare(
        self,
        disk: Disk,
        slot: int | None,
        force: bool,
        write_mostly: bool | None,
        before_overwriting: Overwriting | None,
    ) -> Member:
        """Make the disk a spare."""
        metadata, template, summary = (
            self._metadata,
            self._template(slot),
            f"cannot add {disk.name}",
        )
        assert metadata
        data_offset, flags = self._data_offset_on(disk, template), 0
        sb, contents = (await probe(disk)).superblock, await contents_of(disk)
        if sb and sb.array_uuid == template.array_uuid:
            if self._is_current(sb):
                raise refusal(summary, "it is a current member, or a copy of one", "pick another")
            contents, flags = None, sb.device_flags
            if self._has_diverged(sb):
                contents = "data written while it ran apart from this array"
            elif self._may_have_only_copy(sb):
                contents = (
                    "what may be the only right copy of some blocks, since the array was started "
                    "without it by force. Keep it until the data is checked, and add another disk"
                )
        if contents and not force:
            raise refusal(summary, f"it holds {contents}", "add --force to overwrite that")
        if contents and before_overwriting:
            await before_overwriting(disk, contents)
        if self.before_writing:
            await self.before_writing(disk)
        try:
            await wipe_metadata(disk, data_offset)
        except OSError as error:
            raise refusal(
                summary, f"it cannot be written: {error.strerror}", "pick another"
            ) from None
        if template.level > 0 and template.size_bytes != metadata.geometry.size_bytes:
            raise refusal(summary, "the array has grown meanwhile", "run the command again")
        superblock = replace(
            template,
            dev_number=metadata.free_number(),
            device_uuid=os.urandom(16),
            data_offset_bytes=data_offset,
            data_size_bytes=used_bytes(template),
            corrected_reads=0,
            device_flags=_with_write_mostly(flags, write_mostly),
        )
        member = Member(
            disk,
            slot=None,
            state=State.SPARE,
            data_offset=data_offset,
            bad_entries_max=template.bblog_size_bytes // 8,
            is_write_mostly=superblock.is_write_mostly,
        )
        self._admit(member, MemberMetadata(superblock))
        return member

    def _admit(self, member: Member, stored: MemberMetadata) -> None:
        assert self._metadata
        self._forget_namesakes(member)
        metadata, layout = self._metadata, self._table.layout
        generation = metadata.control.table_generation
        checksums.attach_table(member, layout, stored.superblock, generation, stored.control)
        checksums.doubt_marked([member], layout, metadata.bitmap)
        metadata.stored[member] = stored
        self._table.place(member)
        self._table.changed()

    def _forget_namesakes(self, member: Member) -> None:
        for earlier in self._table.all_members():
            if earlier.disk.name == member.disk.name and not earlier.is_live:
                self._forget(earlier)

    def _forget(self, member: Member) -> None:
        """Its disk has come back as a new member, and must not be closed under that one."""
        assert self._metadata
        self._closing.setdefault(member, asyncio.create_task(asyncio.sleep(0)))
        self._drop(member, "its member is being added again")
        self._metadata.stored.pop(member, None)
        del self._closing[member]
