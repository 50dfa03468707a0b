"""The header of md's internal write-intent bitmap.

The bits follow the header at once: region i is byte 256 + i // 8, mask 1 << i % 8. A set
bit means that the members may disagree in that region. Bits past the last region mean
nothing, and mdadm leaves them set.

Regions divide md's sync range: each member's data area for RAID 1, 4, 5 and 6, but the
array's own address space for RAID 10.

The header has no checksum. md trusts the bits only if the UUID is the array's, `stale` is
false and `events` is no lower than the superblock's, so write the header first.
"""

import struct
from dataclasses import dataclass

from nbdraid.ondisk import SECTOR_BYTES, to_sectors
from nbdraid.ondisk import FormatError as FormatError

BITMAP_HEADER_BYTES = 256
REGION_BYTES_MAX = 1 << 31

STATE_STALE = 1 << 1
STATE_WRITE_ERROR = 1 << 2

_MAGIC = b"bitm"
_HEADER = struct.Struct("<4sI16sQQQIIIII188s")
_VERSION_HOST_ENDIAN, _VERSION_PORTABLE, _VERSION_CLUSTERED = 3, 4, 5
_WRITE_BEHIND_MAX = 16383


@dataclass(frozen=True, slots=True)
class BitmapHeader:
    """The header of md's write-intent bitmap."""

    array_uuid: bytes
    events: int
    events_cleared: int  # a member that left at this count or later can rejoin by the bitmap
    sync_bytes: int
    region_bytes: int
    state: int = 0
    daemon_sleep_seconds: int = 5
    write_behind: int = 0
    reserved_bytes: int = 0  # the room that md may use for the bitmap; 0 if not recorded
    version: int = _VERSION_PORTABLE
    tail: bytes = b""  # the fields of clustered md, and padding

    @property
    def regions(self) -> int:
        return -(-self.sync_bytes // self.region_bytes)

    @property
    def size_bytes(self) -> int:
        """The header and the bits together."""
        return BITMAP_HEADER_BYTES + -(-self.regions // 8)

    @property
    def stale(self) -> bool:
        """Whether every region must be taken as dirty, whatever the bits say.

        Version 3 does not record its bit order, and version 5 spreads the marks over one
        bitmap for each node of a cluster.
        """
        flagged = self.state & (STATE_STALE | STATE_WRITE_ERROR)
        return bool(flagged) or self.version != _VERSION_PORTABLE


def encode_bitmap_header(header: BitmapHeader) -> bytes:
    _check(header)
    try:
        return _HEADER.pack(
            _MAGIC,
            header.version,
            header.array_uuid,
            header.events,
            header.events_cleared,
            to_sectors(header.sync_bytes, "the bitmap's sync range"),
            header.state,
            header.region_bytes,
            header.daemon_sleep_seconds,
            header.write_behind,
            to_sectors(header.reserved_bytes, "the room for the bitmap"),
            header.tail,
        )
    except struct.error as error:
        raise FormatError(f"a field does not fit in md's bitmap header: {error}") from None


def decode_bitmap_header(block: bytes | bytearray | memoryview) -> BitmapHeader:
    """The caller must compare `sync_bytes` with the array before reading `size_bytes`."""
    if len(block) < BITMAP_HEADER_BYTES:
        raise FormatError(f"the bitmap's header is truncated at {len(block)} bytes")
    magic, version, uuid, events, cleared, sync, state, region, sleep, behind, reserved, tail = (
        _HEADER.unpack_from(block)
    )
    if magic != _MAGIC:
        raise FormatError("the bitmap's header has no magic number")
    header = BitmapHeader(
        array_uuid=uuid,
        events=events,
        events_cleared=cleared,
        sync_bytes=sync * SECTOR_BYTES,
        region_bytes=region,
        state=state,
        daemon_sleep_seconds=sleep,
        write_behind=behind,
        reserved_bytes=reserved * SECTOR_BYTES,
        version=version,
        tail=tail.rstrip(b"\0"),
    )
    _check(header)
    return header


def unknown_version(block: bytes | bytearray | memoryview, array_uuid: bytes) -> int | None:
    """The version of this array's bitmap, if it is newer than we know: 6 is md's lockless one."""
    if len(block) < BITMAP_HEADER_BYTES:
        return None
    magic, version, uuid = _HEADER.unpack_from(block)[:3]
    is_unknown = (magic, uuid) == (_MAGIC, array_uuid) and version > _VERSION_CLUSTERED
    return version if is_unknown else None


def _check(header: BitmapHeader) -> None:
    """What md itself insists on before it starts an array."""
    if not _VERSION_HOST_ENDIAN <= header.version <= _VERSION_CLUSTERED:
        raise FormatError(f"the bitmap has the unknown version {header.version}")
    if len(header.array_uuid) != 16:
        raise FormatError("a UUID must be 16 bytes long")
    region_bytes = header.region_bytes
    if not SECTOR_BYTES <= region_bytes <= REGION_BYTES_MAX or region_bytes.bit_count() != 1:
        raise FormatError(
            f"the bitmap's region size of {region_bytes:,} bytes "
            "is not a power of two from 512 bytes to 2 GiB"
        )
    if header.daemon_sleep_seconds < 1:
        raise FormatError("the bitmap's flush period is zero")
    if header.write_behind > _WRITE_BEHIND_MAX:
        raise FormatError(f"the bitmap allows {header.write_behind:,} writes behind")
