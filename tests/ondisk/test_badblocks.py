import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.ondisk import FormatError
from nbdraid.ondisk.badblocks import LogFullError, decode_bad_blocks, encode_bad_blocks
from nbdraid.ranges import RangeSet

spans = st.tuples(st.integers(0, 1 << 21), st.integers(0, 600_000))


@given(st.lists(spans, max_size=8), st.integers(0, 3))
def test_the_log_lists_exactly_the_blocks_that_are_touched(spans, shift):
    ranges = RangeSet((start, start + length) for start, length in spans)
    log = encode_bad_blocks(ranges, size_bytes=4096, shift=shift)
    assert len(log) == 4096
    size = 512 << shift
    touched = [at for at in range(0, 3 << 20, size) if ranges.overlaps(at, at + size)]
    assert decode_bad_blocks(log, shift=shift) == list(RangeSet((at, at + size) for at in touched))


def test_an_empty_range_marks_nothing():
    assert encode_bad_blocks([(700, 700)], size_bytes=512, shift=0) == b"\xff" * 512


def test_a_full_log_needs_no_end_mark_and_takes_no_more():
    ranges = [(at * 1024, at * 1024 + 512) for at in range(513)]
    log = encode_bad_blocks(ranges[:512], size_bytes=4096, shift=0)
    assert decode_bad_blocks(log, shift=0) == ranges[:512]
    with pytest.raises(LogFullError, match="513 entries"):
        encode_bad_blocks(ranges, size_bytes=4096, shift=0)
    with pytest.raises(LogFullError):
        encode_bad_blocks([(0, 1 << 60)], size_bytes=4096, shift=0)


def test_a_zeroed_or_short_log_does_not_pass_for_an_empty_one():
    with pytest.raises(FormatError, match="damaged"):
        decode_bad_blocks(bytes(4096), shift=0)
    with pytest.raises(FormatError, match="truncated"):
        decode_bad_blocks(b"\xff" * 7, shift=0)


def test_random_bytes_give_ranges_or_a_format_error():
    rng, decoded = random.Random(1), 0
    for _ in range(300):
        try:
            ranges = decode_bad_blocks(rng.randbytes(2048), shift=rng.randrange(256))
        except FormatError:
            continue
        decoded += 1
        assert ranges == sorted(ranges) and all(0 <= start < end for start, end in ranges)
    assert 0 < decoded < 300
