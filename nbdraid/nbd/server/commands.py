"""Carry out one valid request on the export, and return the parts of its reply."""

from nbdraid.nbd import wire
from nbdraid.nbd.export import Buffer, Export
from nbdraid.nbd.requests import CHANGES, Request
from nbdraid.nbd.server import replies
from nbdraid.nbd.wire import ServerSession


async def perform(export: Export, session: ServerSession, request: Request) -> tuple[Buffer, ...]:
    """Not for a read. A write has been made already, and only its FUA remains."""
    flags, command, _, offset, length, _, _ = request
    if command == wire.BLOCK_STATUS:
        return (replies.block_status(request, session, await export.extents(offset, length)),)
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
