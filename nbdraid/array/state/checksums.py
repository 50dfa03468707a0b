"""Verify a member's reads against its checksum table, and record its writes there.

Offsets count from the member's data start. A change is not finished until its entries are set.

Invariant: writing part of a block never makes damage in the rest of it look right.
"""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, TypeVar

import structlog

from nbdraid.array.state.checksum_table import ChecksumTable
from nbdraid.array.state.io_queue import Finished
from nbdraid.disk.base import Buffer
from nbdraid.errors import DefectError
from nbdraid.ranges import RangeSet

log = structlog.get_logger()

T = TypeVar("T")
Read = Callable[[int, int], Awaitable[Buffer | OSError]]
Begin = Callable[[], Awaitable[OSError | None]]


class ChecksumError(OSError):
    """A read gave `data`, in which `suspect` is not verified. Whose fault that is, is open."""

    def __init__(self, data: Buffer, suspect: RangeSet) -> None:
        super().__init__(errno.EIO, "a block does not match its checksum")
        self.data, self.suspect = data, suspect


_UNVERIFIED = OSError(errno.EIO, "a block does not match its checksum")


class Checksums:
    """What a member does around each access to its data."""

    def __init__(
        self, table: ChecksumTable, read_stored: Read, on_rot: Callable[[RangeSet], bool]
    ) -> None:
        """`on_rot` hears of damage that a write left in its block. False: it may be no damage."""
        self.table = table
        self._read_stored, self._on_rot = read_stored, on_rot
        self._merging: dict[int, asyncio.Future[None]] = {}  # blocks being written in part
        self._tasks: set[asyncio.Task[Any]] = set()  # the loop's own references are weak

    def is_whole(self, offset: int, length: int) -> bool:
        return not (offset % self.table.block_bytes or length % self.table.block_bytes)

    def is_ready(self, offset: int, length: int) -> bool:
        """Whether a write here can be recorded without waiting."""
        return self.is_whole(offset, length) and self.table.is_cached(offset, length)

    def try_verify(self, offset: int, parts: Sequence[Buffer]) -> bool:
        table = self.table
        return table.try_verify(offset, parts) or table.is_unbuilt(offset, sum(map(len, parts)))

    # For the runner: whole blocks, and callbacks.

    def verifying(self, offset: int, parts: Sequence[Buffer], finished: Finished) -> Finished:
        """The callback for a read of whole blocks that is about to be made."""

        def on_read(error: OSError | None) -> None:
            if error is not None or self.table.try_verify(offset, parts):
                finished(error)
            else:
                self._verify_slowly(offset, parts, finished)

        if not self.table.is_building:
            self.table.prefetch(offset)
        return on_read

    def _verify_slowly(self, offset: int, parts: Sequence[Buffer], finished: Finished) -> None:
        async def verify() -> OSError | None:
            return _UNVERIFIED if await self._suspect(offset, b"".join(parts)) else None

        if self.table.is_unbuilt(offset, sum(map(len, parts))):
            finished(None)
        else:
            self._spawn(verify()).add_done_callback(lambda task: finished(task.result()))

    def recording(self, offset: int, parts: Sequence[Buffer], finished: Finished) -> Finished:
        """The callback for a write of whole blocks that is about to be made."""

        def on_written(error: OSError | None) -> None:
            if error is not None or self.table.try_record(offset, parts):
                finished(error)
            else:
                recording = self._spawn(self.table.record(offset, b"".join(parts)))
                recording.add_done_callback(lambda task: finished(task.result()))

        self.table.prefetch(offset)
        return on_written

    # For the executor: any range, and futures.

    def read(self, offset: int, length: int, read: Read) -> asyncio.Task[Buffer | OSError]:
        """The outcome may be a ChecksumError."""
        return self._spawn(self._read(offset, length, read, self._begin_read(offset, length, read)))

    def write(
        self, offset: int, parts: Sequence[Buffer], begin: Begin
    ) -> asyncio.Task[OSError | None]:
        """For a write that starts or ends inside a block."""
        return self._spawn(self._merge(offset, b"".join(parts), begin))

    def zero(
        self, offset: int, length: int, zeroing: Awaitable[OSError | None]
    ) -> asyncio.Task[OSError | None]:
        async def record() -> OSError | None:
            table, error = self.table, await zeroing
            if error is None and self.is_whole(offset, length):
                await table.record_zeroes(offset, length)
            else:  # only a replay or an owed write zeroes part of a block
                table.doubt(offset, length)
            return error

        return self._spawn(record())

    def _begin_read(self, offset: int, length: int, read: Read) -> Awaitable[Buffer | OSError]:
        start, end = self.table.whole_blocks(offset, length)
        return read(start, end - start)

    async def _read(
        self, offset: int, length: int, read: Read, reading: Awaitable[Buffer | OSError]
    ) -> Buffer | OSError:
        start, end = self.table.whole_blocks(offset, length)
        if isinstance(blocks := await reading, OSError):
            if self.is_whole(offset, length) or isinstance(blocks, DefectError):
                return blocks
            if end - start > self.table.block_bytes:
                return await self._read_in_two(offset, length, read)
            # A block with an unreadable sector cannot be verified, but its others can be saved.
            return await read(offset, length)
        data = memoryview(blocks)[offset - start : offset - start + length]
        suspect = await self._suspect(start, blocks)
        return ChecksumError(data, suspect) if suspect else data

    async def _read_in_two(self, offset: int, length: int, read: Read) -> Buffer | OSError:
        """Cut off a block that is wanted only in part, since its other sectors may be to blame."""
        size, end = self.table.block_bytes, offset + length
        middle = offset + -offset % size if offset % size else end - end % size
        parts, suspect = [], RangeSet()
        for low, high in ((offset, middle), (middle, end)):
            result = await self.read(low, high - low, read)
            if isinstance(result, ChecksumError):
                suspect = RangeSet([*suspect, *result.suspect])
                result = result.data
            if isinstance(result, OSError):
                return result
            parts.append(result)
        return ChecksumError(b"".join(parts), suspect) if suspect else b"".join(parts)

    async def _suspect(self, offset: int, blocks: Buffer) -> RangeSet:
        table, size = self.table, self.table.block_bytes
        if self.try_verify(offset, [blocks]):
            return RangeSet()
        found = await table.mismatches(offset, blocks)
        return RangeSet((at, at + size) for at in found if not table.is_unbuilt(at, size))

    async def _merge(self, offset: int, data: bytes, begin: Begin) -> OSError | None:
        size, end = self.table.block_bytes, offset + len(data)
        edges = sorted({at - at % size for at in (offset, end) if at % size})
        while busy := [self._merging[at] for at in edges if at in self._merging]:
            await asyncio.wait(busy)
        done = asyncio.get_running_loop().create_future()
        self._merging.update(dict.fromkeys(edges, done))
        try:
            olds = [await reading for reading in [self._read_stored(at, size) for at in edges]]
            if error := await begin():
                return error
            for at, old in zip(edges, olds, strict=True):
                await self._record_edge(at, old, offset, data)
            low, high = offset + -offset % size, end - end % size
            if low < high:
                await self.table.record(low, memoryview(data)[low - offset : high - offset])
            return None
        finally:
            for at in edges:
                del self._merging[at]
            done.set_result(None)

    async def _record_edge(self, at: int, old: Buffer | OSError, offset: int, data: bytes) -> None:
        """Set the entry of the block at `at`, which held `old` before this write."""
        table, size = self.table, self.table.block_bytes
        if isinstance(old, OSError):
            return await table.assign(at, size, None)
        low, high = max(offset, at), min(offset + len(data), at + size)
        if mismatch := await table.mismatches(at, old):
            rest = RangeSet([(at, low), (high, at + size)])
            if mismatch[at] is None or not self._on_rot(rest):
                return await table.assign(at, size, None)
        block = bytearray(old)
        block[low - at : high - at] = data[low - offset : high - offset]
        return await table.record(at, block)

    def _spawn(self, work: Coroutine[None, None, T]) -> asyncio.Task[T | OSError]:
        async def guarded() -> T | OSError:
            try:
                return await work
            except Exception as defect:
                log.error("internal error in a checksum table", exc_info=defect)
                return DefectError(defect)

        self._tasks.add(task := asyncio.create_task(guarded()))
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: work.close())  # it may be cancelled before it starts
        return task
