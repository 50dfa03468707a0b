"""The disks that a server has given up, and whose writes could still land.

Invariant: a disk is not opened again while its name is fenced. An old connection outlives the
assembly that made it, so each assembly takes over the fence of the one before.
"""

import asyncio
from typing import Any


class Fence:
    """Each name is fenced until all of its closings have ended."""

    def __init__(self) -> None:
        self._names: dict[asyncio.Future[Any], str] = {}

    def add(self, name: str, closing: asyncio.Future[Any]) -> None:
        self._names[closing] = name
        closing.add_done_callback(self._names.pop)

    def absorb(self, other: "Fence") -> None:
        for closing, name in other._names.items():
            self.add(name, closing)

    def closings(self, name: str) -> list[asyncio.Future[Any]]:
        """Those that have not ended."""
        return [each for each, its in self._names.items() if its == name and not each.done()]
