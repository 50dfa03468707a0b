"""The two options that `nbdraid attach` adds to the handshake, and what follows from them.

Invariant: a device is told to go on only once no request of its last connection is running. The
kernel sends such a request again, and the first copy could otherwise land after a later write.
"""

import asyncio
import json
import logging
from collections import deque
from typing import NamedTuple

from nbdraid.nbd.export import Export
from nbdraid.nbd.server.attachments import TICKETS_MAX, Attachments, ClientExport, parse_hello
from nbdraid.nbd.server.connection import Connection
from nbdraid.nbd.server.handshake import encode_replies
from nbdraid.nbd.server.negotiation import Negotiation
from nbdraid.nbd.wire import Option, OptionReply

log = logging.getLogger(__name__)

_SIZE_CHECK_SECONDS = 0.5


class _Client(NamedTuple):
    export: ClientExport
    address: str | None
    pid: int | None


class Devices:
    """Knows which connection is which device's, and tells devices of a new size or a stop."""

    def __init__(self, export: Export, attachments: Attachments) -> None:
        self._export = export
        self._attachments = attachments
        self._admitted: dict[Negotiation, str] = {}
        self._clients: dict[Connection, _Client] = {}
        self._refused: deque[tuple[str, str, str]] = deque(maxlen=TICKETS_MAX)  # device, host, why
        self.watchers: dict[Negotiation, str] = {}
        self._size_check: asyncio.TimerHandle | None = None

    def answer(self, negotiation: Negotiation, option: int, data: bytes) -> bytes:
        """The first reply's data. Raises ValueError if the option is to be refused."""
        hello = parse_hello(data)
        if option == Option.ATTACH:
            return json.dumps(self._attach(negotiation, hello)).encode()
        if (ticket := self._attachments.tickets.get(hello["key"])) is None:
            raise ValueError("no such device is attached")
        ticket.device = hello["device"]
        place = (ticket.device, ticket.host)
        for refused in [each for each in self._refused if each[:2] == place]:
            self._refused.remove(refused)
        for earlier, key in list(self.watchers.items()):
            if key == hello["key"] and earlier is not negotiation:
                earlier.link.abort()
        self.watchers[negotiation] = hello["key"]
        if self._size_check is None:
            self._check_size(self._export.size_bytes)
        return self._notice(stopping=False)

    def export_for(self, negotiation: Negotiation) -> ClientExport:
        return ClientExport(self._export, self._attachments, self._admitted.get(negotiation, ""))

    def end_negotiation(self, negotiation: Negotiation) -> None:
        self._admitted.pop(negotiation, None)
        self.watchers.pop(negotiation, None)
        if not self.watchers and self._size_check is not None:
            self._size_check.cancel()
            self._size_check = None

    def begin_connection(
        self, connection: Connection, negotiation: Negotiation, export: ClientExport
    ) -> None:
        self._clients[connection] = _Client(export, negotiation.address, negotiation.pid)
        if export.key:
            ticket = self._attachments.tickets.get(export.key)
            if ticket is None or ticket.revoked:  # since it was admitted
                connection.abort()

    def end_connection(self, connection: Connection) -> None:
        if client := self._clients.pop(connection, None):
            self._attachments.writers.discard(client.export)
            if connection.has_said_goodbye:
                self._attachments.forget(client.export.key)

    def note_lost_writes(self, reason: str) -> None:
        """Acknowledged writes may be gone. End the connections that wrote, as a power cut would.

        A flush covers the writes of all connections, so the others end if they ask for one.
        """
        self._attachments.revoke(reason)
        for connection, client in list(self._clients.items()):
            client.export.refuse_flushes(connection.abort)
            if client.export.has_changed:
                connection.abort()

    def announce_stop(self) -> None:
        """Each watcher hangs up once its device is ready to lose the connection."""
        self._tell(stopping=True)

    def clients(self) -> list[dict[str, object]]:
        tickets = self._attachments.tickets
        return [
            {
                "address": address,
                "pid": pid,
                "device": tickets[export.key].device or None if export.key in tickets else None,
            }
            for connection, (export, address, pid) in self._clients.items()
            if connection.attached
        ]

    def status(self) -> list[dict[str, object]]:
        """The devices that are connected, that may still come back, or that were turned away."""
        connected = {each.export.key for link, each in self._clients.items() if link.attached}
        rows = [
            (ticket.device, ticket.host, ticket.revoked, key in connected)
            for key, ticket in self._attachments.tickets.items()
            if ticket.device and (key in connected or not ticket.revoked)
        ]
        return [
            {"device": device, "host": host, "connected": is_on, "cannot_reconnect": why or None}
            for device, host, why, is_on in (*rows, *((*each, False) for each in self._refused))
        ]

    def _attach(self, negotiation: Negotiation, hello: dict[str, str]) -> dict[str, str]:
        attachments, key = self._attachments, hello["key"]
        if earlier := [link for link, each in self._clients.items() if each.export.key == key]:
            for connection in earlier:
                connection.abort()
            return {"verdict": "wait"}
        if reason := attachments.refusal(hello):
            log.error("%s on %s may not reconnect: %s", hello["device"], hello["host"], reason)
            self._refused.append((hello["device"], hello["host"], reason))
            return {"verdict": "refuse", "reason": reason}
        attachments.admit(hello)
        self._admitted[negotiation] = key
        return {"verdict": "go", "export": attachments.export_id, "run": attachments.run}

    def _notice(self, *, stopping: bool) -> bytes:
        return json.dumps({"size": self._export.size_bytes, "stopping": stopping}).encode()

    def _tell(self, *, stopping: bool) -> None:
        reply = encode_replies(Option.WATCH, [(OptionReply.JSON, self._notice(stopping=stopping))])
        for watcher in list(self.watchers):
            if not watcher.link.is_closing():
                watcher.link.write(reply)

    def _check_size(self, told_bytes: int) -> None:
        size_bytes, loop = self._export.size_bytes, asyncio.get_running_loop()
        self._size_check = loop.call_later(_SIZE_CHECK_SECONDS, self._check_size, size_bytes)
        if size_bytes != told_bytes:
            self._tell(stopping=False)
