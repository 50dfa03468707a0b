"""An event loop whose clock jumps to the next timer, so that a run depends on its seed alone."""

import asyncio
from unittest import mock

SECONDS_MAX = 120


class _Loop(asyncio.BaseEventLoop):
    def __init__(self, seconds_max):
        super().__init__()
        self._seconds_max = seconds_max
        self._selector, self._now = self, 0.0

    def time(self):
        return self._now

    def select(self, timeout):
        assert timeout is not None and self._now < self._seconds_max, "the array has hung"
        self._now += timeout
        return ()

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass


def run(coroutine, seconds_max=SECONDS_MAX):
    """Run it to its end, and then drop whatever it has left running."""
    loop, errors = _Loop(seconds_max), []
    loop.set_exception_handler(lambda loop, context: errors.append(context))
    try:
        with (
            mock.patch("time.monotonic", loop.time),
            mock.patch("time.clock_gettime", lambda clock: loop.time()),
        ):
            result = loop.run_until_complete(coroutine)
        assert not errors, errors
        return result
    finally:
        while tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
        loop.close()
