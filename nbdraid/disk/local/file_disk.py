"""An open image file or block device as a Disk: inline where that is quick, else on workers.

Invariant: a granule is in `_reserved` only if all of it was allocated after the last zeroing that
touched it had ended. The set is changed on the event loop alone.
"""

import asyncio
import errno
import os
from collections.abc import Awaitable, Sequence
from os import SEEK_END, lseek, preadv, pwrite
from time import monotonic

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import bounds_error, completed, failed
from nbdraid.disk.file_handle import FOLIO_BYTES, GRANULE_SHIFT, FileHandle
from nbdraid.disk.local.medium import Medium
from nbdraid.disk.local.pace import STALL_SECONDS, Pace
from nbdraid.disk.local.workers import Workers
from nbdraid.ranges import Range

GRANULES_MAX = 32768  # forgetting one costs only a repeated fallocate
INLINE_BYTES_MAX = 256 << 10  # for the awaitable calls; larger ones gain from running in parallel


class FileDisk(Disk):
    """Made by `nbdraid.disk.local.file.open_file`."""

    def __init__(self, name: str, medium: Medium, *, read_only: bool) -> None:
        self.name = name
        self.fd = medium.fd
        self.size_bytes = medium.size_bytes
        self.zeroes_quickly = medium.traits.zeroes_quickly
        self.read_only = read_only
        self._medium = medium
        self._workers = Workers(name, self._note_overdue)
        self._pace = Pace()
        self._reads_inline = medium.traits.in_memory or (
            medium.traits.is_local and _accepts_nowait(self.fd)
        )
        self._read_flags = 0 if medium.traits.in_memory else os.RWF_NOWAIT
        # Reasons not to write inline. Each zeroing in flight is one: it holds the inode's lock.
        self._inline_write_bars = int(read_only or not medium.traits.is_local)
        self._reserved: set[int] = set()  # file handles share it, so it is changed in place
        self._zeroings_started = 0
        self._zeroings_ended = 0
        self._flush_running = False
        self._flush_waiters: list[asyncio.Future[None]] = []
        self._closing = False
        self._closed = False
        self._close_waiters: list[asyncio.Future[None]] = []

    def try_read(self, offset: int, into: memoryview) -> bool:
        if self._reads_inline and not self._medium.shrunk:
            try:
                return preadv(self.fd, (into,), offset, self._read_flags) == len(into)
            except OSError:
                pass
        return False

    def try_reserve(self, offset: int, length: int) -> bool:
        if self._inline_write_bars or not self._pace.fast:
            return False
        end = offset + length
        medium = self._medium
        try:
            if medium.shrunk or not end <= self.size_bytes <= lseek(self.fd, 0, SEEK_END):
                return False
            first = offset >> GRANULE_SHIFT
            if first in self._reserved and (end - 1) >> GRANULE_SHIFT == first:
                return True
            granules = _granules(offset, length)
            if offset >= 0 and medium.can_allocate and not self._reserved.issuperset(granules):
                started_at = monotonic()
                self._allocate_granules(granules)
                self._pace.record(started_at, monotonic(), length)
                self._remember(granules)
        except OSError:
            return False
        return offset >= 0

    def write_now(self, offset: int, data: memoryview) -> None:
        started_at = monotonic()
        try:
            count = pwrite(self.fd, data, offset)
        except OSError as error:
            raise self._medium.change_error(error) from None
        if count != len(data):
            self._medium.write(offset + count, (data[count:],))
        if monotonic() - started_at > STALL_SECONDS:
            self._pace.record(started_at, monotonic(), len(data))

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        if self._reads_inline and not self._medium.shrunk:
            try:
                return preadv(self.fd, parts, offset, self._read_flags) == sum(map(len, parts))
            except OSError:
                pass
        return False

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        step = max(FOLIO_BYTES // len(parts[0]), 1)
        if step == 1:
            return super().write_parts_now(offset, parts)
        for index in range(0, len(parts), step):
            group = parts[index : index + step]
            self._write_timed(offset, group, length := sum(map(len, group)))
            offset += length
        return None

    def file_handle(self) -> FileHandle:
        medium = self._medium
        is_whole = (medium, "shrunk", False)
        return FileHandle(
            self.fd,
            self.size_bytes,
            self._read_flags,
            read_guards=(is_whole, (self, "_reads_inline", True)),
            write_guards=(is_whole, (self, "_inline_write_bars", 0), (self._pace, "fast", True)),
            reserved=self._reserved if medium.can_allocate else None,
            note_stall=self._pace.record,
            change_error=medium.change_error,
        )

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if error := self._refusal(offset, length):
            return failed(error)
        if uncached:
            return self._workers.submit(self._medium.read_uncached, offset, length)
        if length <= INLINE_BYTES_MAX and self._reads_inline:
            data = bytearray(length)
            if self.try_read(offset, memoryview(data)):
                return completed(data)
        return self._workers.submit(self._medium.read, offset, length)

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        if error := self._refusal(offset, length, change=True):
            return failed(error)
        granules = _granules(offset, length)
        if (
            not self._medium.can_allocate
            or self._reserved.issuperset(granules)
            or (length <= INLINE_BYTES_MAX and self.try_reserve(offset, length))
        ):
            return completed(None)
        zeroings_ended = self._zeroings_ended
        whole = False

        def allocate() -> None:
            nonlocal whole
            try:
                self._allocate_granules(granules)
                whole = True
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                self._medium.allocate(offset, length)  # the range itself may still fit

        def remember(_: Exception | None) -> None:
            if whole and self._zeroings_started == zeroings_ended:  # none ran beside it
                self._remember(granules)

        return self._workers.submit(allocate, then=remember)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        length = sum(map(len, parts))
        if error := self._refusal(offset, length, change=True):
            return failed(error)
        if fua:
            is_reserved = self.try_reserve(offset, length)
            durably = self._medium.write_durably
            return self._workers.submit(durably, offset, tuple(parts), is_reserved)
        if length > INLINE_BYTES_MAX or self._inline_write_bars or not self._pace.fast:
            return self._workers.submit(self._write_timed, offset, tuple(parts), length)
        try:
            self._write_timed(offset, parts, length)
        except OSError as failure:
            return failed(failure)
        return completed(None)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        if error := self._refusal(offset, length, change=True):
            return failed(error)
        granules = _granules(offset, length)
        if len(granules) <= len(self._reserved):
            self._reserved.difference_update(granules)
        else:
            self._reserved -= {granule for granule in self._reserved if granule in granules}
        future = self._workers.submit(
            self._medium.zero, offset, length, allocate, then=self._zeroing_ended
        )
        self._zeroings_started += 1
        self._inline_write_bars += 1
        return future

    def flush(self) -> Awaitable[None]:
        if error := self._refusal(0, 0):
            return failed(error)
        if self.read_only:
            return completed(None)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._flush_waiters.append(future)
        if not self._flush_running:
            self._start_flush()
        return future

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := self._refusal(offset, length):
            return failed(error)
        return self._workers.submit(self._medium.data_ranges, offset, length)

    def close(self) -> Awaitable[None]:
        if self._closed:
            return completed(None)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._close_waiters.append(future)
        if not self._closing:
            self._closing = True
            self._reads_inline = False
            self._inline_write_bars += 1
            self._workers.finish(self._medium.close, then=self._close_ended)
        return future

    def _refusal(self, offset: int, length: int, *, change: bool = False) -> OSError | None:
        if self._closing:
            return OSError(errno.ENODEV, "it has been closed")
        if change and self.read_only:
            return OSError(errno.EROFS, "it was opened read-only")
        return bounds_error(self, offset, length)

    def _write_timed(self, offset: int, parts: Sequence[Buffer], length: int) -> None:
        started_at = monotonic()
        self._medium.write(offset, parts)
        self._pace.record(started_at, monotonic(), length)

    def _allocate_granules(self, granules: range) -> None:
        start = granules.start << GRANULE_SHIFT
        self._medium.allocate(start, min(granules.stop << GRANULE_SHIFT, self.size_bytes) - start)

    def _remember(self, granules: range) -> None:
        if len(self._reserved) + len(granules) > GRANULES_MAX:
            self._reserved.clear()
        self._reserved.update(granules[:GRANULES_MAX])

    def _zeroing_ended(self, _: Exception | None) -> None:
        self._zeroings_ended += 1
        self._inline_write_bars -= 1

    def _note_overdue(self, overdue: bool) -> None:
        # What has stopped a worker could stop the event loop too.
        self._inline_write_bars += 1 if overdue else -1

    def _start_flush(self) -> None:
        """One fdatasync serves all who asked before it began. Later callers share the next."""
        waiters, self._flush_waiters = self._flush_waiters, []

        def ended(error: Exception | None) -> None:
            self._flush_running = False
            _settle(waiters, error)
            if self._flush_waiters:
                self._start_flush()

        self._workers.submit(self._medium.flush, then=ended).cancel()  # `ended` has the outcome
        self._flush_running = True

    def _close_ended(self, _: Exception | None) -> None:
        # An error from close(2) concerns only writes that no flush had vouched for.
        self._closed = True
        self.fd = -1
        _settle(self._close_waiters, None)


def _granules(offset: int, length: int) -> range:
    if not length:
        return range(0)
    return range(offset >> GRANULE_SHIFT, ((offset + length - 1) >> GRANULE_SHIFT) + 1)


def _settle(waiters: list[asyncio.Future[None]], error: Exception | None) -> None:
    for waiter in waiters:
        if waiter.done():
            continue
        if error is None:
            waiter.set_result(None)
        else:
            waiter.set_exception(error)


def _accepts_nowait(fd: int) -> bool:
    try:
        preadv(fd, (bytearray(1),), 0, os.RWF_NOWAIT)
    except OSError as error:
        return error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)
    return True
