"""Fetch ahead of sequential readers on a member that is slow to answer.

Invariant: the cache is a subset of the disk.
- A change drops the blocks that it touches as it starts, whether they have arrived or not.
- No block is fetched while a change to it is in flight.
- After a failed change or flush the disk's contents are unknown, so caching stops for good.

A failed prefetch fails no read: the reader asks the disk for its own range instead.
"""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.disk.common import InFlight, completed
from nbdraid.disk.filters.base import Filter
from nbdraid.disk.filters.streams import Streams

_Fetch = asyncio.Future[Buffer]

# A reader with half a window in flight hides the delay by itself, and a cache only adds a copy.
# Its queue empties now and then, so nothing is fetched for this many reads afterwards.
DEEP_READS = 32


class ReadAhead(Filter):
    """A small cache of the blocks that sequential readers will want next."""

    def __init__(
        self,
        inner: Disk,
        *,
        cache_bytes: int = 8 << 20,
        window_bytes_max: int = 2 << 20,
        block_bytes: int = 128 << 10,
    ) -> None:
        """`cache_bytes` covers fetches in flight too. Nothing else may write to `inner`."""
        if not 0 < block_bytes <= window_bytes_max <= cache_bytes:
            raise ValueError("read-ahead needs 0 < block size <= window size <= cache size")
        super().__init__(inner)
        self._block_bytes = block_bytes
        self._blocks_max = cache_bytes // block_bytes
        self._streams = Streams(window_bytes_max=window_bytes_max, budget_bytes=cache_bytes // 2)
        self._blocks: dict[int, _Fetch] = {}  # oldest first
        self._abandoned: set[_Fetch] = set()  # dropped, but still on their way
        self._changing: dict[object, range] = {}  # the blocks of each change in flight
        self._in_flight = InFlight()
        self._caching = True
        self._deep_bytes = window_bytes_max // 2
        self._awaited_bytes = 0  # of readers' large reads
        self._deep_reads_left = 0

    @property
    def held_bytes(self) -> int:
        return (len(self._blocks) + len(self._abandoned)) * self._block_bytes

    async def enlarge(self, size_bytes: int) -> None:
        await super().enlarge(size_bytes)
        self._drop(self._span(0, self.size_bytes))  # the last block may have been short

    def try_read(self, offset: int, into: memoryview) -> bool:
        fetches = self._fetches(offset, len(into))
        if fetches is None or not all(map(_has_arrived, fetches)):
            return self.inner.try_read(offset, into)
        self._copy(fetches, offset, [into])
        self._observe(offset, len(into))
        return True

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        return Disk.try_read_parts(self, offset, parts)  # part by part, through the cache

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        length = sum(map(len, parts))
        if 2 * length >= self._block_bytes:
            done = self._counted(length, done)
        if not self._blocks or (fetches := self._fetches(offset, length)) is None:
            self.inner.submit_read(offset, parts, done)
        else:
            self._fill_on_arrival(fetches, offset, parts, done)
        self._observe(offset, length)  # afterwards, so that the reader is first in the queue

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        def ended(error: BaseException | None) -> None:
            self._end_change(key, error)
            done(error)

        key = self._begin_change(offset, sum(map(len, parts)))
        self.inner.submit_write(offset, parts, ended)

    def is_reserved(self, offset: int, length: int) -> bool:
        return self.inner.is_reserved(offset, length)

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        """An inline write would go round the cache, and leave it stale."""
        return not is_change

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if uncached:
            return self.inner.read(offset, length, uncached=True)
        fetches = self._fetches(offset, length)
        result: Awaitable[Buffer]
        if fetches is None:
            result = self.inner.read(offset, length)
        elif all(map(_has_arrived, fetches)):
            result = completed(b"".join(self._pieces(fetches, offset, length)))
        else:
            result = self._in_flight.track(self._read_on_arrival(fetches, offset, length))
        self._observe(offset, length)  # afterwards, so that the reader is first in the queue
        return result

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        length = sum(map(len, parts))
        return self._change(offset, length, lambda: self.inner.write(offset, parts, fua=fua))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        start = partial(self.inner.zero, offset, length, allocate=allocate)
        return self._change(offset, length, start)

    def flush(self) -> Awaitable[None]:
        def ended(error: BaseException | None) -> None:
            if error is not None:
                self._stop_caching()

        return self._in_flight.track(self.inner.flush(), ended)

    def close(self) -> Awaitable[None]:
        self._stop_caching()
        return self.inner.close()

    def _counted(self, length: int, done: Done) -> Done:
        def ended(error: BaseException | None) -> None:
            self._awaited_bytes -= length
            done(error)

        if self._awaited_bytes >= self._deep_bytes:
            self._deep_reads_left = DEEP_READS
        self._awaited_bytes += length
        return ended

    def _span(self, start: int, end: int) -> range:
        if start >= end:
            return range(0)
        return range(start // self._block_bytes, (end - 1) // self._block_bytes + 1)

    def _fetches(self, offset: int, length: int) -> list[_Fetch] | None:
        """The blocks that hold this range, if all of them are here or on their way."""
        if not self._blocks or not 0 <= offset < offset + length <= self.size_bytes:
            return None
        try:
            return [self._blocks[block] for block in self._span(offset, offset + length)]
        except KeyError:
            return None

    def _pieces(self, fetches: list[_Fetch], offset: int, length: int) -> list[memoryview]:
        pieces = []
        lead = offset % self._block_bytes
        for fetch in fetches:
            pieces.append(memoryview(fetch.result())[lead : lead + length])
            length -= len(pieces[-1])
            lead = 0
        return pieces

    def _copy(self, fetches: list[_Fetch], offset: int, parts: Sequence[memoryview]) -> None:
        pieces = iter(self._pieces(fetches, offset, sum(map(len, parts))))
        piece = memoryview(b"")
        for part in parts:
            while part:
                piece = piece or next(pieces)
                count = min(len(part), len(piece))
                part[:count] = piece[:count]
                part, piece = part[count:], piece[count:]

    def _fill_on_arrival(
        self, fetches: list[_Fetch], offset: int, parts: Sequence[memoryview], done: Done
    ) -> None:
        if awaited := [fetch for fetch in fetches if not fetch.done()]:
            again = partial(self._fill_on_arrival, fetches, offset, parts, done)
            awaited[-1].add_done_callback(lambda _: again())
        elif all(map(_has_arrived, fetches)):
            self._copy(fetches, offset, parts)
            done(None)
        else:
            self.inner.submit_read(offset, parts, done)

    async def _read_on_arrival(self, fetches: list[_Fetch], offset: int, length: int) -> Buffer:
        # A change that drops these blocks meanwhile began after this read, which may precede it.
        await asyncio.wait(fetches)
        if all(map(_has_arrived, fetches)):
            return b"".join(self._pieces(fetches, offset, length))
        return await self.inner.read(offset, length)

    def _observe(self, offset: int, length: int) -> None:
        if not self._caching or not 0 <= offset < offset + length <= self.size_bytes:
            return
        if self._deep_reads_left:
            self._deep_reads_left -= 1
        elif advice := self._streams.observe(offset, length):
            start, end = advice.passed
            self._drop(range(start // self._block_bytes, end // self._block_bytes))
            start, end = advice.wanted
            for block in self._span(start, min(end, self.size_bytes)):
                self._prefetch(block)

    def _prefetch(self, block: int) -> None:
        if block in self._blocks or any(block in span for span in self._changing.values()):
            return
        if len(self._blocks) + len(self._abandoned) >= self._blocks_max:
            oldest = next((key for key, fetch in self._blocks.items() if fetch.done()), None)
            if oldest is None:
                return
            del self._blocks[oldest]
        offset = block * self._block_bytes
        length = min(self._block_bytes, self.size_bytes - offset)
        fetch = self._blocks[block] = asyncio.ensure_future(self.inner.read(offset, length))
        fetch.add_done_callback(partial(self._fetch_ended, block))

    def _fetch_ended(self, block: int, fetch: _Fetch) -> None:
        self._abandoned.discard(fetch)
        if _has_arrived(fetch):
            return
        if self._blocks.get(block) is fetch:
            del self._blocks[block]
        error = None if fetch.cancelled() else fetch.exception()
        if isinstance(error, OSError) and error.errno == errno.ENODEV:
            self._stop_caching()

    def _change(
        self, offset: int, length: int, start: Callable[[], Awaitable[None]]
    ) -> Awaitable[None]:
        key = self._begin_change(offset, length)
        return self._in_flight.track(start(), partial(self._end_change, key))

    def _begin_change(self, offset: int, length: int) -> object:
        """Returns the key for `_end_change`."""
        self._changing[key := object()] = span = self._span(offset, offset + length)
        if self._blocks:
            self._drop(span)
        # Read-modify-write looks like a stream, but would drop each block before using it.
        self._streams.forget(offset, offset + length)
        return key

    def _end_change(self, key: object, error: BaseException | None) -> None:
        del self._changing[key]
        if error is not None and getattr(error, "errno", None) != errno.ENOSPC:
            self._stop_caching()

    def _drop(self, span: range) -> None:
        for block in span if len(span) <= len(self._blocks) else list(self._blocks):
            fetch = self._blocks.pop(block, None) if block in span else None
            if fetch is not None and not fetch.done():
                self._abandoned.add(fetch)

    def _stop_caching(self) -> None:
        self._caching = False
        self._drop(self._span(0, self.size_bytes))


def _has_arrived(fetch: _Fetch) -> bool:
    return fetch.done() and not fetch.cancelled() and fetch.exception() is None
