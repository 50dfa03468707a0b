"""An open image file or block device as a Disk: inline where that is quick, else on workers.

Invariants:
- A granule is in `_reserved` only if all of it was allocated after the last zeroing that touched
  it had ended. The set is changed on the event loop alone.
- An inline read is used only if everything has been flushed, or no write-back had failed when the
  read ended. The backlog hears of each change before its caller does.
"""

import asyncio
import errno
import os
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from os import SEEK_END, lseek, preadv, pwrite
from time import monotonic
from weakref import WeakSet

from nbdraid.disk.backlog import Backlog, Dirty, Ended, settle
from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.disk.common import bounds_error, completed, failed
from nbdraid.disk.file_handle import FOLIO_BYTES, FileHandle
from nbdraid.disk.granules import GRANULE_SHIFT, Granules, granules_of
from nbdraid.disk.local.image import Image
from nbdraid.disk.local.medium import Medium
from nbdraid.disk.local.pace import STALL_SECONDS, Pace
from nbdraid.disk.local.stepped_flush import SteppedFlush, backlogs_on
from nbdraid.disk.local.workers import Workers
from nbdraid.disk.local.write_back import take_error
from nbdraid.ranges import Range

INLINE_BYTES_MAX = 256 << 10  # for the awaitable calls; larger ones gain from running in parallel


class FileDisk(Disk):
    """Made by `nbdraid.disk.local.file.open_file`."""

    def __init__(self, name: str, medium: Medium, *, read_only: bool) -> None:
        self.name = name
        self.fd = medium.fd
        self.size_bytes = medium.size_bytes
        self.zeroes_quickly = medium.traits.zeroes_quickly
        self.read_only = read_only
        self.medium = medium
        self._workers = Workers(name, self._note_overdue)
        self.pace = Pace()
        self.reads_inline = medium.traits.in_memory or (
            medium.traits.is_local and medium.loop_may_read and _accepts_nowait(self.fd)
        )
        self._read_flags = 0 if medium.traits.in_memory else os.RWF_NOWAIT
        # Reasons not to write inline. Each zeroing in flight is one: it holds the inode's lock.
        self.inline_write_bars = int(read_only or not medium.traits.is_local)
        self._reserved = Granules()
        self._zeroings_started = 0
        self._zeroings_ended = 0
        self.backlog: Backlog = Backlog(self._start_flush)
        self._has_disk = not medium.traits.in_memory
        self._peers: WeakSet[Backlog] | None = None
        status = os.fstat(self.fd)
        self._filesystem = None if medium.traits.is_device else status.st_dev
        self.image: Image | None = None
        if not medium.traits.is_device and status.st_nlink:
            self.image = Image(self.fd, name, self._submit_look, is_local=medium.traits.is_local)
        self._closing = False
        self._closed = False
        self._close_waiters: list[asyncio.Future[None]] = []

    def leave_event_loop(self) -> None:
        """From now on, make every system call on a thread."""
        self.reads_inline = False
        self.inline_write_bars += 1

    def try_read(self, offset: int, into: memoryview) -> bool:
        if self.reads_inline and not self.medium.shrunk:
            try:
                if preadv(self.fd, (into,), offset, self._read_flags) == len(into):
                    backlog = self.backlog
                    return (backlog.is_flushed and not backlog.dirty) or self._is_fresh()
            except OSError:
                pass
        return False

    def is_reserved(self, offset: int, length: int) -> bool:
        if self.refusal(offset, length, change=True):
            return False
        return not self.medium.can_allocate or self._reserved.covers(granules_of(offset, length))

    def try_reserve(self, offset: int, length: int) -> bool:
        if self.inline_write_bars or not self.pace.fast or not self.backlog.has_room():
            return False
        end = offset + length
        medium = self.medium
        try:
            if medium.shrunk or not end <= self.size_bytes <= lseek(self.fd, 0, SEEK_END):
                return False
            granules = granules_of(offset, length)
            if offset >= 0 and medium.can_allocate and not self._reserved.covers(granules):
                started_at = monotonic()
                self._allocate_granules(granules)
                self.pace.record(started_at, monotonic(), length)
                self._reserved.add(granules)
        except OSError:
            return False
        return offset >= 0

    def write_now(self, offset: int, data: memoryview) -> None:
        started_at = monotonic()
        try:
            count = pwrite(self.fd, data, offset)
        except OSError as error:
            self.medium.recover_write(error, offset, (data,))
        else:
            if count != len(data):
                self.medium.write(offset + count, (data[count:],))
        finally:
            self._note_write(offset, len(data))
        if monotonic() - started_at > STALL_SECONDS:
            self.pace.record(started_at, monotonic(), len(data))

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        if self.reads_inline and not self.medium.shrunk:
            try:
                count = preadv(self.fd, parts, offset, self._read_flags)
                return count == sum(map(len, parts)) and self._is_fresh()
            except OSError:
                pass
        return False

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        step = max(FOLIO_BYTES // len(parts[0]), 1)
        if step == 1:
            return super().write_parts_now(offset, parts)
        for index in range(0, len(parts), step):
            group = parts[index : index + step]
            self._note_write(offset, length := sum(map(len, group)))
            self._write_timed(offset, group, length)
            offset += length
        return None

    def file_handle(self) -> FileHandle:
        medium = self.medium
        is_whole = (medium, "shrunk", False)
        return FileHandle(
            self.fd,
            self.size_bytes,
            self._read_flags,
            read_guards=(is_whole, (self, "reads_inline", True)),
            write_guards=(is_whole, (self, "inline_write_bars", 0), (self.pace, "fast", True)),
            reserved=self._reserved.groups if medium.can_allocate else None,
            note_stall=self.pace.record,
            recover_write=medium.recover_write,
            backlog=self.backlog if self._has_disk else None,
            watch_fd=medium.loop_watch_fd,
            note_lost_write_back=self.leave_event_loop,
        )

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        if error := self.refusal(offset, length := sum(map(len, parts))):
            done(error)
        elif length <= INLINE_BYTES_MAX and self.try_read_parts(offset, parts):
            done(None)
        else:
            self._workers.call(done, self.medium.read_into, offset, tuple(parts))

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        if refusal := self.refusal(offset, length := sum(map(len, parts)), change=True):
            return done(refusal)

        def ended(error: Exception | None) -> None:
            self._note_write(offset, length)
            if error is None:
                self.backlog.when_room(partial(done, None))
            else:
                done(error)

        if length > INLINE_BYTES_MAX or self.inline_write_bars or not self.pace.fast:
            self._workers.submit(
                self._write_timed, offset, tuple(parts), length, then=ended
            ).cancel()
            return None
        try:
            self._write_timed(offset, parts, length)
        except OSError as failure:
            return ended(failure)
        return ended(None)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if error := self.refusal(offset, length):
            return failed(error)
        if uncached:
            return self._workers.submit(self.medium.read_uncached, offset, length)
        if length <= INLINE_BYTES_MAX and self.reads_inline:
            data = bytearray(length)
            if self.try_read(offset, memoryview(data)):
                return completed(data)
        return self._workers.submit(self.medium.read, offset, length)

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        if error := self.refusal(offset, length, change=True):
            return failed(error)
        granules = granules_of(offset, length)
        if (
            not self.medium.can_allocate
            or self._reserved.covers(granules)
            or (length <= INLINE_BYTES_MAX and self.try_reserve(offset, length))
        ):
            return completed(None)
        zeroings_ended, size_bytes = self._zeroings_ended, self.size_bytes
        whole = False

        def allocate() -> None:
            nonlocal whole
            try:
                self._allocate_granules(granules)
                whole = True
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                self.medium.allocate(offset, length)  # the range itself may still fit

        def remember(_: Exception | None) -> None:
            # Not if a zeroing ran beside it, or if the last granule has grown since.
            if whole and (self._zeroings_started, self.size_bytes) == (zeroings_ended, size_bytes):
                self._reserved.add(granules)

        return self._workers.submit(allocate, then=remember)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        if not fua:
            future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self.submit_write(offset, parts, partial(settle, [future]))
            return future
        if error := self.refusal(offset, length := sum(map(len, parts)), change=True):
            return failed(error)
        is_reserved = self.try_reserve(offset, length)
        return self._workers.submit(self.medium.write_durably, offset, tuple(parts), is_reserved)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        if error := self.refusal(offset, length, change=True):
            return failed(error)
        self._reserved.remove(granules_of(offset, length))
        ended = partial(self._zeroing_ended, offset, length)
        future = self._workers.submit(self.medium.zero, offset, length, allocate, then=ended)
        self._zeroings_started += 1
        self.inline_write_bars += 1
        return future

    async def enlarge(self, size_bytes: int) -> None:
        await self.flush()  # in steps that show progress, so that the next sync is short
        if error := self.refusal(0, 0, change=True):
            raise error

        def ended(_: Exception | None) -> None:
            self.inline_write_bars -= 1
            if self.size_bytes < self.medium.size_bytes:
                self._reserved.groups.clear()  # the last granule may have been short
                self.size_bytes = self.medium.size_bytes

        enlarging = self._workers.submit(self.medium.enlarge, size_bytes, then=ended)
        self.inline_write_bars += 1  # it holds the inode's lock
        await enlarging

    def flush(self) -> Awaitable[None]:
        if error := self.refusal(0, 0):
            return failed(error)
        return completed(None) if self.read_only else self.backlog.flush()

    def flush_progress(self) -> int:
        return self.backlog.progress

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := self.refusal(offset, length):
            return failed(error)
        return self._workers.submit(self.medium.data_ranges, offset, length)

    def close(self) -> Awaitable[None]:
        if self._closed:
            return completed(None)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._close_waiters.append(future)
        if not self._closing:
            self._closing = True
            self.leave_event_loop()
            if self._peers is not None:
                self._peers.discard(self.backlog)
            self._workers.finish(self._release, then=self._close_ended)
        return future

    def refusal(self, offset: int, length: int, *, change: bool = False) -> OSError | None:
        """Why this access may not be made, if so. It makes no system call."""
        if self._closing:
            return OSError(errno.ENODEV, "it has been closed")
        if change and self.read_only:
            return OSError(errno.EROFS, "it was opened read-only")
        return bounds_error(self, offset, length)

    def _is_fresh(self) -> bool:
        """Whether no write-back has failed. Otherwise the threads take over, and report it."""
        if (watch_fd := self.medium.loop_watch_fd) >= 0 and take_error(watch_fd):
            self.leave_event_loop()
            return False
        return True

    def _note_write(self, offset: int, length: int) -> None:
        if self._has_disk:
            self.backlog.note_write(offset, length)

    def _submit_look(self, look: Callable[[], None]) -> Awaitable[None]:
        return failed(error) if (error := self.refusal(0, 0)) else self._workers.submit(look)

    def _release(self) -> None:
        if self.image:
            self.image.close()
        self.medium.close()

    def _write_timed(self, offset: int, parts: Sequence[Buffer], length: int) -> None:
        started_at = monotonic()
        self.medium.write(offset, parts)
        self.pace.record(started_at, monotonic(), length)

    def _allocate_granules(self, granules: range) -> None:
        start = granules.start << GRANULE_SHIFT
        self.medium.allocate(start, min(granules.stop << GRANULE_SHIFT, self.size_bytes) - start)

    def _zeroing_ended(self, offset: int, length: int, _: Exception | None) -> None:
        self.backlog.note_zeroing(offset, length)
        self._zeroings_ended += 1
        self.inline_write_bars -= 1

    def _note_overdue(self, overdue: bool) -> None:
        # What has stopped a worker could stop the event loop too.
        self.inline_write_bars += 1 if overdue else -1

    def _start_flush(self, batch: Dirty, ended: Ended) -> None:
        if self._peers is None and self._filesystem is not None and not self._closing:
            self.backlog.peers = self._peers = backlogs_on(self._filesystem)
            self._peers.add(self.backlog)
        SteppedFlush(self.medium, self._workers, self.backlog, batch, ended).step()

    def _close_ended(self, _: Exception | None) -> None:
        # An error from close(2) concerns only writes that no flush had vouched for.
        self._closed = True
        self.fd = -1
        settle(self._close_waiters, None)


def _accepts_nowait(fd: int) -> bool:
    try:
        preadv(fd, (bytearray(1),), 0, os.RWF_NOWAIT)
    except OSError as error:
        return error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)
    return True
