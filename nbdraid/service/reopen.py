"""Open an array's members again after an outage, and assemble it as its only owner."""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import replace

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options, probe_all
from nbdraid.array.ownership.owner import Owner
from nbdraid.array.scan.probe import ProbeResult
from nbdraid.array.state.fence import Fence
from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.service.members.caching import choose_cache
from nbdraid.service.members.sources import Open, UnreachableDisk


class Reopener:
    """Makes each attempt for the supervisor."""

    def __init__(self, owner: Owner, options: Options, open_disk: Open) -> None:
        self._owner, self._open_disk = owner, open_disk
        self._options = replace(options, force=False)  # that was for the risks of the start
        self._opening: dict[str, asyncio.Future[Disk]] = {}

    async def reassemble(self, old: Array, names: list[str]) -> Array:
        """Disks that may still be taking writes are left out, and stay fenced."""
        fence = old.members.fence
        options = replace(self._options, rate_limit_bytes=old.scheduler.rate_limit_bytes)
        disks = await asyncio.gather(*(self._open(name, fence) for name in names))
        try:
            choose_cache(disks)
            findings = await probe_all(disks, options.member_timeout_seconds)
            findings = [_if_member(finding, old) for finding in findings]
            self._owner.start_over()
            array = await self._owner.assemble(findings, options, list)
        except BaseException:
            _discard(disks, fence)
            raise
        _discard([d for d, each in zip(disks, findings, strict=True) if each.disk is not d], fence)
        while self._opening:  # too late for this assembly, and they would keep their locks
            name, opening = self._opening.popitem()
            fence.add(name, asyncio.create_task(_close_once_open(opening)))
        array.members.take_over(fence)
        return array

    async def _open(self, name: str, fence: Fence) -> Disk:
        if fence.closings(name):
            return UnreachableDisk(name, "it has not answered earlier requests")
        if name not in self._opening:
            self._opening[name] = asyncio.ensure_future(self._open_disk(name))
        await asyncio.wait([self._opening[name]], timeout=self._options.member_timeout_seconds)
        if not self._opening[name].done():  # the next attempt takes it up
            return UnreachableDisk(name, "it does not answer")
        try:
            return self._opening.pop(name).result()
        except OperatorError as error:
            return UnreachableDisk(name, error.cause)


def _discard(disks: list[Disk], fence: Fence) -> None:
    for disk in disks:
        if not isinstance(disk, UnreachableDisk):
            fence.add(disk.name, asyncio.create_task(_close(disk)))


async def _close_once_open(opening: Awaitable[Disk]) -> None:
    with suppress(OperatorError, OSError):
        await _close(await opening)


async def _close(disk: Disk) -> None:
    with suppress(OSError):
        await disk.close()


def _if_member(finding: ProbeResult, array: Array) -> ProbeResult:
    """A node can come up before its storage does, and a device's name can go to another disk."""
    if finding.superblock and finding.superblock.array_uuid == array.identity.uuid:
        return finding
    cause = finding.read_error or "what it holds now is not a member of this array"
    return ProbeResult(UnreachableDisk(finding.disk.name, cause), read_error=cause)
