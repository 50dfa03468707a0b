"""One member's checksum table: a bounded cache of its pages, and where it cannot be relied on.

Offsets count from the member's data start, and cover whole blocks.

Invariant: an entry on the disk is right unless the member's control record lists it as unverified,
or its region is marked in the bitmap; and while all writes are journalled, its block is then in the
log. `write_back` gives that list, and comes before any unmarking and any new epoch.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from nbdraid import checksum
from nbdraid.checksum import PAGE_ENTRIES, Pages
from nbdraid.disk.base import Buffer
from nbdraid.ondisk import checksums as stored
from nbdraid.ondisk.checksums import HEADER_BYTES, PAGE_BYTES, TableState
from nbdraid.ranges import Range, RangeSet

ARRAY_PAGES_MAX = 8192  # 32 MiB, which covers 30 GiB of members
EVICTION_PAGES = 64
MOVED_PAGES = 1024  # at a time
_BLANK_PAGE = bytes(PAGE_BYTES)


class RawAccess(NamedTuple):
    """A member's disk, with nothing verified or recorded. Errors are returned, not raised."""

    read: Callable[[int, int], Awaitable[Buffer | OSError]]
    write: Callable[[int, Sequence[Buffer]], Awaitable[OSError | None]]
    zero: Callable[[int, int], Awaitable[OSError | None]]


class ChecksumTable:
    """The caller holds the stripes of the blocks that it names."""

    def __init__(
        self,
        raw: RawAccess,
        state: TableState,
        device_uuid: bytes,
        block_bytes: int,
        *,
        pages_max: int,
        is_new: bool,
    ) -> None:
        """`is_new`: its header has not been written yet."""
        self.block_bytes = block_bytes
        self.pages: Pages = {}  # oldest first
        self.dirty: set[int] = set()
        # Entries here may be out of date, so a mismatch says nothing against the block.
        self.unverified = RangeSet(state.unverified)
        self.is_building = state.is_building  # nor does a match there say anything for it
        self.lacks_room = False  # the last write-back left pages unwritten
        self.setbacks = 0  # times that new entries had to be given up, for lack of room
        self._raw, self._state = raw, state
        self._read_only = False
        self._key = stored.table_key(device_uuid, state.generation)
        self._offset = stored.table_offset(state.data_bytes)
        self._other_offset: int | None = None  # while it moves, changes go to both places
        self._moved_pages: int | None = None
        self._page_span = PAGE_ENTRIES * block_bytes
        self._pages_max = pages_max
        self._owes_header = is_new
        self._loading: dict[int, asyncio.Task[None]] = {}
        self._storing = asyncio.Lock()  # so that an older copy of a page cannot land last

    # Calls that do not wait.

    @property
    def data_bytes(self) -> int:
        """How much it has entries for, and so where it lies."""
        return self._state.data_bytes

    @property
    def has_two_places(self) -> bool:
        """It has moved, and keeps up the old place until the new one is on record."""
        return self._other_offset is not None and self._moved_pages is None

    def leave_old_place(self) -> None:
        assert self.has_two_places
        self._other_offset = None

    def is_cached(self, offset: int, length: int) -> bool:
        first, last = offset // self._page_span, (offset + length - 1) // self._page_span
        pages = self.pages
        return first in pages and (first == last or all(n in pages for n in range(first, last + 1)))

    def try_verify(self, offset: int, parts: Sequence[Buffer]) -> bool:
        """Whether these are whole blocks that match their cached entries."""
        if len(parts) == 1:
            return checksum.verify(self.pages, self.dirty, self.block_bytes, offset, parts[0])
        return self._apply(checksum.verify, offset, parts)

    def try_record(self, offset: int, parts: Sequence[Buffer]) -> bool:
        if len(parts) == 1:
            return checksum.record(self.pages, self.dirty, self.block_bytes, offset, parts[0])
        return self._apply(checksum.record, offset, parts)

    def _apply(self, apply: checksum.Apply, offset: int, parts: Sequence[Buffer]) -> bool:
        pages, dirty, block_bytes = self.pages, self.dirty, self.block_bytes
        if any(len(part) % block_bytes for part in parts):
            parts = [b"".join(parts)]
        for part in parts:
            if not apply(pages, dirty, block_bytes, offset, part):
                return False
            offset += len(part)
        return True

    def is_unbuilt(self, offset: int, length: int) -> bool:
        return self.is_building and self.unverified.covers(offset, offset + length)

    def whole_blocks(self, offset: int, length: int) -> Range:
        """The least run of blocks that covers any range."""
        end = offset + length
        return offset - offset % self.block_bytes, end + -end % self.block_bytes

    def doubt(self, offset: int, length: int) -> None:
        """Any range whose contents may have changed without its entries."""
        self.unverified.add(*self.whole_blocks(offset, length))

    def note_learned(self, start: int, end: int) -> None:
        """Every entry in the range has been set, with no setback since the first."""
        self.unverified.remove(start, end)
        self.is_building &= bool(self.unverified)

    def prefetch(self, offset: int) -> None:
        if (number := offset // self._page_span) not in self.pages:
            self._start_load(number)

    def forbid_writes(self) -> None:
        """Changed entries are then forgotten when their pages are evicted."""
        self._read_only = True

    def renew_header(self) -> None:
        """Every block in use has its entry, so a blank sector can be believed again."""
        self._owes_header = True

    # Calls that may wait for pages.

    async def mismatches(self, offset: int, data: Buffer) -> dict[int, int | None]:
        """The entry of each block that does not match it, or None if that cannot be relied on."""
        view, size, found = memoryview(data), self.block_bytes, dict[int, int | None]()
        if self.is_unbuilt(offset, len(view)):
            return dict.fromkeys(range(offset, offset + len(view), size))
        async for page, start, end in self._each_page(offset, len(view)):
            is_built = not (self.is_building and self.unverified.overlaps(start, end))
            if is_built and self.try_verify(start, [view[start - offset : end - offset]]):
                continue
            for at in range(start, end, size):
                if self.is_unbuilt(at, size):
                    found[at] = None
                elif not self.try_verify(at, [view[at - offset : at - offset + size]]):
                    is_stale = self.unverified.overlaps(at, at + size)
                    found[at] = None if is_stale else checksum.get_entry(page, at // size)
        return found

    async def record(self, offset: int, data: Buffer) -> None:
        view = memoryview(data)
        async for _, start, end in self._each_page(offset, len(view)):
            is_recorded = self.try_record(start, [view[start - offset : end - offset]])
            assert is_recorded, f"{len(view)} bytes at {offset} are not whole blocks"

    async def assign(self, offset: int, length: int, entry: int | None) -> None:
        """Give every block this entry. None is unknown."""
        size = self.block_bytes
        async for page, start, end in self._each_page(offset, length):
            if entry == 0 and page == _BLANK_PAGE:
                continue
            for block in range(start // size, end // size):
                if checksum.get_entry(page, block) != entry:
                    checksum.set_entry(page, block, entry)
                    self.dirty.add(start // self._page_span)

    async def record_zeroes(self, offset: int, length: int) -> None:
        """Whole pages become holes, so that a discard neither reads the table nor fills it."""
        span, end = self._page_span, offset + length
        first, beyond = -(-offset // span), end // span
        if first >= beyond or self._read_only:
            return await self.assign(offset, length, 0)
        await self.assign(offset, first * span - offset, 0)
        await self.assign(beyond * span, end - beyond * span, 0)
        numbers = range(first, beyond)
        async with self._storing:
            self._drop([number for number in self.pages if number in numbers])
            for at in self._places_of(first):
                if await self._raw.zero(at, len(numbers) * PAGE_BYTES):
                    self._give_up(first * span, beyond * span)
        # A probe reads without a lock, and may have fetched a page as it was before.
        if loads := [task for number, task in self._loading.items() if number in numbers]:
            await asyncio.wait(loads)
        return self._drop([number for number in self.pages if number in numbers])

    async def write_back(self) -> TableState:
        """Write the changed pages. Returns what may go on record once the member is flushed."""
        unverified, is_building = RangeSet(self.unverified), self.is_building
        async with self._storing:
            if self._owes_header:
                header = [stored.encode_header(self._key)]
                self._owes_header = await self._raw.write(self._offset, header) is not None
            unwritten = await self._store(self.dirty)
        self.lacks_room = bool(unwritten)
        for span in (*self.unverified, *map(self._span, unwritten)):
            unverified.add(*span)
        return self._state._replace(
            is_building=is_building, unverified=stored.coarsened(unverified)
        )

    async def move_some(self, data_bytes: int) -> int:
        """Take a step towards a place beyond its end. Returns the bytes copied. Raises OSError."""
        assert not self.has_two_places
        offset = stored.table_offset(data_bytes)
        count = (stored.table_bytes(self.data_bytes, self.block_bytes) - HEADER_BYTES) // PAGE_BYTES
        assert offset >= self._page_offset(count)
        if self._moved_pages is None or self._other_offset != offset:
            length = stored.table_bytes(data_bytes, self.block_bytes)
            kept = HEADER_BYTES + count * PAGE_BYTES
            if length > kept and (error := await self._raw.zero(offset + kept, length - kept)):
                raise error
            async with self._storing:
                self._other_offset, self._moved_pages = offset, 0
        assert self._moved_pages is not None
        async with self._storing:
            numbers = range(self._moved_pages, min(self._moved_pages + MOVED_PAGES, count))
            block, (_, at) = await self._read_for_move(numbers), self._places_of(numbers.start)
            is_blank = block == bytes(len(block))
            if error := await (
                self._raw.zero(at, len(block)) if is_blank else self._raw.write(at, [block])
            ):
                raise error
            self._moved_pages = numbers.stop
            if numbers.stop == count:
                if error := await self._raw.write(offset, [stored.encode_header(self._key)]):
                    raise error
                self._offset, self._other_offset, self._moved_pages = offset, self._offset, None
                self._state = self._state._replace(data_bytes=data_bytes)
        return len(block)

    async def _read_for_move(self, numbers: range) -> bytes:
        """The new place gets a header, so what is in doubt here must be marked as unknown."""
        block = await self._raw.read(self._page_offset(numbers.start), len(numbers) * PAGE_BYTES)
        if not isinstance(block, OSError) and await self._has_header():
            return bytes(block)
        return b"".join([stored.encode_page(await self._read(n), n, self._key) for n in numbers])

    async def _each_page(
        self, offset: int, length: int
    ) -> AsyncIterator[tuple[bytearray, int, int]]:
        """Each page with its share of the range. It stays cached until the caller next waits."""
        span, end = self._page_span, offset + length
        while offset < end:
            number = offset // span
            while (page := self.pages.get(number)) is None:
                await asyncio.shield(self._start_load(number))
            yield page, offset, min((number + 1) * span, end)
            offset = (number + 1) * span

    # The cache.

    def _page_offset(self, number: int) -> int:
        return self._offset + HEADER_BYTES + number * PAGE_BYTES

    def _places_of(self, number: int) -> list[int]:
        offsets = (
            [self._offset] if self._other_offset is None else [self._offset, self._other_offset]
        )
        return [offset + HEADER_BYTES + number * PAGE_BYTES for offset in offsets]

    def _span(self, number: int) -> Range:
        return number * self._page_span, min((number + 1) * self._page_span, self._state.data_bytes)

    def _start_load(self, number: int) -> asyncio.Task[None]:
        if number not in self._loading:
            self._loading[number] = asyncio.create_task(self._load(number))
        return self._loading[number]

    async def _load(self, number: int) -> None:
        try:
            if len(self.pages) >= self._pages_max:
                await self._evict()
            self.pages[number] = await self._read(number)
        finally:
            del self._loading[number]

    async def _read(self, number: int) -> bytearray:
        while True:
            offset = self._offset
            block = await self._raw.read(self._page_offset(number), PAGE_BYTES)
            if isinstance(block, OSError):
                return stored.unknown_page()
            block = bytes(block)
            trust_blank = not stored.has_blank_sector(block) or await self._has_header()
            if offset == self._offset:  # or else its old place may hold data by now
                return stored.decode_page(block, number, self._key, trust_blank=trust_blank)[0]

    async def _has_header(self) -> bool:
        """Read each time, since it can be wiped at any time."""
        if self._owes_header:
            return True
        block = await self._raw.read(self._offset, HEADER_BYTES)
        return not isinstance(block, OSError) and block == stored.encode_header(self._key)

    async def _evict(self) -> None:
        async with self._storing:
            excess = len(self.pages) - self._pages_max
            if excess < 0:
                return
            oldest = list(islice(self.pages, excess + min(EVICTION_PAGES, self._pages_max)))
            changed = set() if self._read_only else self.dirty.intersection(oldest)
            unwritten = await self._store(changed)
            for number in unwritten:
                self._give_up(*self._span(number))
            kept = set() if self._read_only else self.dirty.intersection(oldest) - unwritten
            for number in kept:  # changed again meanwhile, so it is in use
                self.pages[number] = self.pages.pop(number)
            self._drop([number for number in oldest if number not in kept])

    def _give_up(self, start: int, end: int) -> None:
        self.unverified.add(start, end)
        self.setbacks += 1

    def _drop(self, numbers: list[int]) -> None:
        self.dirty.difference_update(numbers)
        for number in numbers:
            self.pages.pop(number, None)

    async def _store(self, numbers: Iterable[int]) -> set[int]:
        """Returns those that could not be written, which stay dirty."""
        assert self._storing.locked()
        waiting, unwritten = sorted(numbers), set[int]()
        for index in range(0, len(waiting), EVICTION_PAGES):
            batch = waiting[index : index + EVICTION_PAGES]
            self.dirty.difference_update(batch)
            runs = [range(*run) for run in RangeSet((number, number + 1) for number in batch)]
            writes = []
            for run in runs:
                block = b"".join(stored.encode_page(self.pages[n], n, self._key) for n in run)
                writes += [(run, self._raw.write(at, [block])) for at in self._places_of(run.start)]
            for run, write in writes:
                if await write is not None:
                    unwritten.update(run)
        self.dirty |= unwritten
        return unwritten
