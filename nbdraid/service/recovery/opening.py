"""From named images to a running array: one of several, in partitions, with gaps, or as stated.

Invariant: a member whose image has gaps is never written, since its map would go on denying what
was written there.
"""

import asyncio
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import structlog

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options, inspect
from nbdraid.array.assembly.manual import MISSING, Geometry, arrange, assemble_stated
from nbdraid.array.ownership.owner import Owner
from nbdraid.array.scan.discover import Group, Piece, choose, group
from nbdraid.array.scan.probe import ProbeResult, title_of
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.array.status.coverage import loss_of
from nbdraid.array.status.report import listed
from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.layout import md_layout
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.overlay import OverlayHeader
from nbdraid.service.members import sources
from nbdraid.service.members.candidates import (
    Source,
    by_image,
    look_through,
    sort_names,
    split_partition,
)
from nbdraid.service.members.names import canonical_name
from nbdraid.service.members.sources import Access

log = structlog.get_logger()


@dataclass(frozen=True)
class Recovery:
    array: str | None = None  # its name or UUID
    raid0_layout: str = ""  # where the superblocks record none
    geometry: Geometry | None = None
    overlay: str | None = None


@dataclass(frozen=True)
class Opened:
    array: Array
    overlay_header: OverlayHeader  # what an overlay for it must start with


async def open_array(
    names: Sequence[str], recovery: Recovery, access: Access, options: Options, owner: Owner
) -> Opened:
    pile = sort_names(names)
    pile.warn_of_orphans()
    slots = pile.images
    if recovery.geometry and pile.passed_over:  # leaving it out would shift the slots after it
        name, what = next(iter(pile.passed_over.items()))
        raise OperatorError(
            f"cannot use {name} as a member",
            cause=f"it is {what}",
            action="name only the members, in slot order; their maps are found beside them",
        )
    images, numbers = by_image([n for n in slots if n != MISSING or not recovery.geometry])
    if recovery.array is not None and not options.read_only:
        images = await _holding(images, recovery.array, access)
    disks = await sources.open_members(images, access)
    try:
        found = await _look_through_all(images, disks, access)
        if recovery.geometry:
            return _open_stated(slots, found, recovery.geometry, options)
        _narrow(found, numbers)
        return await _open_chosen(found, recovery, options, owner)
    except BaseException:
        await sources.close_all(disks)
        raise


async def inspect_folder(folder: str) -> dict[str, object]:
    """The status of a folder's array, which is not being served."""
    if not (images := await sources.members_in(folder, whole_disks=True)):
        raise sources.no_array_error(folder)
    async with sources.opened(images, sources.LOOK) as disks:
        found = await _look_through_all(images, disks, sources.LOOK)
        _, kept = _select(found, None, Options())
        return await inspect([piece.finding.disk for piece in kept])


async def _look_through_all(images: list[str], disks: list[Disk], access: Access) -> list[Source]:
    pairs = zip(images, disks, strict=True)
    return await asyncio.gather(*(look_through(*pair, access.timeout_seconds) for pair in pairs))


async def _holding(images: list[str], wanted: str, access: Access) -> list[str]:
    """The images of one array, so that no other array's are locked or opened for writing."""
    async with sources.opened(images, sources.LOOK) as disks:
        found = await _look_through_all(images, disks, access)
    if not (groups := group(source.image for source in found)):
        return images
    used = {piece.image for piece in choose(groups, wanted).pieces}
    return [each.name for each in found if each.image in used or not each.image.members]


def _narrow(found: list[Source], numbers: dict[str, set[int]]) -> None:
    for source in found:
        if wanted := numbers.get(canonical_name(source.name)):
            kept = [_partition(source, number) for number in sorted(wanted)]
            whole = source.image.pieces[0]
            whole.finding = ProbeResult(whole.finding.disk)
            source.image.pieces = [whole, *kept]


def _partition(source: Source, number: int) -> Piece:
    parts = {piece.partition.number: piece for piece in source.image.pieces if piece.partition}
    if number not in parts:
        raise OperatorError(
            f"{source.name} has no partition {number}",
            cause=f"its partitions are: {', '.join(map(str, parts)) or 'none'}",
            action="see what it holds with: nbdraid examine",
        )
    return parts[number]


def _select(found: list[Source], wanted: str | None, options: Options) -> tuple[Group, list[Piece]]:
    groups = group(source.image for source in found)
    strays = [piece for source in found for piece in source.image.strays]
    if not groups:
        raise no_member_error([(piece.name, piece.why_no_member) for piece in strays])
    chosen = choose(groups, wanted)
    return chosen, chosen.pieces + _guarded(strays, options, is_only_array=len(groups) == 1)


async def _open_chosen(
    found: list[Source], recovery: Recovery, options: Options, owner: Owner
) -> Opened:
    chosen, kept = _select(found, recovery.array, options)
    sb, idle = chosen.newest, _take(found, kept)
    if not options.read_only:
        _refuse_writing(chosen)
    findings = [piece.padded() if options.read_only else piece.finding for piece in kept]
    amend = partial(_with_raid0_layout, newest=sb, name=recovery.raid0_layout)
    await sources.close_all(source.image.disk for source in idle)
    array = await owner.assemble(findings, options, amend if recovery.raid0_layout else list)
    _tell_gaps(array, {piece.name: (piece, piece.needed_bytes) for piece in kept})
    state = f"{sb.events} {sb.utime} {sb.tag} {array.engine.layout.name}"
    digest = hashlib.blake2b(state.encode(), digest_size=16).digest()
    return Opened(array, OverlayHeader(sb.array_uuid, digest, array.size_bytes))


def no_member_error(notes: Sequence[tuple[str, str]]) -> OperatorError:
    """`notes` gives each name, and why it is no member."""
    action = (
        "check the paths. If the superblocks are gone, state the geometry (see --data-offset in "
        "nbdraid serve --help). To make a new array, run: nbdraid create"
    )
    if any("RAID metadata" in why for _, why in notes):
        action = (
            "nbdraid does not read IMSM or DDF metadata. Use mdadm; or take the geometry from "
            "mdadm --examine, and state it (see --data-offset in nbdraid serve --help)"
        )
    return OperatorError(
        "found no member of any array",
        cause="; ".join(f"{name}: {why}" for name, why in notes) or "no image was named",
        effect=UNCHANGED,
        action=action,
    )


def _guarded(strays: list[Piece], options: Options, *, is_only_array: bool) -> list[Piece]:
    """The strays on which assembly has to pass judgement. The rest get a line in the log."""
    kept = []
    for piece in strays:
        if piece.finding.read_error:
            is_kept = piece.partition is None
        else:
            is_kept = not options.read_only or (bool(piece.finding.damage) and is_only_array)
        if is_kept:
            kept.append(piece)
        else:
            log.warning(
                "passing over what is not a member", path=piece.name, cause=piece.why_no_member
            )
    return kept


def _take(found: list[Source], kept: list[Piece]) -> list[Source]:
    """Put the pieces in charge of their images. Returns the images that are left over."""
    idle = []
    for source in found:
        pieces = [piece for piece in kept if piece.image is source.image]
        if not pieces:
            idle.append(source)
            continue
        if source.map_error:
            raise source.map_error
        source.image.keep(pieces)
        for problem in source.image.problems:
            log.warning(problem, image=source.name)
    return idle


def _refuse_writing(chosen: Group) -> None:
    for piece in chosen.pieces:
        end = piece.offset_bytes + piece.finding.disk.size_bytes
        if piece.image.gaps or piece.image.stored_bytes < end:
            cause = f"the image of {piece.name} is incomplete"
        elif piece.image.is_contested:
            cause = f"{piece.name} overlaps a member of another array"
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


def _named(name: str, by_name: dict[str, Source]) -> Piece:
    image, number = split_partition(name)
    source = by_name[canonical_name(image)]
    return source.image.pieces[0] if number is None else _partition(source, number)


def _open_stated(
    slots: list[str], found: list[Source], geometry: Geometry, options: Options
) -> Opened:
    by_name = {canonical_name(source.name): source for source in found}
    pieces: list[Piece | None] = []
    for name in slots:
        piece = None if name == MISSING else _named(name, by_name)
        if piece and piece in pieces:
            raise OperatorError(
                "the same member was given twice", cause=name, action=f"put '{MISSING}' for one"
            )
        pieces.append(piece)
    _take(found, [piece for piece in pieces if piece])
    sizes = [piece.finding.disk.size_bytes if piece else None for piece in pieces]
    arranged = arrange(geometry, sizes, force=options.force)
    ends = list(map(sum, zip(arranged.offsets_bytes, arranged.sizes_bytes, strict=True)))
    assigned = list(zip(pieces, ends, strict=True))
    disks = [piece.padded(end).disk if piece else None for piece, end in assigned]
    array = assemble_stated(disks, arranged, [os.path.basename(name) for name in slots], options)
    log.warning("serving a stated geometry; if it is wrong, so is the data")
    _tell_gaps(array, {piece.name: (piece, end) for piece, end in assigned if piece})
    return Opened(array, OverlayHeader(array.identity.uuid, bytes(16), array.size_bytes))


def _tell_gaps(array: Array, extents: dict[str, tuple[Piece, int]]) -> None:
    """`extents` gives, by name, each member and how much of it the array needs."""
    table, gaps = array.engine.table, {}
    for slot, member in enumerate(table.slots):
        if member.is_live:
            piece, needed_bytes = extents[member.disk.name]
            if lacking := piece.gaps(needed_bytes):
                gaps[slot] = lacking
                log.warning(
                    "the image is incomplete", member=piece.name, lacks_bytes=lacking.total()
                )
    if not gaps and table.survives:
        return
    loss = loss_of(table, gaps, trust_unsynced=table.trusts_unsynced)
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
    elif gaps:
        log.info("the other members make up for every gap")
    if table.layout.level == "linear" and not table.survives:
        log.warning("the array is cut off where its first missing member starts")
