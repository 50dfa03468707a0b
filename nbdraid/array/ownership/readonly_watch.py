"""A read-only server's view of the heartbeat. It writes nothing, so it can keep no writer out."""

import asyncio
import errno
from collections.abc import Sequence

import structlog

from nbdraid.array.ownership.election import (
    InUseError,
    read_heartbeats,
    read_page,
    unreleased,
    watch,
)
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.disk.base import Disk
from nbdraid.disk.remote import is_uri
from nbdraid.ondisk.heartbeat import HEARTBEAT_END, OWNER_OFFSET

log = structlog.get_logger()

LEASES_TO_WAIT = 0.5  # five heartbeats or more; a writer that is missed here is noticed later
POLL_SECONDS = 1
UNDER_A_WRITER = {
    "cause": "another server has claimed the array for writing",
    "consequence": "what is read here may be out of date, or wrong",
    "action": "stop that server, and restart this one",
}


class ReadOnlyWatch:
    """The activity check of a read-only server: refuse to start under a writer, or warn later."""

    def __init__(self, timeout_seconds: float) -> None:
        self._timeout_seconds = timeout_seconds
        self._pages: dict[str, bytes] = {}
        self._has_writer = False
        self._tasks: list[asyncio.Task[None]] = []

    async def check(self, disks: Sequence[Disk], stop: asyncio.Event, *, force: bool) -> None:
        readings = await read_heartbeats(disks, self._timeout_seconds)
        self._pages = {each.disk.name: each.page for each in readings if each.page}
        try:
            if holders := unreleased(readings):
                await watch(readings, holders, self._timeout_seconds, stop, LEASES_TO_WAIT)
        except InUseError as error:
            error.action = "stop that server; or add --force to read data that may be wrong"
            if not force:
                raise
            self._warn()

    def follow(self, table: MemberTable) -> None:
        for member in table.all_members():
            disk = member.disk
            if member.is_live and is_uri(disk.name) and disk.size_bytes >= HEARTBEAT_END:
                self._tasks.append(asyncio.create_task(self._poll(member, disk)))

    def status(self) -> dict[str, object]:
        return {"claim": {"state": "elsewhere"}, **UNDER_A_WRITER} if self._has_writer else {}

    async def end(self, *, release: bool) -> None:
        for task in self._tasks:
            task.cancel()

    async def _poll(self, member: Member, disk: Disk) -> None:
        while member.is_live:
            try:
                page = await read_page(disk, OWNER_OFFSET, self._timeout_seconds)
                if self._pages.setdefault(disk.name, page) != page:
                    self._warn()
            except OSError as error:
                if error.errno == errno.ENODEV:
                    member.note_error(error, "read")
            await asyncio.sleep(POLL_SECONDS)

    def _warn(self) -> None:
        if not self._has_writer:
            self._has_writer = True
            log.warning("reading under a writer", **UNDER_A_WRITER)
