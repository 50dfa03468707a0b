"""Serve, read-only, an array that Linux md left in mid-reshape: each side by its own geometry."""

import asyncio
import errno
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from nbdraid.array.array import CLOSE_SECONDS, Array
from nbdraid.array.membership import refusal
from nbdraid.array.scan.midway import Midway
from nbdraid.array.scan.probe import ProbeResult
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.status.report import listed
from nbdraid.disk.base import Buffer, Disk, report
from nbdraid.disk.common import completed
from nbdraid.disk.filters.base import Filter
from nbdraid.ranges import Range, RangeSet

_STATES = ("optimal", "rebuilding", "degraded", "failed")
CAUSE = "Linux md stopped in the middle of a reshape"


class _Borrowed(Filter):
    """A disk that somebody else closes."""

    def close(self) -> Awaitable[None]:
        return completed(None)


def borrowed(findings: list[ProbeResult]) -> list[ProbeResult]:
    return [replace(finding, disk=_Borrowed(finding.disk)) for finding in findings]


def midway_status(midway: Midway, statuses: list[dict[str, object]]) -> dict[str, object]:
    """One status from those of the two sides."""
    spans = [side.span for side in midway.sides]

    def joined(key: str, ranges: RangeSet) -> list[dict[str, int]]:
        for status, span in zip(statuses, spans, strict=True):
            entries = cast(list[dict[str, int]], status[key])
            found = RangeSet((each["offset"], each["offset"] + each["length"]) for each in entries)
            ranges = RangeSet([*ranges, *found.within(*span)])
        return listed(ranges)

    worst = max(statuses, key=lambda status: _STATES.index(str(status["state"])))
    risk = "a crash at that moment may have damaged the ranges at risk" if midway.at_risk else None
    return statuses[0] | {
        "state": "degraded" if worst["state"] == "rebuilding" else worst["state"],
        "cause": "; ".join(
            map(str, filter(None, [CAUSE, worst["state"] != "rebuilding" and worst["cause"]]))
        ),
        "consequence": "; ".join(filter(None, ["it can only be read", risk])),
        "action": "copy the data off",
        "size": midway.size_bytes,
        "tolerates": min(cast(int, status["tolerates"]) for status in statuses),
        "reshape_position": midway.position_bytes,
        "at_risk": joined("at_risk", midway.at_risk),
        "lost": joined("lost", RangeSet()),
    }


class MidwayArray(Array):
    """It shows the members of the wider side, and sends each read to the side that has it."""

    def __init__(self, midway: Midway, wider: Array, narrower: Array, disks: list[Disk]) -> None:
        """Both sides have `borrowed` the disks."""
        super().__init__(wider.engine, None, wider.identity)
        self._midway, self._arrays, self._disks = midway, (wider, narrower), disks
        self.try_read, self.submit_read = self._try_read, self._submit_read

    @property
    def size_bytes(self) -> int:
        return self._midway.size_bytes

    def tables(self) -> list[tuple[MemberTable, Range]]:
        return [
            (a.table, side.span) for a, side in zip(self._arrays, self._midway.sides, strict=True)
        ]

    def _pieces(self, offset: int, length: int) -> list[tuple[Range, Array]]:
        pairs = zip(self._arrays, self._midway.sides, strict=True)
        wanted = RangeSet([(offset, offset + length)])
        pieces = [(span, array) for array, side in pairs for span in wanted.within(*side.span)]
        return sorted(pieces, key=lambda piece: piece[0])

    def _try_read(self, offset: int, into: memoryview) -> bool:
        return offset + len(into) <= self.size_bytes and all(
            array.try_read(start, into[start - offset : end - offset])
            for (start, end), array in self._pieces(offset, len(into))
        )

    def _submit_read(self, offset: int, length: int, done: Callable[[Any], None]) -> None:
        results: list[Buffer] = []
        reading = asyncio.ensure_future(self.read(offset, length))
        report(reading, lambda error: done(error or results[0]), results.append)

    async def read(self, offset: int, length: int) -> Buffer:
        if not 0 <= offset <= offset + length <= self.size_bytes:
            raise OSError(errno.EINVAL, f"{length:,} bytes at {offset:,} lie outside the array")
        pieces = self._pieces(offset, length)
        return b"".join([await array.read(start, end - start) for (start, end), array in pieces])

    async def extents(self, offset: int, length: int) -> list[tuple[int, bool]]:
        (start, end), array = self._pieces(offset, length)[0]
        return await array.extents(start, end - start)

    def scrub(self, *, repair: bool = False) -> None:
        raise refusal("cannot start a scrub", CAUSE, "copy the data off, and check the copy")

    def status(self) -> dict[str, object]:
        status = midway_status(self._midway, [array.status() for array in self._arrays])
        ownership = self.ownership.status() if self.ownership else {}
        return status | self.status_overrides | ownership

    async def _stop_tasks(self) -> None:
        for array in self._arrays:
            await array.abort()
        await super()._stop_tasks()

    async def _close_members(self, *, release: bool = False) -> None:
        await super()._close_members(release=release)
        for disk in self._disks:
            with suppress(OSError, TimeoutError):
                async with asyncio.timeout(CLOSE_SECONDS):
                    await disk.close()
