"""Find the members in a disk or its partitions, and group them into arrays.

Invariant: nothing here writes or closes, and a byte that an image lacks is unreadable, never zero.
"""

import asyncio
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from uuid import UUID

from nbdraid.array.scan.probe import ProbeResult, ends_of, probe, title_of, used_bytes
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.disk.base import Disk
from nbdraid.disk.filters.gaps import GappedDisk
from nbdraid.disk.filters.window import Window
from nbdraid.errors import OperatorError
from nbdraid.ondisk import SECTOR_BYTES, signatures
from nbdraid.ondisk.geometry import shift_bytes
from nbdraid.ondisk.partitions import Partition, PartitionTable, read_partitions_async
from nbdraid.ondisk.rescue_map import RescueMap
from nbdraid.ondisk.superblock import Superblock
from nbdraid.ranges import Range, RangeSet

UUID_PREFIX_MIN = 4
_ALIGNMENT_090_BYTES = 64 << 10


@dataclass(eq=False)
class Volume:
    """A whole image, or one of its partitions."""

    image: "Image"
    finding: ProbeResult
    partition: Partition | None = None
    contents: str | None = None  # what it holds, if it has no superblock

    @property
    def name(self) -> str:
        return self.finding.disk.name

    @property
    def offset_bytes(self) -> int:
        return self.partition.offset_bytes if self.partition else 0

    @property
    def needed_bytes(self) -> int:
        if (sb := self.finding.superblock) is None:
            return self.finding.disk.size_bytes
        return sb.data_offset_bytes + max(shift_bytes(sb), 0) + used_bytes(sb)

    @property
    def is_firmware_raid(self) -> bool:
        return "RAID metadata" in (self.contents or "")

    @property
    def why_no_member(self) -> str:
        holds = f"it has no md superblock, and holds {self.contents}" if self.contents else ""
        return self.finding.damage or self.finding.read_error or holds or "it has no md superblock"

    def gaps(self, size_bytes: int | None = None) -> RangeSet:
        """The ranges that the image lacks in this volume's first `size_bytes`, in whole sectors."""
        origin, end = self.offset_bytes, self.needed_bytes if size_bytes is None else size_bytes
        stored_bytes = min(self.finding.disk.size_bytes, self.image.stored_bytes - origin)
        gaps = RangeSet()
        for low, high in self.image.gaps.within(origin, origin + end):
            gaps.add(low - low % SECTOR_BYTES - origin, high + -high % SECTOR_BYTES - origin)
        gaps.add(max(stored_bytes - stored_bytes % SECTOR_BYTES, 0), end)
        return gaps

    def padded(self, size_bytes: int | None = None) -> ProbeResult:
        """The probe result, with a truncated disk extended by an unreadable tail."""
        disk, size_bytes = self.finding.disk, size_bytes or self.needed_bytes
        if disk.size_bytes >= size_bytes:
            return self.finding
        return replace(self.finding, disk=GappedDisk(disk, RangeSet(), size_bytes))


@dataclass(eq=False)
class Image:
    """An opened disk or disk image, with the volumes found on it and its unrescued ranges."""

    disk: Disk  # as it was opened
    stored_bytes: int
    gaps: RangeSet  # the ranges that its ddrescue map lists as not rescued
    volumes: list[Volume] = field(default_factory=list)  # the whole, and then the partitions
    problems: list[str] = field(default_factory=list)
    container: signatures.Container | None = None  # if it has no members, and is not raw

    @property
    def members(self) -> list[Volume]:
        return [volume for volume in self.volumes if volume.finding.superblock]

    @property
    def non_members(self) -> list[Volume]:
        """The volumes to report as not being members: the user may have expected them to be."""
        whole, *parts = self.volumes
        found = [p for p in parts if not (p.finding.superblock or p.finding.is_blank)]
        is_explained = self.members or any(volume.finding.damage for volume in found)
        if whole.finding.damage or not is_explained:
            return [whole, *found]
        return found

    @property
    def is_contested(self) -> bool:
        """Whether both the whole disk and a partition of it claim to be members."""
        return len(self.members) > 1 and self.members[0].partition is None

    def keep(self, kept: Sequence[Volume]) -> None:
        """Arrange that closing the disks of these volumes closes the image."""
        parts = [(volume, volume.partition) for volume in kept if volume.partition]
        views = _windows(self._readable(), [partition for _, partition in parts])
        for (volume, _), view in zip(parts, views, strict=True):
            volume.finding = replace(volume.finding, disk=view)

    def _readable(self) -> Disk:
        return self.volumes[0].finding.disk


async def search(
    disk: Disk, rescue: RescueMap | None, timeout_seconds: float, absent: Iterable[Range] = ()
) -> Image:
    """`absent` lists what the image lacks besides the gaps in its map."""
    size_bytes = (rescue and rescue.size_bytes) or disk.size_bytes
    gaps = rescue.unrescued(size_bytes) if rescue else RangeSet()
    for span in absent:
        gaps.add(*span)
    is_intact = not gaps and size_bytes == disk.size_bytes
    whole = disk if is_intact else GappedDisk(disk, gaps, size_bytes)
    image = Image(disk, min(size_bytes, disk.size_bytes), gaps)
    searching = asyncio.ensure_future(_volumes_or_container(image, whole))
    await asyncio.wait([searching], timeout=timeout_seconds)
    silent = Volume(image, ProbeResult(whole, read_error="it does not answer"))
    image.volumes = searching.result() if searching.done() else [silent]
    return image


async def _volumes_or_container(image: Image, disk: Disk) -> list[Volume]:
    volumes = await _find_volumes(image, disk)
    if not any(volume.finding.superblock for volume in volumes):
        with suppress(OSError):  # past any map, which describes the disk inside a container
            head = await image.disk.read(0, min(SECTOR_BYTES, image.disk.size_bytes))
            image.container = signatures.container(head)
    if image.container and not volumes[0].finding.damage:
        return [Volume(image, ProbeResult(disk), contents=image.container.title)]
    return volumes


async def _find_volumes(image: Image, disk: Disk) -> list[Volume]:
    whole = await _probe_volume(image, disk, None)
    sb = whole.finding.superblock
    if sb and sb.tag:  # nbdraid wrote to it last, so any table in it is a leftover
        return [whole]
    table = await read_partitions_async(disk.read, disk.size_bytes)
    parts = await _partitions(image, disk, table)
    if table and table.kind == "mbr" and not any(part.finding.superblock for part in parts):
        wide = await read_partitions_async(disk.read, disk.size_bytes, mbr_sector_bytes=4096)
        others = await _partitions(image, disk, wide)
        if any(part.finding.superblock for part in others):
            table, parts = wide, others
    if sb and any(_belongs_to_partition(sb, part) for part in parts):
        whole.finding = ProbeResult(disk)
    elif sb:
        # The whole disk is a member, so this partition table is probably the array's contents.
        parts = [part for part in parts if part.finding.superblock]
        if table is None and image.gaps.overlaps(0, SECTOR_BYTES) and _may_start_later(sb):
            cause = "its 0.90 superblock may be a partition's, and its first sector was not rescued"
            whole.finding = ProbeResult(disk, read_error=cause)
    elif any(part.finding.damage == whole.finding.damage != "" for part in parts):
        whole.finding = ProbeResult(disk)
    if table and not whole.finding.superblock:
        image.problems += table.problems
    return [whole, *parts]


async def _partitions(image: Image, disk: Disk, table: PartitionTable | None) -> list[Volume]:
    partitions = table.partitions if table else ()
    return [
        await _probe_volume(image, view, partition)
        for partition, view in zip(partitions, _windows(disk, partitions), strict=True)
    ]


def _windows(disk: Disk, partitions: Sequence[Partition]) -> list[Disk]:
    """One window for each partition. Closing all the windows of one call closes `disk`."""
    end = max((each.offset_bytes + each.size_bytes for each in partitions), default=0)
    shared = GappedDisk(disk, RangeSet(), max(end, disk.size_bytes))
    return [
        Window(shared, each.offset_bytes, each.size_bytes, f"{disk.name}:p{each.number}")
        for each in partitions
    ]


async def _probe_volume(image: Image, disk: Disk, partition: Partition | None) -> Volume:
    volume = Volume(image, await probe(disk), partition)
    if volume.finding.is_blank:
        with suppress(OSError):
            volume.contents = signatures.identify(*await ends_of(disk), disk.size_bytes)
    return volume


def _belongs_to_partition(sb: Superblock, part: Volume) -> bool:
    """Whether the disk's superblock is really `part`'s. Version 0.90 records no position."""
    at = sb.super_offset_bytes - part.offset_bytes
    size_bytes = part.finding.disk.size_bytes
    is_its_place = at == (size_bytes // _ALIGNMENT_090_BYTES - 1) * _ALIGNMENT_090_BYTES
    return sb.version == "0.90" and part.offset_bytes > 0 and is_its_place


def _may_start_later(sb: Superblock) -> bool:
    slack_bytes = sb.data_size_bytes - sb.size_bytes
    return sb.version == "0.90" and (sb.level <= 0 or slack_bytes >= _ALIGNMENT_090_BYTES)


@dataclass
class FoundArray:
    """The members of one array, fresh or stale."""

    newest: Superblock
    members: list[tuple[Volume, Superblock]]

    @property
    def volumes(self) -> list[Volume]:
        return [volume for volume, _ in self.members]

    @property
    def uuid(self) -> str:
        return str(UUID(bytes=self.newest.array_uuid))


def group(images: Iterable[Image]) -> list[FoundArray]:
    by_uuid: dict[bytes, list[tuple[Volume, Superblock]]] = {}
    for volume in (volume for image in images for volume in image.volumes):
        if sb := volume.finding.superblock:
            by_uuid.setdefault(sb.array_uuid, []).append((volume, sb))
    return [
        FoundArray(max((sb for _, sb in members), key=lambda sb: (sb.events, sb.utime)), members)
        for members in by_uuid.values()
    ]


def matching(groups: Sequence[FoundArray], wanted: str) -> list[FoundArray]:
    """By name, with or without its host; or else by the start of a UUID, however punctuated."""
    named = [each for each in groups if wanted and wanted == each.newest.printable_name]
    short = [g for g in groups if wanted and wanted == g.newest.printable_name.partition(":")[2]]
    digits = re.sub("[-:]", "", wanted.lower())
    numbered = [
        each
        for each in groups
        if len(digits) >= UUID_PREFIX_MIN and each.newest.array_uuid.hex().startswith(digits)
    ]
    return named or short or numbered


def choose(groups: Sequence[FoundArray], wanted: str | None) -> FoundArray:
    found = list(groups) if wanted is None else matching(groups, wanted)
    if len(found) == 1:
        return found[0]
    summary = "the members belong to different arrays"
    if wanted is not None:
        summary = f"{'more than one' if found else 'no'} array here is called {wanted!r}"
    raise OperatorError(
        summary,
        cause="; ".join(
            f"{title_of(each.newest)} is on {', '.join(volume.name for volume in each.volumes)}"
            for each in found or groups
        ),
        effect=UNCHANGED,
        action="choose one with --array NAME or --array UUID; "
        "describe them all with: nbdraid examine ARRAY",
    )
