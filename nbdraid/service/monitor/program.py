"""Run the operator's program for each event, in order, with the event on its standard input.

Invariant: the event loop only appends to a bounded queue. A thread does all the waiting.
"""

import asyncio
import json
import os
import select
import shutil
import signal
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress

import structlog

from nbdraid.errors import OperatorError
from nbdraid.ondisk.history import Event

log = structlog.get_logger()

WAITING_MAX = 256
RUN_SECONDS_MAX = 60
_POLL_SECONDS = 0.02
_COMPLAINT_BYTES_MAX = 1024


def find_program(name: str) -> str:
    """Its absolute path. A name with no slash is looked for in PATH, and then here."""
    if "\0" not in name and (path := shutil.which(name) or shutil.which(os.path.join(".", name))):
        return os.path.abspath(path)
    is_there = os.path.isfile(name)
    raise OperatorError(
        f"cannot use {name} for --on-event",
        cause="it is not executable" if is_there else "there is no such program",
        action="make it executable with chmod +x"
        if is_there
        else "give a program's path. No shell is used, so put any arguments in a script",
    )


class EventProgram:
    """One run at a time. If too many events wait, the oldest are dropped."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._waiting: deque[Event] = deque(maxlen=WAITING_MAX)
        self._changed = threading.Condition()
        self._is_running = False
        threading.Thread(target=self._work, name="on-event", daemon=True).start()

    def tell(self, event: Event) -> None:
        with self._changed:
            if len(self._waiting) == WAITING_MAX:
                log.warning("--on-event is too slow, and misses an event", **_of(self._waiting[0]))
            self._waiting.append(event)
            self._changed.notify()

    async def finish(self, deadline: float) -> None:
        """Wait until then at most, by `time.monotonic`. A run that has begun is left to end."""
        while (self._waiting or self._is_running) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
        with self._changed:
            if self._waiting:
                log.warning("--on-event has missed the last events", count=len(self._waiting))
            self._waiting.clear()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                self._is_running = True
                event = self._waiting.popleft()
            try:
                problem = self._run(event)
            except OSError as error:
                problem = f"it cannot be run: {error.strerror}"
            if problem:
                log.warning("--on-event failed", program=self._path, cause=problem, **_of(event))
            self._is_running = False

    def _run(self, event: Event) -> str:
        """What went wrong, if anything did."""
        # A file in memory, since writing to a pipe would wait for the program to read it.
        with open(os.memfd_create("event"), "w+") as stdin:
            print(json.dumps(event), file=stdin)
            stdin.seek(0)
            process = subprocess.Popen(
                [self._path],
                stdin=stdin,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                env={name: text for name, text in os.environ.items() if name != "NOTIFY_SOCKET"},
                start_new_session=True,
            )
        with process:
            complaint = _watch(process, time.monotonic() + RUN_SECONDS_MAX)
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                return f"it was killed after {RUN_SECONDS_MAX} s"
        return f"its status was {process.returncode}: {complaint}" if process.returncode else ""


def _watch(process: subprocess.Popen[bytes], deadline: float) -> str:
    """The end of its standard error, once it has ended. Its children may keep the pipe open."""
    assert process.stderr
    poller, said = select.poll(), b""
    poller.register(pipe := process.stderr.fileno(), select.POLLIN)
    while time.monotonic() < deadline:
        has_ended = process.poll() is not None
        if poller.poll(0 if has_ended else _POLL_SECONDS * 1000):
            if not (more := os.read(pipe, 1 << 16)):
                poller.unregister(pipe)
            said = (said + more)[-_COMPLAINT_BYTES_MAX:]
        if has_ended:
            break
    return said.decode(errors="replace").strip()


def _of(event: Event) -> dict[str, object]:
    return {"kind": event["kind"], "id": event["id"]}
