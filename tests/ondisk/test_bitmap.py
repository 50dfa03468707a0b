import json
import random
from dataclasses import replace

import pytest

from nbdraid.ondisk import FormatError
from nbdraid.ondisk.bitmap import (
    BITMAP_HEADER_BYTES,
    STATE_STALE,
    STATE_WRITE_ERROR,
    BitmapHeader,
    decode_bitmap_header,
    encode_bitmap_header,
)

EXAMPLE = BitmapHeader(bytes(range(16)), 9, 7, sync_bytes=(8 << 20) + 512, region_bytes=1 << 20)


def test_a_header_that_md_made(md_samples):
    block = (md_samples / "raid5-3-bitmap/disk0.img").read_bytes()[8192:12288]
    header = decode_bitmap_header(block)
    about = json.loads((md_samples / "raid5-3-bitmap/array.json").read_text())
    uuid = bytes.fromhex(about["uuid"])
    events, cleared = about["bitmap_events"], about["bitmap_events_cleared"]
    assert events != cleared  # or a swap of the two fields would pass
    assert header == BitmapHeader(uuid, events, cleared, sync_bytes=1 << 20, region_bytes=64 << 20)
    assert encode_bitmap_header(header) == block[:BITMAP_HEADER_BYTES]


def test_a_partial_region_has_a_bit_of_its_own():
    assert (EXAMPLE.regions, EXAMPLE.size_bytes) == (9, 258)


@pytest.mark.parametrize(
    "changes",
    [{"state": STATE_STALE}, {"state": STATE_WRITE_ERROR}, {"version": 3}, {"version": 5}],
)
def test_bits_that_cannot_be_trusted_are_stale(changes):
    assert not EXAMPLE.stale
    assert decode_bitmap_header(encode_bitmap_header(replace(EXAMPLE, **changes))).stale


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"region_bytes": 256}, "power of two"),
        ({"region_bytes": 3 << 20}, "power of two"),
        ({"region_bytes": 1 << 32}, "power of two"),
        ({"sync_bytes": 100}, "multiple of 512"),
        ({"daemon_sleep_seconds": 0}, "period"),
        ({"events": -1}, "does not fit"),
    ],
)
def test_a_header_that_md_would_refuse_is_not_written(changes, reason):
    with pytest.raises(FormatError, match=reason):
        encode_bitmap_header(replace(EXAMPLE, **changes))


def test_a_blank_or_short_header_is_refused():
    with pytest.raises(FormatError, match="magic"):
        decode_bitmap_header(bytes(512))
    with pytest.raises(FormatError, match="truncated"):
        decode_bitmap_header(encode_bitmap_header(EXAMPLE)[:-1])


def test_a_mutated_header_is_refused_or_kept_exactly():
    rng, kept = random.Random(1), 0
    for _ in range(3000):
        block = bytearray(encode_bitmap_header(EXAMPLE))
        for _ in range(3):
            block[rng.randrange(rng.choice([72, 256]))] = rng.choice([0, 255, rng.randrange(256)])
        try:
            header = decode_bitmap_header(block)
        except FormatError:
            continue
        kept += 1
        assert encode_bitmap_header(header) == block
        assert header.regions * header.region_bytes >= header.sync_bytes
    assert 0 < kept < 3000
