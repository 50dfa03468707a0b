import json
import random
import re
import struct
import subprocess
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.ondisk import FormatError
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.superblock import Superblock, decode_superblock, encode_superblock

MIB = 1 << 20
EXAMPLE = Superblock(
    array_uuid=bytes(range(16)),
    name="host:example",
    level=5,
    layout=2,
    size_bytes=4 * MIB,
    chunk_bytes=65536,
    raid_disks=4,
    data_offset_bytes=MIB,
    data_size_bytes=5 * MIB,
    dev_number=4,
    device_uuid=bytes(range(16, 32)),
    events=77,
    roles=(0, 1, 2, md.ROLE_FAULTY, 3),
)


def decode(block):
    return decode_superblock(block, version="1.2", offset=4096)


def sealed(block, *, order="<", checksum_at=216):
    """The block with a checksum to suit, computed without the code under test."""
    block = bytearray(block)
    block[checksum_at : checksum_at + 4] = bytes(4)
    total = sum(word for (word,) in struct.iter_unpack(f"{order}I", block))
    struct.pack_into(f"{order}I", block, checksum_at, sum(divmod(total, 2**32)) % 2**32)
    return bytes(block)


def patched(offset, code, value):
    block = bytearray(encode_superblock(EXAMPLE))
    struct.pack_into(f"<{code}", block, offset, value)
    return sealed(block)


def old_superblock(order, changes=()):
    """0.90: the second of three RAID 5 members, with the third failed and one spare."""
    words = dict.fromkeys(range(1024), 0)
    words |= {0: md.MAGIC, 2: 90, 5: 0x01020304, 13: 5, 14: 6, 15: 7, 7: 5, 8: 512, 10: 3}
    words |= {33: 1, 64: 2, 65: 65536, 992: 1}
    words |= {132: 6, 163: 1, 164: 6, 195: 2, 196: 9, 227: 3}
    words |= dict(changes)
    block = bytearray(struct.pack(f"{order}1024I", *words.values()))
    struct.pack_into(f"{order}2Q", block, 156, 2**32 + 9, 2**32 + 9)
    return sealed(block, order=order, checksum_at=152)


def decode_old(block):
    return decode_superblock(block, version="0.90", offset=MIB)


def test_members_that_md_made_decode_as_described_and_encode_unchanged(md_samples):
    descriptions = sorted(md_samples.glob("*/array.json"))
    assert len(descriptions) == 10
    for path in descriptions:
        array = json.loads(path.read_text())
        for member in array["members"]:
            with open(path.with_name(member["file"]), "rb") as image:
                block = image.read(8192)[4096:]
            sb = decode(block)
            assert (sb.level, sb.raid_disks) == (array["level"], array["raid_devices"])
            assert (sb.role, sb.events) == (member["role"], member["events"])
            assert sb.data_offset_bytes == member["data_offset_bytes"]
            assert sb.chunk_bytes == (array["chunk_bytes"] or 0)
            assert sb.name == f"lab:{array['name']}"
            assert bool(sb.features & md.FEATURE_BITMAP) == array["bitmap"]
            assert block.startswith(encode_superblock(sb))


@pytest.mark.parametrize("version", ["1.0", "1.1", "1.2"])
def test_mdadm_reads_what_we_write(tmp_path, version):
    size_bytes = 8 * MIB + 1536
    offset = dict(md.superblock_locations(size_bytes))[version]
    sb = replace(EXAMPLE, version=version, super_offset_bytes=offset, tag=0xABCDEF)
    image = tmp_path / "member.img"
    image.write_bytes((bytes(offset) + encode_superblock(sb)).ljust(size_bytes, b"\0"))
    report = subprocess.check_output(["mdadm", "--examine", image], text=True)
    fields = dict(re.findall(r"^ *(.+?) : (.*)$", report, re.M))
    assert fields["Checksum"].endswith("- correct")
    assert fields["Version"] == version
    assert fields["Array UUID"].replace(":", "") == sb.array_uuid.hex()
    assert fields["Device Role"] == "Active device 3"
    assert (fields["Events"], fields["State"], fields["Chunk Size"]) == ("77", "clean", "64K")


@given(
    name=st.binary(max_size=32).map(lambda raw: raw.rstrip(b"\0").decode(errors="surrogateescape")),
    utime=st.integers(0, 2**40 - 1),
    tag=st.integers(0, 2**24 - 1),
    events=st.integers(0, 2**64 - 1),
    resync=st.none() | st.integers(0, 2**50).map(lambda sectors: sectors * 512),
    roles=st.lists(st.integers(0, 0xFFFF), max_size=200).map(tuple),
)
def test_values_survive_a_round_trip(name, utime, tag, events, resync, roles):
    sb = replace(EXAMPLE, name=name, utime=utime, tag=tag, events=events, roles=roles)
    sb = replace(sb, resync_offset_bytes=resync, bitmap_offset_bytes=-4096)
    block = encode_superblock(sb)
    assert len(block) % 512 == 0
    assert decode(block) == sb
    assert sb.printable_name.isprintable()


def test_the_logical_block_size_of_newer_kernels_survives_an_update():
    sb = decode(patched(224, "I", 4096))
    assert sb.logical_block_size == 4096
    assert encode_superblock(replace(sb, events=78))[224:228] == struct.pack("<I", 4096)
    assert encode_superblock(EXAMPLE)[224:256] == bytes(32)


def test_a_member_outside_the_role_table_is_a_spare():
    assert replace(EXAMPLE, dev_number=5).role == md.ROLE_SPARE


def test_what_is_not_this_devices_superblock_is_none():
    block = encode_superblock(EXAMPLE)
    assert decode(b"") is decode(bytes(4096)) is decode_old(bytes(4096)) is None
    assert decode_superblock(block, version="1.1", offset=0) is None
    assert decode(old_superblock("<")) is decode_old(block.ljust(4096, b"\0")) is None


def test_no_flipped_bit_goes_unnoticed():
    for bit in range(32, (256 + 2 * len(EXAMPLE.roles)) * 8):
        block = bytearray(encode_superblock(EXAMPLE))
        block[bit // 8] ^= 1 << bit % 8
        with pytest.raises(FormatError, match=r"checksum|version|devices|truncated"):
            decode(block)


def test_truncation_is_named():
    for length in range(4, 266):
        with pytest.raises(FormatError, match="truncated"):
            decode(encode_superblock(EXAMPLE)[:length])
    with pytest.raises(FormatError, match="truncated"):
        decode_old(old_superblock("<")[:4095])


@pytest.mark.parametrize(
    ("offset", "code", "value", "reason"),
    [
        (4, "I", 2, "major version 2"),
        (8, "I", md.FEATURE_BAD_BLOCKS, "no log"),
        (12, "I", 1, "reserved"),
        (255, "B", 1, "reserved"),
        (80, "Q", 2**40, "data area"),
        (88, "I", 0, "chunk size"),
        (92, "I", 0, "0 members"),
        (92, "I", 2**31, "members"),
        (128, "Q", 0, "overlap the data"),
        (136, "Q", 0, "no room"),
        (220, "I", 1921, "1,921 devices"),
    ],
)
def test_an_impossible_field_is_refused_despite_a_good_checksum(offset, code, value, reason):
    with pytest.raises(FormatError, match=reason):
        decode(patched(offset, code, value))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"version": "0.90"}, "cannot be written"),
        ({"name": "é" * 17}, "34 bytes"),
        ({"array_uuid": b"short"}, "UUID"),
        ({"recovery_offset_bytes": 513}, "multiple of 512"),
        ({"utime": 2**40}, "40 bits"),
        ({"tag": 2**24}, "does not fit"),
        ({"events": -1}, "does not fit"),
        ({"features": md.FEATURE_BITMAP, "bitmap_offset_bytes": MIB}, "bitmap would overlap"),
        ({"features": md.FEATURE_BITMAP, "bitmap_offset_bytes": -8192}, "before the start"),
    ],
)
def test_nothing_is_rounded_or_cut_to_fit(changes, reason):
    with pytest.raises(FormatError, match=reason):
        encode_superblock(replace(EXAMPLE, **changes))


def test_a_mutated_superblock_is_refused_or_kept_exactly():
    rng, outcomes = random.Random(1), set()
    for _ in range(5000):
        block = bytearray(encode_superblock(EXAMPLE))
        for _ in range(rng.randint(1, 4)):
            block[rng.randrange(266)] = rng.choice([0, 1, 0x80, 0xFF, rng.randrange(256)])
        block = sealed(block)
        try:
            sb = decode(block)
        except FormatError:
            outcomes.add("refused")
            continue
        outcomes.add("foreign" if sb is None else "kept")
        if sb is not None:
            length = 256 + 2 * len(sb.roles)
            assert encode_superblock(sb)[:length] == block[:length]
    assert outcomes == {"refused", "foreign", "kept"}


@pytest.mark.parametrize("order", "<>")
def test_version_090_in_either_byte_order(order):
    sb = decode_old(old_superblock(order))
    assert sb.array_uuid.hex() == "01020304000000050000000600000007"
    assert sb.bitmap_uuid == struct.pack(f"{order}4I", 0x01020304, 5, 6, 7)
    assert (sb.level, sb.layout, sb.chunk_bytes, sb.raid_disks) == (5, 2, 65536, 3)
    assert (sb.data_offset_bytes, sb.size_bytes, sb.data_size_bytes) == (0, MIB // 2, MIB)
    assert (sb.events, sb.resync_offset_bytes, sb.features) == (2**32 + 9, None, 0)
    assert (sb.role, sb.roles[:4]) == (1, (0, 1, md.ROLE_FAULTY, md.ROLE_SPARE))
    assert decode_old(old_superblock(order, {33: 0, 43: 16})).resync_offset_bytes == 8192
    assert decode_old(old_superblock(order, {2: 91})).features == md.FEATURE_RESHAPE
    with pytest.raises(FormatError, match="checksum"):
        decode_old(old_superblock(order)[:-1] + b"\1")


def test_a_mutated_090_superblock_is_a_value_or_a_format_error():
    rng, outcomes = random.Random(2), set()
    for _ in range(1500):
        words = [rng.choice([rng.randrange(70), rng.randrange(1024), 992]) for _ in range(4)]
        changes = {word: rng.choice([0, 1, 2**32 - 1, rng.getrandbits(32)]) for word in words}
        try:
            sb = decode_old(old_superblock(rng.choice("<>"), changes))
            outcomes.add(sb and 0 <= sb.role <= md.ROLE_SPARE)
        except FormatError:
            outcomes.add("refused")
    assert outcomes == {True, None, "refused"}


@given(st.integers(0, 300_000) | st.integers(0, 2**50))
def test_every_location_lies_within_the_device(size_bytes):
    locations = md.superblock_locations(size_bytes)
    offsets = [offset for _, offset in locations]
    assert all(0 <= offset <= size_bytes - 4096 for offset in offsets)
    assert len(set(offsets)) == len(offsets)
    assert size_bytes < 131072 or [v for v, _ in locations] == ["1.2", "1.1", "1.0", "0.90"]
