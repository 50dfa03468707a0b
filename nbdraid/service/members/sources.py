"""Turn what the user names (a folder, paths, URIs) into open disks.

Invariant: a file in a folder is locked, or opened for writing, only once it has shown a superblock.
"""

import asyncio
import errno
import os
import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import structlog

from nbdraid.array.scan.probe import ProbeResult
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.readahead import ReadAhead
from nbdraid.disk.filters.throttle import Throttle
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.disk.local.file import file_identity, open_file
from nbdraid.disk.local.workers import on_own_thread
from nbdraid.disk.remote import CannotServeError, open_remote
from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri, parse_uri
from nbdraid.service.advice import quoted
from nbdraid.service.members.caching import choose_cache
from nbdraid.service.members.candidates import sort_names, split_partition
from nbdraid.service.members.names import canonical_name

log = structlog.get_logger()

CLOSE_SECONDS = 1

Open = Callable[[str], Awaitable[Disk]]  # raises OperatorError


@dataclass(frozen=True)
class MemberAccess:
    """How to open a member."""

    read_only: bool = False
    lock: bool = True
    force: bool = False  # take a remote member that cannot flush
    timeout_seconds: float = 10
    read_ahead: bool = False  # on remote members
    allow_unreachable: bool = False  # a remote member that cannot serve counts as missing
    cache: CacheMode = CacheMode.AUTO


# It disturbs no server, and sees what is on the disk and not what a cache remembers.
INSPECT = MemberAccess(read_only=True, lock=False, allow_unreachable=True, cache=CacheMode.NONE)


class UnreachableDisk(Disk):
    """Stands for a remote member that cannot serve, so that assembly reports it by name."""

    def __init__(self, name: str, cause: str) -> None:
        self.name, self._cause = name, cause
        self.size_bytes = 1 << 20  # enough for a superblock to be looked for

    def _refuse(self, *args: object, **options: object) -> Awaitable[Any]:
        refusal = asyncio.get_running_loop().create_future()
        refusal.set_exception(OSError(errno.ENODEV, self._cause))
        return refusal

    read = reserve = write = zero = flush = data_ranges = _refuse

    async def close(self) -> None:
        """Nothing was opened."""


def folder_of(targets: Sequence[str]) -> str | None:
    """The folder, if the arguments are `DIR` and not `MEMBER...`. It need not exist yet."""
    if not all(targets):
        raise OperatorError("a path is empty", cause="an argument is ''", action="check it")
    if len(targets) != 1 or is_uri(targets[0]) or split_partition(targets[0])[1] is not None:
        return None
    path = canonical_name(targets[0])
    return path if not is_uri(path) and (os.path.isdir(path) or not os.path.exists(path)) else None


async def open_member(member: str, access: MemberAccess) -> Disk:
    name = await on_own_thread(lambda: canonical_name(member))
    if not is_uri(name):
        return await on_own_thread(
            lambda: open_file(
                name, read_only=access.read_only, lock=access.lock, cache=access.cache
            )
        )
    try:
        disk: Disk = await open_remote(
            name,
            read_only=access.read_only,
            force=access.force,
            timeout_seconds=access.timeout_seconds,
        )
    except CannotServeError as error:
        if not access.allow_unreachable:
            raise
        cause = f"cannot connect: {error.cause}"
        return UnreachableDisk(name, cause if error.__cause__ else f"{error.cause}; {error.action}")
    if not access.read_only:
        disk = Throttle(disk, access.timeout_seconds)
    return ReadAhead(disk) if access.read_ahead else disk


async def open_members(members: Sequence[str], access: MemberAccess) -> list[Disk]:
    """All of them, in order, or none. The caller closes them."""
    _refuse_duplicates(members)
    opening = (open_member(member, access) for member in members)
    results = await asyncio.gather(*opening, return_exceptions=True)
    disks = [result for result in results if isinstance(result, Disk)]
    for result in results:
        if isinstance(result, BaseException):
            await close_all(disks)
            raise result
    choose_cache(disks)
    return disks


async def close_all(disks: Iterable[Disk]) -> None:
    """Close disks that no array owns, without waiting long for one that hangs."""

    async def close(disk: Disk) -> None:
        with suppress(OSError):
            await disk.close()

    if closing := [asyncio.create_task(close(disk)) for disk in disks]:
        await asyncio.wait(closing, timeout=CLOSE_SECONDS)


@asynccontextmanager
async def opened(members: Sequence[str], access: MemberAccess) -> AsyncIterator[list[Disk]]:
    disks = await open_members(members, access)
    try:
        yield disks
    finally:
        await close_all(disks)


async def members_in(
    folder: str, timeout_seconds: float = MemberAccess.timeout_seconds, *, whole_disks: bool = False
) -> list[str]:
    """The entries that have a superblock, sound or damaged, or that cannot be read to tell.

    `whole_disks` adds those that have one in a partition, and those of a firmware array.
    """
    found: dict[str, list[ProbeResult]] = {}
    unopened: list[OperatorError] = []
    packed: dict[str, str] = {}
    candidates = await sort_names(candidates_in(folder), timeout_seconds)
    for path in candidates.images:
        try:
            async with opened([path], replace(INSPECT, timeout_seconds=timeout_seconds)) as disks:
                source = await candidates.scan(path, disks[0], timeout_seconds)
        except OperatorError as error:
            unopened.append(error)
            continue
        image = source.image
        volumes = image.volumes if whole_disks else image.volumes[:1]
        is_foreign = whole_disks and image.volumes[0].is_firmware_raid
        if is_foreign or not all(volume.finding.is_blank for volume in volumes):
            found[path] = [volume.finding for volume in volumes]
        elif whole_disks and source.conversion:
            packed[path] = source.why_no_member(volumes[0])
        elif os.path.islink(path):  # someone meant it to lead to a member
            cause = f"it leads to {canonical_name(path)}, which has no md superblock"
            action = "point it at the member, whose name may have changed; or delete the link"
            log.warning("passing over a link", path=path, cause=cause, action=action)
        else:
            log.debug("passing over a file with no superblock", path=path)
    blocks = [
        each.superblock for findings in found.values() for each in findings if each.superblock
    ]
    if len(blocks) < max((sb.raid_disks for sb in blocks), default=1):
        if unopened:
            raise unopened[0]  # it may well be the member that is lacking
        for path, why in packed.items():
            log.warning("passing over a file", path=path, cause=why)
    for problem in unopened:
        log.warning(f"passing over a file: {problem.summary}", cause=problem.cause)
    return list(found)


def no_array_error(folder: str) -> OperatorError:
    return OperatorError(
        f"there is no array in {folder}",
        cause="no file in it has an md superblock" if os.path.isdir(folder) else "no such folder",
        action=f"check the path, or make an array with: nbdraid serve {quoted(folder)} --create",
    )


def refuse_broken_links(folder: str) -> None:
    """A folder of links to disks that are not mounted must not pass for one with no array."""
    paths = (os.path.join(folder, name) for name in sorted(os.listdir(folder)))
    if broken := [path for path in paths if not os.path.exists(path)]:
        raise OperatorError(
            f"refusing to create an array in {folder}",
            cause=f"{broken[0]} is a link that leads nowhere, perhaps to a member",
            effect=UNCHANGED,
            action="mount or attach what it points to; or delete the link",
        )


def candidates_in(folder: str) -> list[str]:
    try:
        names = sorted(os.listdir(folder))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise OperatorError(
            f"cannot list {folder}",
            cause=error.strerror or str(error),
            action="check the path, and run as the user who owns it",
        ) from None
    return [path for name in names if _may_be_member(path := os.path.join(folder, name))]


def _may_be_member(path: str) -> bool:
    if is_uri(canonical_name(path)):
        return True
    try:
        mode = os.stat(path).st_mode
    except PermissionError:
        return True  # opening it will say so
    except OSError as error:
        log.warning("passing over a link that leads nowhere", path=path, cause=error.strerror)
        return False
    return stat.S_ISREG(mode) or stat.S_ISBLK(mode)


def _identity(name: str) -> Hashable:
    if not is_uri(name):
        return file_identity(name)
    try:
        address = parse_uri(name)
    except ValueError:
        return name  # opening it will say what is wrong
    if address.socket_path:
        return os.path.realpath(address.socket_path), address.export_name
    return address.host, address.port, address.export_name


def _refuse_duplicates(members: Sequence[str]) -> None:
    seen: dict[Hashable, str] = {}
    for member in members:
        identity = _identity(canonical_name(member))
        if identity in seen:
            raise OperatorError(
                "the same member was given twice",
                cause=f"{seen[identity]} and {member} are one disk",
                effect=UNCHANGED,
                action="leave one of them out",
            )
        seen[identity] = member
