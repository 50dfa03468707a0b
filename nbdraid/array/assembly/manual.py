"""Assemble an array from a geometry that the user states. No metadata is read, and none written.

Nothing can verify a manual geometry, so every parameter that affects where data lies is required.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options
from nbdraid.array.io.engine import Engine
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.status.report import Identity
from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, build_layout, md_layout, survives
from nbdraid.layout.names import Copies
from nbdraid.ondisk import SECTOR_BYTES

MISSING = "missing"


@dataclass(frozen=True)
class Geometry:
    """The geometry that the user gives. A tuple has one entry for all members, or one for each."""

    level: str
    chunk_bytes: int
    layout: str
    data_offsets_bytes: tuple[int, ...]
    member_sizes_bytes: tuple[int, ...] = ()  # of the data on each; none: all that follows


@dataclass(frozen=True)
class ManualLayout:
    """A geometry applied to the given disks: the layout, and each member's data area."""

    layout: Layout
    offsets_bytes: list[int]
    sizes_bytes: list[int]


def manual_layout(
    geometry: Geometry, disk_sizes: Sequence[int | None], *, force: bool
) -> ManualLayout:
    """`disk_sizes` is in slot order, with None for a member that is missing."""
    count = len(disk_sizes)
    offsets = _for_each(geometry.data_offsets_bytes, count, "--data-offset")
    if geometry.chunk_bytes % SECTOR_BYTES:
        raise _refusal(f"--chunk is not a multiple of {SECTOR_BYTES} bytes", "correct it")
    rooms = [size - at for size, at in zip(disk_sizes, offsets, strict=True) if size is not None]
    if not rooms:
        raise _refusal("every member is missing", "name the images, in slot order")
    if geometry.member_sizes_bytes:
        sizes = _for_each(geometry.member_sizes_bytes, count, "--member-size")
    elif why := _why_size_matters(geometry, is_whole=len(rooms) == count):
        raise _refusal(why, "state how much data each member holds, with --member-size")
    else:
        sizes = rooms if geometry.level == "0" else [min(rooms)] * count
    layout = build_layout(
        geometry.level,
        count,
        chunk_bytes=geometry.chunk_bytes,
        member_bytes=sizes,
        name=geometry.layout,
    )
    lost = frozenset(slot for slot, size in enumerate(disk_sizes) if size is None)
    if not force and not survives(layout, lost):
        raise _refusal(
            "too many members are missing for all of the data to be read",
            "name more of them; or add --force to read what is left, and get EIO for the rest",
        )
    return ManualLayout(layout, offsets, sizes)


def assemble_manual(
    disks: Sequence[Disk | None], manual: ManualLayout, labels: Sequence[str], options: Options
) -> Array:
    """The array's UUID is a digest of the geometry, in which `labels` stand for the members."""
    layout = manual.layout
    members = [
        Member(disk, slot=slot, state=State.ACTIVE, data_offset=manual.offsets_bytes[slot])
        for slot, disk in enumerate(disks)
        if disk
    ]
    statement = (layout.level, layout.name, layout.unit_bytes, *labels)
    statement += (*manual.offsets_bytes, *manual.sizes_bytes)
    chunk_bytes = layout.stripe_bytes if layout.level == "3" else layout.unit_bytes
    identity = Identity(
        name="stated",
        uuid=hashlib.blake2b(ascii(statement).encode(), digest_size=16).digest(),
        chunk_bytes=None if layout.level in ("1", "linear") else chunk_bytes,
        member_bytes=min(manual.sizes_bytes),
        consistency="none",
        read_only=True,
    )
    array = Array(Engine(MemberTable(layout, members), read_only=True), None, identity)
    array.start(options.member_timeout_seconds, None, options.rate_limit_bytes)
    return array


def _why_size_matters(geometry: Geometry, *, is_whole: bool) -> str:
    if geometry.level == "linear":
        return "where each member of a linear array starts depends on the sizes before it"
    if geometry.level == "0" and not is_whole:
        return "where RAID 0 puts its data depends on the size of the missing member"
    if geometry.level == "10":
        copies = Copies.from_md(md_layout("10", geometry.layout))
        if copies.far > 1 and not copies.is_offset:
            return "where a far layout puts its copies depends on the size of the members"
    return ""


def _for_each(values: tuple[int, ...], count: int, option: str) -> list[int]:
    if len(values) not in (1, count):
        cause = f"{option} has {len(values)} values, and there are {count} slots"
        raise _refusal(cause, "give one value, or one for each slot, missing ones included")
    if any(value % SECTOR_BYTES for value in values):
        cause = f"{option} is not a multiple of {SECTOR_BYTES} bytes"
        raise _refusal(cause, "give it in bytes, or in sectors as mdadm shows it, such as 2048s")
    return list(values) * (count // len(values))


def _refusal(cause: str, action: str) -> OperatorError:
    return OperatorError("cannot assemble the stated geometry", cause=cause, action=action)
