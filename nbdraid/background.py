"""Leave a process running, and return only once it is ready or has failed."""

import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

# Called by the child when it is ready, with a descriptor for its later errors and logs, or None.
Ready = Callable[[int | None], None]


def run_in_background(work: Callable[[Ready], int]) -> int:
    """Fork, and run `work` in a session of its own. Call it before any thread is started.

    Both processes return an exit status. Until it is ready the child shares our output, so its
    errors are shown as any command's are, and a signal that would end us is passed on to it.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        os.close(reading)
        os.setsid()
        return work(lambda log: _let_go(writing, log))
    os.close(writing)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: os.kill(child, signal.SIGTERM))
    with open(reading, "rb") as pipe:
        if pipe.read(1):
            return 0
    return max(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), 1)


def _let_go(pipe: int, log: int | None) -> None:
    """Whoever captures our output waits until we have closed it."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    with open(os.devnull, "r+b") as null:
        os.dup2(null.fileno(), 0)
        os.dup2(null.fileno(), 1)
        os.dup2(null.fileno() if log is None else log, 2)
    with suppress(OSError):
        os.write(pipe, b"1")
    os.close(pipe)
