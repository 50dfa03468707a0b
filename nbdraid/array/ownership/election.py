"""Find out whether a disk has a live owner, and become its owner if not.

Invariant: of servers that saw the same pulse on a disk, at most one wins `contend` there, however
their steps are delayed. It is Lamport's splitter: bid, find the pulse unchanged, write one's own,
and find one's bid still standing. A rival that bid later sees the new pulse, or spoils that bid.
"""

import asyncio
import errno
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import structlog

from nbdraid.array.ownership.lease import now
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.array.state.member import SILENT, TICKS_PER_TIMEOUT
from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.ondisk.control import NewerFormatError
from nbdraid.ondisk.heartbeat import (
    BID_OFFSET,
    GOODBYE_OFFSET,
    HEARTBEAT_END,
    PAGE_BYTES,
    PULSE_OFFSET,
    Heartbeat,
    decode_heartbeat,
    encode_heartbeat,
)

log = structlog.get_logger()

T = TypeVar("T")

# The half on top is for a write that left a dying owner at the last moment.
LEASES_TO_WAIT = 1.5
LOOK_SECONDS = 0.1


class InUseError(OperatorError):
    def __init__(self, disk: Disk, holder: Heartbeat | None) -> None:
        super().__init__(
            f"{disk.name} is in use by another server",
            cause=f"{describe(holder)} keeps a live heartbeat on it",
            effect=UNCHANGED,
            action="stop that server first; --force does not override this",
        )


@dataclass
class Sighting:
    disk: Disk
    page: bytes = b""  # the pulse's, as read: any change at all is a sign of life
    pulse: Heartbeat | None = None
    goodbye: Heartbeat | None = None
    error: str = ""  # why it says nothing


def describe(holder: Heartbeat | None) -> str:
    return f"nbdraid on host {holder.host!r} (process {holder.pid})" if holder else "something"


async def in_time(operation: Awaitable[T], timeout_seconds: float) -> T:
    """Raises ENODEV on silence. It counts ticks, so that our own stall is not the disk's fault."""
    future = asyncio.ensure_future(operation)
    future.add_done_callback(lambda _: future.cancelled() or future.exception())
    for _ in range(TICKS_PER_TIMEOUT):
        await asyncio.wait([future], timeout=timeout_seconds / TICKS_PER_TIMEOUT)
        if future.done():
            return future.result()
    raise OSError(errno.ENODEV, SILENT)


async def read_page(disk: Disk, offset: int, timeout_seconds: float) -> bytes:
    return bytes(await in_time(disk.read(offset, PAGE_BYTES, uncached=True), timeout_seconds))


async def sight(disk: Disk, timeout_seconds: float) -> Sighting:
    if disk.size_bytes < HEARTBEAT_END:
        return Sighting(disk)
    try:
        page = await read_page(disk, PULSE_OFFSET, timeout_seconds)
        goodbye = await read_page(disk, GOODBYE_OFFSET, timeout_seconds)
        return Sighting(disk, page, decode_heartbeat(page), decode_heartbeat(goodbye))
    except OSError as error:
        return Sighting(disk, error=error.strerror or str(error))
    except NewerFormatError as error:
        summary = f"cannot use {disk.name}"
        raise OperatorError(summary, cause=str(error), action="upgrade nbdraid") from None


async def sight_all(disks: Sequence[Disk], timeout_seconds: float) -> list[Sighting]:
    return list(await asyncio.gather(*(sight(disk, timeout_seconds) for disk in disks)))


def unreleased(sightings: Sequence[Sighting]) -> list[Heartbeat]:
    """The pulses of owners that may be alive. A goodbye on any member speaks for them all."""
    gone = {each.goodbye.owner for each in sightings if each.goodbye}
    return [each.pulse for each in sightings if each.pulse and each.pulse.owner not in gone]


async def watch(
    sightings: Sequence[Sighting],
    holders: Sequence[Heartbeat],
    timeout_seconds: float,
    stop: asyncio.Event,
    leases: float = LEASES_TO_WAIT,
) -> None:
    """Raise InUseError as soon as a pulse changes. One that stops answering gets an `error`."""
    seconds = max(holder.lease_ms for holder in holders) / 1000 * leases
    log.warning("waiting to see if the owner lives", owner=describe(holders[0]), seconds=seconds)
    until = now() + seconds

    async def watch_one(seen: Sighting) -> None:
        is_last = False
        while not is_last and not seen.error:
            await asyncio.sleep(LOOK_SECONDS)
            if stop.is_set():
                cause = "a signal came while it waited for the last owner's lease to end"
                raise OperatorError("the server has stopped", cause=cause, action="start it again")
            is_last = now() >= until  # before the read, so that the last one starts after it
            again = await sight(seen.disk, timeout_seconds)
            seen.error = again.error
            if not again.error and again.page != seen.page:
                raise InUseError(seen.disk, again.pulse)

    watchers = [asyncio.create_task(watch_one(seen)) for seen in sightings]
    try:
        await asyncio.gather(*watchers)
    finally:
        for watcher in watchers:
            watcher.cancel()


async def contend(seen: Sighting, record: Heartbeat, timeout_seconds: float) -> bool:
    """Whether this server has won the disk. Raises OSError if the disk fails."""
    disk, page = seen.disk, encode_heartbeat(record)
    await in_time(disk.write(BID_OFFSET, [page]), timeout_seconds)
    if await read_page(disk, PULSE_OFFSET, timeout_seconds) != seen.page:
        return False
    # Durable, or a power cut at the far end could bring back a released pulse.
    await in_time(disk.write(PULSE_OFFSET, [page], fua=True), timeout_seconds)
    return await read_page(disk, BID_OFFSET, timeout_seconds) == page
