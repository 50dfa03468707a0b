"""Where each write's payload is received, and who gets it then.

Invariant: no part of a write reaches the export until its whole payload has arrived. The account
is charged for the payload from the moment that `take` accepts the write.
"""

from nbdraid.nbd import wire
from nbdraid.nbd.buffers import SMALL_BYTES_MAX, BufferPool
from nbdraid.nbd.export import Buffer, Export
from nbdraid.nbd.requests import Request, parse_adjacent_write
from nbdraid.nbd.server.budget import Account
from nbdraid.nbd.server.dispatch import Dispatcher
from nbdraid.nbd.server.stream import WriteStream

# From this size on, copying a neighbour out of the inbox costs more than a system call of its own.
_DIRECT_BYTES_MIN = 32 << 10
# A smaller write takes more memory to keep track of than it is charged for, so it goes alone.
_GATHERED_BYTES_MIN = 512
_NOTHING = memoryview(b"")


class PayloadReceiver:
    """Receives one connection's write payloads, and hands each whole write on."""

    def __init__(
        self,
        export: Export,
        account: Account,
        pool: BufferPool,
        dispatcher: Dispatcher,
        stream: WriteStream,
    ) -> None:
        # The write whose payload is being received into `space`, bypassing the inbox.
        # `space` has room for the next request's header too.
        self.arriving: Request | None = None
        self.space = self._buffer = _NOTHING
        self._filled_bytes = 0
        self._export, self._account, self._pool = export, account, pool
        self._dispatcher, self._stream = dispatcher, stream

    def take(self, request: Request, here: memoryview) -> bool:
        """Take a write, with as much of its payload as is in the inbox. False means: not yet."""
        length, stream = request.length, self._stream
        is_neighbour = request.offset == stream.end and not request.flags & wire.FUA
        if length > SMALL_BYTES_MAX:
            # A client that sends a header and stalls takes no place in the queue.
            if not self._account.acquire(length, queue=len(here) >= SMALL_BYTES_MAX):
                return False
        elif len(here) == length or (
            is_neighbour and stream.is_busy and length >= _DIRECT_BYTES_MIN
        ):
            self._account.charge(length)
        else:
            return False
        if len(here) < length:
            self._expect(request, here)
        elif is_neighbour and _GATHERED_BYTES_MIN <= length <= SMALL_BYTES_MAX:
            stream.place(length)[:length] = here
            stream.add_placed(request)
        else:
            self._write_alone(request, here, None)
        return True

    def receive(self, count: int, *, may_go_on: bool) -> bytes | None:
        """Account for `count` bytes received into `space`.

        Returns None while a payload is still expected, and then the bytes that followed it.
        """
        request, buffer = self.arriving, self._buffer
        assert request is not None
        self._filled_bytes += count
        length = request.length
        if self._filled_bytes < length:
            self.space = self.space[count:]
            return None
        header = bytes(buffer[length : self._filled_bytes])
        self.arriving, self.space, self._buffer = None, _NOTHING, _NOTHING
        if length <= SMALL_BYTES_MAX:
            self._stream.add_placed(request)
        elif request.flags & wire.FUA:
            self._write_alone(request, buffer[:length], buffer)
            return header
        else:
            self._stream.add_large(request, buffer)
        if not may_go_on:
            return header
        following = parse_adjacent_write(request, header, self._export.size_bytes)
        if following and not self._account.is_full and self._account.acquire(length, queue=False):
            self._expect(following, b"")
            return None
        return header

    def abandon(self) -> None:
        if self.arriving is not None:
            self._account.release(self.arriving.length)
            self.arriving, self.space, self._buffer = None, _NOTHING, _NOTHING

    def _expect(self, request: Request, here: Buffer) -> None:
        length, size_bytes = request.length, request.length + request.header_bytes
        is_large = length > SMALL_BYTES_MAX
        self._buffer = self._pool.take(size_bytes) if is_large else self._stream.place(length)
        if here:
            self._buffer[: len(here)] = here
        self.arriving, self._filled_bytes = request, len(here)
        self.space = self._buffer[len(here) : size_bytes]

    def _write_alone(self, request: Request, data: memoryview, pooled: memoryview | None) -> None:
        self._stream.drain()
        self._stream.end = request.offset + request.length
        self._dispatcher.write(request, data, pooled)
