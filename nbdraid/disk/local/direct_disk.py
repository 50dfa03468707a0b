"""An image file or block device whose reads and writes go past the page cache.

It wraps the member's FileDisk, which reserves, zeroes, flushes and finds holes, all on threads.
That disk also takes the reads and writes before `go_direct`, and where direct I/O is refused.

Invariants:
- After `go_direct`, the event loop makes no system call on the member.
- The page cache holds no dirty byte of a direct disk once a change has been reported. What has to
  go through it, such as an image's last partial block, is written back first.
- The descriptor of direct I/O is the one that holds the member's lock. So even after a kill, the
  lock outlasts every write that is still in the kernel.
"""

import asyncio
import errno
import mmap
import os
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.disk.common import aligned_buffer, failed
from nbdraid.disk.file_handle import FileHandle
from nbdraid.disk.local import linux, ring
from nbdraid.disk.local.access import Access, ChangeOrder
from nbdraid.disk.local.direct_file import DirectFile
from nbdraid.disk.local.file_disk import FileDisk
from nbdraid.disk.local.workers import Workers, notify
from nbdraid.ranges import Range

T = TypeVar("T")

# With these, the ring's result says nothing final. A thread repeats the access, and finds out.
_INCONCLUSIVE = frozenset(
    (
        *(errno.EAGAIN, errno.ECANCELED, errno.EINTR, errno.ENOMEM, errno.EOPNOTSUPP),
        *(errno.EINVAL, errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
    )
)


class DirectDisk(Disk):
    """Made by `nbdraid.disk.local.file.open_file`."""

    def __init__(self, cached: FileDisk, file: DirectFile, *, is_refused: bool) -> None:
        self.name = cached.name
        self.size_bytes = cached.size_bytes
        self.zeroes_quickly = cached.zeroes_quickly
        traits = file.medium.traits
        self.filesystem = None if traits.is_device else os.fstat(file.fd).st_dev
        self.wants_direct = False  # `go_direct` has been called
        self.is_refused = is_refused  # its filesystem has no direct I/O
        self.may_use_ring = ring.why_unused() is None
        self.cached, self._file = cached, file
        self._is_direct = False
        self._has_been_used = False
        self._page_bytes = max(file.block_bytes, mmap.PAGESIZE)
        self._rings: dict[bool, ring.Ring] = {}  # by whether it is the kernel's
        self._ring_takes_writes = traits.ring_writes_apart
        self._workers = Workers(self.name)
        self._order = ChangeOrder()
        self._in_flight = 0  # accesses and tasks
        self._tasks: set[asyncio.Task[Any]] = set()
        self._idle = asyncio.Event()
        self._closing: asyncio.Task[None] | None = None

    def go_direct(self) -> None:
        """Leave the event loop now, and the page cache once it holds nothing dirty."""
        if self.wants_direct or self._closing:
            return
        self.wants_direct = True
        self.cached.leave_event_loop()
        if self.is_refused:
            return
        if self._has_been_used:
            self._spawn(self._leave_cache()).cancel()
        else:
            self._is_direct = True

    # The cached disk declines all of these once it has left the event loop.

    def try_read(self, offset: int, into: memoryview) -> bool:
        return self.cached.try_read(offset, into)

    def try_read_parts(self, offset: int, parts: Sequence[memoryview]) -> bool:
        return self.cached.try_read_parts(offset, parts)

    def try_reserve(self, offset: int, length: int) -> bool:
        self._has_been_used = True
        return self.cached.try_reserve(offset, length)

    def write_now(self, offset: int, data: memoryview) -> None:
        self.cached.write_now(offset, data)

    def write_parts_now(self, offset: int, parts: Sequence[memoryview]) -> None:
        self.cached.write_parts_now(offset, parts)

    def file_handle(self) -> FileHandle | None:
        self._has_been_used = True
        return None if self.wants_direct else self.cached.file_handle()

    def is_reserved(self, offset: int, length: int) -> bool:
        return self.cached.is_reserved(offset, length)

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        length = sum(map(len, parts))
        if error := self._refusal(offset, length):
            done(error)
        elif self._is_direct:
            self._in_flight += 1
            self._begin(Access(offset, length, tuple(parts), done, False))
        else:
            self.cached.submit_read(offset, parts, done)

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        change = Access(offset, sum(map(len, parts)), tuple(parts), done, True)
        if self.wants_direct and (offset | change.length) % self._file.block_bytes:
            is_cached = change.end > self._file.writable_bytes
            change.make_exclusive(self._page_bytes if is_cached else self._file.block_bytes)
        self._enter(change, self._begin)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if error := self._refusal(offset, length):
            return failed(error)
        if not self._is_direct:
            return self.cached.read(offset, length, uncached=uncached)
        data = aligned_buffer(length)
        return _awaitable(partial(self.submit_read, offset, (data,)), data)

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        if error := self._refusal(offset, length, change=True):
            return failed(error)
        return self.cached.reserve(offset, length)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        if not fua:
            return _awaitable(partial(self.submit_write, offset, parts), None)
        if self._is_direct:  # nothing is dirty, so the flush is only of the disk's own cache
            return self._spawn(self._then_flush(self.write(offset, parts)))
        length = sum(map(len, parts))
        return self._change_cached(
            offset, length, partial(self.cached.write, offset, tuple(parts), fua=True)
        )

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        zero = partial(self.cached.zero, offset, length, allocate=allocate)
        return self._change_cached(offset, length, zero)

    async def enlarge(self, size_bytes: int) -> None:
        await self.cached.enlarge(size_bytes)
        self.size_bytes = self.cached.size_bytes
        if self.filesystem is not None:
            for each in self._rings.values():
                each.image_bytes = self.size_bytes

    def flush(self) -> Awaitable[None]:
        if error := self._refusal(0, 0):
            return failed(error)
        return self.cached.flush()

    def flush_progress(self) -> int:
        return self.cached.flush_progress()

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := self._refusal(offset, length):
            return failed(error)
        return self.cached.data_ranges(offset, length)

    def close(self) -> Awaitable[None]:
        if self._closing is None:
            self.cached.leave_event_loop()
            self._closing = asyncio.create_task(self._close())
        return asyncio.shield(self._closing)

    async def _close(self) -> None:
        if self._in_flight:
            await self._idle.wait()
        for each in self._rings.values():
            each.close()
        self._workers.stop()
        await self.cached.close()

    def _refusal(self, offset: int, length: int, *, change: bool = False) -> OSError | None:
        if self._closing:
            return OSError(errno.ENODEV, "it has been closed")
        return self.cached.refusal(offset, length, change=change)

    def _enter(self, change: Access, begin: Callable[[Access], None]) -> None:
        if error := self._refusal(change.offset, change.length, change=True):
            return change.done(error)
        self._has_been_used = True
        self._in_flight += 1
        return self._order.enter(change, begin)

    def _begin(self, access: Access) -> None:
        file = self._file
        if not self._is_direct:
            self._begin_cached(access)
        elif not access.length:
            self._end(access, None)
        elif access.is_change and access.offset + access.length > file.writable_bytes:
            self._begin_through_cache(
                partial(self.cached.write, access.offset, access.parts), access
            )
        elif (access.offset | access.length) % file.block_bytes:
            self._begin_on_thread(access)
        else:
            in_kernel = self.may_use_ring and (self._ring_takes_writes or not access.is_change)
            if own_ring := self._rings.get(in_kernel) or self._open_ring(in_kernel):
                own_ring.start(access)
            else:
                self._begin_on_thread(access)

    def _open_ring(self, in_kernel: bool) -> ring.Ring | None:
        if ring.IS_BUILT:
            image_bytes = None if self.filesystem is None else self.size_bytes
            settings = self._file.fd, self._file.block_bytes, image_bytes, self._ring_ended
            try:
                self._rings[in_kernel] = ring.Ring(*settings, uses_threads=not in_kernel)
            except OSError:  # out of descriptors or memory
                self.may_use_ring &= not in_kernel
        return self._rings.get(in_kernel)

    def _ring_ended(self, access: Access, result: int) -> None:
        if result == access.length and not self._file.medium.shrunk:
            self._end(access, None)
        elif result < 0 and -result not in _INCONCLUSIVE:
            self._end(access, OSError(-result, os.strerror(-result)))
        else:
            self._begin_on_thread(access)

    def _begin_on_thread(self, access: Access) -> None:
        def ended(error: BaseException | None) -> None:
            if isinstance(error, OSError) and error.errno == errno.EINVAL:
                self.is_refused, self._is_direct = True, False  # the access itself was in order
                self._begin_cached(access)
            else:
                self._end(access, error)

        try:
            self._workers.call(ended, self._transfer, access)
        except RuntimeError as error:  # no thread can be started
            self._end(access, error)

    def _transfer(self, access: Access) -> None:
        """Runs on a thread."""
        if access.is_change:
            self._file.write(access.offset, access.length, access.parts)
        else:
            self._file.read(access.offset, access.length, _views(access))
        if self._file.medium.shrunk:
            self._file.medium.check_size()

    def _begin_cached(self, access: Access) -> None:
        ended = partial(self._end, access)
        if access.is_change:
            self.cached.submit_write(access.offset, access.parts, ended)
        else:
            self.cached.submit_read(access.offset, _views(access), ended)

    def _change_cached(
        self, offset: int, length: int, operation: Callable[[], Awaitable[None]]
    ) -> Awaitable[None]:
        def submit(done: Done) -> None:
            change = Access(offset, length, (), done, True)
            if self.wants_direct and (offset | length) % self._page_bytes:
                change.make_exclusive(self._page_bytes)
            self._enter(change, partial(self._begin_through_cache, operation))

        return _awaitable(submit, None)

    def _begin_through_cache(
        self, operation: Callable[[], Awaitable[None]], change: Access
    ) -> None:
        def ended(future: asyncio.Future[None]) -> None:
            if (error := future.exception()) or not self._is_direct or not change.length:
                self._end(change, error)
            else:
                span = (change.start, change.end - change.start)
                self._workers.call(
                    partial(self._end, change), linux.write_back, self._file.fd, *span
                )

        asyncio.ensure_future(operation()).add_done_callback(ended)

    def _end(self, access: Access, error: BaseException | None) -> None:
        access.parts = ()  # a view of the caller's buffer must not outlive the operation
        if access.is_change:
            self._order.leave(access)
        self._note_ended()
        notify(access.done, error)

    def _note_ended(self) -> None:
        self._in_flight -= 1
        if self._closing and not self._in_flight:
            self._idle.set()

    def _spawn(self, steps: Coroutine[Any, Any, None]) -> asyncio.Future[None]:
        """Run steps that `close` waits for, whether or not the caller does."""

        def ended(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            self._note_ended()

        self._in_flight += 1
        self._tasks.add(task := asyncio.create_task(steps))
        task.add_done_callback(ended)
        return asyncio.shield(task)

    async def _then_flush(self, writing: Awaitable[None]) -> None:
        await writing
        await self.cached.flush()

    async def _leave_cache(self) -> None:
        """After a failed flush it stays with the cached disk, which knows what may be stale."""

        async def switch() -> None:
            await self.cached.flush()
            self._is_direct = True

        def submit(done: Done) -> None:
            everything = Access(0, self.size_bytes, (), done, True)
            everything.make_exclusive(self._page_bytes)
            self._enter(
                everything, partial(self._begin_through_cache, lambda: self._spawn(switch()))
            )

        with suppress(OSError):
            await self.cached.flush()  # most of the work, while writes still flow
            await _awaitable(submit, None)


def _views(read: Access) -> list[memoryview]:
    return [memoryview(part) for part in read.parts]


def _awaitable(submit: Callable[[Done], None], result: T) -> asyncio.Future[T]:
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

    def done(error: BaseException | None) -> None:
        if future.done():  # the waiter gave up
            return
        if error is None:
            future.set_result(result)
        else:
            future.set_exception(error)

    submit(done)
    return future
