"""Recognise what a device already holds, so that nobody overwrites it by mistake.

`head` is the device's first HEAD_BYTES and `tail` its last TAIL_BYTES, or all of it if it
is smaller. md's own superblocks are left to `superblock`. None is no proof that a device
is unused: encrypted or raw data has no signature.
"""

from typing import NamedTuple

from nbdraid.ranges import RangeSet

HEAD_BYTES = 512 << 10
TAIL_BYTES = 512 << 10

Bytes = bytes | bytearray | memoryview

_SECTOR_SIZES = (512, 4096)
_PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)


class Container(NamedTuple):
    """A file format that wraps a disk image."""

    title: str
    format: str  # as its tool spells it; empty if this file cannot be opened on its own
    magic: bytes
    offset: int = 0


_CONTAINERS = (
    Container("a qcow2 disk image", "qcow2", b"QFI\xfb"),
    Container("a VMDK disk image", "vmdk", b"KDMV"),
    Container("a VMDK disk image", "vmdk", b"# Disk DescriptorFile"),
    Container("a VHDX disk image", "vhdx", b"vhdxfile"),
    Container("a VHD disk image", "vpc", b"conectix"),
    Container("a VDI disk image", "vdi", b"\x7f\x10\xda\xbe", 64),
    Container("an E01 evidence file", "ewf", b"EVF\t\r\n\xff\0\x01\x01\0"),  # segment 1
    Container("a later segment of an E01 evidence file", "", b"EVF\t\r\n\xff\0"),
    Container("an Ex01 evidence file", "ewf", b"EVF2\r\n\x81\0"),
    Container("data compressed with gzip", "gzip", b"\x1f\x8b\x08"),
    Container("data compressed with xz", "xz", b"\xfd7zXZ\0"),
    Container("data compressed with zstd", "zstd", b"\x28\xb5\x2f\xfd"),
    Container("data compressed with bzip2", "bzip2", b"1AY&SY", 4),
    Container("data compressed with lz4", "lz4", b"\x04\x22\x4d\x18"),
    Container("a zip archive, which must be unpacked first", "", b"PK\x03\x04"),
    Container("a 7z archive, which must be unpacked first", "", b"7z\xbc\xaf\x27\x1c"),
)

# Name, magic number, and the offsets at which it may stand. Containers come before what
# they can contain, and short magic numbers last.
_SIGNATURES: tuple[tuple[str, bytes, tuple[int, ...]], ...] = (
    *((each.title, each.magic, (each.offset,)) for each in _CONTAINERS),
    ("a LUKS encrypted volume", b"LUKS\xba\xbe", (0,)),
    ("a LUKS encrypted volume", b"SKUL\xba\xbe", tuple(16384 << n for n in range(5))),
    ("a BitLocker encrypted volume", b"-FVE-FS-", (3,)),
    ("an LVM physical volume", b"LABELONE", (0, 512, 1024, 1536)),
    ("a bcache or bcachefs device", bytes.fromhex("c68573f64e1a45ca8265f57f48ba6d81"), (4120,)),
    ("a bcachefs filesystem", bytes.fromhex("c68573f666ce90a9d96a60cf803df7ef"), (4120,)),
    ("a Ceph BlueStore device", b"bluestore block device", (0,)),
    ("an ISO 9660 filesystem", b"CD001", (32769,)),
    ("a UDF filesystem", b"BEA01", (32769,)),
    ("a GPT partition table", b"EFI PART", _SECTOR_SIZES),
    ("an XFS filesystem", b"XFSB", (0,)),
    ("a Btrfs filesystem", b"_BHRfS_M", (65600,)),
    ("an NTFS filesystem", b"NTFS    ", (3,)),
    ("an exFAT filesystem", b"EXFAT   ", (3,)),
    ("a ReFS filesystem", b"ReFS\0\0\0\0", (3,)),
    ("a FAT filesystem", b"FAT32   ", (82,)),
    ("a FAT filesystem", b"FAT1", (54,)),
    ("an F2FS filesystem", b"\x10\x20\xf5\xf2", (1024,)),
    ("an EROFS filesystem", b"\xe2\xe1\xf5\xe0", (1024,)),
    ("a SquashFS filesystem", b"hsqs", (0,)),
    ("a cramfs filesystem", b"\x45\x3d\xcd\x28", (0, 512)),
    ("a JFS filesystem", b"JFS1", (32768,)),
    ("a ReiserFS filesystem", b"ReIsEr", (8244, 65588)),
    ("an OCFS2 filesystem", b"OCFSV2", (1024, 2048, 4096, 8192)),
    ("a GFS2 filesystem", b"\x01\x16\x19\x70", (65536,)),
    ("a UFS filesystem", b"\x19\x01\x54\x19", (66908,)),
    ("an APFS container", b"NXSB", (32,)),
    ("an HFS+ filesystem", b"H+\0\x04", (1024,)),
    ("an HFS+ filesystem", b"HX\0\x05", (1024,)),
    ("a swap area", b"SWAPSPACE2", tuple(page - 10 for page in _PAGE_SIZES)),
    ("a hibernation image", b"S1SUSPEND", tuple(page - 10 for page in _PAGE_SIZES)),
    ("a tar archive", b"ustar", (257,)),
)

# Name, magic number, and its distance in sectors from the end.
_FIRMWARE_RAID = (
    ("Intel IMSM RAID metadata", b"Intel Raid ISM Cfg Sig. ", 2),
    ("DDF RAID metadata", b"\xde\x11\xde\x11", 1),
    ("DDF RAID metadata", b"\xde\x11\xde\x11", 257),  # where some controllers keep the anchor
)
_TRAILERS = (
    ("the backup of a GPT partition table", b"EFI PART", 1),
    ("a VHD disk image", b"conectix", 1),
)
_EXT_MARK, _MBR_MARK = (1080, b"\x53\xef"), (510, b"\x55\xaa")
_ZFS_MAGICS = (0x00BAB10C.to_bytes(8, "little"), 0x00BAB10C.to_bytes(8, "big"))
_ZFS_LABEL_BYTES = 256 << 10


class _Ends:
    """A device of which only the two ends are known."""

    def __init__(self, head: Bytes, tail: Bytes, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self._parts = ((0, bytes(head)), (size_bytes - len(tail), bytes(tail)))

    def has(self, offset: int, magic: bytes) -> bool:
        return any(
            offset >= start and part.startswith(magic, offset - start)
            for start, part in self._parts
        )

    def from_end(self, sectors: int, magic: bytes) -> list[int]:
        """Where the magic number stands this many sectors from the end, for any sector size."""
        offsets = ((self.size_bytes // sector - sectors) * sector for sector in _SECTOR_SIZES)
        return [offset for offset in offsets if self.has(offset, magic)]


def container(head: Bytes) -> Container | None:
    start = bytes(head[:512])
    return next((each for each in _CONTAINERS if start.startswith(each.magic, each.offset)), None)


def marks(head: Bytes, tail: Bytes, size_bytes: int) -> RangeSet:
    """The sectors to zero so that nothing is recognised any more."""
    device, found = _Ends(head, tail, size_bytes), RangeSet()
    places = [(offset, magic) for _, magic, offsets in _SIGNATURES for offset in offsets]
    offsets = [at for at, magic in (*places, _EXT_MARK, _MBR_MARK) if device.has(at, magic)]
    for _, magic, sectors in (*_FIRMWARE_RAID, *_TRAILERS):
        offsets += device.from_end(sectors, magic)
    for offset in offsets:
        found.add(offset // 512 * 512, min(offset // 512 * 512 + 512, size_bytes))
    for label in _zfs_labels(device):  # only the part that was seen, and so can have been saved
        for start, end in ((0, len(head)), (size_bytes - len(tail), size_bytes)):
            found.add(max(label, start), min(label + _ZFS_LABEL_BYTES, end))
    return found


def identify(head: Bytes, tail: Bytes, size_bytes: int) -> str | None:
    """A phrase such as "an ext4 filesystem", or None if nothing is recognised."""
    # Firmware RAID first: a member of such a mirror also shows the filesystem inside it.
    if raid := foreign_raid(head, tail, size_bytes):
        return raid
    device = _Ends(head, tail, size_bytes)
    for name, magic, offsets in _SIGNATURES:
        if any(device.has(offset, magic) for offset in offsets):
            return name
    if _zfs_labels(device):
        return "a ZFS pool member"
    for name, magic, sectors in _TRAILERS:
        if device.from_end(sectors, magic):
            return name
    if device.has(*_EXT_MARK):
        return _name_ext(head)
    if device.has(*_MBR_MARK):
        return "an MBR partition table"
    return None


def foreign_raid(head: Bytes, tail: Bytes, size_bytes: int) -> str | None:
    """Name the firmware RAID metadata that mdadm can manage and nbdraid cannot."""
    device = _Ends(head, tail, size_bytes)
    return next((name for name, magic, at in _FIRMWARE_RAID if device.from_end(at, magic)), None)


def _zfs_labels(device: _Ends) -> set[int]:
    """Two labels stand at each end. The second half of a label is a ring of uberblocks."""
    last = (device.size_bytes // _ZFS_LABEL_BYTES - 1) * _ZFS_LABEL_BYTES
    return {
        label
        for label in (0, _ZFS_LABEL_BYTES, last - _ZFS_LABEL_BYTES, last)
        for slot in range(_ZFS_LABEL_BYTES // 2, _ZFS_LABEL_BYTES, 1024)
        for magic in _ZFS_MAGICS
        if device.has(label + slot, magic)
    }


def _name_ext(head: Bytes) -> str:
    compatible = int.from_bytes(head[1116:1120], "little")
    incompatible = int.from_bytes(head[1120:1124], "little")
    has_journal, extents_64bit_or_flex_groups = compatible & 0x4, incompatible & 0x2C0
    if extents_64bit_or_flex_groups:
        return "an ext4 filesystem"
    return "an ext3 filesystem" if has_journal else "an ext2 filesystem"
