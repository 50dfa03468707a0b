"""Tell whether the journal device of a Linux md array holds anything that its members lack.

The superblocks cannot: md leaves them marked clean while a journal is in use. So every page that
md would replay is compared with the members. Checksums are passed over, since taking a torn entry
for a whole one can only lead to a refusal.
"""

import struct
from collections.abc import Iterator

from nbdraid.array.io.engine import Engine
from nbdraid.array.scan.probe import title_of
from nbdraid.array.scan.select import UNCHANGED, Assignment, Selection
from nbdraid.array.state.member_table import MemberTable
from nbdraid.errors import OperatorError
from nbdraid.ondisk import SECTOR_BYTES
from nbdraid.ondisk import superblock as md

PAGE_BYTES = 4096
PAGES_COMPARED_MAX = 1 << 16  # an array that was stopped leaves a few

_MAGIC = 0x6433C509
_BLOCK = struct.Struct("<I4xB3xIQQ")  # magic, version, bytes used, sequence, own position
_ENTRY = struct.Struct("<H2xIQ")  # kind, sectors that follow the block, where they belong
_DATA, _PARITY, _FLUSH = range(3)

Page = tuple[int | None, int]  # None and an array offset; or a parity's number and a member offset


async def refuse_unreplayed(found: Selection, table: MemberTable, *, force: bool) -> None:
    if not found.newest.features & md.FEATURE_JOURNAL:
        return
    journals = [
        assignment
        for assignment in found.assignments
        if assignment.superblock.role == md.ROLE_JOURNAL
    ]
    action = "to read the members as they stand, without the last writes, "
    if not journals:
        if force:
            return
        cause = "its md journal device is missing, and may hold data that the members lack"
        action = f"name that device too; or, {action}add --force"
    else:
        cause = await _why_unsettled(journals[0], table)
        action = (
            "assemble copies of the members and the journal with Linux md, and stop the array; "
            f"or, {action}leave out {journals[0].finding.disk.name} and add --force"
        )
    if cause:
        summary = f"cannot serve array {title_of(found.newest)}"
        raise OperatorError(summary, cause=cause, effect=UNCHANGED, action=action)


async def _why_unsettled(journal: Assignment, table: MemberTable) -> str:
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


async def _logged_pages(journal: Assignment) -> dict[Page, int] | None:
    """Where the journal has its last version of each page. None if there are too many."""
    sb, pages = journal.superblock, dict[Page, int]()
    ring_bytes = sb.data_size_bytes - sb.data_size_bytes % PAGE_BYTES
    at, expected = sb.recovery_offset_bytes, None  # a journal keeps its tail in that field
    for _ in range(PAGES_COMPARED_MAX):
        block = bytes(await journal.finding.disk.read(sb.data_offset_bytes + at, PAGE_BYTES))
        magic, version, used_bytes, sequence, position = _BLOCK.unpack_from(block)
        is_next = position * SECTOR_BYTES == at and expected in (None, sequence)
        if magic != _MAGIC or version != 1 or not is_next:
            return pages
        for page in _entries(block[:used_bytes]):
            at = (at + PAGE_BYTES) % ring_bytes
            pages[page] = sb.data_offset_bytes + at
        if len(pages) > PAGES_COMPARED_MAX:
            break
        at, expected = (at + PAGE_BYTES) % ring_bytes, sequence + 1
    return None


def _entries(block: bytes) -> Iterator[Page]:
    at = _BLOCK.size
    while at < len(block):
        kind, size, sector = _ENTRY.unpack_from(block, at)
        if kind == _FLUSH:  # stripes that have been written out; its size is in bytes
            at += 8 + size
            continue
        count = size * SECTOR_BYTES // PAGE_BYTES
        if (kind, count) not in ((_DATA, 1), (_PARITY, 1), (_PARITY, 2)):
            raise ValueError("it has an entry of an unknown kind")
        for number in range(count):
            yield (None if kind == _DATA else number), sector * SECTOR_BYTES
        at += _ENTRY.size + 4 * count


async def _stored(engine: Engine, page: Page) -> bytes | None:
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
