"""Recognise what a device already holds, so that nobody overwrites it by mistake.

`head` is the device's first HEAD_BYTES and `tail` its last TAIL_BYTES, or all of it if it
is smaller. md's own superblocks are left to `superblock`. None is no proof that a device
is unused: encrypted or raw data has no signature.
"""

HEAD_BYTES = 512 << 10
TAIL_BYTES = 512 << 10

Bytes = bytes | bytearray | memoryview

_SECTOR_SIZES = (512, 4096)
_PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)

# Name, magic number, and the offsets at which it may stand. Containers come before what
# they can contain, and short magic numbers last.
_SIGNATURES: tuple[tuple[str, bytes, tuple[int, ...]], ...] = (
    ("a LUKS encrypted volume", b"LUKS\xba\xbe", (0,)),
    ("a LUKS encrypted volume", b"SKUL\xba\xbe", tuple(16384 << n for n in range(5))),
    ("a BitLocker encrypted volume", b"-FVE-FS-", (3,)),
    ("an LVM physical volume", b"LABELONE", (0, 512, 1024, 1536)),
    ("a bcache or bcachefs device", bytes.fromhex("c68573f64e1a45ca8265f57f48ba6d81"), (4120,)),
    ("a bcachefs filesystem", bytes.fromhex("c68573f666ce90a9d96a60cf803df7ef"), (4120,)),
    ("a Ceph BlueStore device", b"bluestore block device", (0,)),
    ("a qcow2 disk image", b"QFI\xfb", (0,)),
    ("a VMDK disk image", b"KDMV", (0,)),
    ("a VHDX disk image", b"vhdxfile", (0,)),
    ("a VHD disk image", b"conectix", (0,)),
    ("a VDI disk image", b"\x7f\x10\xda\xbe", (64,)),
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

_IMSM_MAGIC = b"Intel Raid ISM Cfg Sig. "
_DDF_MAGIC = b"\xde\x11\xde\x11"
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

    def has_from_end(self, sectors: int, magic: bytes) -> bool:
        return any(
            self.has((self.size_bytes // sector - sectors) * sector, magic)
            for sector in _SECTOR_SIZES
        )


def identify(head: Bytes, tail: Bytes, size_bytes: int) -> str | None:
    """A phrase such as "an ext4 filesystem", or None if nothing is recognised."""
    # Firmware RAID first: a member of such a mirror also shows the filesystem inside it.
    if raid := foreign_raid(head, tail, size_bytes):
        return raid
    device = _Ends(head, tail, size_bytes)
    for name, magic, offsets in _SIGNATURES:
        if any(device.has(offset, magic) for offset in offsets):
            return name
    if _is_zfs(device):
        return "a ZFS pool member"
    if device.has_from_end(1, b"EFI PART"):
        return "the backup of a GPT partition table"
    if device.has_from_end(1, b"conectix"):
        return "a VHD disk image"
    if device.has(1080, b"\x53\xef"):
        return _name_ext(head)
    if device.has(510, b"\x55\xaa"):
        return "an MBR partition table"
    return None


def foreign_raid(head: Bytes, tail: Bytes, size_bytes: int) -> str | None:
    """Name the firmware RAID metadata that mdadm can manage and nbdraid cannot."""
    device = _Ends(head, tail, size_bytes)
    if device.has_from_end(2, _IMSM_MAGIC):
        return "Intel IMSM RAID metadata"
    # Some controllers keep the anchor 257 sectors from the end.
    if device.has_from_end(1, _DDF_MAGIC) or device.has_from_end(257, _DDF_MAGIC):
        return "DDF RAID metadata"
    return None


def _is_zfs(device: _Ends) -> bool:
    """Two labels stand at each end. The second half of a label is a ring of uberblocks."""
    last = (device.size_bytes // _ZFS_LABEL_BYTES - 1) * _ZFS_LABEL_BYTES
    return any(
        device.has(label + slot, magic)
        for label in (0, _ZFS_LABEL_BYTES, last - _ZFS_LABEL_BYTES, last)
        for slot in range(_ZFS_LABEL_BYTES // 2, _ZFS_LABEL_BYTES, 1024)
        for magic in _ZFS_MAGICS
    )


def _name_ext(head: Bytes) -> str:
    compatible = int.from_bytes(head[1116:1120], "little")
    incompatible = int.from_bytes(head[1120:1124], "little")
    has_journal, extents_64bit_or_flex_groups = compatible & 0x4, incompatible & 0x2C0
    if extents_64bit_or_flex_groups:
        return "an ext4 filesystem"
    return "an ext3 filesystem" if has_journal else "an ext2 filesystem"
