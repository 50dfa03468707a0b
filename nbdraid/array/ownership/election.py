"""Find out whether a disk has a live owner, and become its owner if not.

Invariant: of the servers that read the same owner page on a disk, at most one wins `contend` there,
however their steps are delayed. This is Lamport's splitter: write a bid, check that the owner page
is unchanged, write the owner page, and check that the bid is still ours. A rival that bids later
either sees the new owner page or overwrites our bid.

The splitter needs pages that can be written apart. Where they share a block, Fischer's timed lock
takes its place: see `_contend_for_block`.
"""

import asyncio
import errno
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import structlog

from nbdraid.array.ownership.lease import now
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.array.state.io_queue import TICKS_PER_TIMEOUT
from nbdraid.array.state.member import SILENT
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.base import layers
from nbdraid.disk.remote import RemoteDisk
from nbdraid.errors import OperatorError
from nbdraid.ondisk.control import NewerFormatError
from nbdraid.ondisk.heartbeat import (
    BID_OFFSET,
    HEARTBEAT_END,
    OWNER_OFFSET,
    PAGE_BYTES,
    RELEASE_OFFSET,
    Heartbeat,
    decode_heartbeat,
    encode_heartbeat,
)

log = structlog.get_logger()

T = TypeVar("T")

# The extra half lease covers a write that the old owner sent just before its lease expired.
LEASES_TO_WAIT = 1.5
POLL_SECONDS = 0.1
PROMPT_BID_SECONDS = 1.5  # half of the shortest lease, and the same for every server


class InUseError(OperatorError):
    """Another server's heartbeat on the disk is still changing."""

    def __init__(self, disk: Disk, holder: Heartbeat | None) -> None:
        super().__init__(
            f"{disk.name} is in use by another server",
            cause=f"{describe(holder)} keeps a live heartbeat on it",
            effect=UNCHANGED,
            action="stop that server first; --force does not override this",
        )


@dataclass
class HeartbeatReading:
    """One disk's owner and release pages, as they were read at one moment."""

    disk: Disk
    page: bytes = b""  # the raw owner page: any change in it means that the owner is alive
    heartbeat: Heartbeat | None = None
    release: Heartbeat | None = None
    error: str = ""  # why the disk could not be read or written


def describe(holder: Heartbeat | None) -> str:
    return f"nbdraid on host {holder.host!r} (process {holder.pid})" if holder else "something"


async def in_time(operation: Awaitable[T], timeout_seconds: float) -> T:
    """Raise ENODEV on a timeout. Counting ticks keeps a stall of ours from causing one."""
    future = asyncio.ensure_future(operation)
    future.add_done_callback(lambda _: future.cancelled() or future.exception())
    for _ in range(TICKS_PER_TIMEOUT):
        await asyncio.wait([future], timeout=timeout_seconds / TICKS_PER_TIMEOUT)
        if future.done():
            return future.result()
    raise OSError(errno.ENODEV, SILENT)


async def read_page(disk: Disk, offset: int, timeout_seconds: float) -> bytes:
    return bytes(await in_time(disk.read(offset, PAGE_BYTES, uncached=True), timeout_seconds))


async def read_heartbeat(disk: Disk, timeout_seconds: float) -> HeartbeatReading:
    if disk.size_bytes < HEARTBEAT_END:
        return HeartbeatReading(disk)
    try:
        page = await read_page(disk, OWNER_OFFSET, timeout_seconds)
        release = await read_page(disk, RELEASE_OFFSET, timeout_seconds)
        return HeartbeatReading(disk, page, decode_heartbeat(page), decode_heartbeat(release))
    except OSError as error:
        return HeartbeatReading(disk, error=error.strerror or str(error))
    except NewerFormatError as error:
        summary = f"cannot use {disk.name}"
        raise OperatorError(summary, cause=str(error), action="upgrade nbdraid") from None


async def read_heartbeats(disks: Sequence[Disk], timeout_seconds: float) -> list[HeartbeatReading]:
    return list(await asyncio.gather(*(read_heartbeat(disk, timeout_seconds) for disk in disks)))


def unreleased(readings: Sequence[HeartbeatReading]) -> list[Heartbeat]:
    """Heartbeats of owners that may be alive. A release on one member covers all members."""
    gone = {each.release.owner for each in readings if each.release}
    return [
        each.heartbeat for each in readings if each.heartbeat and each.heartbeat.owner not in gone
    ]


async def watch(
    readings: Sequence[HeartbeatReading],
    holders: Sequence[Heartbeat],
    timeout_seconds: float,
    stop: asyncio.Event,
    leases: float = LEASES_TO_WAIT,
) -> None:
    """Raise InUseError if a heartbeat changes. A disk that fails gets `error` in its reading."""
    seconds = max(holder.lease_ms for holder in holders) / 1000 * leases
    log.warning("waiting to see if the owner lives", owner=describe(holders[0]), seconds=seconds)
    until = now() + seconds

    async def watch_one(reading: HeartbeatReading) -> None:
        is_last = False
        while not is_last and not reading.error:
            await asyncio.sleep(POLL_SECONDS)
            if stop.is_set():
                cause = "a signal came while it waited for the last owner's lease to end"
                raise OperatorError("the server has stopped", cause=cause, action="start it again")
            is_last = now() >= until  # before the read, so that the last one starts after it
            again = await read_heartbeat(reading.disk, timeout_seconds)
            reading.error = again.error
            if not again.error and again.page != reading.page:
                raise InUseError(reading.disk, again.heartbeat)

    watchers = [asyncio.create_task(watch_one(reading)) for reading in readings]
    try:
        await asyncio.gather(*watchers)
    finally:
        for watcher in watchers:
            watcher.cancel()


def has_separate_pages(disk: Disk) -> bool:
    """Whether one heartbeat page can be written without rewriting the others."""
    bottom = layers(disk)[-1]
    return not isinstance(bottom, RemoteDisk) or bottom.block_bytes <= PAGE_BYTES


async def contend(reading: HeartbeatReading, record: Heartbeat, timeout_seconds: float) -> bool:
    """Whether this server has won the disk. Raises OSError if the disk fails."""
    disk, page = reading.disk, encode_heartbeat(record)
    if not has_separate_pages(disk):
        return await _contend_for_block(reading, record, timeout_seconds)
    await in_time(disk.write(BID_OFFSET, [page]), timeout_seconds)
    if await read_page(disk, OWNER_OFFSET, timeout_seconds) != reading.page:
        return False
    # Durable, or a power cut at the far end could bring back a released heartbeat.
    await in_time(disk.write(OWNER_OFFSET, [page], fua=True), timeout_seconds)
    return await read_page(disk, BID_OFFSET, timeout_seconds) == page


async def _contend_for_block(
    reading: HeartbeatReading, record: Heartbeat, timeout_seconds: float
) -> bool:
    """Writing one page rewrites its whole block, and could put back a rival's page as it was.

    So write both pages at once, and wait until any rival that also found the disk free has written.
    The last to write wins. A bid that was slow may have landed on a winner's pages, so it waits as
    long as a takeover does, and that winner's next heartbeat defeats it.
    """
    disk, page, started_at = reading.disk, encode_heartbeat(record), now()
    if await read_page(disk, OWNER_OFFSET, timeout_seconds) != reading.page:
        return False
    await in_time(disk.write(BID_OFFSET, [page, page]), timeout_seconds)
    leases = 0.5 if now() - started_at < PROMPT_BID_SECONDS else LEASES_TO_WAIT
    await in_time(disk.flush(), timeout_seconds)
    await asyncio.sleep(max(record.lease_ms / 1000 * leases, PROMPT_BID_SECONDS))
    pages = await in_time(disk.read(BID_OFFSET, 2 * PAGE_BYTES, uncached=True), timeout_seconds)
    return pages == page + page
