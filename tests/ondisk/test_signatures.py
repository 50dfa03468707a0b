import random
import subprocess

import pytest

from nbdraid.ondisk.signatures import HEAD_BYTES, TAIL_BYTES, foreign_raid, identify

SIZE_BYTES = 4 << 20


def ends(content):
    return content[:HEAD_BYTES], content[-TAIL_BYTES:], len(content)


def holding(offset, magic):
    content = bytearray(SIZE_BYTES)
    content[offset : offset + len(magic)] = magic
    return ends(content)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("mkfs.ext2 -q img", "an ext2 filesystem"),
        ("mkfs.ext3 -q img", "an ext3 filesystem"),
        ("mkfs.ext4 -q img", "an ext4 filesystem"),
        ("mkswap img", "a swap area"),
        ("mkswap --pagesize 65536 img", "a swap area"),
        ("mkdir empty && mkfs.cramfs empty img", "a cramfs filesystem"),
        ("mkfs.vfat img", "a FAT filesystem"),
        ("truncate -s 40M img && mkfs.vfat -F 32 img", "a FAT filesystem"),
        ("truncate -s 300M img && mkfs.xfs -q img", "an XFS filesystem"),
        ("truncate -s 16M img && mkfs.btrfs -q --mixed img", "a Btrfs filesystem"),
        ("printf 'label: dos\\n,\\n' | sfdisk -q img", "an MBR partition table"),
        ("printf 'label: gpt\\n,\\n' | sfdisk -q img", "a GPT partition table"),
        (
            "echo label: gpt | sfdisk -q img && dd if=/dev/zero of=img bs=1M count=1 conv=notrunc",
            "the backup of a GPT partition table",
        ),
        (
            "echo key | cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2"
            " --pbkdf-force-iterations 1000 img -",
            "a LUKS encrypted volume",
        ),
        ("qemu-img create -f qcow2 img 4M", "a qcow2 disk image"),
        ("qemu-img create -f vmdk img 4M", "a VMDK disk image"),
        ("qemu-img create -f vdi img 4M", "a VDI disk image"),
        ("qemu-img create -f vhdx img 4M", "a VHDX disk image"),
        ("qemu-img create -f vpc img 4M", "a VHD disk image"),
        ("qemu-img create -f vpc -o subformat=fixed img 4M", "a VHD disk image"),
        ("touch file && tar -cf img file", "a tar archive"),
    ],
)
def test_what_real_tools_make(tmp_path, command, name):
    subprocess.run(["sh", "-c", f"truncate -s 4M img && {command}"], cwd=tmp_path, check=True)
    size_bytes = (tmp_path / "img").stat().st_size
    with open(tmp_path / "img", "rb") as image:
        head = image.read(HEAD_BYTES)
        image.seek(max(0, size_bytes - TAIL_BYTES))
        tail = image.read()
    assert identify(head, tail, size_bytes) == name
    assert foreign_raid(head, tail, size_bytes) is None


@pytest.mark.parametrize(
    ("offset", "magic", "name", "kind"),
    [
        (SIZE_BYTES - 1024, b"Intel Raid ISM Cfg Sig. 1.3.00", "IMSM", "isw_raid_member"),
        (SIZE_BYTES - 512, b"\xde\x11\xde\x11", "DDF", "ddf_raid_member"),
        (SIZE_BYTES - 257 * 512, b"\xde\x11\xde\x11", "DDF", "ddf_raid_member"),
    ],
)
def test_firmware_raid_is_found_where_blkid_finds_it(tmp_path, offset, magic, name, kind):
    (tmp_path / "img").write_bytes((bytes(offset) + magic).ljust(SIZE_BYTES, b"\0"))
    assert kind in subprocess.check_output(["blkid", "-p", tmp_path / "img"], text=True)
    head, tail, size_bytes = holding(offset, magic)
    assert name in foreign_raid(head, tail, size_bytes)
    head[:4] = b"XFSB"
    assert name in identify(head, tail, size_bytes)


@pytest.mark.parametrize(
    ("offset", "magic", "name"),
    [
        (512, b"LABELONE", "an LVM physical volume"),
        (132 << 10, b"\x0c\xb1\xba\0\0\0\0\0", "a ZFS pool member"),
        (SIZE_BYTES - 1024, b"\0\0\0\0\0\xba\xb1\x0c", "a ZFS pool member"),
    ],
)
def test_volume_managers(offset, magic, name):
    assert identify(*holding(offset, magic)) == name


@pytest.mark.parametrize("size_bytes", [0, 1, 511, 512, 1081, 4096, 70001, SIZE_BYTES + 3])
def test_blank_and_random_devices_of_any_size_hold_nothing(size_bytes):
    for content in (bytes(size_bytes), random.Random(size_bytes).randbytes(size_bytes)):
        assert identify(*ends(memoryview(content))) is None
