"""Find a disk's md superblock, and say what geometry it describes. Nothing here writes."""

import errno
from contextlib import suppress
from dataclasses import dataclass, replace
from uuid import UUID

from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout, Reshaping, build_layout, layout_from_md, level_from_md
from nbdraid.layout.reshaping import RESHAPED_LEVELS, reshaping
from nbdraid.ondisk import SECTOR_BYTES, FormatError, signatures
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.control import AREA_OFFSET, DATA_OFFSET_MIN
from nbdraid.ondisk.geometry import reshape_ended, unrecorded_bytes
from nbdraid.ondisk.superblock import Superblock

UNCHUNKED_LEVELS = ("1", "linear")


@dataclass(frozen=True)
class ProbeResult:
    """A disk with its superblock, or with the reason why none can be used."""

    disk: Disk
    superblock: Superblock | None = None
    damage: str = ""  # there is a superblock, but it cannot be used
    read_error: str = ""  # it is unknown whether there is one
    is_wiped: bool = False  # where ours would lie there are zeroes, as `add` first leaves it

    @property
    def is_blank(self) -> bool:
        return not (self.superblock or self.damage or self.read_error)


async def probe(disk: Disk) -> ProbeResult:
    """The newest array's superblock: an old one can linger where another version keeps it."""
    found, damage, read_error = [], "", ""
    for version, offset in md.superblock_locations(disk.size_bytes):
        try:
            superblock = await _read_superblock(disk, version, offset)
        except OSError as error:
            read_error = read_error or f"its superblock cannot be read: {error.strerror}"
        except FormatError as error:
            damage = damage or str(error)
        else:
            if superblock:
                found.append(superblock)
        # The other places lie in this member's data, which may hold an array of its own.
        if version in ("1.2", "1.1") and (found or damage):
            break
    if found:
        return ProbeResult(disk, max(found, key=lambda superblock: superblock.ctime))
    if damage or read_error:
        return ProbeResult(disk, damage=damage, read_error="" if damage else read_error)
    ours = dict(md.superblock_locations(disk.size_bytes)).get("1.2")
    with suppress(OSError):
        if ours is not None and not any(await disk.read(ours, SECTOR_BYTES)):
            return ProbeResult(disk, is_wiped=True)
    return ProbeResult(disk)


async def _read_superblock(disk: Disk, version: str, offset: int) -> Superblock | None:
    try:
        block = await disk.read(offset, md.SUPERBLOCK_BYTES)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        # Most superblocks fill only a sector or two of their page, and those may be readable.
        for length in (2 * SECTOR_BYTES, SECTOR_BYTES):
            with suppress(OSError, FormatError):
                start = await disk.read(offset, length)
                return md.decode_superblock(start, version=version, offset=offset)
        raise
    return md.decode_superblock(block, version=version, offset=offset)


async def ends_of(disk: Disk) -> tuple[bytes, bytes]:
    """The start and the end of a disk, where formats leave their marks."""
    head_bytes = min(signatures.HEAD_BYTES, disk.size_bytes)
    tail_bytes = min(signatures.TAIL_BYTES, disk.size_bytes)
    head = await disk.read(0, head_bytes)
    return bytes(head), bytes(await disk.read(disk.size_bytes - tail_bytes, tail_bytes))


async def contents_of(disk: Disk) -> str | None:
    """What would be lost by overwriting the disk, as far as can be told."""
    finding = await probe(disk)
    if finding.superblock:
        return f"a member of array {title_of(finding.superblock)}"
    if finding.damage:
        return f"a damaged md superblock ({finding.damage})"
    try:
        return signatures.identify(*await ends_of(disk), disk.size_bytes)
    except OSError as error:
        return f"something that cannot be read ({error.strerror})"


def title_of(superblock: Superblock) -> str:
    uuid = UUID(bytes=superblock.array_uuid)
    return f"'{superblock.printable_name}' ({uuid})" if superblock.name else str(uuid)


def used_bytes(superblock: Superblock) -> int:
    """How much of this member's data area the array uses, at most."""
    return superblock.data_size_bytes if superblock.level <= 0 else superblock.size_bytes


def layout_of(newest: Superblock, by_slot: dict[int, Superblock]) -> Layout:
    """Raises OperatorError for what cannot be served correctly.

    In RAID 0 and linear, only a member's own superblock has its size. A linear array therefore
    ends where its first missing member starts; `refuse_unplaced` sees to the other cases.
    """
    if growing := growing_layout(newest):
        return growing
    _refuse_unsupported(newest)
    level = level_from_md(newest.level)
    name = ""
    if level not in ("0", *UNCHUNKED_LEVELS) or newest.features & md.FEATURE_RAID0_LAYOUT:
        name = layout_from_md(level, newest.layout)
    layout = build_layout(
        level,
        newest.raid_disks,
        chunk_bytes=0 if level == "1" else newest.chunk_bytes,
        member_bytes=[
            used_bytes(by_slot.get(slot, newest) if newest.level <= 0 else newest)
            for slot in range(newest.raid_disks)
        ],
        name=name,
    )
    absent = min(set(range(newest.raid_disks)) - set(by_slot), default=0)
    if level == "linear" and absent:
        zones = layout.zones
        return replace(layout, stripes=zones[absent].first_stripe, zones=zones[:absent])
    return layout


def growing_layout(sb: Superblock) -> Reshaping | None:
    """For the one kind of reshape that `grow` makes, whether md or nbdraid has got it this far."""
    kind = md.FEATURE_RESHAPE | md.FEATURE_RESHAPE_BACKWARDS | md.FEATURE_NEW_OFFSET
    if (
        sb.features & kind != md.FEATURE_RESHAPE
        or not 0 < sb.delta_disks < sb.raid_disks
        or (sb.new_level, sb.new_chunk_bytes) != (sb.level, sb.chunk_bytes)
        or level_from_md(sb.level) not in RESHAPED_LEVELS
    ):
        return None
    ended = reshape_ended(sb)
    new = layout_of(ended, {})
    old = layout_of(replace(ended, layout=sb.layout, raid_disks=new.members - sb.delta_disks), {})
    position = sb.reshape_position_bytes
    if position % new.stripe_bytes or position >= new.size_bytes:
        return None
    if position == 0:  # only ours can be there and be whole, by way of the journal
        is_safe = bool(sb.features & md.FEATURE_PRIVATE_LAYOUT)
    else:
        is_safe = bool(sb.tag) or position >= unrecorded_bytes(sb)
    return reshaping(old, new, position) if is_safe else None


def refuse_unplaced(newest: Superblock, lost_slots: frozenset[int]) -> None:
    """Refuse an array whose surviving data has no known place without its missing members."""
    if (newest.level == 0 and lost_slots) or (newest.level == md.LEVEL_LINEAR and 0 in lost_slots):
        raise OperatorError(
            f"array {title_of(newest)} has too few members to start",
            cause=f"slot {', '.join(map(str, sorted(lost_slots)))}: no member was found. There is "
            "no redundancy, and where the other members' data belongs depends on its size",
            effect="nothing was changed",
            action="bring back the missing members. Or, if you know their sizes, read what is left "
            "from a stated geometry, which nbdraid examine prints",
        )


def _refuse_unsupported(superblock: Superblock) -> None:
    features, is_dirty = superblock.features, superblock.resync_offset_bytes is not None
    action = "copy the members; then assemble the copies with Linux md, and stop it cleanly"
    if features & md.FEATURE_RESHAPE:
        cause = "a reshape is in progress, so its data lies in two different layouts"
        action = "serve it with --read-only, and copy the data off"
    elif features & md.FEATURE_JOURNAL and is_dirty:
        cause = "its md journal was not replayed, and may hold data that the members lack"
    elif features & md.FEATURE_CLUSTERED:
        cause, action = "it is a clustered array", "use Linux md for it"
    elif unknown := features & ~md.FEATURES_KNOWN:
        cause, action = (
            f"it uses unknown features ({unknown:#x})",
            "use a newer nbdraid, or Linux md",
        )
    else:
        return
    raise OperatorError(f"cannot serve array {title_of(superblock)}", cause=cause, action=action)


def why_not_writable(superblock: Superblock) -> str | None:
    if superblock.version != "1.2":
        return f"its metadata is version {superblock.version}, and only 1.2 can be written"
    if superblock.features & (md.FEATURE_JOURNAL | md.FEATURE_PPL | md.FEATURE_MULTIPLE_PPLS):
        return "it keeps an md journal or partial parity log, which would go out of date"
    if superblock.level <= 0:
        return None
    log_end = (
        superblock.super_offset_bytes + superblock.bblog_offset_bytes + superblock.bblog_size_bytes
    )
    if superblock.data_offset_bytes < DATA_OFFSET_MIN or log_end > AREA_OFFSET:
        return "there is no room before its data for the journal that degraded writes need"
    return None
