"""The export that clients use. It outlives each assembly of the array behind it.

Invariant: each request is answered once. One that fails while the gate is shut is made again on the
next assembly, except a flush that would vouch for writes which may have been lost. A change
that was given EIO while it ran may still land, so nothing new starts until it has ended.
"""

import asyncio
import errno
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

from nbdraid.array.array import Array
from nbdraid.disk.base import Buffer, Done, report
from nbdraid.disk.common import awaited

T = TypeVar("T")
_Answer = Callable[[Any], None]  # hears a result, or an exception
_Start = Callable[[Array, _Answer], None]


class _Request:
    """A client's request, from when it comes until it is answered."""

    __slots__ = ("done", "is_change", "is_flush", "start")

    def __init__(self, start: _Start, done: _Answer, is_change: bool, is_flush: bool) -> None:
        self.start, self.done, self.is_change, self.is_flush = start, done, is_change, is_flush


class Gate:
    """Passes requests to the array, holds them, or refuses them."""

    def __init__(self, array: Array) -> None:
        self.array, self.name, self.read_only = array, array.name, array.read_only
        self.is_shut = False
        self.refusal = ""  # while it is set, every request gets EIO
        self._requests: dict[_Request, Array | None] = {}  # where each is running, oldest first
        self._abandoned: set[_Request] = set()  # changes that were answered, and still run
        self._changes = self._flushed_changes = 0
        self._tasks: set[asyncio.Task[Any]] = set()  # the loop's own references are weak

    @property
    def size_bytes(self) -> int:
        return self.array.size_bytes

    @property
    def stripe_bytes(self) -> int:
        return self.array.stripe_bytes

    @property
    def has_unflushed(self) -> bool:
        """A change has been acknowledged that no flush has covered."""
        return self._changes != self._flushed_changes

    def shut(self) -> None:
        """The array is about to stop."""
        self.is_shut = True

    def refuse(self, cause: str) -> None:
        """Give EIO to all that wait, and to all that come until `open`."""
        self.refusal = cause
        for request, array in list(self._requests.items()):
            if request.is_change and array is self.array:
                self._abandoned.add(request)
            self._answer(request, OSError(errno.EIO, cause))

    def forget_unflushed(self) -> None:
        """Those changes may be gone, so the flushes that were to cover them fail."""
        self._flushed_changes = self._changes
        for request in [each for each in self._requests if each.is_flush]:
            self._answer(request, OSError(errno.EIO, "writes were lost before they were flushed"))

    def open(self, array: Array) -> None:
        """Carry on, in the order in which the requests came."""
        if array is not self.array:
            self._abandoned.clear()
        self.array, self.is_shut, self.refusal = array, False, ""
        self._start_held()

    def _start_held(self) -> None:
        if self.is_shut or self._abandoned:
            return
        for request, running_on in list(self._requests.items()):
            if running_on is not self.array and request in self._requests:
                self._start(request)

    def try_read(self, offset: int, into: memoryview) -> bool:
        return not (self.is_shut or self.refusal) and self.array.try_read(offset, into)

    def try_write(self, offset: int, data: memoryview) -> bool:
        if self.is_shut or self.refusal or self._abandoned:
            return False
        if not self.array.try_write(offset, data):
            return False
        self._changes += 1
        return True

    def submit_read(self, offset: int, length: int, done: _Answer) -> None:
        self._submit(lambda array, ended: array.submit_read(offset, length, ended), done)

    def submit_write(self, offset: int, data: Buffer, done: Done) -> None:
        self._submit(lambda array, ended: array.submit_write(offset, data, ended), done, True)

    async def read(self, offset: int, length: int) -> Buffer:
        return await awaited(partial(self.submit_read, offset, length))

    async def write(self, offset: int, data: Buffer) -> None:
        await awaited(partial(self.submit_write, offset, data))

    async def flush(self) -> None:
        changes = self._changes
        await self._call(lambda array: array.flush(), is_flush=True)
        self._flushed_changes = max(self._flushed_changes, changes)

    async def zero(
        self, offset: int, length: int, *, allocate: bool = False, fast: bool = False
    ) -> None:
        await self._call(
            lambda array: array.zero(offset, length, allocate=allocate, fast=fast), is_change=True
        )

    async def trim(self, offset: int, length: int) -> None:
        await self._call(lambda array: array.trim(offset, length), is_change=True)

    async def prefetch(self, offset: int, length: int) -> None:
        await self._call(lambda array: array.prefetch(offset, length))

    async def extents(self, offset: int, length: int) -> list[tuple[int, bool]]:
        return await self._call(lambda array: array.extents(offset, length))

    async def _call(
        self,
        work: Callable[[Array], Coroutine[None, None, T]],
        *,
        is_change: bool = False,
        is_flush: bool = False,
    ) -> T:
        def start(array: Array, ended: _Answer) -> None:
            results: list[T] = []
            self._tasks.add(task := asyncio.create_task(work(array)))
            task.add_done_callback(self._tasks.discard)
            report(task, lambda error: ended(error or results[0]), results.append)

        return await awaited(lambda done: self._submit(start, done, is_change, is_flush))

    def _submit(
        self, start: _Start, done: _Answer, is_change: bool = False, is_flush: bool = False
    ) -> None:
        if self.refusal:
            done(OSError(errno.EIO, self.refusal))
        else:
            self._start(_Request(start, done, is_change, is_flush))

    def _start(self, request: _Request) -> None:
        array = self._requests[request] = None if self.is_shut or self._abandoned else self.array
        if array is not None:
            request.start(array, partial(self._ended, request, array))

    def _ended(self, request: _Request, array: Array, result: object) -> None:
        if request in self._abandoned:
            self._abandoned.remove(request)
            self._start_held()
        if self._requests.get(request) is not array:  # it was refused, or has been made again
            return
        if not (self.is_shut and isinstance(result, BaseException)):
            self._answer(request, result)

    def _answer(self, request: _Request, result: object) -> None:
        del self._requests[request]
        if request.is_change and result is None:
            self._changes += 1
        request.done(result)
