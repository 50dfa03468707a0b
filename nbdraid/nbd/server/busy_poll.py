"""Keep the event loop from sleeping for a moment after input, since more is likely to follow.

Waking a processor can cost more than serving a request. The loop goes on running everything else
meanwhile. A client whose requests come too seldom for this to pay is soon no longer waited for.
"""

import asyncio
import os
from time import monotonic

VIGIL_SECONDS = 0.00015
SKIPS_MAX = 256


class Vigil:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._call_soon = loop.call_soon
        # With one processor, we would only keep a local client from running.
        self._is_allowed = len(os.sched_getaffinity(0)) > 1
        self._is_awake = False
        self._ends_at = 0.0
        self._skips = self._skips_left = 0

    def renew(self) -> None:
        """Input has just been dealt with."""
        if self._is_awake:
            self._skips = 0
            self._ends_at = monotonic() + VIGIL_SECONDS
        elif self._skips_left:
            self._skips_left -= 1
        elif self._is_allowed:
            self._is_awake = True
            self._ends_at = monotonic() + VIGIL_SECONDS
            self._call_soon(self._look)

    def _look(self) -> None:
        if monotonic() < self._ends_at:
            self._call_soon(self._look)
        else:
            self._is_awake = False
            self._skips_left = self._skips
            self._skips = min(2 * self._skips + 1, SKIPS_MAX)
