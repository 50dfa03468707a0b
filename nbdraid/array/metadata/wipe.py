"""Clear a disk that is to become a member, so that nothing takes it for what it was.

Firmware and partitioning tools "repair" a GPT from its backup, and that overwrites our superblock.
"""

from collections.abc import Awaitable, Callable

from nbdraid.disk.base import Disk
from nbdraid.ondisk import signatures
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.control import JOURNAL_OFFSET

# Told of a disk that force is about to overwrite, and of what it holds.
Overwriting = Callable[[Disk, str], Awaitable[None]]


async def wipe_metadata(disk: Disk, data_offset: int) -> None:
    """Remove every known signature at both ends, and set aside the space for our metadata."""
    size_bytes = disk.size_bytes
    tail_start = max(size_bytes - signatures.TAIL_BYTES, 0)
    head = await _if_readable(disk, 0, min(signatures.HEAD_BYTES, size_bytes))
    tail = await _if_readable(disk, tail_start, size_bytes - tail_start)
    for start, end in signatures.marks(head, tail, size_bytes):
        await disk.zero(start, end - start)
    for version, offset in md.superblock_locations(size_bytes):
        if version in ("1.0", "0.90") and any(await disk.read(offset, md.SUPERBLOCK_BYTES)):
            await disk.zero(offset, md.SUPERBLOCK_BYTES)
    await disk.zero(0, min(JOURNAL_OFFSET, data_offset), allocate=True)
    await disk.flush()


async def _if_readable(disk: Disk, offset: int, length: int) -> bytes:
    try:
        return bytes(await disk.read(offset, length))
    except OSError:
        return b""
