"""Carry across a restart the knowledge of where a member that left during a resync is right.

Invariant: while the members hold a record that counts, no write that it does not account for has
been acknowledged. A record that has grown too large is not renewed, and so stops counting.
"""

from collections.abc import Iterable
from contextlib import suppress

from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.member_table import MemberTable
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.control import DATA_OFFSET_MIN
from nbdraid.ondisk.superblock import Superblock
from nbdraid.ondisk.unsynced import (
    SLOT_BYTES,
    SLOT_OFFSETS,
    UnsyncedRecord,
    decode_unsynced,
    encode_unsynced,
)
from nbdraid.ranges import RangeSet

DONOR_TIMEOUT_SECONDS = 10


def record_of(table: MemberTable) -> UnsyncedRecord | None:
    """Call it after a flush, while nothing is being written. `store` adds the tag and events."""
    if not (table.unsynced and table.lacks_data) or table.trusts_unsynced or table.in_doubt:
        return None
    lost_slots, stripes = tuple(sorted(table.lost_slots)), tuple(table.unsynced)
    return UnsyncedRecord(0, 0, table.donor_events, lost_slots, stripes, tuple(table.known_good))


async def store(members: Iterable[Member], record: UnsyncedRecord, newest: Superblock) -> bool:
    """Write it ahead of these superblocks. False if it does not fit."""
    if block := encode_unsynced(record._replace(tag=newest.tag, events=newest.events)):
        await all_done(member.store(SLOT_OFFSETS[newest.events % 2], [block]) for member in members)
    return block is not None


async def restore(table: MemberTable, newest: Superblock) -> None:
    """Narrow the table's unsynced stripes to those on record, if a record counts."""
    vacant = set(range(table.layout.members)).difference(newest.roles)
    records = []
    for member in table.data_members():
        for offset in SLOT_OFFSETS if member.data_offset >= DATA_OFFSET_MIN else ():
            with suppress(OSError):
                records.append(decode_unsynced(bytes(await member.load(offset, SLOT_BYTES))))
    for record in filter(None, records):
        is_current = (record.tag, record.events) == (newest.tag, newest.events)
        if is_current and table.lost_slots <= vacant.intersection(record.lost_slots):
            table.load_unsynced(RangeSet(record.stripes))
            table.load_history(record.donor_events, RangeSet(record.written))
            table.note_unsynced_on_record(True)
            return


def is_donor(sb: Superblock, table: MemberTable, newest: Superblock) -> bool:
    """Whether this former member is right in the unsynced stripes, except where known good."""
    return (
        table.is_dirty_degraded
        and not table.in_doubt
        and (sb.array_uuid, sb.tag) == (newest.array_uuid, newest.tag)
        and table.donor_events <= sb.events <= newest.events
        and sb.role in table.lost_slots
        and not table.slots[sb.role].is_live
        and not sb.features & md.FEATURE_RECOVERY_OFFSET
    )
