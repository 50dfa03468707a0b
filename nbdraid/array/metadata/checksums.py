"""Give members their checksum tables, and work out how far each can be relied on."""

import os

from nbdraid.array.metadata.bitmap import Bitmap
from nbdraid.array.state.checksum_table import ARRAY_PAGES_MAX, ChecksumTable
from nbdraid.array.state.jobs import member_spans
from nbdraid.array.state.member import Member
from nbdraid.layout import Layout
from nbdraid.ondisk.checksums import TableState, block_bytes_for, table_bytes, table_offset
from nbdraid.ondisk.control import Control
from nbdraid.ondisk.superblock import Superblock


def new_generation() -> int:
    """Random and never 0, so that no earlier table can pass for this one."""
    return int.from_bytes(os.urandom(8)) | 1


def with_table_bytes(layout: Layout, data_bytes: int) -> int:
    """From a member's data start to the end of its table."""
    return _table_end(data_bytes, block_bytes_for(layout.unit_bytes))


def lacking_bytes(member: Member, layout: Layout, superblock: Superblock) -> int:
    """How much larger its disk would have to be to hold a table."""
    needed_bytes = member.data_offset + with_table_bytes(layout, superblock.size_bytes)
    return max(needed_bytes - member.disk.size_bytes, 0)


def table_place(table: ChecksumTable, data_bytes: int) -> int:
    """The `data_bytes` that puts it beyond that much data. It never moves onto itself."""
    if data_bytes <= table.data_bytes:
        return table.data_bytes
    return max(data_bytes, _table_end(table.data_bytes, table.block_bytes))


def disk_bytes_for(member: Member, data_bytes: int) -> int:
    """How large its disk must be to hold that much data, and its table if it has one."""
    if member.checksums is None:
        return member.data_offset + data_bytes
    table = member.checksums.table
    return member.data_offset + _table_end(table_place(table, data_bytes), table.block_bytes)


def _table_end(data_bytes: int, block_bytes: int) -> int:
    return table_offset(data_bytes) + table_bytes(data_bytes, block_bytes)


def unbuilt(generation: int, data_bytes: int) -> TableState:
    return TableState(generation, data_bytes, True, ((0, data_bytes),))


def attach_table(
    member: Member,
    layout: Layout,
    superblock: Superblock,
    generation: int,
    recorded: Control | None,
) -> None:
    """`recorded` is the member's own record. If that is of another table, a new one is begun.

    A member with no room goes without, and its blocks are not verified.
    """
    if not generation or lacking_bytes(member, layout, superblock):
        return
    data_bytes = superblock.size_bytes
    state = recorded.table if recorded and recorded.tag == superblock.tag else None
    is_new = (
        not state
        or state.generation != generation
        or state.data_bytes < data_bytes
        or member.data_offset + with_table_bytes(layout, state.data_bytes) > member.disk.size_bytes
    )
    if is_new or not state:
        state = unbuilt(generation, data_bytes)
    table = ChecksumTable(
        member.raw_access(),
        state,
        superblock.device_uuid,
        block_bytes_for(layout.unit_bytes),
        pages_max=ARRAY_PAGES_MAX // layout.members,
        is_new=is_new,
    )
    member.set_checksum_table(table)


def doubt_marked(members: list[Member], layout: Layout, bitmap: Bitmap | None) -> None:
    """Entries are written later than their blocks, so those in marked regions may be stale."""
    tables = {member: member.checksums.table for member in members if member.checksums}
    if not tables:
        return
    for stripes in bitmap.marked_stripes() if bitmap else [(0, layout.stripes)]:
        spans = member_spans(layout, *stripes)
        for member, table in tables.items():
            for start, end in spans[member.slot] if member.slot is not None else ():
                table.doubt(start, end - start)
