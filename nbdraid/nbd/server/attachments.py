"""Which kernel devices may carry on after they have lost their connection.

The kernel sends again only what was unanswered, and keeps its caches. So a device may resume only
if the export holds exactly what the device has written. Each device has a ticket that says so.

Invariant: a ticket is revoked, and that is saved, before another client's write starts.
"""

import errno
import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from nbdraid.nbd.export import Buffer, Export, WriteDone

log = logging.getLogger(__name__)

TICKETS_MAX = 16
_TEXT_LENGTH_MAX = 128
_NO_TICKET = "the server has no record of this device, so it cannot tell who wrote meanwhile"


@dataclass
class Ticket:
    """One device's right to resume."""

    # The runs that the device may name as its last. There are two, as it may miss our reply.
    # A copy of the array from an earlier time knows neither.
    runs: list[str]
    host: str = ""
    device: str = ""
    revoked: str = ""  # why it may not resume


@dataclass
class Attachments:
    """The tickets of one export. `save` may keep them for the next server."""

    export_id: str = ""
    run: str = field(default_factory=lambda: os.urandom(8).hex())  # names this server's run
    is_unchanging: bool = False  # `run` names contents that nobody can write: no ticket is needed
    tickets: dict[str, Ticket] = field(default_factory=dict)  # by the device's random key
    save: Callable[[], None] = lambda: None  # raises OSError if older tickets may still be found
    writers: set["ClientExport"] = field(default_factory=set)  # with no ticket left to revoke

    def refusal(self, hello: dict[str, str]) -> str:
        """Why this device may not resume; empty if it may, or if it is new."""
        if not hello["run"]:
            return ""
        if hello["export"] != self.export_id:
            return "another array is being served there"
        if self.is_unchanging and hello["run"] == self.run:
            return ""
        if (ticket := self.tickets.get(hello["key"])) is None:
            return _NO_TICKET
        if not ticket.revoked and hello["run"] not in ticket.runs:
            return "the members are a copy from an earlier time"
        return ticket.revoked

    def admit(self, hello: dict[str, str]) -> None:
        assert not self.refusal(hello)
        earlier = self.tickets.pop(hello["key"], None)
        runs = sorted({hello["run"], self.run} - {""})
        self.tickets[hello["key"]] = Ticket(runs, hello["host"], earlier.device if earlier else "")
        if len(self.tickets) > TICKETS_MAX:
            revoked = (key for key, ticket in self.tickets.items() if ticket.revoked)
            del self.tickets[next(revoked, next(iter(self.tickets)))]
        while self.writers:
            self.writers.pop().guard()
        self._try_to_save()

    def forget(self, key: str) -> None:
        if self.tickets.pop(key, None):
            self._try_to_save()

    def revoke(self, reason: str) -> None:
        """Let no device resume. Call it as soon as an acknowledged write may be gone."""
        try:
            self.revoke_others("", reason)
        except OSError as error:
            log.error("cannot update the record of attached devices: %s", error)

    def revoke_others(self, own_key: str, reason: str) -> None:
        """Raises OSError if the next server might not learn of it."""
        others = [ticket for key, ticket in self.tickets.items() if key != own_key]
        for ticket in others:
            if not ticket.revoked:
                ticket.revoked = reason
                log.warning("%s will not reconnect: %s", ticket.device or "a device", reason)
        if others:
            self.save()

    def _try_to_save(self) -> None:
        try:
            self.save()
        except OSError as error:  # what was saved before permits no more than it did
            log.warning("cannot update the record of attached devices: %s", error)


def parse_hello(data: bytes) -> dict[str, str]:
    """What a device says of itself. Raises ValueError."""
    try:
        found: Any = json.loads(data)
        hello = {name: found.get(name, "") for name in ("key", "export", "run", "host", "device")}
    except (AttributeError, RecursionError):
        raise ValueError("it is not an object") from None
    for text in hello.values():
        if not isinstance(text, str) or len(text) > _TEXT_LENGTH_MAX or not text.isprintable():
            raise ValueError("a field is not a short line of text")
    if not hello["key"]:
        raise ValueError("it has no key")
    return hello


class ClientExport:
    """The export as one client sees it. Its first change revokes the tickets of all others.

    Calls are bound directly wherever nothing is left to check, to spare every request a call.
    """

    try_write: Callable[[int, memoryview], bool]
    submit_write: Callable[[int, Buffer, WriteDone], None]

    def __init__(self, export: Export, attachments: Attachments, key: str) -> None:
        """`key` is the device's, or empty for any other client."""
        self._export, self._attachments, self.key = export, attachments, key
        self.name, self.read_only = export.name, export.read_only
        self.try_read, self.submit_read = export.try_read, export.submit_read
        self.flush, self.prefetch, self.extents = export.flush, export.prefetch, export.extents
        self.has_changed = False
        self.guard()

    @property
    def size_bytes(self) -> int:
        return self._export.size_bytes

    @property
    def stripe_bytes(self) -> int:
        return self._export.stripe_bytes

    async def zero(self, offset: int, length: int, *, allocate: bool, fast: bool) -> None:
        self._note_change()
        await self._export.zero(offset, length, allocate=allocate, fast=fast)

    async def trim(self, offset: int, length: int) -> None:
        self._note_change()
        await self._export.trim(offset, length)

    def guard(self) -> None:
        """Have the next change look for tickets to revoke."""
        self.try_write, self.submit_write = self._try_first_write, self._submit_first_write

    def refuse_flushes(self, on_flush: Callable[[], None]) -> None:
        async def refuse() -> None:
            on_flush()
            raise OSError(errno.EIO, "writes were lost before they were flushed")

        self.flush = refuse

    def _note_change(self) -> None:
        self.has_changed = True
        if self not in self._attachments.writers:
            self._attachments.revoke_others(self.key, "another client has written to the array")
            self._attachments.writers.add(self)
            self.try_write, self.submit_write = self._export.try_write, self._export.submit_write

    def _try_first_write(self, offset: int, data: memoryview) -> bool:
        self._note_change()
        return self._export.try_write(offset, data)

    def _submit_first_write(self, offset: int, data: Buffer, done: WriteDone) -> None:
        try:
            self._note_change()
        except OSError as error:
            done(error)
        else:
            self._export.submit_write(offset, data, done)
