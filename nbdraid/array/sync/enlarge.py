"""Use more of each member: move its checksum table out of the way, then zero the new space.

Nothing of the array lies in that space until the larger size is on record, so the work is simply
redone after a crash, or for a member that joins meanwhile.
"""

import errno
from dataclasses import replace

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.holes import FILL_STEP_BYTES
from nbdraid.array.metadata.bitmap import Bitmap
from nbdraid.array.metadata.checksums import disk_bytes_for, table_place
from nbdraid.array.metadata.create import BITMAP_BYTES
from nbdraid.array.metadata.load import sync_bytes
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.scan.probe import layout_of
from nbdraid.array.state.jobs import member_spans
from nbdraid.array.state.member import Member, all_done, flush_all
from nbdraid.array.state.write_hooks import Retry
from nbdraid.array.sync.rebuild import UNFLUSHED_BYTES_MAX
from nbdraid.array.sync.task import LOOKAHEAD_MEMBER_BYTES, SyncTask
from nbdraid.ondisk.checksums import BLOCK_BYTES
from nbdraid.plan.rules import Operation


class Enlarge(SyncTask):
    """One stage of a growth."""

    kind = "grow"

    def __init__(self, engine: Engine, metadata: MetadataWriter, member_bytes: int) -> None:
        super().__init__(engine)
        self.member_bytes = member_bytes
        self._metadata = metadata
        self._geometry = replace(metadata.geometry, size_bytes=member_bytes)
        self._larger = layout_of(self._geometry, {})
        self._start = metadata.geometry.size_bytes
        self._zeroed: dict[Member, int] = {}  # up to where
        self._flushed_bytes = 0

    @property
    def stripes_done(self) -> int:
        reached = min(map(self._reached, self._members()), default=self._start)
        return self.layout.stripes * (reached - self._start) // (self.member_bytes - self._start)

    async def step(self) -> None:
        members = self._members()
        if self.worked_bytes - self._flushed_bytes >= UNFLUSHED_BYTES_MAX:
            await flush_all(members)
            self._flushed_bytes = self.worked_bytes
        for member in members:
            needed_bytes = disk_bytes_for(member, self.member_bytes)
            if member.disk.size_bytes < needed_bytes and await member.enlarge(needed_bytes):
                cause = (
                    f"{member.disk.name} must hold {needed_bytes:,} bytes; enlarge or replace it"
                )
                raise OSError(errno.ENOSPC, cause)
        if await self._move_tables(members):
            return
        if behind := [m for m in members if self._reached(m) < self.member_bytes]:
            await self._zero(behind)
        else:
            await self._commit()

    def _members(self) -> list[Member]:
        """Spares too, since one can take a slot at any time."""
        return [member for member in self.engine.table.all_members() if member.is_live]

    def _reached(self, member: Member) -> int:
        return self._zeroed.get(member, self._start)

    async def _move_tables(self, members: list[Member]) -> bool:
        """Returns whether there was any more of that to do."""
        tables = {member: member.checksums.table for member in members if member.checksums}
        for member, table in tables.items():
            if table.data_bytes < self.member_bytes and not table.has_two_places:
                self._zeroed.pop(member, None)  # the table may have been made since
                self.worked_bytes += await table.move_some(table_place(table, self.member_bytes))
                return True
        if moved := [table for table in tables.values() if table.has_two_places]:
            self.engine.table.changed()
            await self.engine.until_on_record()
            for table in moved:
                table.leave_old_place()
        return bool(moved)

    async def _zero(self, members: list[Member]) -> None:
        is_quick = all([await member.confirm_quick_zeroing() for member in members])
        step_bytes = LOOKAHEAD_MEMBER_BYTES if is_quick else FILL_STEP_BYTES
        spans = {m: (self._reached(m), self._reached(m) + step_bytes) for m in members}
        spans = {m: (start, min(end, self.member_bytes)) for m, (start, end) in spans.items()}
        await all_done(member.zero(start, end - start) for member, (start, end) in spans.items())
        self._zeroed.update((member, end) for member, (_, end) in spans.items())
        self.worked_bytes += BLOCK_BYTES if is_quick else step_bytes

    async def _commit(self) -> None:
        engine, table, metadata = self.engine, self.engine.table, self._metadata
        async with engine.lock(Operation.WRITE, 0, self.layout.stripes):
            self._require_wanted()
            await self._zero_unused_cells()
            if bitmap := metadata.bitmap:
                needed_bytes = sync_bytes(self._larger, self._geometry)
                await bitmap.resize(needed_bytes, self._bitmap_room(bitmap))
            is_ready = all(self._is_ready(member) for member in self._members())
            if not (is_ready and table.is_on_record) or table.is_rebuilding or table.replacements:
                raise Retry
            self._require_wanted()
            metadata.change_geometry(self._geometry)
        await engine.until_on_record()

    def _require_wanted(self) -> None:
        """The operator may have asked for something else since this step began."""
        goal, sb = self._metadata.control.growth, self._geometry
        if not goal or goal[:3] != (sb.level, sb.raid_disks, sb.size_bytes):
            raise Retry

    def _bitmap_room(self, bitmap: Bitmap) -> int:
        """md says how much it has reserved; at the least, what it uses now in whole pages."""
        used_bytes = -(-bitmap.header.size_bytes // BLOCK_BYTES) * BLOCK_BYTES
        room_bytes = min(bitmap.header.reserved_bytes, BITMAP_BYTES)
        for member in self._members():
            sb = self._metadata.stored[member].superblock
            if sb.bblog_offset_bytes > sb.bitmap_offset_bytes:
                room_bytes = min(room_bytes, sb.bblog_offset_bytes - sb.bitmap_offset_bytes)
        return max(room_bytes, used_bytes)

    def _is_ready(self, member: Member) -> bool:
        is_clear = not member.checksums or member.checksums.table.data_bytes >= self.member_bytes
        return is_clear and self._reached(member) == self.member_bytes

    async def _zero_unused_cells(self) -> None:
        """RAID 10 on an odd number of members may have left a cell of its last row unused."""
        if self.layout.level == "10":
            first = self.layout.stripes
            spans = member_spans(self._larger, first, min(first + 1, self._larger.stripes))
            await all_done(
                member.zero(start, end - start)
                for member in self.engine.table.data_members()
                if member.slot is not None
                for start, end in spans[member.slot].within(0, self._start)
            )
