"""Keep copies of the array's history on its members.

Invariant: the history costs the data nothing. Its accesses pass by the members' queues, counters
and deadlines, and hold no lock. An error loses a copy, and fails no member. (Behind a cache it can
also fail the next flush, since nothing then shows whose write was lost.)
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from weakref import WeakKeyDictionary

import structlog

from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.state.member import Member
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.base import layers
from nbdraid.ondisk.control import DATA_OFFSET_MIN
from nbdraid.ondisk.history import (
    SLOT_BYTES,
    SLOT_OFFSETS,
    History,
    decode_history,
    encode_history,
    has_room,
)

log = structlog.get_logger()


class HistoryStore:
    """One array's copies. Each member has at most one write under way."""

    def __init__(self, array_uuid: bytes) -> None:
        self._uuid = array_uuid
        self._block, self._generation, self._written_generation = b"", 0, 0
        # The generation of each member's newest copy, and the slot that holds it.
        self._copies = WeakKeyDictionary[Member, tuple[int, int]]()
        self._writes: dict[Member, asyncio.Task[None]] = {}
        self._is_closed = False

    async def load(self, members: Iterable[Member], timeout_seconds: float) -> History | None:
        """The newest copy of those that can be read in time."""
        reads = {
            asyncio.create_task(self._read(member, offset)): (member, slot)
            for member in members
            if member.is_live and member.data_offset >= DATA_OFFSET_MIN
            for slot, offset in enumerate(SLOT_OFFSETS)
        }
        if not reads:
            return None
        done, _ = await asyncio.wait(reads, timeout=timeout_seconds)
        found = [(copy, *reads[read]) for read in done if (copy := read.result())]
        newest = None
        for newest, member, slot in sorted(found, key=lambda each: each[0].generation):
            self._copies[member] = newest.generation, slot
        return newest

    def update(self, history: History) -> None:
        """Make this what `spread` writes."""
        history.generation += 1
        self._block, self._generation = encode_history(history, self._uuid), history.generation

    def spread(self, metadata: MetadataWriter) -> None:
        """Start to write to the members that lag. Call it again to retry those that failed."""
        for member in keepers(metadata):
            if self._lags(member) and member not in self._writes:
                self._writes[member] = asyncio.create_task(self._write(member))

    async def settle(self, timeout_seconds: float) -> None:
        """Wait until one member has the newest. A member that hangs must not delay a stop."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_seconds):
                while self._writes and self._written_generation < self._generation:
                    await asyncio.wait(self._writes.values(), return_when=asyncio.FIRST_COMPLETED)

    def close(self) -> None:
        """Start no more writes."""
        self._is_closed = True

    def _lags(self, member: Member) -> bool:
        is_open = member.is_live and not self._is_closed
        return is_open and self._copies.get(member, (0, 1))[0] < self._generation

    async def _read(self, member: Member, offset: int) -> History | None:
        with suppress(OSError):
            block = await member.disk.read(offset, SLOT_BYTES, uncached=True)
            return decode_history(bytes(block), self._uuid)
        return None

    async def _write(self, member: Member) -> None:
        try:
            while self._lags(member):
                block, generation = self._block, self._generation
                slot = 1 - self._copies.get(member, (0, 1))[1]
                await _put(member.disk, SLOT_OFFSETS[slot], block)
                self._copies[member] = generation, slot
                self._written_generation = max(self._written_generation, generation)
        except OSError as error:
            log.debug("the history was not written", member=member.disk.name, cause=str(error))
        finally:
            del self._writes[member]


async def _put(disk: Disk, offset: int, block: bytes) -> None:
    """FUA is avoided where it would flush the member, or turn an error into a failed flush.

    The page cache needs it: a plain write runs on the event loop, and may lack room at write-back.
    """
    await disk.write(offset, [block], fua=layers(disk)[-1].file_handle() is not None)


def keepers(metadata: MetadataWriter) -> list[Member]:
    """The live members that have room for a copy."""
    bitmap_bytes = metadata.bitmap.header.size_bytes if metadata.bitmap else 0
    return [
        member
        for member, stored in metadata.stored.items()
        if member.is_live and has_room(stored.superblock, bitmap_bytes)
    ]
