"""Tell whether the journal device of a Linux md array holds anything that its members lack.

The superblocks cannot: md leaves them marked clean while a journal is in use. So every page that
md would replay is compared with the members. Checksums are ignored: treating a torn entry as valid
can only cause a refusal, never wrong data.
"""

import struct

from nbdraid.array.io.engine import Engine
from nbdraid.array.scan.probe import title_of
from nbdraid.array.scan.select import UNCHANGED, Assignment, Selection
from nbdraid.array.state.member_table import MemberTable
from nbdraid.errors import OperatorError
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.md_journal import PAGE_BYTES, LoggedPage, decode_meta_block

PAGES_COMPARED_MAX = 1 << 16  # a clean stop leaves only a few


async def refuse_unreplayed(found: Selection, table: MemberTable, *, force: bool) -> None:
    if not found.newest.features & md.FEATURE_JOURNAL:
        return
    journals = [each for each in found.assignments if each.superblock.role == md.ROLE_JOURNAL]
    action = "to read the members as they stand, without the last writes, "
    if not journals:
        if force:
            return
        cause = "its md journal device is missing, and may hold data that the members lack"
        action = f"name that device too; or, {action}add --force"
    else:
        cause = await _why_unreplayed(journals[0], table)
        action = (
            "assemble copies of the members and the journal with Linux md, and stop the array; "
            f"or, {action}leave out {journals[0].finding.disk.name} and add --force"
        )
    if cause:
        summary = f"cannot serve array {title_of(found.newest)}"
        raise OperatorError(summary, cause=cause, effect=UNCHANGED, action=action)


async def _why_unreplayed(journal: Assignment, table: MemberTable) -> str:
    unreplayed = "its md journal was not replayed, and holds data that the members lack"
    engine = Engine(table, read_only=True)
    try:
        pages = await _logged_pages(journal)
        if pages is None:
            return unreplayed
        for page, at in pages.items():
            stored = await _stored(engine, page)
            if stored is not None and stored != await journal.finding.disk.read(at, PAGE_BYTES):
                return unreplayed
    except (OSError, ValueError, struct.error) as error:
        return f"its md journal cannot be compared with the members: {error}"
    return ""


async def _logged_pages(journal: Assignment) -> dict[LoggedPage, int] | None:
    """Where the journal has its last version of each page. None if there are too many."""
    sb, pages = journal.superblock, dict[LoggedPage, int]()
    ring_bytes = sb.data_size_bytes - sb.data_size_bytes % PAGE_BYTES
    at, expected = sb.recovery_offset_bytes, None  # a journal keeps its tail in that field
    for _ in range(PAGES_COMPARED_MAX):
        raw = await journal.finding.disk.read(sb.data_offset_bytes + at, PAGE_BYTES)
        block = decode_meta_block(bytes(raw))
        if block is None or block.position_bytes != at or expected not in (None, block.sequence):
            return pages
        for page in block.pages():
            at = (at + PAGE_BYTES) % ring_bytes
            pages[page] = sb.data_offset_bytes + at
        if len(pages) > PAGES_COMPARED_MAX:
            break
        at, expected = (at + PAGE_BYTES) % ring_bytes, block.sequence + 1
    return None


async def _stored(engine: Engine, page: LoggedPage) -> bytes | None:
    """None for parity whose member is absent."""
    layout, (parity, offset) = engine.layout, page
    stripe = offset // (layout.stripe_bytes if parity is None else layout.unit_bytes)
    if stripe >= layout.stripes or layout.data_units + (parity or 0) >= layout.members:
        raise ValueError("it has an entry that lies outside the array")
    if parity is None:
        return bytes(await engine.read(offset, PAGE_BYTES))
    slot = layout.placements[layout.locate(stripe)[0]].slots[layout.data_units + parity]
    member = engine.table.slots[slot]
    if not member.holds(stripe, offset + PAGE_BYTES):
        return None
    return bytes(await member.load(member.data_offset + offset, PAGE_BYTES))
