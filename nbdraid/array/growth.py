"""The operator's side of `grow`: say what it would do, refuse what it cannot, and start it."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from nbdraid.array.io.engine import Engine
from nbdraid.array.membership import Membership, refusal
from nbdraid.array.metadata.checksums import disk_bytes_for, with_table_bytes
from nbdraid.array.metadata.create import MEMBERS_MAX, RAID1_ROUNDING_BYTES
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.scan.probe import layout_of
from nbdraid.array.state.member import Member
from nbdraid.array.status.coverage import loss_to_bad_ranges
from nbdraid.array.sync.grow import at_next_level
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, Reshaping, level_from_md, md_level, parse_level
from nbdraid.layout.names import Copies
from nbdraid.layout.reshaping import RESHAPED_LEVELS
from nbdraid.ondisk.checksums import BLOCK_BYTES
from nbdraid.ondisk.geometry import Growth
from nbdraid.ondisk.superblock import Superblock

MEMBER_BYTES_MAX = 1 << 56
_LATER = "wait for that to end: nbdraid status ARRAY --watch"
_BY_COPYING = (
    "make a new array with nbdraid create, serve both, and copy this one to it with nbdcopy or "
    "qemu-img convert"
)


@dataclass(frozen=True)
class Plan:
    """What a growth will do."""

    goal: Growth
    basis: Layout  # what it was worked out from
    size_bytes: int  # of the array, afterwards
    steps: tuple[str, ...]  # for people
    new_member_bytes: int  # how large a new member must be
    too_small: dict[Member, int]  # members to be enlarged first, and to what


def _refused(cause: str, action: str = _BY_COPYING) -> OperatorError:
    return refusal("cannot grow the array", cause, action)


class Grower:
    """Plans and starts growths. The scheduler carries them out."""

    def __init__(
        self, engine: Engine, metadata: MetadataWriter | None, members: Membership
    ) -> None:
        self._engine, self._table = engine, engine.table
        self._metadata, self._members = metadata, members

    def plan(
        self,
        *,
        level: str | None = None,
        members: int | None = None,
        size: int | Literal["max"] | None = None,
        newcomer_sizes: Sequence[int] = (),
    ) -> Plan:
        """It changes nothing. `newcomer_sizes` are of disks about to be added, and bound "max"."""
        metadata = self.check_ready()
        now, earlier = metadata.geometry, metadata.control.growth
        if earlier and (level, members, size) == (None, None, None):
            raise _refused("it is growing already", _LATER)
        sb = self._at_level(now, parse_level(level)) if level else now
        sb = self._with_members(sb, sb.raid_disks if members is None else members)
        sb = replace(sb, size_bytes=self._member_bytes(sb, size, newcomer_sizes))
        steps = tuple(_steps(now, sb))
        if not steps and not earlier:
            cause = "it has that level, that number of members and that size already"
            if size == "max":
                cause = "its members have no unused space"
            raise _refused(cause, "give a larger --size, more --members or a higher --level")
        goal = Growth(sb.level, sb.raid_disks, sb.size_bytes, now.raid_disks)
        if earlier and (earlier[:3] != goal[:3] or not steps):
            steps = ("call off what is left of the growth that is under way", *steps)
        needs = {member: disk_bytes_for(member, sb.size_bytes) for member in self._live()}
        return Plan(
            goal,
            self._table.layout,
            layout_of(sb, {}).size_bytes,
            steps,
            self._newcomer_bytes(sb.size_bytes),
            {member: need for member, need in needs.items() if member.disk.size_bytes < need},
        )

    async def start(self, plan: Plan) -> None:
        """The caller has enlarged and added what the plan needs. It replaces one not yet begun."""
        metadata = self.check_ready()
        if plan.basis is not self._table.layout:
            raise _refused("it has changed since the growth was planned", "run the command again")
        metadata.set_growth(plan.goal)
        await self._members.put_on_record()

    @property
    def is_growing(self) -> bool:
        return self._metadata is not None and self._metadata.is_growing

    def status(self) -> dict[str, object]:
        growth = None
        if self._metadata and (goal := self._metadata.control.growth):
            level = level_from_md(goal.level)
            growth = {
                "level": int(level) if level.isdigit() else level,
                "members": goal.members,
                "member_size": goal.member_bytes,
            }
        return {"growth": growth, "unused_bytes": self._unused_bytes()}

    def label_for(self, kind: str) -> dict[str, str]:
        """The rebuild that fills a growth's new slots is part of that growth."""
        goal = self._metadata.control.growth if self._metadata else None
        is_part = goal and kind == "rebuild" and min(self._table.lost_slots) >= goal.members_before
        return {"kind": "grow"} if is_part else {}

    def _unused_bytes(self) -> int:
        """What `--size max` would add to the array."""
        metadata, layout = self._metadata, self._table.layout
        if metadata is None or metadata.is_growing or not self._table.survives:
            return 0
        if _why_not_larger(metadata.geometry):
            return 0
        largest = replace(metadata.geometry, size_bytes=self._largest(metadata.geometry, ()))
        return layout_of(largest, {}).size_bytes - layout.size_bytes

    def _live(self) -> list[Member]:
        return [member for member in self._table.all_members() if member.is_live]

    def check_ready(self) -> MetadataWriter:
        """Raise OperatorError unless a growth could start now."""
        table = self._table
        if self._metadata is None:
            raise _refused("it is read-only", "serve it without --read-only")
        if self._metadata.geometry.level <= 0:
            raise _refused("an array without redundancy cannot be grown in place")
        if isinstance(table.layout, Reshaping):
            raise _refused("it is growing already", _LATER)
        if table.is_rebuilding or table.replacements:
            raise _refused("a member is being filled", _LATER)
        if table.lost_slots:
            raise _refused("it is degraded", "first run: nbdraid add ARRAY --wait")
        if table.unsynced:
            raise _refused("a resync is under way", _LATER)
        if table.in_doubt:
            raise _refused("it was started from members of different ages", "restart the server")
        if table.waits_for_room or self._engine.frozen_because:
            raise _refused("it cannot be written", "see why with: nbdraid status ARRAY")
        return self._metadata

    def _at_level(self, sb: Superblock, level: str) -> Superblock:
        now = level_from_md(sb.level)
        if level == now:
            return sb
        if (now, level) not in (("1", "5"), ("5", "6")):
            cause = "only a two-way mirror can become RAID 5, and only RAID 5 can become RAID 6"
            raise _refused(f"level {now} cannot become {level}: {cause}")
        if now == "1" and sb.raid_disks != 2:
            raise _refused(
                f"only a mirror of 2 members can become RAID 5, not one of {sb.raid_disks}"
            )
        if now == "1" and sb.size_bytes % BLOCK_BYTES:
            raise _refused("its size is not a multiple of 4 KiB, which is the least chunk")
        if now == "5" and sb.raid_disks == 2:
            raise _refused(
                "RAID 6 takes at least 4 members", "first run: nbdraid grow ARRAY --members 3"
            )
        grown = at_next_level(sb, layout_of(sb, {}))
        assert grown.level == md_level(level)
        return grown

    def _with_members(self, sb: Superblock, members: int) -> Superblock:
        level = level_from_md(sb.level)
        if self._table.layout.members <= members < sb.raid_disks:
            cause = f"RAID 6 takes one more member for its second parity, so {sb.raid_disks} in all"
            raise _refused(cause, "leave out --members, or raise it")
        if members < sb.raid_disks:
            raise _refused(
                f"it has {self._table.layout.members} members, and cannot shrink to {members}"
            )
        if members > max(MEMBERS_MAX, sb.raid_disks):
            raise _refused(f"an array has at most {MEMBERS_MAX} members", "use larger members")
        if members == sb.raid_disks:
            return sb
        if level not in ("1", *RESHAPED_LEVELS):
            raise _refused(f"level {level} cannot take more members in place")
        grown = replace(sb, raid_disks=members)
        if level != "1":
            old, new = layout_of(sb, {}), layout_of(grown, {})
            if old.stripes <= -(-old.data_units // (new.data_units - old.data_units)):
                raise _refused("its members hold too few chunks", "first enlarge them with --size")
            if loss_to_bad_ranges(self._table).ranges:
                action = "overwrite the lost ranges, which this lists: nbdraid status ARRAY"
                raise _refused("some of its data cannot be read, so it cannot be moved", action)
        return grown

    def _member_bytes(
        self, sb: Superblock, size: int | Literal["max"] | None, newcomer_sizes: Sequence[int]
    ) -> int:
        if size is None:
            return sb.size_bytes
        least_bytes = layout_of(sb, {}).size_bytes
        if size != "max" and size <= least_bytes:
            is_less = _layout(sb, sb.size_bytes - _rounding(sb)).size_bytes >= size
            if is_less and size < self._table.layout.size_bytes:
                raise _refused(
                    f"it holds {self._table.layout.size_bytes:,} bytes, and cannot shrink"
                )
            return sb.size_bytes
        if why := _why_not_larger(sb):
            raise _refused(why)
        if size == "max":
            return self._largest(sb, newcomer_sizes)
        sizes = _larger_sizes(sb)
        index = bisect_left(sizes, size, key=lambda each: _layout(sb, each).size_bytes)
        if index == len(sizes):
            raise _refused(f"no array can hold {size:,} bytes", "give a smaller --size")
        return sizes[index]

    def _largest(self, sb: Superblock, newcomer_sizes: Sequence[int]) -> int:
        members = self._live()

        def lacks_room(member_bytes: int) -> bool:
            return any(m.disk.size_bytes < disk_bytes_for(m, member_bytes) for m in members) or any(
                size < self._newcomer_bytes(member_bytes) for size in newcomer_sizes
            )

        sizes = _larger_sizes(sb)
        if not members or lacks_room(sizes[0]):
            return sb.size_bytes
        return sizes[bisect_right(sizes, False, key=lacks_room) - 1]

    def _newcomer_bytes(self, member_bytes: int) -> int:
        """Its table starts where the others' were made, and then has to move as theirs do."""
        assert self._metadata
        layout, now = self._table.layout, self._metadata.geometry.size_bytes
        data_offset = min(member.data_offset for member in self._table.data_members())
        if not self._metadata.control.table_generation:
            return data_offset + member_bytes
        place = max(member_bytes, with_table_bytes(layout, now)) if member_bytes > now else now
        return data_offset + with_table_bytes(layout, place)


def _rounding(sb: Superblock) -> int:
    return RAID1_ROUNDING_BYTES if sb.level == 1 else sb.chunk_bytes


def _larger_sizes(sb: Superblock) -> range:
    step = _rounding(sb)
    return range(sb.size_bytes - sb.size_bytes % step + step, MEMBER_BYTES_MAX, step)


def _layout(sb: Superblock, member_bytes: int) -> Layout:
    return layout_of(replace(sb, size_bytes=max(member_bytes, 2 * _rounding(sb))), {})


def _why_not_larger(sb: Superblock) -> str | None:
    level = level_from_md(sb.level)
    if level == "10" and Copies.from_md(sb.layout).far > 1:
        return "RAID 10 can use larger members only in a near layout"
    if level not in ("1", "10", *RESHAPED_LEVELS):
        return f"level {level} cannot use larger members in place"
    if sb.size_bytes % BLOCK_BYTES:
        return "its members' size is not a multiple of 4 KiB"
    return None


def _steps(now: Superblock, then: Superblock) -> list[str]:
    steps, members = [], now.raid_disks
    if (now.level, then.level) == (1, 5):
        steps.append(f"make the mirror a RAID 5 with {then.chunk_bytes >> 10} KiB chunks")
    elif now.level != then.level:
        steps.append("make it a RAID 6, by computing a second parity onto a new member")
        members += 1
    if then.raid_disks > members and then.level == 1:
        steps.append(f"copy the mirror, from {members} members to {then.raid_disks}")
    elif then.raid_disks > members:
        steps.append(f"spread all data from {members} members over {then.raid_disks}")
    if then.size_bytes > now.size_bytes:
        steps.append(f"use {then.size_bytes:,} bytes of each member, up from {now.size_bytes:,}")
    return steps
