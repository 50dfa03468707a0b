"""Keep a served array's history, save it on the members, and pass its events on."""

import asyncio
import time
from typing import Any
from uuid import UUID

import structlog

from nbdraid.array.metadata.history import HistoryStore, keepers
from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.status.scrubs import remember_scrub, scrub_status
from nbdraid.ondisk.history import EVENTS_MAX, Event, History
from nbdraid.service.monitor.observer import INFO, Observer
from nbdraid.service.monitor.program import EventProgram

log = structlog.get_logger()

REVIEW_SECONDS = 1
LOAD_SECONDS = 5
SETTLE_SECONDS = 1.5  # for a member to take the history, at the start and at the stop
PROGRAM_SECONDS = 2  # for the program to hear the last events
MESSAGE_CHARACTERS_MAX = 2000


class Monitor:
    """It outlives each assembly of the array. A read-only server's history stays in memory."""

    def __init__(self, supervisor: Supervisor, program: str | None) -> None:
        self._supervisor, self._identity = supervisor, supervisor.array.identity
        self._history = History(began_at=time.time())
        self._store = HistoryStore(self._identity.uuid)
        self._program = EventProgram(program) if program else None
        self._observer = Observer(supervisor, self._record, self._note_scrub)
        self._timer: asyncio.TimerHandle | None = None  # while it runs
        self._is_changed = False
        self._program_deadline = 0.0
        self._unscrubbed_since = self._history.began_at

    async def start(self) -> None:
        array = self._supervisor.array
        found = await self._store.load(array.table.all_members(), LOAD_SECONDS)
        self._history = history = found or self._history
        # A time that lies ahead is from a wrong clock, and must not put scrubs off.
        self._unscrubbed_since = min(history.scrubbed_at or history.began_at, time.time())
        if array.metadata and not keepers(array.metadata):
            log.warning(
                "events and scrubs will be forgotten when the server stops",
                cause="md's metadata leaves no room for them on any member",
            )
        self._record("server-started", INFO, "the server has started")
        self._observer.start()
        self._tick()
        await self._store.settle(SETTLE_SECONDS)

    async def stop(self) -> None:
        """Call it before the members are closed."""
        if self._timer is None:
            return
        self._observer.stop()
        self._record("server-stopping", INFO, "the server is stopping")
        self._program_deadline = time.monotonic() + PROGRAM_SECONDS
        self._save()
        self._timer.cancel()
        self._timer = None
        await self._store.settle(SETTLE_SECONDS)
        self._store.close()

    async def finish(self) -> None:
        """Give the program what is left of its time."""
        if self._program:
            await self._program.finish(self._program_deadline)

    async def events(self) -> dict[str, object]:
        self._observer.review()
        return {"events": list(self._history.events)}

    def status(self) -> dict[str, object]:
        """The array's, with what is remembered of its scrubs."""
        status: dict[str, Any] = self._supervisor.status()
        self._observer.review()
        return status | scrub_status(self._history, status["scrub"])

    @property
    def unscrubbed_seconds(self) -> float:
        """Since a scrub last covered the array, or else since its history began."""
        return max(time.time() - self._unscrubbed_since, 0)

    def _record(self, kind: str, severity: str, message: str, **details: object) -> None:
        events = self._history.events
        event: Event = {
            "id": events[-1]["id"] + 1 if events else 1,
            "time": round(time.time(), 3),
            "kind": kind,
            "severity": severity,
            "message": message[:MESSAGE_CHARACTERS_MAX],
            "array": self._identity.name,
            "uuid": str(UUID(bytes=self._identity.uuid)),
            **details,
        }
        events.append(event)
        del events[:-EVENTS_MAX]
        if not self._is_changed:
            self._is_changed = True
            asyncio.get_running_loop().call_soon(self._save)
        if self._program:
            self._program.tell(event)

    def _note_scrub(self, scrub: dict[str, Any]) -> None:
        remember_scrub(self._history, scrub)  # the event that follows has it saved
        if not scrub["cancelled"]:
            self._unscrubbed_since = scrub["finished_at"]

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(REVIEW_SECONDS, self._tick)
        self._observer.review()
        self._save()

    def _save(self) -> None:
        is_changed, self._is_changed = self._is_changed, False
        if metadata := self._supervisor.array.metadata:
            if is_changed:
                self._store.update(self._history)
            self._store.spread(metadata)
