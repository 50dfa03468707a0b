"""Costly set-up that many tests need: done once in a run, by whichever xdist worker asks first."""

import fcntl
from contextlib import contextmanager

import pytest

REPORT_LINES_MAX = 40
run_folder = None  # common to all workers of this run; set by tests/conftest.py


def shortened(text):
    """The first and last lines of a long output."""
    lines, half = text.strip().splitlines(), REPORT_LINES_MAX // 2
    if len(lines) > REPORT_LINES_MAX:
        lines[half:-half] = [f"[{len(lines) - REPORT_LINES_MAX} lines left out]"]
    return "\n".join(lines)


@contextmanager
def locked(path):
    with open(path, "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def once_per_run(name, set_up):
    """Call `set_up` unless this run already has.

    If it fails, the test that called it fails, and so does the run. Later tests are skipped, so
    that the cause is printed once and the time is spent once.
    """
    done, failed = run_folder / f"{name}.done", run_folder / f"{name}.failed"
    with locked(run_folder / f"{name}.lock"):
        if done.exists():
            return
        if failed.exists():
            pytest.skip(f"setting up {name} failed in an earlier test, which shows why")
        try:
            set_up()
        except (Exception, pytest.fail.Exception) as error:
            failed.touch()
            problem = shortened(f"{type(error).__name__}: {error}")
        else:
            done.touch()
            return
    pytest.fail(f"setting up {name} failed: {problem}", pytrace=False)
