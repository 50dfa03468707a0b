"""Carry a replacement across a restart, by a note on the member that is being filled.

The superblocks call that member a spare, so that no crash and no other program can take it for
current. The note says whom it is to replace, and a clean stop adds how far the copy had got.

Invariant: the copy resumes at that mark only if the array cannot have been written since.
Otherwise it starts again, which is always safe.
"""

from contextlib import suppress

from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.ondisk.control import JOURNAL_OFFSET
from nbdraid.ondisk.replacement import NOTE_BYTES, NOTE_OFFSET, Note, decode_note, encode_note

# Every start updates the superblocks this many times, and its first write once more.
START_EVENTS = 2


class ReplacementNotes:
    """Writes the notes of running replacements, and resumes from them at the start."""

    def __init__(self, table: MemberTable, metadata: MetadataWriter) -> None:
        self._table, self._metadata = table, metadata

    async def note(self, *, is_stopped: bool = False) -> None:
        """`is_stopped`: all is flushed and recorded, and nothing more will be written."""
        metadata, table = self._metadata, self._table
        for slot, replacement in list(table.replacements.items()):
            uuids = self._uuid(replacement), self._uuid(table.slots[slot])
            stripes = replacement.rebuilt_stripes if is_stopped else 0
            note = Note(*uuids, stripes, metadata.newest.events, metadata.control.tag)
            await self._store(replacement, encode_note(note))

    async def cancel(self, replacement: Member) -> None:
        await self._store(replacement, bytes(NOTE_BYTES))

    async def resume(self) -> None:
        table = self._table
        for spare in [member for member in table.others if member.state is State.SPARE]:
            note = await self._load(spare)
            if (
                not note
                or note.replacement_uuid != self._uuid(spare)
                or spare.state is not State.SPARE
            ):
                continue
            for slot, old in enumerate(table.slots):
                is_free = old.state is State.ACTIVE and slot not in table.replacements
                if is_free and self._uuid(old) == note.old_uuid:
                    table.start_replace(
                        spare, slot, note.stripes if self._is_untouched(note) else 0
                    )

    def _is_untouched(self, note: Note) -> bool:
        metadata = self._metadata
        return (
            metadata.newest.events == note.events + START_EVENTS
            and metadata.control.tag == note.tag
            and not metadata.is_open_for_writes  # RAID 0 always is, and counts no writes
        )

    def _uuid(self, member: Member) -> bytes:
        return self._metadata.stored[member].superblock.device_uuid

    def _has_room(self, member: Member) -> bool:
        """A RAID 0 made by mdadm may have none."""
        version = self._metadata.stored[member].superblock.version
        return version == "1.2" and member.data_offset >= JOURNAL_OFFSET

    async def _store(self, member: Member, block: bytes) -> None:
        if self._has_room(member):
            await member.store(NOTE_OFFSET, [block])

    async def _load(self, member: Member) -> Note | None:
        if self._has_room(member):
            with suppress(OSError):
                return decode_note(bytes(await member.load(NOTE_OFFSET, NOTE_BYTES)))
        return None
