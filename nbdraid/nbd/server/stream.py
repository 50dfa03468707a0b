"""Split large writes and merge adjacent ones, into pieces that end on stripe boundaries.

A full-stripe write needs no reads. And writing one piece in each turn of the event loop lets the
next request arrive meanwhile; otherwise the client would wait with its socket full.

Invariants: a write is answered only when the export has taken all of it. Pieces reach the export
in the order of their writes. Data is held back only while more is expected, and for at most
HOLD_SECONDS longer than the pieces before it take.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from nbdraid.nbd.buffers import HEADER_ROOM_BYTES, SMALL_BYTES_MAX, lazy_buffer
from nbdraid.nbd.export import Buffer, Export
from nbdraid.nbd.requests import Request
from nbdraid.nbd.server.dispatch import Dispatcher

log = logging.getLogger(__name__)

# A piece is whole stripes, and about what a client's socket holds.
PIECE_BYTES_MIN = 128 << 10
# With wider stripes, this much is gathered at most, and it need not end on a boundary.
GATHERED_BYTES_MAX = 2 << 20
HOLD_SECONDS = 0.01
# A busy client's input often pauses between two writes. Wait this many turns of the loop before
# sending a partial piece, so that the socket is polled once more.
REVIEWS = 3


@dataclass(slots=True)
class _Write:
    """A client's write that is not yet answered. It may lie in several pieces."""

    request: Request
    pooled: memoryview | None  # holds the payload, and is to be given back
    unfinished: int = 0  # pieces not yet written, plus one while part of it is still uncut
    error: BaseException | None = None

    def share(self, offset: int, piece: memoryview) -> tuple[int, memoryview]:
        """The offset and data of this write's part of a piece that starts at `offset`."""
        start = self.request.offset - offset
        return offset + max(start, 0), piece[max(start, 0) : start + self.request.length]


def _log_if_defect(error: Exception, offset: int, length: int) -> None:
    """Log a merged piece's defect here, since its writes may all succeed when retried alone."""
    if not isinstance(error, OSError):
        log.error("a merged write of %d bytes at %d failed", length, offset, exc_info=error)


class WriteStream:
    """Turns one connection's writes into pieces. The caller has charged the account for each."""

    def __init__(self, export: Export, dispatcher: Dispatcher, wake: Callable[[], None]) -> None:
        """`wake` asks for a turn, which must call `review` and send the replies."""
        self.end = -1  # where the connection's last write ended
        self.is_busy = False  # it holds bytes that the export has not been offered
        self._export, self._dispatcher, self._wake = export, dispatcher, wake
        self._loop = asyncio.get_running_loop()
        self._piece_bytes = self._held_bytes_max = 0  # see `_fit_pieces_to_stripes`
        self._buffer = memoryview(bytearray())
        self._first = self._beyond = 0  # the part of the buffer that is gathered
        self._gathered: list[_Write] = []
        self._gathered_end = 0  # in the export
        self._uncut: tuple[_Write, memoryview] | None = None  # the rest of a large write
        self._unanswered = self._pieces_waiting = self._reviews_left = 0
        self._is_in_series = False  # it follows a write that was unanswered when it came
        self._is_timed = self._is_cutting = False

    def place(self, length: int) -> memoryview:
        """Where the payload of a small write that starts at `end` must go, with room behind it."""
        while self._uncut:
            self._cut(*self._uncut)
        if not self._gathered:
            self._fit_pieces_to_stripes()
        return self._make_room(length)

    def add_placed(self, request: Request) -> None:
        self._dispatcher.meter.begin(request)
        self.end += request.length
        self._unanswered += 1
        self._gather(_Write(request, None), self.end, request.length)
        self.is_busy = bool(self._gathered)

    def add_large(self, request: Request, pooled: memoryview) -> None:
        self._dispatcher.meter.begin(request)
        is_in_series = request.offset == self.end and self._unanswered > 0
        if not is_in_series:
            self.drain()
        while self._uncut:
            self._cut(*self._uncut)
        if not self._gathered:
            self._fit_pieces_to_stripes()
        self._is_in_series = is_in_series
        self.end = request.offset + request.length
        self._unanswered += 1
        self._uncut, self.is_busy = (_Write(request, pooled, 1), pooled[: request.length]), True
        if not self._is_cutting:
            self._is_cutting = True
            self._loop.call_soon(self._cut_next)

    def review(self, *, is_more_coming: bool) -> None:
        """Send off a piece that is not full, unless a neighbour is likely to fill it."""
        if self._uncut or is_more_coming:
            return
        if self._is_answer_awaited():
            return
        if self._reviews_left:
            self._reviews_left -= 1
            self._wake()
        else:
            self.drain()

    def _is_answer_awaited(self) -> bool:
        """A client with several writes under way sends another when it gets an answer."""
        is_partial = bool(self.end % self._export.stripe_bytes)
        return is_partial and self._pieces_waiting > 0 and self._unanswered > 1

    def drain(self) -> None:
        while self._uncut:
            self._cut(*self._uncut)
        if self._gathered:
            self._send_gathered(0)
        self.is_busy = False

    def close(self) -> None:
        """Free the buffer now, since reference cycles keep this object for a while."""
        self.drain()
        self._buffer = memoryview(bytearray())

    def _fit_pieces_to_stripes(self) -> None:
        """Follow the export's stripe size. May replace the buffer, so nothing may be gathered."""
        stripe_bytes = self._export.stripe_bytes
        piece_bytes = -(-PIECE_BYTES_MIN // stripe_bytes) * stripe_bytes
        if piece_bytes != self._piece_bytes:
            self._piece_bytes = piece_bytes
            self._held_bytes_max = min(piece_bytes, GATHERED_BYTES_MAX)
            self._buffer = lazy_buffer(self._held_bytes_max + SMALL_BYTES_MAX + HEADER_ROOM_BYTES)
            self._first = self._beyond = 0

    # Large writes.

    def _cut_next(self) -> None:
        if self._uncut:
            self._cut(*self._uncut)
        if self._uncut:
            self._loop.call_soon(self._cut_next)
        else:
            self._is_cutting = False
            self._wake()

    def _cut(self, write: _Write, data: memoryview) -> None:
        """Deal with `data` up to the next boundary, or further if it has to wait anyway."""
        offset = self.end - len(data)
        room = self._piece_bytes - offset % self._piece_bytes
        count = min(room, len(data))
        is_gathering = self._gathered or (count < room and self._is_in_series)
        if is_gathering and self._beyond - self._first + count <= self._held_bytes_max:
            self._make_room(count)[:count] = data[:count]
            self._gather(write, offset + count, count)
        else:
            if self._gathered:
                self._send_gathered(0)
            write.unfinished += 1
            if not self._offer(offset, data[:count], [write]):
                keeps_tail = self._is_in_series and count == room
                count = len(data) - (self.end % self._piece_bytes if keeps_tail else 0)
                self._start(offset, data[:count], [write])
        if count < len(data):
            self._uncut = write, data[count:]
        else:
            self._uncut, self.is_busy = None, bool(self._gathered)
            self._finish([write], None)

    # Gathering.

    def _make_room(self, length: int) -> memoryview:
        if self._first:
            count = self._beyond - self._first
            self._buffer[:count] = self._buffer[self._first : self._beyond]
            self._first, self._beyond = 0, count
        return self._buffer[self._beyond : self._beyond + length + HEADER_ROOM_BYTES]

    def _gather(self, write: _Write, end: int, count: int) -> None:
        """`count` more bytes are in the buffer, and belong just before `end`."""
        write.unfinished += 1
        self._gathered.append(write)
        self._beyond += count
        self._gathered_end, self._reviews_left = end, REVIEWS
        if (past_boundary := end % self._piece_bytes) < count:
            self._send_gathered(past_boundary)
        if self._beyond - self._first > self._held_bytes_max:
            self._send_gathered(0)
        self._start_timer()

    def _start_timer(self) -> None:
        if not self._is_timed:
            self._is_timed = True
            self._loop.call_later(HOLD_SECONDS, self._time_out)

    def _send_gathered(self, kept_bytes: int) -> None:
        """Send all but the last `kept_bytes`, which belong to the last gathered write."""
        writes, data = self._gathered, self._buffer[self._first : self._beyond - kept_bytes]
        offset = self._gathered_end - (self._beyond - self._first)
        self._gathered, self._first = [], self._beyond - kept_bytes
        if kept_bytes:
            writes[-1].unfinished += 1
            self._gathered.append(writes[-1])
        if not self._offer(offset, data, writes):
            self._start(offset, bytes(data), writes)

    def _time_out(self) -> None:
        self._is_timed = False
        if self._gathered and not self._is_answer_awaited():
            self.drain()
        self._wake()

    # Pieces.

    def _offer(self, offset: int, data: memoryview, writes: list[_Write]) -> bool:
        """Returns whether the piece has been dealt with."""
        try:
            if not self._export.try_write(offset, data):
                return False
        except Exception as error:
            if len(writes) > 1:
                _log_if_defect(error, offset, len(data))
                self._offer_each(offset, data, writes)
            else:
                self._finish(writes, error)
        else:
            self._finish(writes, None)
        return True

    def _offer_each(self, offset: int, data: memoryview, writes: list[_Write]) -> None:
        """Retry each write of a failed piece alone, so that only those at fault fail."""
        for index, write in enumerate(writes):
            start, share = write.share(offset, data)
            if not self._offer(start, share, [write]):
                self._start(start, bytes(data[start - offset :]), writes[index:])
                return

    def _start(self, offset: int, data: Buffer, writes: list[_Write]) -> None:
        self._pieces_waiting += 1
        done = partial(self._piece_done, offset, memoryview(data), writes)
        self._dispatcher.submit_write(offset, memoryview(data), done)

    def _piece_done(
        self, offset: int, data: memoryview, writes: list[_Write], error: BaseException | None
    ) -> None:
        if isinstance(error, Exception) and len(writes) > 1:
            _log_if_defect(error, offset, len(data))
            self._dispatcher.spawn(self._retry_each(offset, data, writes))
        else:
            self._finish(writes, error)
            self._end_piece()

    def _end_piece(self) -> None:
        self._pieces_waiting -= 1
        if self._gathered:
            self._start_timer()

    async def _retry_each(self, offset: int, data: memoryview, writes: list[_Write]) -> None:
        error = None
        for write in writes:
            if not isinstance(error, asyncio.CancelledError):
                outcome = asyncio.Future[BaseException | None]()
                self._export.submit_write(*write.share(offset, data), outcome.set_result)
                error = await outcome
            self._finish([write], error)
            self._wake()
        self._end_piece()

    def _finish(self, writes: list[_Write], error: BaseException | None) -> None:
        for write in writes:
            write.error = write.error or error
            write.unfinished -= 1
            if not write.unfinished:
                self._unanswered -= 1
                if write.error is None:
                    self._dispatcher.succeed(write.request)
                else:
                    self._dispatcher.fail(write.request, write.error)
                self._dispatcher.recycle(write.pooled, write.request.length)
