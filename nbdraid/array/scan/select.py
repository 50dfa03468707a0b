"""Decide from superblocks alone which members are current, and say why each other one is not.

The superblock with the highest event count is authoritative. A member is current if that superblock
gives it the slot that it claims, and it lags by at most one event, as it can after a crash between
two superblock writes. File names and the order of arguments count for nothing.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

from nbdraid.array.scan.probe import ProbeResult, growing_layout, layout_of, title_of, used_bytes
from nbdraid.array.state.transitions import State
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, Reshaping, survives
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.geometry import with_geometry
from nbdraid.ondisk.superblock import Superblock
from nbdraid.ranges import Range

UNCHANGED = "nothing was changed"
# With this many device numbers a superblock fits in one sector, which a power cut cannot tear.
NUMBERS_MAX = 128


@dataclass
class Assignment:
    """The slot and the state that one disk gets at assembly."""

    finding: ProbeResult
    superblock: Superblock
    slot: int | None
    state: State
    reason: str = ""
    forced: bool = False  # stale, and taken all the same
    missed: Range | None = None  # if forced: what a reshape has refilled since, from its data start


@dataclass
class Selection:
    """The outcome for one array: its newest superblock, its layout, and each disk's role."""

    newest: Superblock
    layout: Layout
    assignments: list[Assignment]
    unusable: list[tuple[ProbeResult, str]]  # with the reason

    @property
    def current(self) -> list[Assignment]:
        return [
            assignment
            for assignment in self.assignments
            if assignment.state in (State.ACTIVE, State.REBUILDING)
        ]

    @property
    def lost_slots(self) -> frozenset[int]:
        active = {
            assignment.slot for assignment in self.assignments if assignment.state is State.ACTIVE
        }
        return frozenset(slot for slot in range(self.layout.members) if slot not in active)


def select_members(findings: list[ProbeResult], *, force: bool = False) -> Selection:
    """`force` passes over damaged members, and takes stale ones if the array needs them."""
    unusable = [(finding, why) for finding in findings if (why := _why_unusable(finding))]
    superblocks = [(f, f.superblock) for f in findings if f.superblock and not _why_unusable(f)]
    for finding, why in unusable:
        # A crash while a disk is being added leaves it blank, and must not stop the restart.
        is_surplus = finding.is_blank and _has_every_member([sb for _, sb in superblocks])
        if not (force or finding.read_error or finding.is_wiped or is_surplus):
            raise OperatorError(
                f"cannot use {finding.disk.name} as a member",
                cause=why,
                effect=UNCHANGED,
                action="restore it from a copy, or leave it out (move it away) to start without it",
            )
    if not superblocks:
        raise OperatorError(
            "found no member of any array",
            cause="; ".join(f"{f.disk.name}: {why}" for f, why in unusable) or "no disk was given",
            action="check the paths, or to make an array, see: nbdraid create --help",
        )
    _refuse_mixture(superblocks)
    newest = newest_of([sb for _, sb in superblocks])
    superblocks.sort(
        key=lambda pair: (-pair[1].events, bool(pair[1].features & md.FEATURE_REPLACEMENT))
    )
    assignments: list[Assignment] = []
    for finding, superblock in superblocks:
        superblock = _after_growth(superblock, newest, finding.disk.size_bytes)
        assignments.append(_assign(finding, superblock, newest, assignments))
    _drop_duplicate_numbers(assignments)
    by_slot = {s.slot: s.superblock for s in reversed(assignments) if s.slot is not None}
    result = Selection(newest, layout_of(newest, by_slot), assignments, unusable)
    _refuse_split_brain(result)
    if force:
        _take_stale(result)
    return result


def _why_unusable(finding: ProbeResult) -> str:
    sb, size_bytes = finding.superblock, finding.disk.size_bytes
    if sb is None:
        return finding.damage or finding.read_error or "it has no md superblock"
    if size_bytes < (needed := sb.data_offset_bytes + used_bytes(sb)):
        return f"it is too short: it has {size_bytes:,} bytes, and its array needs {needed:,}"
    return ""


def _has_every_member(superblocks: list[Superblock]) -> bool:
    """Whether every member that has a slot on record is among these."""
    if not superblocks:
        return False
    newest = newest_of(superblocks)
    expected = _numbers_with_slots(newest)
    for sb in superblocks:
        if sb.events == newest.events - 1 and sb.dev_number in _numbers_with_slots(newest):
            # The last superblock update was interrupted, so a member it added may still be blank.
            expected &= _numbers_with_slots(sb)
    return expected <= {sb.dev_number for sb in superblocks}


def _numbers_with_slots(superblock: Superblock) -> set[int]:
    return {number for number, role in enumerate(superblock.roles) if role < md.ROLE_MAX}


def _refuse_mixture(superblocks: list[tuple[ProbeResult, Superblock]]) -> None:
    arrays: dict[bytes, tuple[ProbeResult, Superblock]] = {}
    devices: dict[tuple[bytes, bytes], ProbeResult] = {}
    for finding, sb in superblocks:
        arrays.setdefault(sb.array_uuid, (finding, sb))
        if (twin := devices.setdefault((sb.array_uuid, sb.device_uuid), finding)) is not finding:
            raise OperatorError(
                "the same member was given twice",
                cause=f"{twin.disk.name} and {finding.disk.name} are one member, or copies of it",
                effect=UNCHANGED,
                action="leave one of them out",
            )
    if len(arrays) > 1:
        raise OperatorError(
            "the members belong to different arrays",
            cause="; ".join(f"{f.disk.name} is of {title_of(sb)}" for f, sb in arrays.values()),
            effect=UNCHANGED,
            action="give the members of one array only; sort them with: nbdraid examine ARRAY",
        )


def newest_of(superblocks: list[Superblock]) -> Superblock:
    """The authoritative superblock. After an interrupted update, two versions can share an event
    count, and the one on more members wins.

    Among copies of one version a dirty one wins: mdadm's forced assembly marks one copy clean.
    """
    holders = [sb for sb in superblocks if sb.role < md.ROLE_MAX] or superblocks
    support = Counter((sb.events, sb.roles) for sb in holders)

    def rank(sb: Superblock) -> tuple[int, ...]:
        is_dirty = sb.resync_offset_bytes is not None
        return sb.events, support[sb.events, sb.roles], is_dirty, -sb.dev_number

    return max(holders, key=rank)


def _role_in(table: Superblock, member: Superblock) -> int:
    return table.roles[member.dev_number] if member.dev_number < len(table.roles) else md.ROLE_SPARE


def _geometry(sb: Superblock) -> tuple[int, ...]:
    size_bytes = sb.size_bytes if sb.level > 0 else 0  # RAID 0 and linear members may differ
    return sb.level, sb.layout, sb.chunk_bytes, sb.raid_disks, size_bytes


def _after_growth(sb: Superblock, newest: Superblock, disk_bytes: int) -> Superblock:
    """What a member would say, had a crash not cut short the update that changed the shape."""
    is_spare = sb.role == md.ROLE_SPARE
    if (
        not sb.tag
        or sb.tag != newest.tag
        or not (is_spare or sb.events == newest.events - 1)
        or disk_bytes < sb.data_offset_bytes + newest.size_bytes
    ):
        return sb
    is_unmoved = newest.features & md.FEATURE_RESHAPE and not newest.reshape_position_bytes
    new_slots = range(newest.raid_disks - newest.delta_disks, newest.raid_disks)
    is_joining = is_unmoved and is_spare and _role_in(newest, sb) in new_slots
    if is_joining and sb.raid_disks < newest.raid_disks and sb.events == newest.events - 1:
        sb = replace(sb, roles=newest.roles)
    return with_geometry(sb, newest)


def _assign(
    finding: ProbeResult, sb: Superblock, newest: Superblock, assigned: list[Assignment]
) -> Assignment:
    slot = sb.role if sb.role < min(newest.raid_disks, md.ROLE_MAX) else None
    if _geometry(sb) != _geometry(newest):
        return Assignment(
            finding, sb, None, State.STALE, "it dates from before the array changed shape"
        )
    if sb.role == md.ROLE_SPARE and _role_in(newest, sb) != md.ROLE_FAULTY:
        return Assignment(finding, sb, None, State.SPARE)
    events = f"its event count is {sb.events:,}, and the array's is {newest.events:,}"
    if slot is None:
        return Assignment(finding, sb, None, State.STALE, "it holds no data of the array")
    if _role_in(newest, sb) != slot:
        return Assignment(
            finding, sb, slot, State.STALE, f"the array went on without it ({events})"
        )
    if sb.events < newest.events - 1:
        return Assignment(finding, sb, slot, State.STALE, f"it has missed updates ({events})")
    if any(
        assignment.slot == slot and assignment.state is not State.STALE for assignment in assigned
    ):
        return Assignment(finding, sb, None, State.STALE, f"another member holds slot {slot}")
    is_partial = sb.features & md.FEATURE_RECOVERY_OFFSET
    return Assignment(finding, sb, slot, State.REBUILDING if is_partial else State.ACTIVE)


def _drop_duplicate_numbers(assignments: list[Assignment]) -> None:
    """If the update that added a spare was interrupted, its device number may have been reused."""
    taken = {
        s.superblock.dev_number for s in assignments if s.state not in (State.SPARE, State.STALE)
    }
    for assignment in assignments:
        if assignment.state is State.SPARE:
            if assignment.superblock.dev_number in taken:
                assignment.state, assignment.reason = State.STALE, "a crash cut short its joining"
            taken.add(assignment.superblock.dev_number)


def has_diverged(sb: Superblock, current: list[Superblock], layout: Layout) -> bool:
    """Whether this member went on, perhaps taking writes, without any of the current ones.

    A member that rejoins gets a new device number. So if `sb` marks a current member's number as
    faulty, there was a split brain. md erases those marks, and they mean nothing once numbers are
    being used again. In those cases compare the slots.
    """
    slots = {role for role in sb.roles if role < md.ROLE_MAX}
    recorded_roles = [_role_in(sb, other) for other in current]
    if sb.role >= md.ROLE_MAX or any(
        v == o.role for v, o in zip(recorded_roles, current, strict=True)
    ):
        return False
    may_be_reused = any(len(other.roles) >= NUMBERS_MAX for other in current)
    is_marked = md.ROLE_FAULTY in recorded_roles and not may_be_reused
    known_slots = {other.role for other in current if other.role < sb.raid_disks}
    is_disjoint = (may_be_reused or not sb.tag) and bool(known_slots) and not slots & known_slots
    layout = _layout_as_known_to(sb, layout)
    vacant = frozenset(range(layout.members)) - slots
    # If the array could not survive this member's loss and had no spare, no later state can
    # lack it: the others have diverged.
    was_vital = md.ROLE_SPARE not in sb.roles and not survives(layout, vacant | {sb.role})
    dropped_them = is_marked or is_disjoint or was_vital
    return dropped_them and survives(layout, vacant)


def _layout_as_known_to(sb: Superblock, layout: Layout) -> Layout:
    """A slot that the array has gained since was not vacant for this member."""
    if 0 < sb.raid_disks < layout.members and sb.level > 0:
        with suppress(OperatorError):
            return layout_of(sb, {})
    return layout


def _refuse_split_brain(result: Selection) -> None:
    current = [assignment.superblock for assignment in result.current]
    diverged = [
        assignment
        for assignment in result.assignments
        if assignment.state is State.STALE
        and has_diverged(assignment.superblock, current, result.layout)
    ]
    if diverged and current:
        one, other = (
            ", ".join(s.finding.disk.name for s in side) for side in (result.current, diverged)
        )
        raise OperatorError(
            f"array {title_of(result.newest)} has a split brain",
            cause=f"[{one}] and [{other}] each ran without the other, so their data may differ",
            effect=UNCHANGED,
            action="look at each side with: nbdraid serve --read-only MEMBER...; serve only the "
            "side to keep; then overwrite the other with: nbdraid add ARRAY MEMBER --force",
        )


def _take_stale(result: Selection) -> None:
    """Take the freshest until the array has enough, and then those that parity cannot replace."""
    for assignment in result.assignments:  # freshest first
        is_whole = not assignment.superblock.features & md.FEATURE_RECOVERY_OFFSET
        if assignment.state is not State.STALE or assignment.slot not in result.lost_slots:
            continue
        missed = _refilled_without(assignment, result.layout)
        if is_whole and (
            not survives(result.layout, result.lost_slots)
            or (not missed and _beats_parity(assignment, result))
        ):
            for other in result.current:
                if other.slot == assignment.slot:
                    other.state, other.reason = State.STALE, "its rebuild was not finished"
            assignment.state, assignment.forced, assignment.missed = State.ACTIVE, True, missed


def _refilled_without(stale: Assignment, layout: Layout) -> Range | None:
    """Where it holds not old data but other addresses' data, having left in mid-reshape."""
    sb = stale.finding.superblock
    if sb is None or not sb.features & md.FEATURE_RESHAPE:
        return None
    then = growing_layout(sb)
    start, end = then.vacant[0] * then.unit_bytes if then else 0, sb.size_bytes
    if isinstance(layout, Reshaping):
        end = max(layout.vacant[0], layout.first_rows) * layout.unit_bytes
    return (start, end) if start < end else None


def _beats_parity(stale: Assignment, result: Selection) -> bool:
    """Whether a stale member's own data is better than a reconstruction from a forced member.

    Its data is at worst old. Reconstruction from members of different ages gives bytes that were
    never written. But if it left the array before the forced member did, parity has all that it
    missed; and an array that stopped when the forced member left has no newer parity.
    """
    layout, sb = result.layout, stale.superblock
    vacant = frozenset(range(layout.members)) - set(result.newest.roles)
    went_on = survives(layout, vacant)
    return layout.data_units > 1 and any(
        _role_in(each.superblock, sb) == stale.slot
        and (went_on or sb.events >= each.superblock.events - 1)
        for each in result.assignments
        if each.forced
    )
