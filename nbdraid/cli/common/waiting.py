"""`--wait`: follow a background task on standard error. Leaving does not stop the task."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nbdraid.cli.common.output import warn
from nbdraid.cli.common.report import task_line
from nbdraid.cli.common.target import Status, live_status
from nbdraid.service.text import printable

POLL_SECONDS_MIN, POLL_SECONDS_MAX = 0.01, 0.25
LINE_SECONDS = 10  # between reports, when they do not go to a terminal


def wait_until(array: str, is_over: Callable[[Status], bool]) -> Status:
    pause_seconds = POLL_SECONDS_MIN
    with _bar() if sys.stderr.isatty() else _lines() as show:
        while not is_over(status := live_status(array)):
            if status["task"]:
                show(status["task"])
            time.sleep(pause_seconds)
            pause_seconds = min(pause_seconds * 1.5, POLL_SECONDS_MAX)
    return status


@contextmanager
def _bar() -> Iterator[Callable[[Status], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        bar = progress.add_task("", total=None)
        yield lambda task: progress.update(
            bar, description=printable(task_line(task)), completed=task["done"], total=task["total"]
        )


@contextmanager
def _lines() -> Iterator[Callable[[Status], None]]:
    due = time.monotonic() + 1

    def show(task: Status) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + LINE_SECONDS
            warn(task_line(task))

    yield show
