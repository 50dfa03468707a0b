"""Carry out one valid request on the export, and return the parts of its reply."""

from functools import partial

from nbdraid.nbd import wire
from nbdraid.nbd.export import Buffer, Export
from nbdraid.nbd.requests import CHANGES, Request
from nbdraid.nbd.server import replies
from nbdraid.nbd.wire import ServerSession

_FIRST_SEARCH_BYTES = 256 << 10


async def perform(export: Export, session: ServerSession, request: Request) -> tuple[Buffer, ...]:
    """Not for a read. A write has been made already, and only its FUA remains."""
    flags, command, _, offset, length, _, _ = request
    if command == wire.BLOCK_STATUS:
        search = partial(_first_extent, export) if flags & wire.REQ_ONE else export.extents
        return (replies.block_status(request, session, await search(offset, length)),)
    if command == wire.WRITE_ZEROES:
        allocate, fast = bool(flags & wire.NO_HOLE), bool(flags & wire.FAST_ZERO)
        await export.zero(offset, length, allocate=allocate, fast=fast)
    elif command == wire.TRIM:
        await export.trim(offset, length)
    elif command == wire.CACHE:
        await export.prefetch(offset, length)
    if command == wire.FLUSH or (flags & wire.FUA and command in CHANGES):
        await export.flush()
    return (replies.success(request, session.style),)


async def _first_extent(export: Export, offset: int, length: int) -> list[tuple[int, bool]]:
    """Search in growing steps, so that the cost follows the extent, and not the whole range."""
    found: list[tuple[int, bool]] = []
    covered_bytes = 0
    while covered_bytes < length:
        step_bytes = min(max(_FIRST_SEARCH_BYTES, 3 * covered_bytes), length - covered_bytes)
        more = await export.extents(offset + covered_bytes, step_bytes)
        found += more
        covered_bytes += (more_bytes := sum(size for size, _ in more))
        if more_bytes != step_bytes or any(is_hole != found[0][1] for _, is_hole in more):
            break
    return found
