"""From named images to a running array: one of several, in partitions, with gaps, or manual.

Invariant: a member whose image has gaps is never written, since its ddrescue map would still mark
the written sectors as unreadable.
"""

import asyncio
import hashlib
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options, inspect, inspect_history
from nbdraid.array.assembly.manual import MISSING, Geometry, assemble_manual, manual_layout
from nbdraid.array.ownership.owner import Owner
from nbdraid.array.scan.discover import FoundArray, Volume, choose, group
from nbdraid.array.scan.probe import ProbeResult, title_of
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.array.status.coverage import loss_of, total_of
from nbdraid.array.status.report import listed
from nbdraid.disk.base import Disk
from nbdraid.disk.local.split_image import SplitImage
from nbdraid.errors import OperatorError
from nbdraid.layout import md_layout
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.history import Event
from nbdraid.ondisk.overlay import OverlayHeader
from nbdraid.service.advice import quoted
from nbdraid.service.members import sources
from nbdraid.service.members.candidates import (
    Candidates,
    OpenImage,
    by_image,
    sort_names,
    split_partition,
)
from nbdraid.service.members.names import canonical_name
from nbdraid.service.members.sources import MemberAccess

log = structlog.get_logger()


@dataclass(frozen=True)
class Recovery:
    """The options of `serve` for arrays that are foreign or damaged."""

    array: str | None = None  # its name or UUID
    raid0_layout: str = ""  # where the superblocks record none
    geometry: Geometry | None = None
    overlay: str | None = None


@dataclass(frozen=True)
class OpenedArray:
    """An assembled array, with the header that ties an overlay to its present state."""

    array: Array
    overlay_header: OverlayHeader


async def open_array(
    names: Sequence[str], recovery: Recovery, access: MemberAccess, options: Options, owner: Owner
) -> OpenedArray:
    candidates = await sort_names(names, access.timeout_seconds, is_stated=bool(recovery.geometry))
    candidates.warn_of_unused()
    slots = candidates.images
    if (
        recovery.geometry and candidates.passed_over
    ):  # leaving it out would shift the slots after it
        name, what = next(iter(candidates.passed_over.items()))
        raise OperatorError(
            f"cannot use {name} as a member",
            cause=f"it is {what}",
            action="name only the members, in slot order; their maps are found beside them",
        )
    images, numbers = by_image([n for n in slots if n != MISSING or not recovery.geometry])
    if recovery.array is not None and not options.read_only:
        images = await _images_of_array(candidates, images, recovery.array, access)
    disks = await sources.open_members(images, access)
    try:
        found = await _scan_images(candidates, images, disks, access)
        if recovery.geometry:
            return _open_manual(slots, found, recovery.geometry, options)
        _keep_named_partitions(found, numbers)
        return await _open_chosen(found, recovery, options, owner)
    except BaseException:
        await sources.close_all(disks)
        raise


async def inspect_folder(folder: str) -> dict[str, object]:
    """The status of a folder's array, which is not being served."""
    async with _disks_in(folder) as disks:
        return await inspect(disks)


async def events_in_folder(folder: str) -> list[Event]:
    async with _disks_in(folder) as disks:
        history = await inspect_history(disks)
    return history.events if history else []


@asynccontextmanager
async def _disks_in(folder: str) -> AsyncIterator[list[Disk]]:
    if not (images := await sources.members_in(folder, whole_disks=True)):
        raise sources.no_array_error(folder)
    candidates = await sort_names(images, sources.INSPECT.timeout_seconds)
    async with sources.opened(images, sources.INSPECT) as disks:
        found = await _scan_images(candidates, images, disks, sources.INSPECT)
        _, kept = _select(found, None, Options())
        yield [volume.finding.disk for volume in kept]


async def _scan_images(
    candidates: Candidates, images: list[str], disks: list[Disk], access: MemberAccess
) -> list[OpenImage]:
    pairs = zip(images, disks, strict=True)
    return await asyncio.gather(*(candidates.scan(*pair, access.timeout_seconds) for pair in pairs))


async def _images_of_array(
    candidates: Candidates, images: list[str], wanted: str, access: MemberAccess
) -> list[str]:
    """The images of one array, so that no other array's are locked or opened for writing."""
    async with sources.opened(images, sources.INSPECT) as disks:
        found = await _scan_images(candidates, images, disks, access)
    if not (groups := group(source.image for source in found)):
        return images
    used = {volume.image for volume in choose(groups, wanted).volumes}
    return [each.name for each in found if each.image in used or not each.image.members]


def _keep_named_partitions(found: list[OpenImage], numbers: dict[str, set[int]]) -> None:
    for source in found:
        if wanted := numbers.get(canonical_name(source.name)):
            kept = [_partition(source, number) for number in sorted(wanted)]
            whole = source.image.volumes[0]
            whole.finding = ProbeResult(whole.finding.disk)
            source.image.volumes = [whole, *kept]


def _partition(source: OpenImage, number: int) -> Volume:
    parts = {volume.partition.number: volume for volume in source.image.volumes if volume.partition}
    if number not in parts:
        raise OperatorError(
            f"{source.name} has no partition {number}",
            cause=f"its partitions are: {', '.join(map(str, parts)) or 'none'}",
            action=f"see what it holds with: nbdraid examine {quoted(source.name)}",
        )
    return parts[number]


def _select(
    found: list[OpenImage], wanted: str | None, options: Options
) -> tuple[FoundArray, list[Volume]]:
    groups = group(source.image for source in found)
    non_members = {v: source.why_no_member(v) for source in found for v in source.image.non_members}
    if not groups:
        raise no_member_error([(volume.name, why) for volume, why in non_members.items()])
    chosen = choose(groups, wanted)
    return chosen, chosen.volumes + _non_members_to_check(
        non_members, options, is_only_array=len(groups) == 1
    )


async def _open_chosen(
    found: list[OpenImage], recovery: Recovery, options: Options, owner: Owner
) -> OpenedArray:
    chosen, kept = _select(found, recovery.array, options)
    sb, idle = chosen.newest, _hand_over_images(found, kept)
    if not options.read_only:
        _refuse_writing(chosen)
    findings = [volume.padded() if options.read_only else volume.finding for volume in kept]
    amend = partial(_with_raid0_layout, newest=sb, name=recovery.raid0_layout)
    await sources.close_all(source.image.disk for source in idle)
    array = await owner.assemble(findings, options, amend if recovery.raid0_layout else list)
    _report_gaps(array, {volume.name: (volume, volume.needed_bytes) for volume in kept})
    state = f"{sb.events} {sb.utime} {sb.tag} {array.layout.name}"
    digest = hashlib.blake2b(state.encode(), digest_size=16).digest()
    return OpenedArray(array, OverlayHeader(sb.array_uuid, digest, array.size_bytes))


def no_member_error(notes: Sequence[tuple[str, str]]) -> OperatorError:
    """`notes` gives each name, and why it is no member."""
    action = (
        "check the paths. If the superblocks are gone, state the geometry (for --data-offset, "
        "see: nbdraid serve --help). To make a new array, see: nbdraid create --help"
    )
    if any("only raw images" in why for _, why in notes):
        action = "run the command given for each image, then name what it makes in its place"
    elif any("RAID metadata" in why for _, why in notes):
        action = (
            "nbdraid does not read IMSM or DDF metadata. Use mdadm; or take the geometry from "
            "mdadm --examine, and state it (for --data-offset, see: nbdraid serve --help)"
        )
    return OperatorError(
        "found no member of any array",
        cause="; ".join(f"{name}: {why}" for name, why in notes) or "no image was named",
        effect=UNCHANGED,
        action=action,
    )


def _non_members_to_check(
    non_members: dict[Volume, str], options: Options, *, is_only_array: bool
) -> list[Volume]:
    """The non-members that assembly must see, and may refuse. The rest are only logged."""
    kept = []
    for volume, why in non_members.items():
        if volume.finding.read_error:
            is_kept = volume.partition is None
        else:
            is_kept = not options.read_only or (bool(volume.finding.damage) and is_only_array)
        if is_kept:
            kept.append(volume)
        if not is_kept or volume.image.container:
            log.warning("passing over what is not a member", path=volume.name, cause=why)
    return kept


def _hand_over_images(found: list[OpenImage], kept: list[Volume]) -> list[OpenImage]:
    """Make closing the kept volumes close their images. Return the images with none kept."""
    idle = []
    for source in found:
        volumes = [volume for volume in kept if volume.image is source.image]
        if not volumes:
            idle.append(source)
            continue
        if source.map_error:
            raise source.map_error
        source.image.keep(volumes)
        for problem in source.image.problems:
            log.warning(problem, image=source.name)
    return idle


def _refuse_writing(chosen: FoundArray) -> None:
    for volume in chosen.volumes:
        end = volume.offset_bytes + volume.finding.disk.size_bytes
        if volume.image.gaps or volume.image.stored_bytes < end:
            cause = f"the image of {volume.name} is incomplete"
        elif isinstance(volume.image.disk, SplitImage):
            cause = f"{volume.name} is a split image, and those are only read"
        elif volume.image.is_contested:
            cause = f"{volume.name} overlaps a member of another array"
        else:
            continue
        raise OperatorError(
            f"cannot write to array {title_of(chosen.newest)}",
            cause=cause,
            effect=UNCHANGED,
            action="serve it with --read-only, or with --overlay FILE to try out changes",
        )


def _with_raid0_layout(
    findings: list[ProbeResult], newest: md.Superblock, name: str
) -> list[ProbeResult]:
    if newest.level != 0 or newest.features & md.FEATURE_RAID0_LAYOUT:
        raise OperatorError(
            f"cannot apply --layout to array {title_of(newest)}",
            cause="its superblocks say how it is laid out",
            action="leave --layout out; or state the whole geometry, with --data-offset",
        )
    number, features = md_layout("0", name), newest.features | md.FEATURE_RAID0_LAYOUT
    return [
        replace(each, superblock=replace(each.superblock, layout=number, features=features))
        if each.superblock
        else each
        for each in findings
    ]


def _named(name: str, by_name: dict[str, OpenImage]) -> Volume:
    image, number = split_partition(name)
    source = by_name[canonical_name(image)]
    if step := source.conversion:  # its bytes would be served as if they were the disk's
        raise OperatorError(
            f"cannot use {name} as a member",
            cause=f"it holds {source.image.volumes[0].contents}, and only raw images are read",
            action=f"to use it as {step.result}, run: {step.command}",
        )
    return source.image.volumes[0] if number is None else _partition(source, number)


def _open_manual(
    slots: list[str], found: list[OpenImage], geometry: Geometry, options: Options
) -> OpenedArray:
    by_name = {canonical_name(source.name): source for source in found}
    volumes: list[Volume | None] = []
    for name in slots:
        volume = None if name == MISSING else _named(name, by_name)
        if volume and volume in volumes:
            raise OperatorError(
                "the same member was given twice", cause=name, action=f"put '{MISSING}' for one"
            )
        volumes.append(volume)
    _hand_over_images(found, [volume for volume in volumes if volume])
    sizes = [volume.finding.disk.size_bytes if volume else None for volume in volumes]
    manual = manual_layout(geometry, sizes, force=options.force)
    ends = list(map(sum, zip(manual.offsets_bytes, manual.sizes_bytes, strict=True)))
    assigned = list(zip(volumes, ends, strict=True))
    disks = [volume.padded(end).disk if volume else None for volume, end in assigned]
    array = assemble_manual(disks, manual, [os.path.basename(name) for name in slots], options)
    log.warning("serving a stated geometry; if it is wrong, so is the data")
    _report_gaps(array, {volume.name: (volume, end) for volume, end in assigned if volume})
    return OpenedArray(array, OverlayHeader(array.identity.uuid, bytes(16), array.size_bytes))


def _report_gaps(array: Array, extents: dict[str, tuple[Volume, int]]) -> None:
    """`extents` gives, by name, each member and how much of it the array needs."""
    table, lacking = array.table, {}
    for member in table.slots:
        if member.is_live:
            volume, needed_bytes = extents[member.disk.name]
            if ranges := volume.gaps(needed_bytes):
                lacking[member.disk.name] = ranges
                log.warning(
                    "the image is incomplete", member=volume.name, lacks_bytes=ranges.total()
                )
    if not lacking and table.survives:
        return
    losses = []
    for side, span in array.tables():
        gaps = {n: lacking[m.disk.name] for n, m in enumerate(side.slots) if m.disk.name in lacking}
        losses.append(loss_of(side, gaps, trust_unsynced=side.trusts_unsynced, span=span))
    loss = total_of(losses)
    if loss.total_bytes:
        lost = listed(loss.ranges)
        effect = f"reads give EIO in {loss.total_bytes:,} bytes, the first at {lost[0]['offset']}"
        log.warning("some data is lost", effect=effect)
        if table.survives:
            cause, action = "too many images lack the same parts", "rescue more of any of them"
            array.status_overrides = {
                "cause": cause,
                "consequence": effect,
                "action": action,
                "lost": lost,
            }
    elif lacking:
        log.info("the other members make up for every gap")
    if table.layout.level == "linear" and not table.survives:
        log.warning("the array is cut off where its first missing member starts")
