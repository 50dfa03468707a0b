"""Keep the event loop from sleeping for a moment after input, since more is likely to follow.

Waking a processor can cost more than serving a request. The loop goes on running everything else
meanwhile. Polling backs off exponentially for a client whose requests come too seldom.
"""

import asyncio
import os
from time import monotonic

BUSY_POLL_SECONDS = 0.00015
SKIPS_MAX = 256


class BusyPoll:
    """Keeps the event loop polling for BUSY_POLL_SECONDS after input on one connection."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._call_soon = loop.call_soon
        # With one processor, we would only keep a local client from running.
        self._is_allowed = len(os.sched_getaffinity(0)) > 1
        self._is_polling = False
        self._ends_at = 0.0
        self._skips = self._skips_left = 0

    def renew(self) -> None:
        """Start or extend the poll. Called after input has been handled."""
        if self._is_polling:
            self._skips = 0
            self._ends_at = monotonic() + BUSY_POLL_SECONDS
        elif self._skips_left:
            self._skips_left -= 1
        elif self._is_allowed:
            self._is_polling = True
            self._ends_at = monotonic() + BUSY_POLL_SECONDS
            self._call_soon(self._poll)

    def _poll(self) -> None:
        if monotonic() < self._ends_at:
            self._call_soon(self._poll)
        else:
            self._is_polling = False
            self._skips_left = self._skips
            self._skips = min(2 * self._skips + 1, SKIPS_MAX)
