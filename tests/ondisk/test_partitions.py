import json
import random
import struct
import subprocess
import zlib

import pytest

from nbdraid.disk.memory import MemoryDisk
from nbdraid.ondisk.partitions import read_partitions, read_partitions_async
from tests.support.mounts import loop_device

SIZE = 16 << 20
RAID_GUID = "a19d880f-05fc-4d3b-a006-743f0f84911e"
GPT = f'label: gpt\nsize=1MiB\nsize=2MiB, type={RAID_GUID}, name="däta"\nsize=3MiB\n'
MBR = "label: dos\n,1MiB,83,*\n,10MiB,5\n,1MiB,fd\n,1MiB,fd\n,2MiB,83\n,1MiB,fd\n"


def run(*command, script=None):
    return subprocess.run(command, input=script, text=True, capture_output=True, check=True).stdout


def blank(folder):
    path = folder / "disk.img"
    with open(path, "wb") as image:
        image.truncate(SIZE)
    return path


def partition(path, script):
    """Return sfdisk's own account of what it wrote."""
    run("sfdisk", "--no-reread", "--no-tell-kernel", path, script=script)
    table = json.loads(run("sfdisk", "--json", path))["partitiontable"]
    return [
        (
            int(each["node"].removeprefix(str(path)).lstrip("p")),
            each["start"] * table["sectorsize"],
            each["size"] * table["sectorsize"],
            each["type"].lower(),
        )
        for each in table["partitions"]
        if each["type"] != "5"
    ]


def scan(image, **options):
    return read_partitions(lambda at, length: image[at : at + length], len(image), **options)


def summary(table):
    return [(p.number, p.offset_bytes, p.size_bytes, p.type) for p in table.partitions]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    made = {}
    for kind, script in [("gpt", GPT), ("mbr", MBR)]:
        path = blank(tmp_path_factory.mktemp(kind))
        expected = partition(path, script)
        made[kind, 512] = (path.read_bytes(), expected)
        with loop_device(blank(path.parent), sector_bytes=4096) as device:
            expected = partition(device, script)
        made[kind, 4096] = (path.read_bytes(), expected)
    return made


@pytest.mark.parametrize("sector_bytes", [512, 4096])
@pytest.mark.parametrize("kind", ["gpt", "mbr"])
def test_agrees_with_sfdisk(samples, kind, sector_bytes):
    image, expected = samples[kind, sector_bytes]
    table = scan(image, mbr_sector_bytes=sector_bytes if kind == "mbr" else 512)
    assert (table.kind, table.sector_bytes, table.problems) == (kind, sector_bytes, ())
    assert summary(table) == expected and len(expected) == (3 if kind == "gpt" else 5)


async def test_agrees_with_sgdisk_through_a_disk(tmp_path):
    path = blank(tmp_path)
    run("sgdisk", "-n", "7:2048:+1M", "-t", "7:fd00", "-c", "7:däta", path)
    disk = MemoryDisk(SIZE)
    disk.poke(0, path.read_bytes())
    table = await read_partitions_async(disk.read, SIZE)
    assert summary(table) == [(7, 1 << 20, 1 << 20, RAID_GUID)]
    assert table.partitions[0].label == "däta"


@pytest.mark.parametrize("sector_bytes", [512, 4096])
@pytest.mark.parametrize("padding_bytes", [0, 1 << 20])
@pytest.mark.parametrize("sector", [1, 2])
def test_the_backup_gpt_stands_in(samples, sector_bytes, padding_bytes, sector):
    image, expected = samples["gpt", sector_bytes]
    damaged = bytearray(image + bytes(padding_bytes))
    damaged[sector * sector_bytes + 40] ^= 1
    table = scan(damaged)
    assert summary(table) == expected and "backup" in table.problems[0]
    damaged[SIZE - sector_bytes] ^= 1
    table = scan(damaged)
    assert not table.partitions and "both copies" in table.problems[0]


def test_an_unreadable_start_falls_back_to_the_backup(samples):
    image, expected = samples["gpt", 512]

    def read(offset, length):
        if offset < 1 << 20:
            raise OSError("not rescued")
        return image[offset : offset + length]

    assert summary(read_partitions(read, SIZE)) == expected


def test_a_truncated_image_is_pointed_out(samples):
    image, expected = samples["gpt", 512]
    table = scan(image[: 5 << 20])
    assert summary(table) == expected
    assert table.problems == ("partition 3 runs past the end of the image",)


def test_what_has_no_table_gives_none():
    boot_sector = b"\xeb\x3c\x90" + b"This is not a bootable disk. ".ljust(507, b".") + b"\x55\xaa"
    for image in (b"", bytes(100), bytes(1 << 20), bytes(510) + b"\x55\xaa", boot_sector):
        assert scan(image) is None


def test_a_looping_chain_ends(samples):
    image = bytearray(samples["mbr", 512][0])
    first_record = struct.unpack_from("<I", image, 446 + 16 + 8)[0] * 512
    struct.pack_into("<I", image, first_record + 446 + 16 + 8, 0)
    table = scan(image)
    assert [each.number for each in table.partitions] == [1, 3, 4, 5]
    assert "broken" in table.problems[0]


def test_one_damaged_byte_never_changes_what_a_gpt_says(samples):
    image, expected = samples["gpt", 512]
    damaged = bytearray(image)
    for position in range(512, 1024 + 3 * 128):
        damaged[position] ^= 0x81
        assert summary(scan(damaged)) == expected
        damaged[position] ^= 0x81


@pytest.mark.parametrize("kind", ["gpt", "mbr"])
def test_nonsense_with_good_checksums_is_read_within_bounds(samples, kind):
    image, rng = bytearray(samples[kind, 512][0]), random.Random(1)
    places = [*range(446, 604), *range(1024, 1200), *range((2 << 20) + 446, (2 << 20) + 512)]
    original = {place: image[place] for place in places}
    lengths = []

    def read(offset, length):
        assert 0 <= offset <= offset + length <= SIZE
        lengths.append(length)
        return image[offset : offset + length]

    for _ in range(1500):
        for place in rng.sample(places, 3):
            image[place] = rng.choice([0, 1, 5, 0xEE, 0xFF, rng.randrange(256)])
        struct.pack_into("<I", image, 512 + 88, zlib.crc32(image[1024 : 1024 + 128 * 128]))
        struct.pack_into("<I", image, 512 + 16, 0)
        struct.pack_into("<I", image, 512 + 16, zlib.crc32(image[512:604]))
        lengths.clear()
        table = read_partitions(read, SIZE)
        assert sum(lengths) < 5 << 20
        for each in table.partitions if table else ():
            assert each.size_bytes > 0
            assert each.offset_bytes + each.size_bytes <= SIZE or table.problems
        for place, byte in original.items():
            image[place] = byte
