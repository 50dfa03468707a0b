"""One client in the transmission phase: framing, back-pressure and an orderly end.

Invariants: requests are taken only while `_running`. Code that clears `_running` must arrange a
`_wake()` for when the cause ends; the `_turn` that follows computes `_running` again. Except in
`abort`, the connection closes only after its last reply.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass

from nbdraid.nbd import wire
from nbdraid.nbd.buffers import SMALL_BYTES_MAX, BufferPool, lazy_buffer
from nbdraid.nbd.export import Export
from nbdraid.nbd.link import Link
from nbdraid.nbd.meter import Meter
from nbdraid.nbd.outbox import Outbox
from nbdraid.nbd.requests import Request, parse_request, refusal
from nbdraid.nbd.server import replies
from nbdraid.nbd.server.budget import Account, Budget
from nbdraid.nbd.server.busy_poll import BusyPoll
from nbdraid.nbd.server.dispatch import Dispatcher
from nbdraid.nbd.server.inline import REQUEST_WORK, inline_runner
from nbdraid.nbd.server.payloads import PayloadReceiver
from nbdraid.nbd.server.stream import WriteStream
from nbdraid.nbd.wire import Error, ProtocolError, ServerSession

log = logging.getLogger(__name__)

# A small request that starts in the first half of the inbox always fits in it.
_INBOX_HALF_BYTES = SMALL_BYTES_MAX + wire.EXTENDED_REQUEST.size
# After a large write another is likely. A short read keeps most of that payload out of the inbox,
# so that it can be received straight into its own buffer.
_SHORT_READ_BYTES = 4096
# After this much work, other connections get their turn.
_TURN_WORK = 2 << 20
# While a client keeps sending adjacent writes, replies are flushed after this many bytes.
_PAYLOAD_WORK = 384 << 10
# A client that makes no progress for this long has paused.
PAUSE_SECONDS = 1.0


@dataclass(slots=True)
class _Refused:
    """A refused request whose payload is being skipped.

    The reply waits until then, because Linux drops a connection that answers early.
    """

    request: Request
    reason: tuple[Error, str]
    unread_bytes: int


class Connection(asyncio.BufferedProtocol):
    """Reads one client's requests, and routes each to the fast path, the stream or a task."""

    def __init__(
        self,
        link: Link,
        peer: str,
        export: Export,
        session: ServerSession,
        budget: Budget,
        pool: BufferPool,
        on_finished: Callable[["Connection"], None],
        meter: Meter | None = None,
    ) -> None:
        meter = meter or Meter()
        self.attached = True  # `on_finished` follows once this is false and no task remains
        self.has_said_goodbye = False
        self._link = link
        self._peer = peer
        self._export = export
        self._session = session
        self._budget = budget
        self._on_finished = on_finished
        self._loop = asyncio.get_running_loop()
        self._account = Account(budget, self._wake)
        self._outbox = Outbox(link)
        self._busy_poll = BusyPoll(self._loop)
        self._dispatcher = Dispatcher(
            export, session, self._account, pool, self._outbox, self._wake, meter
        )
        self._stream = WriteStream(export, self._dispatcher, self._wake)
        self._payloads = PayloadReceiver(
            export, self._account, pool, self._dispatcher, self._stream
        )
        self._inbox = self._space = lazy_buffer(2 * _INBOX_HALF_BYTES)
        self._start = self._end = 0  # the unparsed part of the inbox
        self._run_inline = inline_runner(
            export,
            session,
            self._inbox,
            self._account,
            self._stream,
            meter,
            self._send,
            self._hand_over,
        )
        self._refused: _Refused | None = None
        self._running = self._reading = True
        self._is_fast_path_ready = True  # running, inbox empty, nothing half done
        self._input_ended = self._turn_scheduled = False
        self._work = 0
        self._moved_bytes = 0  # roughly, and apart from `_work` and what the outbox has sent
        self._last_progress = (self._loop.time(), 0)  # when, and the bytes moved by then

    # Called by the server.

    def begin(self, unread: bytes, *, blocked: bool) -> None:
        """Take the link over, with what the handshake had read ahead."""
        self._link.set_protocol(self)
        if blocked:
            self.pause_writing()
        self._inbox[: len(unread)] = unread
        self.buffer_updated(len(unread))

    def finish(self) -> None:
        """Read no more, answer the whole requests that are here, and close."""
        self._input_ended = True
        self._is_fast_path_ready = False
        self._set_reading(False)
        self._wake()

    def abort(self) -> None:
        if self.attached:
            self._link.abort()

    def check_progress(self, now: float) -> None:
        """Keep a paused client from holding others up. Dropping it is the last resort."""
        limits = self._budget.limits
        moved_bytes = self._outbox.sent_bytes + self._moved_bytes + self._work
        since, moved_bytes_then = self._last_progress
        waiting = self._outbox.blocked or self._payloads.arriving is not None
        account = self._account
        suspect = self.attached and waiting and (account.shared_bytes or account.paused_bytes)
        if not suspect or moved_bytes - moved_bytes_then >= limits.progress_bytes:
            self._last_progress = (now, moved_bytes)
        elif now - since >= limits.stall_seconds and self._budget.queue:
            log.warning("dropping %s: it has stalled, holding memory that others need", self._peer)
            self.abort()
        elif now - since >= PAUSE_SECONDS:
            account.note_pause()

    # Called by the link.

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._space

    def buffer_updated(self, nbytes: int) -> None:
        if self._is_fast_path_ready:
            if (start := self._run_inline(0, nbytes)) < nbytes:
                self._start, self._end = start, nbytes
                self._advance()
        elif self._input_ended:
            return
        elif self._payloads.arriving is None:
            self._end += nbytes
            self._advance()
        else:
            self._receive_payload(nbytes)
        if not self._account.tasks:  # otherwise worker threads may need the processor
            self._busy_poll.renew()

    def eof_received(self) -> bool:
        self.finish()
        return True

    def pause_writing(self) -> None:
        self._outbox.blocked = True
        self._running = self._is_fast_path_ready = False

    def resume_writing(self) -> None:
        self._outbox.blocked = False
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        log.info("%s disconnected%s", self._peer, f": {exc}" if exc else "")
        self.attached = False
        # Free the buffers now, since reference cycles keep this object for a while.
        self._inbox, self._run_inline = memoryview(bytearray()), lambda start, end: end
        self._stream.close()
        self._stop_input()

    # Scheduling.

    def _wake(self) -> None:
        if not self._turn_scheduled:
            self._turn_scheduled = True
            self._loop.call_soon(self._turn)

    def _hold(self) -> None:
        self._running = self._is_fast_path_ready = False

    def _turn(self) -> None:
        self._turn_scheduled = False
        if not self.attached:
            self._outbox.discard()
            if not self._account.tasks:
                self._on_finished(self)
            return
        self._moved_bytes += self._work
        self._work = 0
        self._outbox.flush()
        self._running = not (self._outbox.blocked or self._account.is_full)
        if self._link.is_closing():
            self._hold()
        elif self._payloads.arriving is None:
            self._advance()
        elif self._input_ended:
            self._stop_input()
        else:
            self._review_stream()

    def _review_stream(self) -> None:
        if self._stream.is_busy:
            self._stream.review(
                is_more_coming=self._start < self._end or bool(self._payloads.arriving)
            )
        self._outbox.flush()

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work >= _TURN_WORK:
            self._hold()
            self._wake()

    def _set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self._link.is_closing():
            self._reading = reading
            if reading:
                self._link.resume_reading()
            else:
                self._link.pause_reading()

    def _stop_input(self) -> None:
        """Forget what has been received and not yet started."""
        self._start = self._end = 0
        self._space, self._refused = self._inbox, None
        self._account.withdraw()
        self._payloads.abandon()
        self._hold()
        self.finish()

    # The fast path's callbacks.

    def _send(self, batch: memoryview, work: int) -> bool:
        if self._link.is_closing():
            self._hold()
        elif batch:
            self._link.write(batch)
        self._spend(work)
        return self._running

    def _hand_over(self, position: int, error: Exception | None) -> bool:
        request = parse_request(self._inbox, position, len(self._inbox), self._session.style)
        assert request is not None
        if error is not None:
            self._dispatcher.fail(request, error)
            self._wake()
            return True
        body = position + request.header_bytes
        payload = (
            bytes(self._inbox[body : body + request.length]) if request.payload_bytes else None
        )
        self._account.charge(request.length)
        self._dispatcher.start(request, payload, request.length)
        if self._account.is_full:
            self._hold()
        return self._running

    # Everything else.

    def _advance(self, room_bytes: int = 2 * _INBOX_HALF_BYTES) -> None:
        """Take requests for as long as that is possible, then settle where input goes next."""
        try:
            while self._running and self._take_next():
                pass
        except ProtocolError as error:
            log.warning("closing the connection to %s: %s", self._peer, error)
            self._stop_input()
        self._is_fast_path_ready = False
        self._review_stream()
        if self._input_ended:
            is_answered = self._outbox.is_empty and not (
                self._account.tasks or self._stream.is_busy
            )
            if self._running and (self._end or self._refused or self._payloads.arriving):
                self._stop_input()  # what remains will never be complete
            elif self._running and is_answered:
                self._link.close()
        elif self._payloads.arriving is None:
            self._offer_inbox(room_bytes)

    def _offer_inbox(self, size_bytes_max: int) -> None:
        start, end = self._start, self._end
        if start == end or start > _INBOX_HALF_BYTES:
            self._inbox[: end - start] = self._inbox[start:end]
            self._start, self._end = 0, end - start
        self._space = self._inbox[self._end : self._end + size_bytes_max]
        whole = len(self._space) == len(self._inbox) and not self._stream.is_busy
        self._is_fast_path_ready = self._running and whole and self._refused is None
        self._set_reading(len(self._space) > 0)

    def _take_next(self) -> bool:
        """Take what the fast path can, then one more request. False means: wait for input."""
        if self._refused is not None:
            return self._skip_payload(self._refused)
        if not self._stream.is_busy:
            self._start = self._run_inline(self._start, self._end)
        request = parse_request(self._inbox, self._start, self._end, self._session.style)
        if request is None or not self._running:
            return False
        if request.command == wire.DISC:
            self.has_said_goodbye = True
            self._stop_input()
            # A TLS notice follows. Left unread, it would make TCP reset and drop our last replies.
            self._set_reading(True)
            return False
        if (reason := refusal(request, self._session, self._export.size_bytes)) is not None:
            self._start += request.header_bytes
            self._refused = _Refused(request, reason, request.payload_bytes)
            return True
        if request.payload_bytes:
            return self._take_write(request)
        return self._take_without_payload(request)

    def _after_request(self, work: int) -> None:
        self._outbox.flush()
        self._spend(work + REQUEST_WORK)
        if self._account.is_full or self._link.is_closing():
            self._hold()

    def _skip_payload(self, refused: _Refused) -> bool:
        count = min(refused.unread_bytes, self._end - self._start)
        self._start += count
        refused.unread_bytes -= count
        if refused.unread_bytes:
            return False
        self._refused = None
        self._dispatcher.refuse(refused.request, *refused.reason)
        self._after_request(0)
        return True

    def _take_without_payload(self, request: Request) -> bool:
        if self._stream.is_busy:
            # The fast path sees the request first. Were a small read to queue for bytes here, the
            # fast path would serve it later, and leave its grant uncollected.
            self._stream.drain()
            self._after_request(0)
            return True
        work = 0
        if not request.length and request.command != wire.FLUSH:
            self._dispatcher.succeed(request)
        elif request.command == wire.READ:
            if not self._account.acquire(request.length, queue=True):
                self._hold()
                return False
            self._dispatcher.read(request)
            work = request.length
        else:
            reply_bytes = replies.STATUS_BYTES_MAX if request.command == wire.BLOCK_STATUS else 0
            self._account.charge(reply_bytes)
            self._dispatcher.start(request, None, reply_bytes)
        self._start += request.header_bytes
        self._after_request(work)
        return True

    def _take_write(self, request: Request) -> bool:
        body = self._start + request.header_bytes
        here = self._inbox[body : min(self._end, body + request.length)]
        if not self._payloads.take(request, here):
            if len(here) >= SMALL_BYTES_MAX:  # it waits for memory, and not for input
                self._hold()
            return False
        if self._payloads.arriving:
            self._start = self._end = 0
            self._space = self._payloads.space
            self._set_reading(not self._input_ended)
            return False
        self._start = body + request.length
        self._after_request(request.length)
        return True

    def _receive_payload(self, count: int) -> None:
        self._work += count
        header = self._payloads.receive(count, may_go_on=self._running)
        if header is None:
            self._space = self._payloads.space
            if self._work >= _PAYLOAD_WORK:  # or else when the stream's time is up
                self._moved_bytes, self._work = self._moved_bytes + self._work, 0
                self._outbox.flush()
            return
        self._after_request(0)
        if not self._running:  # this payload may have been what filled the account
            self._wake()
        self._inbox[: len(header)], self._end = header, len(header)
        self._advance(_SHORT_READ_BYTES)
