"""Serve one connection's requests that the fast path does not: inline, or by waiting.

Reads and writes wait by callback, and other commands in a task. The account counts both as tasks.

Invariants: a task is never cancelled, and outlives the connection if it must. A write that
`try_write` has declined always reaches `submit_write`. Bytes stay charged while we hold them.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from functools import partial

from nbdraid.nbd import wire
from nbdraid.nbd.buffers import HEADER_ROOM_BYTES, BufferPool
from nbdraid.nbd.export import Buffer, Export, WriteDone
from nbdraid.nbd.meter import Meter
from nbdraid.nbd.outbox import Outbox
from nbdraid.nbd.requests import Request
from nbdraid.nbd.server import replies
from nbdraid.nbd.server.budget import Account
from nbdraid.nbd.server.commands import perform
from nbdraid.nbd.wire import Error, ServerSession

log = logging.getLogger(__name__)


class Dispatcher:
    """Calls the export and puts replies in `outbox`. Calls `wake` whenever a task ends."""

    def __init__(
        self,
        export: Export,
        session: ServerSession,
        account: Account,
        pool: BufferPool,
        outbox: Outbox,
        wake: Callable[[], None],
        meter: Meter,
    ) -> None:
        self.meter = meter
        self._export = export
        self._session = session
        self._account = account
        self._pool = pool
        self._outbox = outbox
        self._wake = wake
        self._loop = asyncio.get_running_loop()
        self._tasks: dict[int, asyncio.Task[None]] = {}  # the loop's own references are weak
        self._tasks_started = 0
        self._failure_logged = False

    def read(self, request: Request) -> None:
        """The account has been charged for the request's length."""
        self.meter.begin(request)
        buffer = self._pool.take(HEADER_ROOM_BYTES + request.length)
        end = HEADER_ROOM_BYTES + request.length
        try:
            served = self._export.try_read(request.offset, buffer[HEADER_ROOM_BYTES:end])
        except Exception as error:
            self.recycle(buffer, request.length)
            self.fail(request, error)
            return
        if not served:
            self._pool.give_back(buffer)
            self.start(request, None, request.length)
            return
        header = replies.read_header(request, self._session.style)
        start = HEADER_ROOM_BYTES - len(header)
        buffer[start:HEADER_ROOM_BYTES] = header
        self.meter.end(request)
        self._outbox.put((buffer[start:end],), partial(self.recycle, buffer, request.length))

    def write(self, request: Request, data: memoryview, pooled: memoryview | None) -> None:
        """The account has been charged for `data`, which lies in `pooled`.

        If `pooled` is None, `data` is valid only during this call.
        """
        self.meter.begin(request)
        try:
            if not self._export.try_write(request.offset, data):
                self.start(request, bytes(data) if pooled is None else data, request.length)
                return
        except Exception as error:
            self.fail(request, error)
        else:
            if request.flags & wire.FUA:
                self.start(request, None, 0)
            else:
                self.succeed(request)
        self.recycle(pooled, request.length)

    def start(self, request: Request, payload: Buffer | None, charged_bytes: int) -> None:
        """A write has no `payload` if it has been made, and only its FUA remains."""
        self.meter.begin(request)
        if request.command == wire.READ:
            self._account.count_tasks(+1)
            done = partial(self._read_done, request, charged_bytes)
            self._export.submit_read(request.offset, request.length, done)
        elif payload is not None:
            done_writing = partial(self._write_done, request, charged_bytes)
            self.submit_write(request.offset, payload, done_writing)
        else:
            self.spawn(self._serve(request, charged_bytes))

    def submit_write(self, offset: int, data: Buffer, done: WriteDone) -> None:
        def finish(error: BaseException | None) -> None:
            done(error)
            self._account.count_tasks(-1)
            self._wake()

        self._account.count_tasks(+1)
        self._export.submit_write(offset, data, finish)

    def _read_done(
        self, request: Request, charged_bytes: int, data: Buffer | BaseException
    ) -> None:
        if not isinstance(data, BaseException) and len(data) != request.length:
            # The client would take what follows for data.
            data = ValueError(f"the export returned {len(data):,} bytes for {request.length:,}")
        if isinstance(data, BaseException):
            self.fail(request, data)
            self._account.release(charged_bytes)
        else:
            header = replies.read_header(request, self._session.style)
            self.meter.end(request)
            self._outbox.put((header, data), partial(self._account.release, charged_bytes))
        self._account.count_tasks(-1)
        self._wake()

    def _write_done(
        self, request: Request, charged_bytes: int, error: BaseException | None
    ) -> None:
        if error is not None:
            self.fail(request, error)
        elif request.flags & wire.FUA:
            self.start(request, None, 0)
        else:
            self.succeed(request)
        self._account.release(charged_bytes)

    def spawn(self, work: Coroutine[None, None, None]) -> None:
        self._account.count_tasks(+1)
        self._tasks_started = key = self._tasks_started + 1
        self._tasks[key] = self._loop.create_task(self._run(key, work))

    def succeed(self, request: Request) -> None:
        self.meter.end(request)
        self._outbox.put((replies.success(request, self._session.style),))

    def refuse(self, request: Request, error: Error, message: str) -> None:
        log.debug("refused %s: %s", request, message)
        self.meter.end(request, has_failed=True)
        self._outbox.put((replies.failure(request, self._session.style, error, message),))

    def fail(self, request: Request, exception: BaseException) -> None:
        error = replies.error_for(request, exception)
        self.meter.end(request, has_failed=error is not Error.ENOTSUP)
        if error is not Error.ENOTSUP:  # which is an ordinary answer to FAST_ZERO
            # A failed export fails every request, so one warning a connection is enough.
            level = logging.DEBUG if self._failure_logged else logging.WARNING
            self._failure_logged = True
            unexpected = not isinstance(exception, OSError)
            log.log(
                logging.ERROR if unexpected else level,
                "NBD command %d on %d bytes at %d failed: %r",
                *(request.command, request.length, request.offset, exception),
                exc_info=exception if unexpected else None,
            )
        self._outbox.put((replies.failure(request, self._session.style, error),))

    def recycle(self, buffer: memoryview | None, charged_bytes: int) -> None:
        if buffer is not None:
            self._pool.give_back(buffer)
        self._account.release(charged_bytes)

    async def _run(self, key: int, work: Coroutine[None, None, None]) -> None:
        try:
            await work
        finally:
            self._account.count_tasks(-1)
            self._tasks.pop(key, None)
            self._wake()

    async def _serve(self, request: Request, charged_bytes: int) -> None:
        try:
            parts = await perform(self._export, self._session, request)
            self.meter.end(request)
            if charged_bytes:  # the bytes are the reply's
                self._outbox.put(parts, partial(self._account.release, charged_bytes))
                charged_bytes = 0
            else:
                self._outbox.put(parts)
        except Exception as error:
            self.fail(request, error)
        except asyncio.CancelledError as error:  # not by us, and the client still needs an answer
            self.fail(request, error)
            raise
        finally:
            if charged_bytes:
                self._account.release(charged_bytes)
