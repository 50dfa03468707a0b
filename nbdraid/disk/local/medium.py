"""The blocking operations on an open file or block device. Any thread may call them.

Invariants:
- A medium that has shrunk is gone for good (ENODEV). Its size is checked before each change,
  because a write past the cut would turn the lost bytes into a hole that reads as zero.
- No flush or durable write succeeds once an error in writing back has been seen.
- No read or search for holes succeeds once a write-back has failed, since it could be stale.
"""

import errno
import fcntl
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from nbdraid.disk.base import Buffer
from nbdraid.disk.common import DATA_RANGES_MAX, NO_ROOM, DestroyedError, lost_writes
from nbdraid.disk.local import linux, sectors, write_back
from nbdraid.ranges import Range

_IOV_MAX = 1024
_ZEROES = memoryview(bytes(1 << 20))
_ZEROES_CACHED_MAX = 64 << 10  # no backlog counts zeroes, so more are written out at once


class Medium:
    """The descriptors of one member, and the system calls on them."""

    def __init__(self, fd: int, side_fd: int, *, side_is_direct: bool) -> None:
        """`side_fd` is a second open of the same thing, and holds its lock.

        Seeks that may wait for the disk use it, since each holds a lock on its descriptor that
        the event loop's size check would wait for.
        """
        self.fd = fd
        self.traits = linux.traits_of(fd)
        size_bytes = os.lseek(fd, 0, os.SEEK_END)
        # A loop device can end in part of a sector, which it cannot read or write.
        self.size_bytes = size_bytes - size_bytes % self.traits.sector_bytes
        self.can_allocate = not self.traits.is_device
        self.shrunk = False
        self._enlarging = threading.Lock()
        self._side_fd = side_fd
        self._reads_direct = side_is_direct and not self.traits.in_memory
        self.loop_may_read = True
        # Threads share this descriptor for their checks, so one at a time takes and keeps an error.
        self._watch_fd = self._open_watch()
        self._watch_lock = threading.Lock()
        self._write_back_errno = 0
        # The event loop can take no lock, so it has the side descriptor's reports to itself.
        self.loop_watch_fd = side_fd if self._watch_fd >= 0 else -1
        self._sync_failure: OSError | None = None
        self._syncs_running: set[int] = set()
        self._sync_count = 0
        self._sync_ended = threading.Condition()

    def check_size(self) -> None:
        if self.shrunk or self._is_cut():
            raise self._shrunk_error()

    def enlarge(self, size_bytes: int) -> None:
        with self._enlarging:
            self.check_size()
            if not self.traits.is_device:
                if size_bytes >= 1 << 63:
                    raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
                if os.lseek(self.fd, 0, os.SEEK_END) < size_bytes:
                    os.ftruncate(self.fd, size_bytes)
            found_bytes = os.lseek(self.fd, 0, os.SEEK_END)
            found_bytes -= found_bytes % self.traits.sector_bytes
            if found_bytes < size_bytes:
                raise OSError(errno.EOPNOTSUPP, "nbdraid cannot enlarge a block device")
            if found_bytes > self.size_bytes:
                self.flush()
                self.size_bytes = found_bytes

    def read(self, offset: int, length: int) -> bytes:
        try:
            data = self._read_cached(offset, length)
        except OSError as error:
            if error.errno != errno.EIO or not self._reads_direct:
                self._check_not_stale()
                raise
            return self.read_uncached(offset, length)  # the bad sector may only be a neighbour
        self._check_not_stale()
        return data

    def read_into(self, offset: int, parts: Sequence[memoryview]) -> None:
        length = sum(map(len, parts))
        with suppress(OSError):
            if os.preadv(self.fd, parts, offset) == length:
                return self._check_not_stale()
        rest = memoryview(self.read(offset, length))  # which finds out what is wrong
        for part in parts:
            part[:], rest = rest[: len(part)], rest[len(part) :]
        return None

    def read_uncached(self, offset: int, length: int) -> bytes:
        """Read the medium itself, and no more sectors of it than hold the range."""
        try:
            if length and self._reads_direct:
                if (data := sectors.read_direct(self._side_fd, offset, length)) is not None:
                    return data
            elif length:
                with suppress(OSError):
                    os.posix_fadvise(self.fd, offset, length, os.POSIX_FADV_DONTNEED)
            return self._read_cached(offset, length)
        finally:
            self._check_not_stale()

    def allocate(self, offset: int, length: int) -> None:
        if self.can_allocate and length and not self._fallocate(linux.ALLOCATE, offset, length):
            self.can_allocate = False

    def write(self, offset: int, parts: Sequence[Buffer]) -> None:
        self.check_size()
        try:
            self._write_all(offset, parts, 0)
        except OSError as error:
            self.recover_write(error, offset, parts)

    def recover_write(self, error: OSError, offset: int, parts: Sequence[Buffer]) -> None:
        """Make a write that failed for a bad sector in the same page, or else raise its error."""
        if error.errno != errno.EIO or not sectors.try_write_direct(self.fd, offset, parts):
            raise self.change_error(error) from None

    def write_durably(self, offset: int, parts: Sequence[Buffer], is_reserved: bool) -> None:
        # ENOSPC from a synchronous write can mean "no room" or "write-back lost data". So one is
        # made only where it cannot lack room. Elsewhere the write and the sync are separate calls.
        length = sum(map(len, parts))
        if not is_reserved:
            self.check_size()
            self.allocate(offset, length)
        if self.traits.is_device or (self.can_allocate and self.traits.overwrites_in_place):
            self._sync(lambda: self._write_all(offset, parts, os.RWF_DSYNC))
        else:
            self.write(offset, parts)
            self._sync(lambda: linux.sync_range(self.fd, offset, length))

    def write_out(self, offset: int, length: int) -> None:
        """Do part of a flush's work."""
        self._sync(lambda: write_back.write_out(self.fd, offset, length))

    def flush(self) -> None:
        self._sync(lambda: os.fdatasync(self.fd))

    def zero(self, offset: int, length: int, allocate: bool) -> None:
        self.check_size()
        start, end = offset, offset + length
        if self.traits.is_device:  # it zeroes whole blocks only
            block = self.traits.block_bytes
            start = min(end, -(-start // block) * block)
            end = max(start, end // block * block)
            self._write_zeroes(offset, start)
            self._write_zeroes(end, offset + length)
        if start == end:
            return
        if not allocate and self._fallocate(linux.PUNCH_HOLE, start, end - start):
            return
        if self._fallocate(linux.ZERO_RANGE, start, end - start):
            return
        if allocate:
            self.allocate(start, end - start)
        for low, high in [(start, end)] if allocate else self.data_ranges(start, end - start):
            self._write_zeroes(low, high)

    def data_ranges(self, offset: int, length: int) -> list[Range]:
        ranges: list[Range] = []
        end = offset + length
        while offset < end:
            if self.traits.is_device or len(ranges) == DATA_RANGES_MAX - 1:
                ranges.append((offset, end))
                break
            try:
                start = os.lseek(self._side_fd, offset, os.SEEK_DATA)
            except OSError as error:
                if error.errno != errno.ENXIO:  # ENXIO: only a hole is left
                    ranges.append((offset, end))
                break
            if start >= end:
                break
            try:
                offset = max(start + 1, os.lseek(self._side_fd, start, os.SEEK_HOLE))
            except OSError:
                offset = end
            ranges.append((start, min(offset, end)))
        self.check_size()  # what was cut off looks like a hole
        self._check_not_stale()  # and so does a write that was lost
        return ranges

    def close(self) -> None:
        if self._write_back_errno or self._sync_failure:
            self._forget_cache()
        try:
            if self._watch_fd >= 0:
                os.close(self._watch_fd)
            os.close(self.fd)
        finally:
            os.close(self._side_fd)

    def change_error(self, error: OSError) -> OSError:
        """`error` in the terms of the Disk interface."""
        if error.errno not in NO_ROOM:
            return error
        if self._is_cut():  # a device says ENOSPC at its end
            return self._shrunk_error()
        return OSError(errno.ENOSPC, error.strerror)

    def _is_cut(self) -> bool:
        size_bytes = self.size_bytes  # first, since another thread may be enlarging it
        return os.lseek(self.fd, 0, os.SEEK_END) < size_bytes

    def _open_watch(self) -> int:
        """Another open of the same thing, or -1 if none of our writes can be lost unseen."""
        is_writable = fcntl.fcntl(self.fd, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
        if not is_writable or self.traits.in_memory or not write_back.can_report_errors():
            return -1
        try:
            return os.open(f"/proc/self/fd/{self.fd}", os.O_RDONLY)
        except FileNotFoundError:  # /proc is not mounted
            self.loop_may_read = False
            return os.dup(self._side_fd)

    def _check_not_stale(self) -> None:
        if self.shrunk:
            raise self._shrunk_error()
        if self._watch_fd >= 0:
            with self._watch_lock:
                known = self._write_back_errno
                self._write_back_errno = code = known or write_back.take_error(self._watch_fd)
            if code and not known:
                self._forget_cache()
            if code:
                cause = f"the host's cache could not write to it ({os.strerror(code)})"
                raise DestroyedError(errno.ENODEV, cause)

    def _forget_cache(self) -> None:
        """Pages that were not written count as clean. A restart must not take them for the disk."""
        with suppress(OSError):
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def _read_cached(self, offset: int, length: int) -> bytes:
        data = os.pread(self.fd, length, offset)
        while len(data) < length:  # asking again gives the error that cut it short
            more = os.pread(self.fd, length - len(data), offset + len(data))
            if not more:
                raise self._shrunk_error()
            data += more
        return data

    def _shrunk_error(self) -> OSError:
        self.shrunk = True
        return DestroyedError(
            errno.ENODEV, f"it has shrunk from {self.size_bytes:,} bytes while in use"
        )

    def _fallocate(self, mode: int, offset: int, length: int) -> bool:
        fd = self._side_fd if self.traits.is_device else self.fd  # a device obeys only its holder
        try:
            return linux.fallocate(fd, mode, offset, length)
        except OSError as error:
            raise self.change_error(error) from None

    def _write_zeroes(self, start: int, end: int) -> None:
        for offset in range(start, end, len(_ZEROES)):
            self.write(offset, (_ZEROES[: end - offset],))
            if end - start > _ZEROES_CACHED_MAX:
                self.write_out(offset, min(len(_ZEROES), end - offset))

    def _write_all(self, offset: int, parts: Sequence[Buffer], flags: int) -> None:
        left = [part for part in parts if len(part)]
        index = 0
        while index < len(left):
            count = os.pwritev(self.fd, left[index : index + _IOV_MAX], offset, flags)
            if not count:
                raise OSError(errno.EIO, "a write made no progress")
            offset += count
            while count and count >= len(left[index]):
                count -= len(left[index])
                index += 1
            if count:
                left[index] = memoryview(left[index])[count:]

    def _sync(self, call: Callable[[], None]) -> None:
        """Run a call that waits for write-back.

        The kernel reports a write-back error once per descriptor, to whichever call asks first.
        So success counts only when every call that overlapped this one has succeeded too.
        """
        with self._sync_ended:
            self._check_no_sync_failed()
            self._sync_count = ticket = self._sync_count + 1
            self._syncs_running.add(ticket)
        try:
            call()
        except OSError as error:
            self._sync_failure = error
            self._forget_cache()
        finally:
            with self._sync_ended:
                self._syncs_running.remove(ticket)
                self._sync_ended.notify_all()
                overlapping = set(self._syncs_running)
                self._sync_ended.wait_for(
                    lambda: self._sync_failure or overlapping.isdisjoint(self._syncs_running)
                )
        self.check_size()
        self._check_no_sync_failed()

    def _check_no_sync_failed(self) -> None:
        if self._sync_failure is not None:
            raise lost_writes(self._sync_failure)
