"""The fields of a superblock that give the array's shape, and md's record of a change to it."""

from dataclasses import replace
from math import lcm
from typing import NamedTuple

from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.superblock import Superblock

_FEATURES = md.FEATURE_RESHAPE | md.FEATURE_PRIVATE_LAYOUT


class Growth(NamedTuple):
    """What `grow` was asked for, as the control record keeps it until it has all been done."""

    level: int
    members: int
    member_bytes: int
    members_before: int
    # How much of each chunk of the first rows is in the new geometry, apart from what the journal
    # holds. None: this epoch of the journal began before any could be, so its records are clients'.
    columns: int | None = None


def with_geometry(sb: Superblock, source: Superblock) -> Superblock:
    """`sb`, with the shape that `source` has. RAID 0 and linear members keep their own."""
    if source.level <= 0:
        return sb
    return replace(
        sb,
        features=sb.features & ~_FEATURES | source.features & _FEATURES,
        level=source.level,
        layout=source.layout,
        chunk_bytes=source.chunk_bytes,
        raid_disks=source.raid_disks,
        size_bytes=source.size_bytes,
        data_size_bytes=max(sb.data_size_bytes, source.size_bytes),
        new_level=source.new_level,
        reshape_position_bytes=source.reshape_position_bytes,
        delta_disks=source.delta_disks,
        new_layout=source.new_layout,
        new_chunk_bytes=source.new_chunk_bytes,
    )


def reshape_begun(sb: Superblock, members: int, layout: int) -> Superblock:
    """md cannot follow the first rows through the journal, so it must refuse for now."""
    return replace(
        sb,
        features=sb.features | _FEATURES,
        raid_disks=members,
        new_level=sb.level,
        reshape_position_bytes=0,
        delta_disks=members - sb.raid_disks,
        new_layout=layout,
        new_chunk_bytes=sb.chunk_bytes,
    )


def reshape_at(sb: Superblock, position_bytes: int) -> Superblock:
    features = sb.features
    if sb.level in (4, 5, 6):
        features &= ~md.FEATURE_PRIVATE_LAYOUT
    return replace(sb, features=features, reshape_position_bytes=position_bytes)


def reshape_ended(sb: Superblock) -> Superblock:
    return replace(
        reshape_at(sb, 0),
        features=reshape_at(sb, 0).features & ~md.FEATURE_RESHAPE,
        layout=sb.new_layout,
        new_level=0,
        delta_disks=0,
        new_layout=0,
        new_chunk_bytes=0,
    )


def shift_bytes(sb: Superblock) -> int:
    """From this member's data offset to that of the geometry which md is reshaping it to."""
    flags = md.FEATURE_RESHAPE | md.FEATURE_NEW_OFFSET
    return sb.new_offset_bytes if sb.features & flags == flags else 0


def unrecorded_bytes(sb: Superblock) -> int:
    """For a change of width: how far from the array's start md overwrites sources unrecorded.

    It records no position until its reads are two chunks ahead of its writes. mdadm's backup file
    covers the first stripes only, so this allows for those as well.
    """
    new_units = sb.raid_disks - (2 if sb.level == 6 else 1)
    old_units = new_units - sb.delta_disks
    gap_bytes = 2 * max(sb.chunk_bytes, sb.new_chunk_bytes)
    lead_bytes = -(-gap_bytes * old_units * new_units // abs(sb.delta_disks))
    return lead_bytes + lcm(old_units * sb.chunk_bytes, new_units * sb.new_chunk_bytes)
