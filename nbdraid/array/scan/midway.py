"""Describe an array that Linux md left in mid-reshape as two plain arrays on the same members.

Each is right for the bytes on its own side of the reshape's position. Nothing here writes.
"""

from dataclasses import dataclass, replace
from math import lcm

from nbdraid.array.scan.probe import ProbeResult, growing_layout, layout_of, title_of
from nbdraid.array.scan.select import newest_of
from nbdraid.errors import OperatorError
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.geometry import shift_bytes, unrecorded_bytes, with_geometry
from nbdraid.ondisk.superblock import Superblock
from nbdraid.ranges import Range, RangeSet

BACKUP_WINDOW_BYTES = 64 << 20  # the most that mdadm's backup file holds, unless stripes are larger
_FEATURES = md.FEATURE_RESHAPE | md.FEATURE_RESHAPE_BACKWARDS | md.FEATURE_NEW_OFFSET


@dataclass(frozen=True)
class Side:
    """The members as one geometry sees them, and the array bytes that lie in it."""

    findings: list[ProbeResult]
    span: Range


@dataclass(frozen=True)
class Midway:
    sides: tuple[Side, Side]  # the one with more members first
    position_bytes: int
    size_bytes: int
    at_risk: RangeSet  # a crash, which looks like a stop, may have damaged these


def midway_of(findings: list[ProbeResult]) -> Midway | None:
    """None, unless the array is in a reshape that only md can carry on."""
    superblocks = [finding.superblock for finding in findings if finding.superblock]
    if not superblocks:
        return None
    sb = newest_of(superblocks)
    if not sb.features & md.FEATURE_RESHAPE or growing_layout(sb):
        return None
    old, new = _plain(sb, is_new=False), _plain(sb, is_new=True)
    is_known = sb.level in (4, 5, 6, 10) and sb.new_level == sb.level and old.raid_disks > 1
    if not is_known or sb.features & md.FEATURE_PRIVATE_LAYOUT:
        raise OperatorError(
            f"cannot serve array {title_of(sb)}",
            cause="its record of a reshape is not one that Linux md writes",
            action="see what the members say with: mdadm --examine",
        )
    size_bytes = min(layout_of(old, {}).size_bytes, layout_of(new, {}).size_bytes)
    position = min(sb.reshape_position_bytes, size_bytes)
    unmoved, moved = (position, size_bytes), (0, position)
    if _is_backwards(sb):
        unmoved, moved = moved, unmoved
    before = Side(_seen_in(old, findings, is_new=False), unmoved)
    after = Side(_seen_in(new, findings, is_new=True), moved)
    sides = (before, after) if sb.delta_disks < 0 else (after, before)
    at_risk = RangeSet(RangeSet([_exposed(sb, size_bytes)]).within(*unmoved))
    return Midway(sides, position, size_bytes, at_risk)


def _is_backwards(sb: Superblock) -> bool:
    is_flagged = bool(sb.features & md.FEATURE_RESHAPE_BACKWARDS)
    return sb.delta_disks < 0 or (sb.delta_disks == 0 and is_flagged)


def _plain(sb: Superblock, *, is_new: bool) -> Superblock:
    plain = replace(sb, features=sb.features & ~_FEATURES)
    if is_new:
        return replace(plain, layout=sb.new_layout, chunk_bytes=sb.new_chunk_bytes)
    return replace(plain, raid_disks=sb.raid_disks - sb.delta_disks)


def _seen_in(
    geometry: Superblock, findings: list[ProbeResult], *, is_new: bool
) -> list[ProbeResult]:
    seen = []
    for finding in findings:
        sb = finding.superblock
        if sb and sb.array_uuid == geometry.array_uuid:
            if geometry.raid_disks <= sb.role < md.ROLE_MAX:
                continue
            # One that left before the reshape began knows nothing of it, and stays as it is.
            # So does one that missed moves, which are then not looked for on it.
            if sb.features & md.FEATURE_RESHAPE and not (is_new and _missed_moves(sb, geometry)):
                sb = _member_in(geometry, sb, is_new=is_new)
        seen.append(replace(finding, superblock=sb))
    return seen


def _missed_moves(sb: Superblock, newest: Superblock) -> bool:
    is_listed = newest.roles[sb.dev_number : sb.dev_number + 1] == (sb.role,)
    has_left = sb.role < md.ROLE_MAX and (sb.events < newest.events - 1 or not is_listed)
    return has_left and sb.reshape_position_bytes != newest.reshape_position_bytes


def _member_in(geometry: Superblock, sb: Superblock, *, is_new: bool) -> Superblock:
    """A member that the reshape is filling holds new rows only."""
    return replace(
        with_geometry(sb, geometry),
        features=sb.features & ~_FEATURES,
        data_offset_bytes=sb.data_offset_bytes + (shift_bytes(sb) if is_new else 0),
        recovery_offset_bytes=sb.recovery_offset_bytes if is_new else 0,
    )


def _exposed(sb: Superblock, size_bytes: int) -> Range:
    """Where md may have overwritten sources before it had recorded a position beyond them."""
    position = sb.reshape_position_bytes
    if sb.level == 10:
        return 0, 0
    if sb.delta_disks > 0:
        return 0, unrecorded_bytes(sb)
    units = sb.raid_disks - (2 if sb.level == 6 else 1)
    if sb.delta_disks < 0:  # it ends at the start, and each record is this much nearer at most
        reach_bytes = unrecorded_bytes(sb) * -(-(units - sb.delta_disks) // units)
        return 0, reach_bytes if position <= reach_bytes else 0
    if sb.features & md.FEATURE_NEW_OFFSET:  # md can outrun the shift for ten seconds
        return 0, size_bytes
    window_bytes = max(BACKUP_WINDOW_BYTES, 2 * units * lcm(sb.chunk_bytes, sb.new_chunk_bytes))
    return max(position - window_bytes, 0), position + window_bytes
