"""The control record, in both versions of the format."""

import struct
import zlib
from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import Options, assemble
from nbdraid.array.state.member import BAD_ENTRIES_MAX
from nbdraid.errors import OperatorError
from nbdraid.ondisk import control as codec
from nbdraid.ondisk.checksums import UNVERIFIED_RANGES_MAX, TableState, coarsened
from nbdraid.ondisk.control import Control, NewerFormatError, decode_control, encode_control
from nbdraid.ranges import RangeSet
from tests.array.test_settings import versions
from tests.support.arrays import Rig

PLAIN = Control(
    array_uuid=b"u" * 16,
    policy="journal",
    tag=5,
    generation=3,
    journalled_from=4,
    epoch=b"e" * 16,
    bad=((512, 1024),),
)
SUMMED = replace(PLAIN, table_generation=7, table=TableState(7, 1 << 20, True, ((4096, 8192),)))
SECTION = struct.pack("<IIQQIQQ", 1, 36, 7, 1 << 20, 1, 4096, 8192)


def record(version, tail=b""):
    """As docs/on-disk-format.md describes it."""
    body = struct.pack("<II16sQQ16sIIQQ", version, 1, b"u" * 16, 3, 4, b"e" * 16, 5, 1, 512, 1024)
    rest = struct.pack("<I", len(body + tail)) + body + tail
    return (b"nbdraidC" + struct.pack("<I", zlib.crc32(rest)) + rest).ljust(512, b"\0")


def flags(compatible, incompatible):
    return struct.pack("<II", compatible, incompatible)


@pytest.mark.parametrize(
    ("control", "stored"), [(PLAIN, record(1)), (SUMMED, record(2, flags(0, 1) + SECTION))]
)
def test_the_bytes_are_as_documented(control, stored):
    assert encode_control(control) == stored
    assert decode_control(stored + b"left from an earlier record") == control


def test_a_member_without_a_table_still_says_that_the_array_has_them():
    control = replace(SUMMED, table=None)
    assert decode_control(encode_control(control)) == control


def test_the_largest_record_fits_and_leaves_no_unverified_range_out():
    scattered = RangeSet((n * n << 13, (n * n << 13) + 4096) for n in range(1000))
    listed = coarsened(scattered)
    assert len(listed) == UNVERIFIED_RANGES_MAX
    assert all(RangeSet(listed).covers(*span) for span in scattered)
    bad = tuple((n << 10, (n << 10) + 512) for n in range(BAD_ENTRIES_MAX))
    control = replace(SUMMED, bad=bad, table=SUMMED.table._replace(unverified=listed))
    assert decode_control(encode_control(control)[: codec.CONTROL_SLOT_BYTES]) == control


def test_an_unknown_compatible_feature_is_dropped():
    unknown = struct.pack("<II", 99, 3) + b"new"
    assert decode_control(record(2, flags(1 << 31, 1) + unknown + SECTION)) == SUMMED
    assert encode_control(decode_control(record(2, flags(1, 0) + unknown))) == record(1)


@pytest.mark.parametrize("stored", [record(3), record(2, flags(0, 5) + SECTION)])
def test_a_later_version_or_an_unknown_incompatible_feature_is_refused(stored):
    with pytest.raises(NewerFormatError):
        decode_control(stored)


def test_a_record_that_is_damaged_or_cut_short_counts_as_torn():
    tail = flags(0, 1) + SECTION
    assert decode_control(record(1, tail)) is None
    for length in range(len(tail)):
        assert decode_control(record(2, tail[:length])) is None
    for at in range(96 + len(tail)):
        stored = bytearray(record(2, tail))
        stored[at] ^= 4
        assert decode_control(bytes(stored)) is None


@pytest.mark.parametrize("level", ["5", "triple"])
async def test_an_array_that_uses_no_feature_stays_version_1(level):
    rig = await Rig((level, 5, "")).start(fill=True)
    await rig.array.settings.change(consistency="journal")
    await rig.array.members.fail(0)
    await rig.array.members.add(rig.new_disk())
    await rig.settle()
    await rig.restart(rig.disks[1:], crash=True)
    await rig.scrub(repair=True)
    await rig.array.close()
    assert versions(rig) == {1}


@pytest.mark.parametrize("is_from_the_start", [True, False])
@pytest.mark.parametrize("options", [Options(), Options(force=True), Options(read_only=True)])
async def test_a_reader_of_version_1_refuses_checksums(is_from_the_start, options, monkeypatch):
    """As release 0.1.0 is. It would write blocks and leave their entries as they were."""
    rig = await Rig(("1", 2, ""), checksums=is_from_the_start).start(fill=True)
    await rig.array.settings.change(has_checksums=True)
    await rig.array.abort()
    monkeypatch.setattr(codec, "FORMAT_VERSION", 1)
    for disks in (rig.disks, rig.disks[:1], rig.disks[1:]):
        with pytest.raises(OperatorError) as caught:
            await assemble(disks, options)
        assert "version 2" in caught.value.cause
