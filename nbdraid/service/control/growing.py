"""The control method `grow`: find and enlarge the members that a growth needs, and start it.

Invariant: whatever can be foreseen is refused before any change. If a later step is refused all
the same, the newcomers are let go again, and the array is as it was.
"""

import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import structlog

from nbdraid.array.array import Array
from nbdraid.array.growth import Plan
from nbdraid.array.io.image_watch import image_of
from nbdraid.array.membership import refusal
from nbdraid.disk.local.workers import on_own_thread
from nbdraid.errors import OperatorError
from nbdraid.service.members.folder import is_new_image_path
from nbdraid.service.members.names import canonical_name
from nbdraid.service.members.sources import MemberAccess, opened

log = structlog.get_logger()

Result = dict[str, object]
_SUMMARY = "cannot grow the array"


@dataclass(frozen=True)
class GrowRequest:
    """What the operator has asked for. None leaves a thing as it is."""

    level: str | None
    members: int | None
    size: int | Literal["max"] | None
    newcomers: Sequence[str]


@dataclass
class Growing:
    """One call of `grow`. `add` and `remove` are control methods; `add(None)` makes an image."""

    array: Array
    access: MemberAccess
    has_folder: bool
    add: Callable[[str | None], Awaitable[Result]]
    remove: Callable[[str], Awaitable[object]]

    async def run(self, request: GrowRequest, *, dry_run: bool) -> Result:
        async with self.array.settings.changing:
            plan, newcomers = await self._plan(request)
            result: Result = {
                "steps": list(plan.steps),
                "size_before": self.array.size_bytes,
                "size": plan.size_bytes,
                "enlarges": [member.disk.name for member in plan.too_small],
                "new_images": newcomers.count(None),
                "spares_used": max(
                    plan.goal.members - plan.goal.members_before - len(newcomers), 0
                ),
            }
            return result | {"added": [] if dry_run else await self._start(plan, newcomers)}

    async def _plan(self, request: GrowRequest) -> tuple[Plan, list[str | None]]:
        """The plan, and what to add for it."""
        array, grower = self.array, self.array.grower
        grower.check_ready()
        for member in array.table.all_members():
            if member.is_live:
                await member.enlarge(0)  # which measures it again
        names = [await on_own_thread(partial(canonical_name, each)) for each in request.newcomers]
        if len(set(names)) < len(names):
            raise refusal(_SUMMARY, "the same member was given twice", "name each once")
        spares = [member.disk.name for member in array.members.spares()]
        new = [pair for pair in zip(names, request.newcomers, strict=True) if pair[0] not in spares]
        sizes = {name: size for name, _ in new if (size := await self._size_of(name)) is not None}
        members = request.members
        if members is None and names:
            members = array.layout.members + len(names)
        plan = grower.plan(
            level=request.level,
            members=members,
            size=request.size,
            newcomer_sizes=[*sizes.values()],
        )
        needed = plan.goal.members - plan.goal.members_before
        if len(names) > needed:
            cause = f"it takes {needed} new members, and {len(names)} were named"
            raise refusal(_SUMMARY, cause, "leave out --members, or name fewer")
        images = max(needed - len(new) - len(spares), 0)
        if images and not self.has_folder:
            cause = f"it takes {images} more members, and is not served from a folder"
            raise refusal(_SUMMARY, cause, "name them: nbdraid grow ARRAY MEMBER...")
        await self._refuse_too_small(plan, sizes)
        return plan, [*(given for _, given in new), *[None] * images]

    async def _size_of(self, name: str) -> int | None:
        """None for an image that is still to be made."""
        if any(m.is_live and m.disk.name == name for m in self.array.table.all_members()):
            raise refusal(_SUMMARY, f"{name} is a member already", "name only new members")
        if await on_own_thread(partial(is_new_image_path, name)):
            return None
        async with opened([name], replace(self.access, read_only=True)) as (disk,):
            return disk.size_bytes

    async def _refuse_too_small(self, plan: Plan, sizes: dict[str, int]) -> None:
        """Images are enlarged, so only other members can be too small."""
        short = {
            member.disk.name: (member.disk.size_bytes, needed)
            for member, needed in plan.too_small.items()
            if image_of(member) is None
        }
        is_larger = plan.goal.member_bytes > self.array.identity.member_bytes
        for name, size_bytes in sizes.items():  # otherwise `add` judges, and takes a little less
            is_short = is_larger and size_bytes < plan.new_member_bytes
            if is_short and not await on_own_thread(partial(os.path.isfile, name)):
                short[name] = size_bytes, plan.new_member_bytes
        if short:
            cause = "; ".join(
                f"{n} holds {a:,} bytes, and needs {b:,}" for n, (a, b) in short.items()
            )
            action = (
                "enlarge them, and restart any NBD server that exports one; or move each to a "
                "larger member with nbdraid replace; or give --size max"
            )
            raise refusal(_SUMMARY, cause, action)

    async def _start(self, plan: Plan, newcomers: list[str | None]) -> list[Result]:
        added: list[Result] = []
        try:
            for member, size_bytes in plan.too_small.items():
                if error := await member.enlarge(size_bytes):
                    cause = f"{member.disk.name} cannot be enlarged: {error.strerror}"
                    raise refusal(_SUMMARY, cause, "make room for it, or give a smaller --size")
            for name in newcomers:
                added.append(await self.add(name))
            await self.array.grower.start(plan)
        except OperatorError:
            if not self.array.grower.is_growing:
                await self._let_go(added)
            raise
        log.info("growth planned", steps=plan.steps, size=plan.size_bytes)
        return added

    async def _let_go(self, added: list[Result]) -> None:
        """One that has taken a failed member's slot meanwhile stays."""
        for each in added:
            with suppress(OperatorError, OSError):
                await self.remove(path := str(each["path"]))
                if each["created"]:
                    await on_own_thread(partial(os.unlink, path))
