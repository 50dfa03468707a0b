"""Linux md and these codecs read each other's records. One boot serves every check."""

import re
from dataclasses import replace

from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.badblocks import decode_bad_blocks, encode_bad_blocks
from nbdraid.ondisk.bitmap import BitmapHeader, decode_bitmap_header, encode_bitmap_header
from tests.support.guest import run_guest

MIB = 1 << 20
DEVICE_BYTES = 8 * MIB + 5120
REGION_BYTES = 256 << 10
DIRTY_REGION = 10
VERSIONS = {"0.90": "vde", "1.0": "vdf", "1.1": "vdg", "1.2": "vdh"}

MIRROR = md.Superblock(
    features=md.FEATURE_BITMAP,
    array_uuid=b"a" * 16,
    level=1,
    size_bytes=4 * MIB,
    chunk_bytes=0,
    raid_disks=2,
    bitmap_offset_bytes=4096,
    data_offset_bytes=MIB,
    data_size_bytes=4 * MIB,
    dev_number=0,
    device_uuid=b"0" * 16,
    bblog_offset_bytes=8192,
    bblog_size_bytes=4096,
    tag=0x123456,
    events=5,
    roles=(0, 1),
)

SCRIPT = """
set -e
mdadm --assemble --run /dev/md0 /dev/vda /dev/vdb
sleep 0.2
until [ $(cat /sys/block/md0/md/resync_start) = none ]; do sleep 0.1; done

mdadm --assemble --run /dev/md1 /dev/vdc
for page in 9 10 11; do
    dd if=/dev/md1 of=/dev/null bs=4096 skip=$page count=1 iflag=direct 2>/dev/null ||
        echo "unreadable: $page"
done
echo 6000 600 >/sys/block/md1/md/dev-vdc/bad_blocks
dd if=/dev/zero of=/dev/md1 bs=4096 count=1 oflag=direct  # makes md save its log

mdadm --assemble --run /dev/md2 /dev/vdd || echo "private: refused"
mdadm --stop --scan

create() {
    mdadm --create /dev/md3 --run --metadata=$1 --level=5 --raid-devices=2 --chunk=64 \\
        --layout=right-asymmetric --size=4M --bitmap=internal --bitmap-chunk=1M missing /dev/$2
    mdadm --stop /dev/md3
    echo "uuid $1: $(mdadm --examine --export /dev/$2 | sed -n s/^MD_UUID=//p)"
}
"""


def write_member(path, sb, *, fill=b"\0", bad=()):
    header = BitmapHeader(sb.array_uuid, sb.events, sb.events, sb.size_bytes, REGION_BYTES)
    bits = (1 << DIRTY_REGION).to_bytes(header.size_bytes - 256, "little")
    with open(path, "r+b") as image:
        for offset, content in [
            (4096, md.encode_superblock(sb)),
            (8192, encode_bitmap_header(header) + bits),
            (12288, encode_bad_blocks(bad, size_bytes=4096, shift=0)),
            (MIB, fill * sb.size_bytes),
        ]:
            image.seek(offset)
            image.write(content)


def only_superblock(content):
    (sb,) = filter(
        None,
        (
            md.decode_superblock(content[offset : offset + 4096], version=version, offset=offset)
            for version, offset in md.superblock_locations(len(content))
        ),
    )
    return sb


def check_made_by_mdadm(content, version, output):
    sb = only_superblock(content)
    assert (sb.version, sb.level, sb.layout, sb.chunk_bytes) == (version, 5, 1, 65536)
    assert (sb.raid_disks, sb.role, sb.size_bytes) == (2, 1, 4 * MIB)
    assert f"uuid {version}: {sb.array_uuid.hex(':', 4)}" in output
    assert sb.features == md.FEATURE_BITMAP
    header = decode_bitmap_header(content[sb.super_offset_bytes + sb.bitmap_offset_bytes :])
    assert (header.array_uuid, header.events, header.regions) == (sb.bitmap_uuid, sb.events, 4)
    if version != "0.90":
        assert content.startswith(md.encode_superblock(sb), sb.super_offset_bytes)


def test_md_and_the_codecs_agree(tmp_path):
    disks = {f"vd{letter}": tmp_path / f"{letter}.img" for letter in "abcdefgh"}
    for path in disks.values():
        with open(path, "wb") as image:
            image.truncate(DEVICE_BYTES)
    dirty = replace(MIRROR, resync_offset_bytes=0)
    write_member(disks["vda"], dirty, fill=b"A")
    write_member(disks["vdb"], replace(dirty, dev_number=1, device_uuid=b"1" * 16), fill=b"B")
    bad = (MIB + 10 * 4096, MIB + 11 * 4096)
    damaged = replace(MIRROR, array_uuid=b"b" * 16, features=md.FEATURE_BAD_BLOCKS)
    write_member(disks["vdc"], damaged, bad=[bad])
    private = replace(MIRROR, array_uuid=b"c" * 16, features=md.FEATURE_PRIVATE_LAYOUT)
    write_member(disks["vdd"], private)

    creations = "".join(f"create {version} {disk}\n" for version, disk in VERSIONS.items())
    output = run_guest(SCRIPT + creations, disks=disks.values())
    after = {name: path.read_bytes() for name, path in disks.items()}

    # md resynced the one region whose bit was set, and its update cleared the tag.
    copied = re.search(b"A+", after["vdb"][MIB:])
    assert copied.span() == (DIRTY_REGION * REGION_BYTES, (DIRTY_REGION + 1) * REGION_BYTES)
    resynced = only_superblock(after["vda"])
    assert (resynced.resync_offset_bytes, resynced.tag) == (None, 0)
    # Bad blocks count from the start of the device.
    assert re.findall(r"unreadable: (\d+)", output) == ["10"]
    assert decode_bad_blocks(after["vdc"][12288:16384], shift=0) == [bad, (6000 * 512, 6600 * 512)]
    assert "private: refused" in output
    for version, disk in VERSIONS.items():
        check_made_by_mdadm(after[disk], version, output)
