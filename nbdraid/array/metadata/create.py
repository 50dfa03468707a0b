"""Make a new array, or a new member of one. Every disk is checked before any is written."""

import os
import time
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, replace

from nbdraid.array.metadata.checksums import new_generation, unbuilt, with_table_bytes
from nbdraid.array.metadata.journal import new_epoch
from nbdraid.array.metadata.load import new_tag, sync_bytes
from nbdraid.array.metadata.wipe import Overwriting, wipe_metadata
from nbdraid.array.scan.probe import contents_of
from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, build_layout, md_layout, md_level, member_bytes_for, survives
from nbdraid.layout.names import PRIVATE_LEVELS
from nbdraid.ondisk import checksums
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.bitmap import BITMAP_HEADER_BYTES, BitmapHeader, encode_bitmap_header
from nbdraid.ondisk.control import (
    CONTROL_OFFSETS,
    POLICIES,
    Control,
    encode_control,
)
from nbdraid.ondisk.superblock import Superblock, encode_superblock

KIB, MIB = 1 << 10, 1 << 20
MEMBERS_MIN = {"0": 2, "1": 2, "3": 3, "4": 2, "5": 2, "6": 4, "10": 2, "sspiral": 6, "triple": 5}
MEMBERS_MAX = 32
CHUNK_BYTES_MIN, CHUNK_BYTES_MAX = 4 * KIB, 16 * MIB
RAID3_BLOCK_BYTES = 4 * KIB
RAID1_ROUNDING_BYTES = 64 * KIB
HEADROOM_BYTES_MAX = 32 * MIB
# Disks that are sold as one size differ a little, so the end of a device is left unused.
SLACK_SHARE, SLACK_BYTES_MAX = 256, 128 * MIB
MIRROR_LEVELS = ("1", "10")

SUPERBLOCK_OFFSET = 4 * KIB
BITMAP_OFFSET, BITMAP_BYTES = 8 * KIB, 128 * KIB
BAD_LOG_OFFSET, BAD_LOG_BYTES = BITMAP_OFFSET + BITMAP_BYTES, 4 * KIB
# Few regions make few marks to wait for; small ones make a short resync.
REGIONS_WANTED = 128
REGION_BYTES_WANTED_MAX = 64 * MIB


@dataclass(frozen=True)
class Spec:
    """The kind of array to make. An impossible one is refused when this is built."""

    level: str
    members: int
    chunk_bytes: int = 64 * KIB  # RAID 1 and RAID 3 have none
    layout: str = ""
    consistency: str = "bitmap"
    name: str = "nbdraid"
    write_mostly: Collection[int] = ()  # slots; spares are counted on from the last
    missing: Collection[int] = ()  # slots that start with no disk
    checksums: bool = False

    def __post_init__(self) -> None:
        if self.level not in MEMBERS_MIN:
            raise _impossible(f"level {self.level} can be opened but not created", "level")
        least = MEMBERS_MIN[self.level]
        if self.level == "sspiral" and self.members != least:
            raise _impossible(f"sspiral has exactly 6 members, not {self.members}", "member count")
        if not least <= self.members <= MEMBERS_MAX:
            span = f"{least} to {MEMBERS_MAX} members, not {self.members}"
            title = f"RAID {self.level}" if self.level.isdigit() else self.level
            raise _impossible(f"{title} takes {span}", "member count")
        chunk_bytes = self.chunk_bytes
        if chunk_bytes.bit_count() != 1 or not CHUNK_BYTES_MIN <= chunk_bytes <= CHUNK_BYTES_MAX:
            cause = f"a chunk is a power of two from 4K to 16M, not {chunk_bytes:,} bytes"
            raise _impossible(cause, "chunk size")
        if self.consistency not in POLICIES:
            raise _impossible(
                f"there is no policy {self.consistency!r}", "policy to bitmap or journal"
            )
        if self.checksums and self.level == "0":
            raise _impossible("RAID 0 has no redundancy to heal from", "option to --no-checksums")
        if len(self.name.encode(errors="surrogateescape")) > 32:
            raise _impossible("md has room for a name of 32 bytes", "name")
        if self.write_mostly and self.level not in MIRROR_LEVELS:
            raise _impossible("only RAID 1 and 10 can have write-mostly members", "level")
        layout = self.build(self.member_bytes(1))
        if any(slot >= self.members for slot in self.missing):
            raise _impossible("a spare cannot be missing", "spares")
        if self.missing and not survives(layout, frozenset(self.missing)):
            raise _impossible("it would not survive without its missing members", "members")

    @property
    def present(self) -> list[int]:
        return [slot for slot in range(self.members) if slot not in self.missing]

    @property
    def stored_chunk_bytes(self) -> int:
        return {"1": 0, "3": RAID3_BLOCK_BYTES}.get(self.level, self.chunk_bytes)

    @property
    def rounding_bytes(self) -> int:
        return self.stored_chunk_bytes or RAID1_ROUNDING_BYTES

    def member_bytes(self, size_bytes: int) -> int:
        chunk_bytes = self.rounding_bytes
        return member_bytes_for(
            self.level,
            self.members,
            chunk_bytes=chunk_bytes,
            size_bytes=size_bytes,
            name=self.layout,
        )

    def image_bytes(self, size_bytes: int) -> int:
        """How large each member must be for an array of at least this size."""
        member_bytes = self.member_bytes(size_bytes)
        return headroom_bytes(member_bytes) + self.with_table_bytes(member_bytes)

    def with_table_bytes(self, member_bytes: int) -> int:
        """A member's data and, if it has checksums, their table."""
        if not self.checksums:
            return member_bytes
        return with_table_bytes(self.build(self.member_bytes(1)), member_bytes)

    def fitted_to(self, disks: Sequence[Disk], size_bytes: int | None) -> "Spec":
        """Without checksums, if the size leaves no room for their table."""
        has_room = min(disk.size_bytes for disk in disks) >= self.image_bytes(size_bytes or 1)
        return self if has_room else replace(self, checksums=False)

    def build(self, member_bytes: int) -> Layout:
        chunk_bytes = self.stored_chunk_bytes
        return build_layout(
            self.level,
            self.members,
            chunk_bytes=chunk_bytes,
            member_bytes=member_bytes,
            name=self.layout,
        )


def headroom_bytes(member_bytes: int) -> int:
    return max(MIB, min(HEADROOM_BYTES_MAX, member_bytes // 8 // MIB * MIB))


def _impossible(cause: str, what: str) -> OperatorError:
    return OperatorError("cannot make such an array", cause=cause, action=f"change the {what}")


async def create(
    disks: Sequence[Disk],
    spec: Spec,
    *,
    size_bytes: int | None = None,
    leave_slack: bool = False,
    force: bool = False,
    before_overwriting: Overwriting | None = None,
    before_writing: Callable[[Sequence[Disk]], Awaitable[None]] | None = None,
) -> Layout:
    """Disks beyond `spec.present` become spares. Without a size, the smallest disk sets it.

    `before_overwriting` is told of each disk that `force` will overwrite, and what it holds.
    `before_writing` runs once nothing else stands in the way.
    """
    assert len(disks) >= len(spec.present)
    if spec.level == "0" and len(disks) > spec.members:
        raise _impossible("RAID 0 has no redundancy to rebuild a spare from", "spares to 0")
    spec = spec.fitted_to(disks, size_bytes)
    member_bytes, data_offset = _fit(disks, spec, size_bytes, leave_slack)
    layout = spec.build(member_bytes)
    if spec.missing and layout.data_units > 1:
        await _refuse_unsynced_parity(disks, spec, layout, (data_offset, member_bytes))
    occupied = [(disk, found) for disk in disks if (found := await contents_of(disk))]
    if occupied and not force:
        raise OperatorError(
            "refusing to create an array over existing data",
            cause="; ".join(f"{disk.name} holds {found}" for disk, found in occupied),
            effect="nothing was written",
            action="to open an existing array, run: nbdraid serve ARRAY. To overwrite, add --force",
        )
    if before_overwriting:
        for disk, found in occupied:
            await before_overwriting(disk, found)
    if before_writing:
        await before_writing(disks)
    try:
        await _write_members(disks, spec, layout, member_bytes, data_offset)
    except OSError as error:
        raise OperatorError(
            "cannot write the new array's metadata",
            cause=error.strerror or str(error),
            effect="the array is incomplete",
            action="check the members and the free space, then create it again with --force",
        ) from None
    return layout


async def _is_in_step(
    disks: Sequence[Disk], spec: Spec, layout: Layout, area: tuple[int, int]
) -> bool:
    """Whether the members agree with no resync: they are blank, or none of them is redundant."""
    members = disks[: len(spec.present)]
    if spec.missing and len(members) == layout.data_units:
        return True
    return not any([await disk.data_ranges(*area) for disk in members])


async def _refuse_unsynced_parity(
    disks: Sequence[Disk], spec: Spec, layout: Layout, area: tuple[int, int]
) -> None:
    """Such an array would be born dirty and degraded, and would not start."""
    if not await _is_in_step(disks, spec, layout, area):
        more = len(spec.present) - layout.data_units
        raise OperatorError(
            "cannot make such an array",
            cause="its parity would need a resync, which cannot run while a member is missing",
            effect="nothing was written",
            action=f"write missing for {more} more of the members, and add them once it is served",
        )


def _fit(
    disks: Sequence[Disk], spec: Spec, size_bytes: int | None, leave_slack: bool
) -> tuple[int, int]:
    """Each member's data size, and its data offset."""
    smallest = min(disks, key=lambda disk: disk.size_bytes)
    needed_bytes = spec.image_bytes(size_bytes or 1)
    if smallest.size_bytes < needed_bytes:
        raise OperatorError(
            f"{smallest.name} is too small",
            cause=f"it holds {smallest.size_bytes:,} bytes; each member needs {needed_bytes:,}",
            effect="nothing was written",
            action="use a larger member, or a smaller size or chunk",
        )
    if size_bytes:
        return spec.member_bytes(size_bytes), headroom_bytes(spec.member_bytes(size_bytes))
    least_bytes = spec.with_table_bytes(spec.member_bytes(1))
    data_offset = min(headroom_bytes(smallest.size_bytes), smallest.size_bytes - least_bytes)
    data_offset = data_offset // MIB * MIB
    room_bytes = smallest.size_bytes - data_offset
    if leave_slack:
        slack_bytes = min(smallest.size_bytes // SLACK_SHARE, SLACK_BYTES_MAX)
        room_bytes = max(room_bytes - slack_bytes, least_bytes)
    sizes = range(0, room_bytes + 1, spec.rounding_bytes)
    return sizes[bisect_right(sizes, room_bytes, key=spec.with_table_bytes) - 1], data_offset


async def _write_members(
    disks: Sequence[Disk], spec: Spec, layout: Layout, member_bytes: int, data_offset: int
) -> None:
    for disk in disks:
        await wipe_metadata(disk, data_offset)
    is_blank = await _is_in_step(disks, spec, layout, (data_offset, member_bytes))
    template = _superblock(spec, member_bytes, data_offset, len(disks), is_blank)
    control = Control(
        array_uuid=template.array_uuid,
        policy=spec.consistency,
        tag=template.tag,
        generation=1,
        journalled_from=0,
        epoch=new_epoch(),
        table_generation=new_generation() if spec.checksums else 0,
    )
    uuids = [os.urandom(16) for _ in disks]
    for disk, uuid in zip(disks, uuids, strict=True):
        if spec.checksums:
            table = await _start_table(disk, template, uuid, control.table_generation)
            control = replace(control, table=table)
        await disk.write(CONTROL_OFFSETS[0], [encode_control(control)])
        if template.features & md.FEATURE_BITMAP:
            await disk.write(BITMAP_OFFSET, [_bitmap(layout, template, is_blank)])
        await disk.flush()
    places = [place for place in range(len(disks) + len(spec.missing)) if place not in spec.missing]
    for number, disk in enumerate(disks):
        flags = md.DEVICE_WRITE_MOSTLY if places[number] in spec.write_mostly else 0
        superblock = replace(
            template, dev_number=number, device_uuid=uuids[number], device_flags=flags
        )
        await disk.write(SUPERBLOCK_OFFSET, [encode_superblock(superblock)], fua=True)


async def _start_table(
    disk: Disk, template: Superblock, uuid: bytes, generation: int
) -> checksums.TableState:
    """A blank table is right for a blank disk. Any other has its table built in the background."""
    data_offset, data_bytes = template.data_offset_bytes, template.size_bytes
    is_blank = not await disk.data_ranges(data_offset, data_bytes)
    header = checksums.encode_header(checksums.table_key(uuid, generation))
    await disk.write(data_offset + checksums.table_offset(data_bytes), [header])
    return (checksums.TableState if is_blank else unbuilt)(generation, data_bytes)


def _superblock(
    spec: Spec, member_bytes: int, data_offset: int, disks: int, is_blank: bool
) -> Superblock:
    is_redundant, now = spec.level != "0", int(time.time())
    features = md.FEATURE_BITMAP if is_redundant else 0
    if spec.level in PRIVATE_LEVELS:
        features |= md.FEATURE_PRIVATE_LAYOUT
    return Superblock(
        features=features,
        array_uuid=os.urandom(16),
        name=spec.name,
        ctime=now,
        utime=now,
        tag=new_tag(),
        level=md_level(spec.level),
        layout=md_layout(spec.level, spec.layout) if is_redundant else 0,
        size_bytes=member_bytes if is_redundant else 0,
        chunk_bytes=spec.stored_chunk_bytes,
        raid_disks=spec.members,
        bitmap_offset_bytes=(BITMAP_OFFSET - SUPERBLOCK_OFFSET) if is_redundant else 0,
        bblog_offset_bytes=(BAD_LOG_OFFSET - SUPERBLOCK_OFFSET) if is_redundant else 0,
        bblog_size_bytes=BAD_LOG_BYTES if is_redundant else 0,
        data_offset_bytes=data_offset,
        data_size_bytes=member_bytes,
        dev_number=0,
        device_uuid=bytes(16),
        events=1,
        resync_offset_bytes=None if is_blank or not is_redundant else 0,
        roles=(*spec.present, *[md.ROLE_SPARE] * (disks - len(spec.present))),
    )


def _bitmap(layout: Layout, superblock: Superblock, is_blank: bool) -> bytes:
    size_bytes = sync_bytes(layout, superblock)
    regions_max = (BITMAP_BYTES - BITMAP_HEADER_BYTES) * 8
    wanted_bytes = min(size_bytes // REGIONS_WANTED, REGION_BYTES_WANTED_MAX)
    least_bytes = max(wanted_bytes, -(-size_bytes // regions_max), layout.unit_bytes, 64 * KIB)
    header = BitmapHeader(
        array_uuid=superblock.array_uuid,
        events=superblock.events,
        events_cleared=superblock.events,
        sync_bytes=size_bytes,
        region_bytes=1 << (least_bytes - 1).bit_length(),
        reserved_bytes=BITMAP_BYTES,
    )
    return encode_bitmap_header(header).ljust(header.size_bytes, b"\0" if is_blank else b"\xff")
