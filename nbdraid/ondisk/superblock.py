"""Linux md's superblock: versions 1.0, 1.1 and 1.2 both ways, and 0.90 for reading.

Invariant: a 1.x superblock that decodes encodes back to the same bytes, so an update
never drops a field that md or mdadm cares about. Both directions apply the same checks.

Only the superblock itself is judged here. Whether its level and features can be served,
and whether the device is as long as it claims, is for the caller to decide.
"""

import hashlib
import struct
from dataclasses import dataclass
from typing import Any

from nbdraid.ondisk import SECTOR_BYTES, to_sectors
from nbdraid.ondisk import FormatError as FormatError

MAGIC = 0xA92B4EFC
SUPERBLOCK_BYTES = 4096
ROLES_MAX = 1920

LEVEL_LINEAR = -1

ROLE_SPARE = 0xFFFF
ROLE_FAULTY = 0xFFFE
ROLE_JOURNAL = 0xFFFD
ROLE_MAX = 0xFF00  # a role below this is a slot

FEATURE_BITMAP = 1 << 0
FEATURE_RECOVERY_OFFSET = 1 << 1
FEATURE_RESHAPE = 1 << 2
FEATURE_BAD_BLOCKS = 1 << 3
FEATURE_REPLACEMENT = 1 << 4
FEATURE_RESHAPE_BACKWARDS = 1 << 5
FEATURE_NEW_OFFSET = 1 << 6
FEATURE_RECOVERY_BITMAP = 1 << 7
FEATURE_CLUSTERED = 1 << 8
FEATURE_JOURNAL = 1 << 9
FEATURE_PPL = 1 << 10
FEATURE_MULTIPLE_PPLS = 1 << 11
FEATURE_RAID0_LAYOUT = 1 << 12
FEATURES_MD = (1 << 13) - 1
# md refuses a member with a bit that it does not know, so it cannot misread our own layouts.
FEATURE_PRIVATE_LAYOUT = 1 << 30
FEATURES_KNOWN = FEATURES_MD | FEATURE_PRIVATE_LAYOUT

DEVICE_WRITE_MOSTLY = 1 << 0


@dataclass(frozen=True, slots=True, kw_only=True)
class Superblock:
    """One member's md superblock, decoded."""

    version: str = "1.2"
    features: int = 0
    array_uuid: bytes  # in the order that mdadm prints
    name: str = ""  # bytes that are not UTF-8 are kept as surrogates: show `printable_name`
    ctime: int = 0
    level: int
    layout: int = 0
    size_bytes: int  # used on each member; RAID 0 and linear go by `data_size_bytes` instead
    chunk_bytes: int
    raid_disks: int
    bitmap_offset_bytes: int = 0  # signed, from the superblock; only with FEATURE_BITMAP
    data_offset_bytes: int
    data_size_bytes: int
    super_offset_bytes: int = 4096
    recovery_offset_bytes: int = 0  # from the data offset; only with FEATURE_RECOVERY_OFFSET
    dev_number: int  # an index into `roles`, not a slot
    device_uuid: bytes
    bblog_offset_bytes: int = 0  # signed, from the superblock; 0 if there is no log
    bblog_size_bytes: int = 0
    bblog_shift: int = 0
    utime: int = 0
    tag: int = 0  # the 24 bits above `utime`, which the kernel zeroes at every update
    events: int = 0
    resync_offset_bytes: int | None = None  # None when clean
    roles: tuple[int, ...]
    ctime_microseconds: int = 0
    new_level: int = 0  # this and the next five describe a reshape
    reshape_position_bytes: int = 0
    delta_disks: int = 0
    new_layout: int = 0
    new_chunk_bytes: int = 0
    new_offset_bytes: int = 0
    corrected_reads: int = 0
    device_flags: int = 0
    logical_block_size: int = 0  # kernels before 6.19 refuse a member on which this is set
    big_endian: bool = False  # 0.90 is in the byte order of the machine that wrote it

    @property
    def role(self) -> int:
        """What this member believes itself to be. A stale member still believes it is active."""
        return self.roles[self.dev_number] if self.dev_number < len(self.roles) else ROLE_SPARE

    @property
    def is_write_mostly(self) -> bool:
        return bool(self.device_flags & DEVICE_WRITE_MOSTLY)

    @property
    def printable_name(self) -> str:
        return "".join(char if char.isprintable() else "\ufffd" for char in self.name)

    @property
    def bitmap_uuid(self) -> bytes:
        """The array's UUID as the header of its bitmap spells it."""
        if self.version != "0.90" or self.big_endian:
            return self.array_uuid
        return struct.pack("<4I", *struct.unpack(">4I", self.array_uuid))


# The fixed 256 bytes of version 1, in order. md stores each `_bytes` field in sectors.
_FIELDS = {
    "magic": "I", "major": "I", "features": "I", "pad_low": "I",
    "array_uuid": "16s", "name": "32s", "ctime": "Q",
    "level": "i", "layout": "i", "size_bytes": "Q", "chunk_bytes": "I", "raid_disks": "I",
    "bitmap_offset_bytes": "i",
    "new_level": "i", "reshape_position_bytes": "Q", "delta_disks": "i", "new_layout": "i",
    "new_chunk_bytes": "I", "new_offset_bytes": "i",
    "data_offset_bytes": "Q", "data_size_bytes": "Q", "super_offset_bytes": "Q",
    "recovery_offset_bytes": "Q", "dev_number": "I", "corrected_reads": "I",
    "device_uuid": "16s", "device_flags": "B",
    "bblog_shift": "B", "bblog_size_bytes": "H", "bblog_offset_bytes": "i",
    "utime": "Q", "events": "Q", "resync_offset_bytes": "Q",
    "checksum": "I", "role_count": "I", "logical_block_size": "I", "pad_high": "28s",
}  # fmt: skip
_FIXED = struct.Struct("<" + "".join(_FIELDS.values()))
_SECTOR_FIELDS = [name for name in _FIELDS if name.endswith("_bytes")]
_CHECKSUM_AT = 216
_NAME_BYTES = 32
_SECONDS_BITS = 40
_CLEAN_BYTES = (2**64 - 1) * SECTOR_BYTES
_STRIPED_LEVELS = (0, 4, 5, 6, 10)


def superblock_locations(device_bytes: int) -> list[tuple[str, int]]:
    """Each version and the offset of its superblock, where the device has room for it."""
    locations = [
        ("1.2", 4096),
        ("1.1", 0),
        ("1.0", (device_bytes - 8192) // 4096 * 4096),
        ("0.90", device_bytes // 65536 * 65536 - 65536),
    ]
    return [
        (version, offset)
        for version, offset in locations
        # A superblock at the end has the data before it.
        if offset + SUPERBLOCK_BYTES <= device_bytes
        and (version in ("1.1", "1.2") or offset > SUPERBLOCK_BYTES)
    ]


def encode_superblock(sb: Superblock) -> bytes:
    """The superblock with its checksum, padded to whole sectors."""
    if sb.version not in ("1.0", "1.1", "1.2"):
        raise FormatError(f"md metadata {sb.version} cannot be written")
    _check(sb)
    name = sb.name.encode(errors="surrogateescape")
    if len(name) > _NAME_BYTES:
        raise FormatError(f"the name takes {len(name)} bytes, and md has room for {_NAME_BYTES}")
    if len(sb.array_uuid) != 16 or len(sb.device_uuid) != 16:
        raise FormatError("a UUID must be 16 bytes long")
    if sb.ctime >> _SECONDS_BITS or sb.utime >> _SECONDS_BITS:
        raise FormatError(f"a time must fit in {_SECONDS_BITS} bits")
    values: dict[str, Any] = {field: getattr(sb, field, None) for field in _FIELDS}
    values.update(magic=MAGIC, major=1, pad_low=0, pad_high=b"", checksum=0, name=name)
    values["role_count"] = len(sb.roles)
    values["ctime"] |= sb.ctime_microseconds << _SECONDS_BITS
    values["utime"] |= sb.tag << _SECONDS_BITS
    if sb.resync_offset_bytes is None:
        values["resync_offset_bytes"] = _CLEAN_BYTES
    for field in _SECTOR_FIELDS:
        values[field] = to_sectors(values[field], field)
    try:
        record = bytearray(_FIXED.pack(*values.values()))
        record += struct.pack(f"<{len(sb.roles)}H", *sb.roles)
    except struct.error as error:
        raise FormatError(f"a field does not fit in md's superblock: {error}") from None
    record += bytes(-len(record) % SECTOR_BYTES)
    struct.pack_into("<I", record, _CHECKSUM_AT, _checksum(record, "<", stored=0))
    return bytes(record)


def decode_superblock(
    block: bytes | bytearray | memoryview, *, version: str, offset: int
) -> Superblock | None:
    """Decode the bytes read at one of `superblock_locations`.

    None means that this device has no such superblock: there is no magic number, or the
    superblock belongs elsewhere (to a partition, or to an array stored within this one).
    0.90 does not record its own position, so that of a partition which ends with its disk
    can also decode as the whole disk's.
    """
    block = bytes(block[:SUPERBLOCK_BYTES])
    sb = _decode_090(block, offset) if version == "0.90" else _decode_1(block, version, offset)
    if sb is not None:
        _check(sb)
    return sb


def _decode_1(block: bytes, version: str, offset: int) -> Superblock | None:
    if not block.startswith(MAGIC.to_bytes(4, "little")):
        return None
    _require_bytes(block, _FIXED.size)
    values: dict[str, Any] = dict(zip(_FIELDS, _FIXED.unpack_from(block), strict=True))
    del values["magic"]
    major, count, stored = values.pop("major"), values.pop("role_count"), values.pop("checksum")
    if major == 0 and values["features"] in (90, 91):
        return None  # a 0.90 superblock, which keeps its minor version there
    if major != 1:
        raise FormatError(f"the superblock has the unknown major version {major}")
    if count > ROLES_MAX:
        raise FormatError(f"the superblock lists {count:,} devices; md allows {ROLES_MAX:,}")
    length = _FIXED.size + 2 * count
    _require_bytes(block, length)
    # The checksum comes first: a damaged offset must not pass for someone else's superblock.
    if (computed := _checksum(block[:length], "<", stored=stored)) != stored:
        raise _bad_checksum(stored, computed)
    for field in _SECTOR_FIELDS:
        values[field] *= SECTOR_BYTES
    if values["super_offset_bytes"] != offset:
        return None
    if values.pop("pad_low") or any(values.pop("pad_high")):
        raise FormatError("the superblock uses reserved bytes, perhaps for a newer md feature")
    if values["resync_offset_bytes"] == _CLEAN_BYTES:
        values["resync_offset_bytes"] = None
    values["name"] = values["name"].rstrip(b"\0").decode(errors="surrogateescape")
    values["ctime_microseconds"], values["ctime"] = divmod(values["ctime"], 1 << _SECONDS_BITS)
    values["tag"], values["utime"] = divmod(values["utime"], 1 << _SECONDS_BITS)
    roles = struct.unpack_from(f"<{count}H", block, _FIXED.size)
    return Superblock(version=version, roles=roles, **values)


def _decode_090(block: bytes, offset: int) -> Superblock | None:
    """0.90 is 1024 words: identity at 0, state at 32, layout at 64, devices at 128, self at 992."""
    order = {MAGIC.to_bytes(4, "little"): "<", MAGIC.to_bytes(4, "big"): ">"}.get(block[:4])
    if order is None:
        return None
    _require_bytes(block, SUPERBLOCK_BYTES)
    words = struct.unpack(f"{order}1024I", block)
    major, minor, state, stored = words[1], words[2], words[33], words[38]
    if major == 1 and minor not in (90, 91):
        return None
    if major != 0 or minor not in (90, 91):
        raise FormatError(f"the superblock has the unknown version {major}.{minor}")
    # Old kernels stored a checksum of 16 bits, so md compares only the folded values.
    if _fold_16(computed := _checksum(block, order, stored=stored)) != _fold_16(stored):
        raise _bad_checksum(stored, computed)
    events, checkpoint_events = struct.unpack_from(f"{order}2Q", block, 39 * 4)
    (level,), (layout,) = (struct.unpack_from(f"{order}i", block, word * 4) for word in (7, 64))
    reshape = struct.unpack_from(f"{order}Q3iI", block, 44 * 4) if minor == 91 else (0,) * 5
    clean, has_bitmap = state & 1, state & 1 << 8
    checkpoint_bytes = words[43] * SECTOR_BYTES if checkpoint_events == events else 0
    return Superblock(
        version="0.90",
        features=(FEATURE_BITMAP if has_bitmap else 0) | (FEATURE_RESHAPE if minor == 91 else 0),
        array_uuid=struct.pack(">4I", words[5], *words[13:16]),
        ctime=words[6],
        level=level,
        layout=layout,
        size_bytes=words[8] * 1024,
        chunk_bytes=words[65],
        raid_disks=words[10],
        bitmap_offset_bytes=SUPERBLOCK_BYTES if has_bitmap else 0,
        data_offset_bytes=0,
        data_size_bytes=offset,
        super_offset_bytes=offset,
        dev_number=words[992],
        device_flags=DEVICE_WRITE_MOSTLY if words[996] & 1 << 9 else 0,
        # 0.90 has none. A digest still tells two members apart, and a copy from neither.
        device_uuid=hashlib.blake2b(block, digest_size=16).digest(),
        utime=words[32],
        reshape_position_bytes=reshape[0] * SECTOR_BYTES,
        new_level=reshape[1],
        delta_disks=reshape[2],
        new_layout=reshape[3],
        new_chunk_bytes=reshape[4],
        events=events,
        resync_offset_bytes=None if clean else checkpoint_bytes,
        roles=tuple(_role_090(words[at + 3], words[at + 4]) for at in range(128, 992, 32)),
        big_endian=order == ">",
    )


def _role_090(slot: int, state: int) -> int:
    faulty, in_sync = state & 1, state & 4
    if faulty:
        return ROLE_FAULTY
    return slot if in_sync and slot < ROLE_MAX else ROLE_SPARE


def _check(sb: Superblock) -> None:
    """Refuse fields that would have a reader divide by zero or a writer destroy data."""
    if not 1 <= sb.raid_disks <= ROLES_MAX:
        raise FormatError(f"the superblock gives the array {sb.raid_disks:,} members")
    if len(sb.roles) > ROLES_MAX:
        raise FormatError(f"the superblock lists {len(sb.roles):,} devices")
    if sb.chunk_bytes % SECTOR_BYTES or (sb.level in _STRIPED_LEVELS and not sb.chunk_bytes):
        raise FormatError(f"the superblock gives a chunk size of {sb.chunk_bytes:,} bytes")
    if sb.data_size_bytes <= 0:
        raise FormatError("the superblock leaves no room for data")
    holds_data = sb.level >= 1 and sb.role < ROLE_MAX and not sb.features & FEATURE_RESHAPE
    if holds_data and sb.size_bytes > sb.data_size_bytes:
        raise FormatError(
            f"the superblock uses {sb.size_bytes:,} bytes of a data area of {sb.data_size_bytes:,}"
        )
    _check_outside_data(sb, "superblock", 0, _FIXED.size + 2 * len(sb.roles))
    if sb.features & FEATURE_BITMAP:
        _check_outside_data(sb, "bitmap", sb.bitmap_offset_bytes, 1)
    if sb.features & FEATURE_BAD_BLOCKS:
        if not sb.bblog_offset_bytes or not sb.bblog_size_bytes:
            raise FormatError("the superblock reports bad blocks but has no log of them")
        _check_outside_data(sb, "bad-block log", sb.bblog_offset_bytes, sb.bblog_size_bytes)


def _check_outside_data(sb: Superblock, what: str, offset_bytes: int, size_bytes: int) -> None:
    start = sb.super_offset_bytes + offset_bytes
    if start < 0:
        raise FormatError(f"the {what} would lie before the start of the device")
    if -size_bytes < start - sb.data_offset_bytes < sb.data_size_bytes:
        raise FormatError(f"the {what} would overlap the data")


def _checksum(record: bytes | bytearray, order: str, *, stored: int) -> int:
    """The sum of the 32-bit words but the checksum's own, with the carry added back once."""
    padded = record + bytes(-len(record) % 4)
    total: int = sum(struct.unpack(f"{order}{len(padded) // 4}I", padded)) - stored
    return (total + (total >> 32)) & 0xFFFFFFFF


def _fold_16(value: int) -> int:
    while value >> 16:
        value = (value & 0xFFFF) + (value >> 16)
    return value


def _require_bytes(block: bytes, size_bytes: int) -> None:
    if len(block) < size_bytes:
        raise FormatError(f"the superblock is truncated: {len(block)} bytes of {size_bytes}")


def _bad_checksum(stored: int, computed: int) -> FormatError:
    return FormatError(
        f"the superblock has a bad checksum (stored {stored:08x}, computed {computed:08x})"
    )
