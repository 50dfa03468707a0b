"""A member that is an export of another NBD server.

Invariants: every request keeps to the far end's block size and maximum payload. A change of several
steps runs alone on its blocks, so that a read-modify-write never puts back a neighbour's old bytes.
There is one connection, ever: what it had not flushed when it was lost cannot be trusted, and only
the array can put that right.
"""

import asyncio
import errno
import ssl
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from nbdraid.disk.base import Buffer, Disk, Done
from nbdraid.disk.common import bounds_error, failed, lost_writes
from nbdraid.errors import OperatorError
from nbdraid.nbd import wire
from nbdraid.nbd.client.connection import Client, connect
from nbdraid.nbd.uri import is_uri, parse_uri
from nbdraid.ranges import Range, RangeSet

__all__ = ["CannotServeError", "RemoteDisk", "is_uri", "open_remote"]

_STATUS_BYTES_MAX = 1 << 30
_PROBE_BYTES = 128 << 10  # whole qcow2 clusters, ZFS records and NBD blocks
_ZERO_WRITE_BYTES = 1 << 20
_RESERVE_STEP_BYTES = 4 << 20
_HOLE = wire.STATE_HOLE | wire.STATE_ZERO
_REQUESTS_PER_ROUND = 16  # that one operation has in flight
_DATA_RANGES_MAX = 4096
_STATUS_REQUESTS_MAX = 16384

_T = TypeVar("_T")


class CannotServeError(OperatorError):
    """The node is down, or is up without a usable export. Either may pass."""


async def open_remote(
    uri: str, *, read_only: bool, force: bool, timeout_seconds: float
) -> "RemoteDisk":
    """`timeout_seconds` bounds connecting and the handshake. Later silence is for the caller."""
    client = await _connect(uri, timeout_seconds)
    flags = client.session.flags
    kind: type[OperatorError] = CannotServeError
    if not client.session.size_bytes:
        cause, action = "the export is empty", "check that the node has its disk"
    elif not read_only and flags & wire.READ_ONLY:
        cause, action = "the export is read-only", "export it writable, or use --read-only"
    elif not (read_only or force or flags & wire.SEND_FLUSH):
        kind = OperatorError
        cause = "its server cannot flush, so a power cut there could lose acknowledged writes"
        action = "use a server that supports flush, or accept the risk with --force"
    else:
        return RemoteDisk(uri, client, read_only=read_only)
    await client.close()
    raise kind(f"cannot use {uri} as a member", cause=cause, action=action)


async def _connect(uri: str, timeout_seconds: float) -> Client:
    try:
        address = parse_uri(uri)
    except ValueError as error:
        raise OperatorError(
            f"{uri!r} is not a usable NBD URI",
            cause=str(error),
            action="write it as nbd://HOST:PORT/NAME or nbd+unix:///NAME?socket=PATH",
        ) from error
    try:
        return await connect(uri, timeout_seconds=timeout_seconds)
    except (OSError, ValueError, wire.ProtocolError) as error:
        cause, action = str(error), "check that the server is running, and that the URI is right"
        if isinstance(error, TimeoutError):
            cause = f"there was no answer within {timeout_seconds:g} s"
        elif isinstance(error, ssl.SSLError):
            cause, action = f"TLS failed: {error}", "check the certificates and the host name"
        if address.tls:
            action += "; tls-certificates=DIR needs ca-cert.pem, and may need client-cert.pem"
            action += " and client-key.pem"
        kind = (
            CannotServeError if isinstance(error, OSError | wire.ProtocolError) else OperatorError
        )
        raise kind(f"cannot connect to {uri}", cause=cause, action=action) from error


class RemoteDisk(Disk):
    """One connection to one NBD export."""

    def __init__(self, name: str, client: Client, *, read_only: bool) -> None:
        session = client.session
        self.name = name
        self.size_bytes = session.size_bytes - session.size_bytes % session.block_bytes_min
        # Without block status, a zeroing that takes space could not be kept away from holes.
        self.zeroes_quickly = bool(
            session.flags & wire.SEND_WRITE_ZEROES and session.allocation_context is not None
        )
        self._client = client
        self._read_only = read_only
        self._flags = session.flags
        self.block_bytes = session.block_bytes_min
        self._payload_bytes_max = session.payload_bytes_max
        self._zeroing_probe: asyncio.Future[None] | None = None
        self._is_zeroing_confirmed = False
        self._tasks: set[asyncio.Task[Any]] = set()
        self._changes: dict[asyncio.Task[None], Range] = {}  # and the whole blocks they touch
        self._flush_lock = asyncio.Lock()
        self._flushes_started = 0
        self._flush_failure: OSError | None = None
        self._closing: asyncio.Task[None] | None = None

    def is_reserved(self, offset: int, length: int) -> bool:
        return self._client.is_connected and not self._read_only and self._closing is None

    def submit_read(self, offset: int, parts: Sequence[memoryview], done: Done) -> None:
        if self._is_one_request(offset, length := sum(map(len, parts))):
            self._client.submit_read(offset, length, parts, done)
        else:
            super().submit_read(offset, parts, done)

    def submit_write(self, offset: int, parts: Sequence[Buffer], done: Done) -> None:
        if self._may_write_at_once(offset, length := sum(map(len, parts))):
            self._client.submit_write(offset, length, parts, done)
        else:
            super().submit_write(offset, parts, done)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if refusal := self._refusal(offset, length):
            return refusal
        if self._is_one_request(offset, length):
            return self._client.read(offset, length)
        return asyncio.shield(self._spawn(self._read(offset, length)))

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        """Allocate the holes. That takes round trips, so `is_reserved` spares writes from it."""
        return self._refusal(offset, length, change=True) or asyncio.shield(
            self._spawn(self._reserve(*self._blocks(offset, offset + length)))
        )

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        length = sum(map(len, parts))
        if refusal := self._refusal(offset, length, change=True):
            return refusal
        if not fua and self._may_write_at_once(offset, length):
            return self._client.write(offset, parts)
        return self._change(offset, length, partial(self._write, offset, list(parts), fua=fua))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        return self._refusal(offset, length, change=True) or self._change(
            offset, length, partial(self._zero, offset, offset + length, allocate=allocate)
        )

    async def confirm_quick_zeroing(self, offset: int, length: int) -> bool:
        """No flag says whether a server zeroes by writing, so it is tried, once."""
        if not self.zeroes_quickly or self._closing is not None or self._read_only:
            return False
        if self._zeroing_probe is None:
            self._zeroing_probe = self._spawn(self._probe_zeroing(offset, offset + length))
        await asyncio.shield(self._zeroing_probe)
        return self._is_zeroing_confirmed

    def flush(self) -> Awaitable[None]:
        return self._refusal(0, 0) or asyncio.shield(self._spawn(self._flush()))

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        return self._refusal(offset, length) or asyncio.shield(
            self._spawn(self._data_ranges(offset, offset + length))
        )

    def close(self) -> Awaitable[None]:
        """Wait, without limit, until the far end has answered every change or has hung up."""
        if self._closing is None:
            self._closing = self._spawn(self._close())
        return asyncio.shield(self._closing)

    def stop_changes(self) -> bool:
        """See `Client.stop_changes`."""
        return self._client.stop_changes()

    def abort(self) -> None:
        """Hang up at once, as the process exits. Unanswered changes may still land."""
        self._client.abort()

    def _is_one_request(self, offset: int, length: int) -> bool:
        return (
            0 < length <= self._payload_bytes_max
            and 0 <= offset <= self.size_bytes - length
            and not (offset | length) % self.block_bytes
            and self._closing is None
        )

    def _may_write_at_once(self, offset: int, length: int) -> bool:
        if self._read_only or not self._is_one_request(offset, length):
            return False
        return not (self._changes and self._changes_within(offset, offset + length))

    def _changes_within(self, start: int, end: int) -> list[asyncio.Future[None]]:
        return [task for task, (low, high) in self._changes.items() if low < end and start < high]

    def _refusal(
        self, offset: int, length: int, *, change: bool = False
    ) -> asyncio.Future[Any] | None:
        try:
            if self._closing is not None:
                raise OSError(errno.ENODEV, "the disk is closed")
            self._client.check_connected()
            if change and self._read_only:
                raise OSError(errno.EROFS, "the disk was opened read-only")
            if outside := bounds_error(self, offset, length):
                raise outside
        except OSError as error:
            return failed(error)
        return None

    def _spawn(self, work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _blocks(self, start: int, end: int) -> Range:
        """The range, widened to whole blocks."""
        return start - start % self.block_bytes, end + -end % self.block_bytes

    def _change(
        self, offset: int, length: int, work: Callable[[], Awaitable[None]]
    ) -> Awaitable[None]:
        start, end = self._blocks(offset, offset + length)
        earlier = self._changes_within(start, end) + self._client.changes_within(start, end)

        async def in_turn() -> None:
            if earlier:
                await asyncio.wait(earlier)
                earlier.clear()
            if length:
                await work()

        task = self._spawn(in_turn())
        self._changes[task] = (start, end)
        task.add_done_callback(self._changes.pop)
        return asyncio.shield(task)

    async def _read(self, offset: int, length: int) -> Buffer:
        start, end = self._blocks(offset, offset + length)
        pieces = _pieces(start, end, self._payload_bytes_max)
        parts = await _in_rounds(self._client.read(*piece) for piece in pieces)
        return memoryview(b"".join(parts))[offset - start :][:length]

    async def _write(self, offset: int, parts: list[Buffer], *, fua: bool = False) -> None:
        stop = offset + sum(map(len, parts))
        start, end = self._blocks(offset, stop)
        last = end - self.block_bytes
        edges = {block for block, ragged in ((start, start < offset), (last, stop < end)) if ragged}
        reads = (self._client.read(block, self.block_bytes) for block in sorted(edges))
        if old := await _in_rounds(reads):
            parts = [old[0][: offset - start], *parts, old[-1][stop - last :]]
        if end - start > self._payload_bytes_max:
            data = memoryview(b"".join(parts))
            await _in_rounds(
                self._client.write(position, [data[position - start :][:length]])
                for position, length in _pieces(start, end, self._payload_bytes_max)
            )
        else:
            await self._client.write(start, parts)
        # Not NBD's FUA: its ENOSPC could mean either "no room" or "earlier writes were lost".
        if fua:
            await self._flush()

    async def _zero(self, offset: int, stop: int, *, allocate: bool) -> None:
        start = min(stop, offset + -offset % self.block_bytes)
        end = max(start, stop - stop % self.block_bytes)
        for edge_start, edge_end in ((offset, start), (end, stop)):
            if edge_start < edge_end:
                await self._write(edge_start, [bytes(edge_end - edge_start)])
        if start == end:
            return
        # Many servers take space to zero a hole, so holes are left alone.
        found = [(start, end)] if allocate else await self._data_ranges(start, end, _HOLE)
        ranges = [self._blocks(*each) for each in found]
        if self._flags & wire.SEND_WRITE_ZEROES:
            # The protocol allows more than a payload, but nbd-server then zeroes only a part.
            pieces = (p for each in ranges for p in _pieces(*each, self._payload_bytes_max))
            await _in_rounds(self._client.zero(*piece, allocate=allocate) for piece in pieces)
        else:
            zeroes = memoryview(bytes(min(_ZERO_WRITE_BYTES, self._payload_bytes_max)))
            pieces = (p for each in ranges for p in _pieces(*each, len(zeroes)))
            await _in_rounds(self._client.write(at, [zeroes[:length]]) for at, length in pieces)

    async def _reserve(self, start: int, end: int) -> None:
        """In steps, since each holds up other changes to its blocks, the heartbeat among them."""

        async def fill_holes(low: int, high: int) -> None:
            holes = RangeSet([(low, high)])
            for span in await self._data_ranges(low, high, _HOLE):
                holes.remove(*self._blocks(*span))
            for span in holes:
                await self._zero(*span, allocate=True)

        for at, length in _pieces(start, end, _RESERVE_STEP_BYTES):
            await self._change(at, length, partial(fill_holes, at, at + length))

    async def _probe_zeroing(self, start: int, end: int) -> None:
        """Try it on a stretch that is zero already, so that no outcome changes any data."""
        was_tried = False

        async def try_at(at: int) -> None:
            nonlocal was_tried
            if was_tried := await self._read(at, _PROBE_BYTES) == bytes(_PROBE_BYTES):
                self._is_zeroing_confirmed = await self._zeroes_without_writing(at)
                await self._zero(at, at + _PROBE_BYTES, allocate=True)  # metadata may need it

        try:
            for at in range(start + -start % _PROBE_BYTES, end - _PROBE_BYTES + 1, _PROBE_BYTES):
                await self._change(at, _PROBE_BYTES, partial(try_at, at))
                if was_tried:
                    return
        except OSError as error:
            if error.errno != errno.ENOTSUP and not self._is_zeroing_confirmed:
                self._zeroing_probe = None  # the trouble may pass

    async def _zeroes_without_writing(self, at: int) -> bool:
        if self._flags & wire.SEND_FAST_ZERO:
            await self._client.zero(at, min(_PROBE_BYTES, self._payload_bytes_max), fast=True)
            return True
        # nbdkit's file plugin has no FAST_ZERO, but what it has zeroed shows as a hole.
        await self._write(at, [bytes(_PROBE_BYTES)])
        await self._zero(at, at + _PROBE_BYTES, allocate=False)
        return not await self._data_ranges(at, at + _PROBE_BYTES)

    async def _flush(self) -> None:
        # One at a time: a far end's fsync reports lost writes once, perhaps to the other caller.
        flushes_before = self._flushes_started
        async with self._flush_lock:
            self._client.check_connected()
            covered = self._flushes_started > flushes_before  # by one that began while we waited
            possible = self._flags & wire.SEND_FLUSH and not self._read_only
            if possible and not covered and self._flush_failure is None:
                self._flushes_started += 1
                try:
                    await self._client.flush()
                except OSError as error:
                    self._flush_failure = error
                    if error.errno == errno.ENODEV:
                        raise
            if self._flush_failure is not None:
                raise lost_writes(self._flush_failure)

    async def _data_ranges(
        self, offset: int, stop: int, empty: int = wire.STATE_ZERO
    ) -> list[Range]:
        """All but the extents that have every flag of `empty`. A hole need not read as zero."""
        found: list[Range] = []

        def add(start: int, end: int) -> None:
            start, end = max(start, offset), min(end, stop)
            if start < end:
                found.append((found.pop()[0] if found and found[-1][1] == start else start, end))

        position, end = self._blocks(offset, stop)
        supported = self._client.session.allocation_context is not None
        for _ in range(_STATUS_REQUESTS_MAX if supported else 0):
            if position >= stop or position % self.block_bytes or len(found) >= _DATA_RANGES_MAX:
                break
            length = min(end - position, _STATUS_BYTES_MAX)
            try:
                extents = await self._client.block_status(position, length)
            except OSError as error:
                if error.errno == errno.ENODEV:
                    raise
                break
            for length, status in extents:
                if len(found) >= _DATA_RANGES_MAX:
                    break
                if status & empty != empty:
                    add(position, position + length)
                position += length
        add(position, stop)  # what is not known counts as data
        return found

    async def _close(self) -> None:
        if self._changes:
            await asyncio.wait(list(self._changes))
        await self._client.close()


def _pieces(start: int, end: int, piece_bytes: int) -> Iterator[tuple[int, int]]:
    """(offset, length) pairs that cover the range."""
    return ((at, min(piece_bytes, end - at)) for at in range(start, end, piece_bytes))


async def _in_rounds(requests: Iterator[asyncio.Future[_T]]) -> list[_T]:
    """Start the requests a few at a time. A failure is raised only once its round is over."""
    results: list[_T] = []
    while batch := list(islice(requests, _REQUESTS_PER_ROUND)):
        for result in await asyncio.gather(*batch, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            if result is not None:
                results.append(result)
    return results
