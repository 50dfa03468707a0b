"""What an operator can ask of a running array: the methods of the control socket.

Invariant: a new member can be found through the folder before it holds any of the array, and a
member that is refused leaves no image or link behind. Paths are looked at on threads, since the
folder or the member may lie on a disk that hangs.
"""

import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import probe_all
from nbdraid.array.membership import Membership, refusal
from nbdraid.array.metadata.wipe import Overwriting
from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.state.member import Member
from nbdraid.disk.base import Disk
from nbdraid.disk.local.file import create_image
from nbdraid.disk.local.workers import on_own_thread
from nbdraid.service.control.growing import Growing, GrowRequest
from nbdraid.service.control.listener import Method
from nbdraid.service.control.rpc import Param
from nbdraid.service.control.slots import SLOT, slot_number
from nbdraid.service.members.caching import cache_status, choose_cache
from nbdraid.service.members.folder import (
    is_new_image_path,
    link_member,
    unlink_member,
    unused_path,
)
from nbdraid.service.members.names import absolute_name, canonical_name
from nbdraid.service.members.sources import MemberAccess, close_all, open_member
from nbdraid.service.monitor.monitor import Monitor
from nbdraid.service.provision.backup import Backup, default_folders
from nbdraid.service.reconnect import Reconnector

log = structlog.get_logger()

Result = dict[str, object]
Join = Callable[[Disk, Overwriting], Awaitable[Member]]


class Operations:
    """The control methods of one running array."""

    def __init__(
        self,
        supervisor: Supervisor,
        monitor: Monitor,
        folder: str | None,
        access: MemberAccess,
        reconnector: Reconnector,
    ) -> None:
        self._supervisor, self._folder, self._reconnector = supervisor, folder, reconnector
        self._monitor = monitor
        self._access = replace(access, allow_unreachable=False)

    @property
    def _array(self) -> Array:
        return self._supervisor.array

    @property
    def _members(self) -> Membership:
        self._refuse_while_down()
        return self._array.members

    def _refuse_while_down(self) -> None:
        if self._supervisor.is_down:
            cause = "the array is waiting for members that are away"
            raise refusal("cannot do that now", cause, "see: nbdraid status ARRAY")

    def methods(self) -> dict[str, Method]:
        slot, force = SLOT, {"force": Param(bool)}
        newcomer = {"member": Param(str), "preallocate": Param(bool), **force}
        newcomer |= {"write_mostly": Param(bool), "backup_dir": Param(str)}
        growth = {"level": Param(str), "members": Param(int), "size": Param(int)}
        growth |= {"size_max": Param(bool), "add": Param(list), "backup_dir": Param(str), **force}
        fault = {"offset": Param(int), "length": Param(int), "ms": Param(float)}
        return {
            "status": Method(self.status),
            "events": Method(self._monitor.events),
            "fail": Method(self.fail, slot | force),
            "remove": Method(
                self.remove, {"slot": Param(int, takes_name=True), "member": Param(str)}
            ),
            "add": Method(self.add, newcomer),
            "replace": Method(self.replace, slot | newcomer),
            "set": Method(self.set_settings, {"consistency": Param(str), "checksums": Param(bool)}),
            "grow": Method(self.grow, growth | {"dry_run": Param(bool)}),
            "scrub": Method(self.scrub, {"repair": Param(bool)}),
            "scrub_cancel": Method(self.scrub_cancel),
            "inject": Method(self.inject, slot | {"kind": Param(str, required=True)} | fault),
            "rate_limit": Method(self.rate_limit, {"bytes_per_second": Param(int, required=True)}),
        }

    async def status(self) -> Result:
        cache = cache_status(self._access.cache, self._disks())
        return self._monitor.status() | cache | {"retrying": self._reconnector.status()}

    async def fail(self, slot: int | str, force: bool = False) -> Result:
        slot = await slot_number(self._array.table, slot)
        member = self._array.members.at(slot)
        if force and self._supervisor.is_down:
            self._supervisor.stop_holding("the operator has given up waiting for the members")
        else:
            await self._members.fail(slot, force=force)
        return _described(member) | {"slot": slot, "array_state": self._array.status()["state"]}

    async def remove(self, slot: int | str | None = None, member: str | None = None) -> Result:
        if isinstance(slot, str) and member is None:  # it may be a spare's, which has no slot
            slot, member = None, slot
        if isinstance(slot, int) and member is None:
            name = self._members.at(slot).disk.name
            await self._members.remove(slot)
        elif member is not None and slot is None:
            name = await on_own_thread(partial(canonical_name, _absolute(member)))
            await self._members.remove(name)
        else:
            raise refusal("cannot remove", "it takes a slot or a member", "name exactly one")
        if self._folder and not self._array.read_only:
            with suppress(OSError):  # a link that stays leads to a stale member, which is left out
                await on_own_thread(partial(unlink_member, self._folder, name))
        return {"path": name}

    async def add(
        self,
        member: str | None = None,
        force: bool = False,
        preallocate: bool = False,
        write_mostly: bool | None = None,
        backup_dir: str | None = None,
    ) -> Result:
        async def join(disk: Disk, save: Overwriting) -> Member:
            return await self._members.add(
                disk, force=force, write_mostly=write_mostly, before_overwriting=save
            )

        return await self._bring_in(
            member, None, join, backup_dir, force=force, preallocate=preallocate
        )

    async def replace(
        self,
        slot: int | str,
        member: str | None = None,
        force: bool = False,
        preallocate: bool = False,
        write_mostly: bool | None = None,
        backup_dir: str | None = None,
    ) -> Result:
        number = await slot_number(self._array.table, slot)

        async def join(disk: Disk, save: Overwriting) -> Member:
            return await self._members.replace(
                number, disk, force=force, write_mostly=write_mostly, before_overwriting=save
            )

        old = {"replaces": self._members.at(number).disk.name or None}
        if member is None and self._members.spares():
            if write_mostly is not None:
                cause = "a spare would take the slot, and it keeps the flag that it was added with"
                raise refusal("cannot change write-mostly", cause, "name the new MEMBER")
            spare = _described(await self._members.replace(number, None))
            return spare | {"note": None, "created": False, "backup": None} | old
        return old | await self._bring_in(
            member, number, join, backup_dir, force=force, preallocate=preallocate
        )

    async def set_settings(
        self, consistency: str | None = None, checksums: bool | None = None
    ) -> Result:
        self._refuse_while_down()
        array = self._array
        await array.settings.change(consistency=consistency, has_checksums=checksums)
        status = array.status()
        return {key: status[key] for key in ("consistency", "checksums", "unverified_bytes")}

    async def grow(
        self,
        level: str | None = None,
        members: int | None = None,
        size: int | None = None,
        size_max: bool = False,
        add: Sequence[str] = (),
        force: bool = False,
        backup_dir: str | None = None,
        dry_run: bool = False,
    ) -> Result:
        self._refuse_while_down()
        if size_max and size is not None:
            raise refusal("cannot grow the array", "it takes size or size_max", "give only one")
        request = GrowRequest(level, members, "max" if size_max else size, [*map(_absolute, add)])
        growing = Growing(
            self._array,
            self._access,
            self._folder is not None,
            lambda member: self.add(member, force, backup_dir=backup_dir),
            lambda member: self.remove(member=member),
        )
        return await growing.run(request, dry_run=dry_run)

    async def scrub(self, repair: bool = False) -> Result:
        self._refuse_while_down()
        self._array.scrub(repair=repair)
        log.info("scrub started", repair=repair)
        return {"repair": repair}

    async def scrub_cancel(self) -> Result:
        return {"cancelled": self._array.cancel_scrub()}

    async def inject(
        self,
        slot: int | str,
        kind: str,
        offset: int = 0,
        length: int | None = None,
        ms: float | None = None,
    ) -> Result:
        slot = await slot_number(self._array.table, slot)
        await self._members.inject(slot, kind, offset=offset, length=length, ms=ms)
        return {"slot": slot, "kind": kind}

    async def rate_limit(self, bytes_per_second: int) -> Result:
        self._array.set_rate_limit(bytes_per_second)
        return {"bytes_per_second": bytes_per_second}

    async def _bring_in(
        self,
        member: str | None,
        slot: int | None,
        join: Join,
        backup_dir: str | None,
        *,
        force: bool,
        preallocate: bool,
    ) -> Result:
        size_bytes = self._members.member_bytes(slot)  # which refuses if the array is read-only
        image, link, disk, note = None, None, None, None
        is_unnamed, backup_dir = member is None, backup_dir and _absolute(backup_dir)
        member = await self._unused_path() if member is None else _absolute(member)
        if is_unnamed or await on_own_thread(partial(is_new_image_path, member)):
            await on_own_thread(partial(create_image, member, size_bytes, preallocate=preallocate))
            image = member
        name = await on_own_thread(partial(canonical_name, member))
        if slot is None and (back := self._reconnector.brought_back(name)):
            return _described(back) | {"note": "it had rejoined by itself", "created": False}
        try:
            await self._members.release(name, self._access.timeout_seconds)
            disk = await open_member(name, replace(self._access, force=force or self._access.force))
            choose_cache([disk], self._disks())
            (finding,) = await probe_all([disk], self._access.timeout_seconds)
            if finding.read_error:
                raise refusal(f"cannot add {name}", finding.read_error, "pick another")
            (disk,) = await self._reconnector.owner.check_unowned([disk])
            if self._folder is None:
                note = "name it among the members whenever you serve this array again"
            elif not is_unnamed:
                link, note = await on_own_thread(partial(_link, self._folder, member))
            backup = await self._backup(name, backup_dir)
            joined = await join(disk, backup.save)
            choose_cache(self._disks())
            facts = {"note": note, "created": image is not None, "backup": backup.path}
            if joined in self._array.table.donors.values():  # as `status` shows it
                facts["state"] = "rebuilding"
            return _described(joined) | facts
        except BaseException:
            # An error can also come after the disk has joined. Then it is the array's.
            if not any(each.disk is disk for each in self._array.table.all_members()):
                for made in filter(None, (link, image)):
                    with suppress(OSError):
                        await on_own_thread(partial(os.unlink, made))
                await close_all([disk] if disk else [])
            raise

    async def _backup(self, name: str, folder: str | None) -> Backup:
        folders = [folder] if folder else await on_own_thread(partial(default_folders, name))
        if self._folder and not folder:
            folders.insert(0, os.path.abspath(self._folder))
        return Backup(folders, lambda text: log.warning("a disk is taken by force", cause=text))

    def _disks(self) -> list[Disk]:
        return [member.disk for member in self._array.table.all_members()]

    async def _unused_path(self) -> str:
        summary = "cannot make a new image"
        if self._folder is None:
            raise refusal(summary, "the array is not served from a folder", "name the new MEMBER")
        try:
            return await on_own_thread(partial(unused_path, self._folder, ".img"))
        except OSError as error:
            raise refusal(summary, str(error), "name the new MEMBER") from None


def _absolute(member: str) -> str:
    if absolute_name(member) != member:
        cause = "the server's working directory is not the caller's"
        raise refusal(f"{member} is a relative path", cause, "give the absolute path")
    return member


def _link(folder: str, member: str) -> tuple[str | None, str | None]:
    """The link that was made, and a note for the operator."""
    try:
        link = link_member(folder, member)
    except OSError as error:
        problem = f"it could not be linked into {folder} ({error.strerror})"
        return None, f"{problem}, so the next start will miss it unless you name every member"
    return link, link and f"{link} now links to it, so that the next start finds it"


def _described(member: Member) -> Result:
    return {"slot": member.slot, "path": member.disk.name or None, "state": member.state.value}
