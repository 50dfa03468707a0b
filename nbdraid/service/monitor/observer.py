"""Turn changes in an array into events, by comparing it with how it last looked.

Members and tasks are looked at whenever they change, so that no short state is missed. The rest is
looked at by `review`, and what can recur quickly is summed up, so that it cannot flood the history.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Protocol

import structlog

from nbdraid.array.array import Array
from nbdraid.array.membership import REMOVED
from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.array.status.report import state_of
from nbdraid.array.sync.scrub import Scrub
from nbdraid.array.sync.task import SyncTask

log = structlog.get_logger()

INFO, WARNING, ERROR = "info", "warning", "error"
QUIET_SECONDS = 60  # between two events of a recurring kind about one member
_STATE_SEVERITIES = {"optimal": INFO, "rebuilding": WARNING}
_SCRUB_COUNTS = ("mismatches", "repaired", "unrecoverable", "unreadable")


class Record(Protocol):
    """Hears of an event."""

    def __call__(self, kind: str, severity: str, message: str, **details: object) -> None: ...


class Observer:
    """Follows the supervisor's array, through outages too, from `start` until `stop`."""

    def __init__(
        self, supervisor: Supervisor, record: Record, on_scrub: Callable[[dict[str, Any]], None]
    ) -> None:
        self._supervisor, self._record, self._on_scrub = supervisor, record, on_scrub
        self._array = supervisor.array
        self._members: dict[Member, tuple[State, int | None]] = {}
        self._work: dict[tuple[SyncTask, Member | None], None] = {}
        self._counts: dict[tuple[str, Member], tuple[int, float]] = {}  # as last told, and when
        self._quiet_until: dict[tuple[str, Member | None], float] = {}
        self._state, self._settings = "optimal", self._current_settings()
        self._lost_at: float | None = None
        self._is_full = self._is_review_due = self._is_stopped = False

    def start(self) -> None:
        self._supervisor.on_assembly.append(self._follow)
        self._follow(self._array)
        self.review()

    def stop(self) -> None:
        self._quiet_until.clear()
        self.review()
        self._guarded(lambda: self._note_work(None))
        self._is_stopped = True

    def review(self) -> None:
        self._is_review_due = False
        self._guarded(self._review)

    def _follow(self, array: Array) -> None:
        self._array, self._lost_at, table = array, None, array.table
        self._members = {m: (m.state, m.slot) for m in table.all_members()}
        table.refreshed.append(self._on_change)
        table.awaited_changed.append(self._review_soon)
        array.scheduler.listeners.append(lambda: self._guarded(self._review_task))
        self._review_soon()

    def _guarded(self, look: Callable[[], None]) -> None:
        """The array calls us in the middle of its own work, which a defect here must not break."""
        try:
            if not self._is_stopped:
                look()
        except Exception:
            log.exception("internal error in noticing an event")

    def _on_change(self) -> None:
        self._guarded(self._review_members)
        self._review_soon()

    def _review_soon(self) -> None:
        if not self._is_review_due:
            self._is_review_due = True
            asyncio.get_running_loop().call_soon(self.review)

    def _review(self) -> None:
        self._review_members()
        self._review_task()
        if not self._supervisor.is_down:
            self._review_errors()
            self._review_space()
            self._review_settings()
        self._review_state()

    def _review_members(self) -> None:
        if self._supervisor.is_down:  # its members were all let go, and have not failed
            return
        before = self._members
        self._members = {m: (m.state, m.slot) for m in self._array.table.all_members()}
        for member, (state, slot) in self._members.items():
            was, slot_then = before.get(member, (None, slot))
            if state is State.FAILED and was not in (None, state) and member.reason != REMOVED:
                text = f"{_named(member, slot_then)} has failed: {member.reason}"
                self._about(member, "member-failed", ERROR, text, slot=slot_then)
            elif was is None and member.is_live:
                self._about(member, "member-added", INFO, f"{_named(member, slot)} has joined")
        for member, (state, slot) in before.items():
            if member not in self._members and state is not State.MISSING:
                self._about(member, "member-removed", INFO, f"{_named(member, slot)} was let go")
        for memory in (self._counts, self._quiet_until):
            for kind, member_then in list(memory):
                if member_then and member_then not in self._members:
                    del memory[kind, member_then]

    def _review_task(self) -> None:
        self._note_work(None if self._supervisor.is_down else self._array.scheduler.current())

    def _note_work(self, task: SyncTask | None) -> None:
        """A task that fills members has a start and an end for each of them."""
        before, self._work = self._work, {}
        if task:
            self._work = {(task, member): None for member in task.targets()} or {(task, None): None}
        for each, member in before:
            if (each, member) not in self._work:
                self._note_end(each, member)
        for each, member in self._work:
            if (each, member) not in before:
                text = f"{_title(each, member)} has started"
                self._about(member, f"{each.kind}-started", INFO, text, task=each.kind)

    def _note_end(self, task: SyncTask, member: Member | None) -> None:
        if isinstance(task, Scrub):
            return self._note_scrub(asdict(task.result))
        is_done = (
            member.state is State.ACTIVE if member else task.stripes_done >= task.layout.stripes
        )
        outcome, severity = ("finished", INFO) if is_done else ("interrupted", WARNING)
        text = f"{_title(task, member)} {'has' if is_done else 'was'} {outcome}"
        return self._about(member, f"{task.kind}-{outcome}", severity, text, task=task.kind)

    def _note_scrub(self, scrub: dict[str, Any]) -> None:
        if scrub["finished_at"] is None:  # its array has stopped under it
            scrub |= {"cancelled": True, "finished_at": time.time()}
        self._on_scrub(scrub)
        counts = {name: scrub[name] for name in _SCRUB_COUNTS}
        if scrub["mismatches"] or scrub["unrecoverable"]:
            is_mended = scrub["mismatches"] == scrub["repaired"] and not scrub["unrecoverable"]
            found = ", ".join(f"{count} {name}" for name, count in counts.items())
            slots = {slot for finding in scrub["findings"] for slot in finding["slots"] or ()}
            paths = [self._array.table.slots[slot].disk.name for slot in sorted(slots)]
            text = f"the scrub found damage; stripes: {found}"
            severity = WARNING if is_mended else ERROR
            self._record("scrub-mismatch", severity, text, **counts, paths=paths)
        outcome = "interrupted" if scrub["cancelled"] else "finished"
        text = f"the scrub {'was' if scrub['cancelled'] else 'has'} {outcome}"
        self._record(f"scrub-{outcome}", INFO, text, task="scrub", **counts)

    def _review_errors(self) -> None:
        lost_at = self._array.engine.executor.arbiter.lost_at
        for member in self._members:
            told_at = self._counts.get(("checksum-errors", member), (0, 0))[1]
            fate = "" if lost_at and lost_at > told_at else "; the right data was recovered"
            for kind, total, what in (
                ("checksum-errors", member.checksum_errors, f"checksum errors{fate}"),
                ("read-errors", member.errors if member.is_live else 0, "read errors"),
            ):
                count = total - self._counts.get((kind, member), (0, 0))[0]
                if count > 0 and self._may_tell(kind, member):
                    self._counts[kind, member] = total, time.time()
                    text = f"{_named(member, member.slot)} had {count} {what}"
                    self._about(member, kind, WARNING, text, count=count)
        if lost_at != self._lost_at and self._may_tell("data-lost"):
            self._lost_at = lost_at
            text = "blocks failed their checksums and could not be reconstructed; they give EIO"
            self._record("data-lost", ERROR, text)

    def _review_space(self) -> None:
        paths = [member.disk.name for member in self._members if member.is_full]
        is_full = bool(paths) or self._array.table.waits_for_room
        if is_full and not self._is_full and self._may_tell("storage-full"):
            self._is_full = True
            text = f"there is no room on {', '.join(paths) or 'a member'}; writes get ENOSPC"
            self._record("storage-full", ERROR, text, paths=paths)
        elif self._is_full and not is_full:
            self._is_full = False
            self._record("storage-freed", INFO, "no member is out of room any more")

    def _current_settings(self) -> dict[str, object]:
        array = self._array
        return {
            "consistency": array.identity.consistency,
            "checksums": bool(array.metadata and array.metadata.control.table_generation),
            "rate_limit": array.scheduler.rate_limit_bytes or None,
        }

    def _review_settings(self) -> None:
        before, self._settings = self._settings, self._current_settings()
        if changed := {k: value for k, value in self._settings.items() if value != before[k]}:
            words = {True: "on", False: "off", None: "none"}
            text = ", ".join(
                f"{name.replace('_', ' ')} is now "
                f"{words[value] if isinstance(value, bool | None) else value}"
                for name, value in changed.items()
            )
            self._record("settings-changed", INFO, text, settings=changed)

    def _review_state(self) -> None:
        supervisor, state = self._supervisor, state_of(self._array.table)
        if supervisor.is_suspended:
            state = "suspended"
        elif supervisor.is_down or self._array.engine.frozen_because:
            state = "failed"
        before, self._state = self._state, state
        if state == before:
            return
        if before == "suspended" and state != "failed":
            self._record("array-resumed", INFO, "the array has resumed")
        cause = state != "optimal" and supervisor.status()["cause"]
        text = f"the array {'has' if state == 'failed' else 'is'} {state}"
        severity = _STATE_SEVERITIES.get(state, ERROR)
        self._record(f"array-{state}", severity, f"{text}: {cause}" if cause else text)

    def _may_tell(self, kind: str, member: Member | None = None) -> bool:
        now = time.monotonic()
        if now < self._quiet_until.get((kind, member), now):
            return False
        self._quiet_until[kind, member] = now + QUIET_SECONDS
        return True

    def _about(
        self, member: Member | None, kind: str, severity: str, message: str, **details: object
    ) -> None:
        where = {"slot": member.slot, "path": member.disk.name} if member else {}
        self._record(kind, severity, message, **where | details)


def _named(member: Member, slot: int | None) -> str:
    return member.disk.name if slot is None else f"slot {slot} ({member.disk.name})"


def _title(task: SyncTask, member: Member | None) -> str:
    return f"the {task.kind} task" + (f" on {_named(member, member.slot)}" if member else "")
