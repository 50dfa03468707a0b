"""The threads of one member, for calls that may block.

Invariant: the event loop never waits for a worker, and all bookkeeping happens on the loop. The
threads are daemons and belong to one member, so a hung one holds up nothing but that member.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

THREADS_MAX = 12
WATCH_SECONDS = 0.25  # a job that spans two looks this far apart is overdue

Then = Callable[[Exception | None], None]
_Future = asyncio.Future[Any] | None
_Job = tuple[_Future, int, Then | None, Callable[..., Any], tuple[Any, ...]]
_Outcome = tuple[_Future, int, Then | None, Any, Exception | None]


def notify(callback: Callable[[T], None], outcome: T) -> None:
    """Call back, so that a defect in one callback cannot cost the others their completions."""
    try:
        callback(outcome)
    except Exception as error:
        context = {"message": "internal error in a completion", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)


def on_own_thread(function: Callable[[], T]) -> asyncio.Future[T]:
    """Like `asyncio.to_thread`, but a call that hangs delays neither other calls nor the exit."""
    workers = Workers("path")
    future = workers.submit(function)
    workers.stop()
    return future


class Workers:
    """A thread pool that grows on demand, and reports when its jobs are overdue."""

    def __init__(self, name: str, on_overdue: Callable[[bool], None] | None = None) -> None:
        """`on_overdue` hears True when jobs become overdue, and False when those have ended."""
        self._name = name
        self._on_overdue = on_overdue
        self._overdue = False
        self._watching = False
        self._look_count = 0
        self._old_in_flight = 0  # submitted before the latest look
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._outcomes: deque[_Outcome] = deque()
        self._wake_up_sent = False
        self._thread_count = 0
        self._in_flight = 0
        self._when_idle: Callable[[], None] | None = None
        self._loop: asyncio.AbstractEventLoop  # set by each job: a disk is opened off the loop

    def submit(
        self, function: Callable[..., T], *args: Any, then: Then | None = None
    ) -> asyncio.Future[T]:
        """Run `function` on a thread.

        `then` is called on the loop with its error, if any, once it has really ended. A callback
        on the future would not do: that also fires when a waiter gives up.
        """
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._put((future, self._look_count, then, function, args))
        return future

    def call(self, then: Then, function: Callable[..., object], *args: Any) -> None:
        """`submit`, without the cost of a future."""
        self._put((None, self._look_count, then, function, args))

    def stop(self) -> None:
        """Let the threads end after the jobs that they have. No more may be submitted."""
        for _ in range(self._thread_count):
            self._jobs.put(None)

    def finish(self, last: Callable[[], None], then: Then) -> None:
        """Once nothing is in flight, run `last` on a thread and let all threads end."""

        def run_last() -> None:
            self._when_idle = None
            self.call(then, last)
            self.stop()

        if self._in_flight:
            self._when_idle = run_last
        else:
            run_last()

    def _put(self, job: _Job) -> None:
        self._loop = asyncio.get_running_loop()
        if self._thread_count <= self._in_flight and self._thread_count < THREADS_MAX:
            self._start_thread()
        self._in_flight += 1
        self._jobs.put(job)
        if self._on_overdue and not self._watching:
            self._watching = True
            self._loop.call_later(WATCH_SECONDS, self._look)

    def _look(self) -> None:
        if self._on_overdue and self._old_in_flight and not self._overdue:
            self._overdue = True
            self._on_overdue(True)
        self._look_count += 1
        self._old_in_flight = self._in_flight
        self._watching = self._in_flight > 0
        if self._watching:
            self._loop.call_later(WATCH_SECONDS, self._look)

    def _start_thread(self) -> None:
        try:
            threading.Thread(target=self._work, name=f"disk {self._name}", daemon=True).start()
        except RuntimeError:  # the process is at its thread limit: make do with those we have
            if not self._thread_count:
                raise
        else:
            self._thread_count += 1

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            future, look, then, function, args = job
            try:
                outcome: _Outcome = (future, look, then, function(*args), None)
            except Exception as error:
                outcome = (future, look, then, None, error)
            del job, args  # a view of the caller's buffer must not outlive the operation
            self._outcomes.append(outcome)
            if not self._wake_up_sent:
                self._wake_up_sent = True
                try:
                    self._loop.call_soon_threadsafe(self._deliver)
                except RuntimeError:  # the loop has closed, so nobody is waiting
                    self._wake_up_sent = False
            del outcome, future

    def _deliver(self) -> None:
        self._wake_up_sent = False  # before draining, or an outcome could be left behind
        outcomes = self._outcomes
        while outcomes:
            future, look, then, result, error = outcomes.popleft()
            self._in_flight -= 1
            self._old_in_flight -= look != self._look_count
            if then is not None:
                notify(then, error)
            if future is None or future.done():  # nobody waits
                continue
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)
        if self._on_overdue and self._overdue and not self._old_in_flight:
            self._overdue = False
            self._on_overdue(False)
        if self._when_idle is not None and not self._in_flight:
            self._when_idle()
