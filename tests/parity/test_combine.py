"""Every backend that this CPU can run gives the same bytes and the same refusals."""

import os
import random
import subprocess
import sys
import threading
from functools import reduce
from operator import xor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.parity import BACKENDS, gf_mul, gf_pow, reference

GUARD = b"\xa5"

every_backend = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)
seeds = st.integers(0, 2**32)
lengths = st.integers(0, 700) | st.sampled_from([4095, 4096, 4097, 65536, 65599])
factors = st.sampled_from([0, 1, 2]) | st.integers(0, 255)


@st.composite
def two_rows(draw):
    count = draw(st.integers(0, 9) | st.just(32))
    row = st.just([1] * count) | st.lists(factors, min_size=count, max_size=count)
    return bytes(draw(row)), bytes(draw(row))


def unaligned(rng, content):
    before = rng.randrange(64, 128)
    return memoryview(bytearray(GUARD * before + content + GUARD * 64))[before:][: len(content)]


def wrote_only_inside(view):
    view[:] = GUARD * len(view)
    return view.obj == GUARD * len(view.obj)


def expected_sum(sources, row, length):
    out = bytearray(length)
    reference.combine(out, sources, row)
    return out


def test_the_extension_is_built():
    assert "portable" in BACKENDS, "run `make build`"


@given(seeds, st.integers(0, 40), two_rows())
def test_the_reference_follows_the_definition(seed, length, rows):
    rng = random.Random(seed)
    sources = [rng.randbytes(length) for _ in rows[0]]
    terms = list(zip(sources, rows[0], strict=True))
    expected = [reduce(xor, (gf_mul(c, data[at]) for data, c in terms), 0) for at in range(length)]
    assert list(expected_sum(sources, rows[0], length)) == expected


@every_backend
@given(seeds, lengths, two_rows())
def test_a_backend_agrees_with_the_reference(backend, seed, length, rows):
    rng = random.Random(seed)
    contents = [rng.randbytes(length) for _ in rows[0]]
    sources = [unaligned(rng, content).toreadonly() for content in contents]
    alone, first, second = (unaligned(rng, rng.randbytes(length)) for _ in range(3))
    backend.combine(alone, sources, rows[0])
    backend.combine_pair(first, second, tuple(sources), *rows)
    assert alone == first == expected_sum(contents, rows[0], length)
    assert second == expected_sum(contents, rows[1], length)
    assert sources == contents
    assert all(wrote_only_inside(out) for out in (alone, first, second))


@every_backend
def test_every_product_of_two_bytes(backend):
    out = bytearray(256)
    for factor in range(256):
        backend.combine(out, [bytes(range(256))], bytes([factor]))
        assert list(out) == [gf_mul(factor, value) for value in range(256)]


@every_backend
@pytest.mark.parametrize(("count", "length"), [(70, 99), (71, 99), (255, 131), (3, (1 << 20) + 5)])
def test_many_sources_and_long_ones(backend, count, length):
    rng = random.Random(count)
    sources = [rng.randbytes(length) for _ in range(count)]
    rows = rng.randbytes(count), rng.randbytes(count)
    outs = bytearray(length), bytearray(length)
    backend.combine_pair(*outs, sources, *rows)
    assert list(outs) == [expected_sum(sources, row, length) for row in rows]


@every_backend
def test_p_and_q_match_those_that_md_wrote(backend, md_samples):
    # In the first stripe of a left-symmetric RAID 6, Q leads, then the data, then P.
    q, *data, p = (
        (md_samples / f"raid6-5/disk{slot}.img").read_bytes()[1 << 20 :][:4096] for slot in range(5)
    )
    outs = bytearray(4096), bytearray(4096)
    backend.combine_pair(*outs, data, b"\1\1\1", bytes(gf_pow(2, n) for n in range(3)))
    assert outs == (p, q)
    assert p != q


@every_backend
def test_neighbours_and_repeated_sources_are_not_overlaps(backend):
    whole = memoryview(bytearray(b"\1\2" + b"\0\0" + b"\4\10"))
    backend.combine(whole[2:4], [whole[:2], whole[4:], whole[4:], whole[4:]], b"\1\1\1\1")
    assert whole == b"\1\2\5\12\4\10"


@every_backend
@pytest.mark.parametrize(
    ("reason", "call"),
    [
        ("overlap", lambda b, m: b.combine(m[:8], [m[:8]], b"\2")),
        ("overlap", lambda b, m: b.combine(m.obj, [m], b"\2")),
        ("overlap", lambda b, m: b.combine(m[:8], [m[16:24], m[7:15].toreadonly()], b"\1\1")),
        ("overlap", lambda b, m: b.combine(m[7:15], [m[:8]], b"\1")),
        ("overlap", lambda b, m: b.combine_pair(m[:8], m[7:15], [m[16:24]], b"\1", b"\2")),
        ("overlap", lambda b, m: b.combine_pair(m[:8], m[8:16], [m[15:23]], b"\1", b"\2")),
        ("length", lambda b, m: b.combine(m[:8], [m[8:16], m[16:23]], b"\1\1")),
        ("length", lambda b, m: b.combine_pair(m[:8], m[8:17], [m[24:]], b"\1", b"\2")),
        ("coefficient", lambda b, m: b.combine(m[:8], [m[8:16]], b"")),
        ("coefficient", lambda b, m: b.combine_pair(m[:8], m[8:16], [m[24:]], b"\1", b"\1\2")),
        ("writable", lambda b, m: b.combine(bytes(8), [m[:8]], b"\1")),
        ("writable", lambda b, m: b.combine_pair(m[:8], bytes(8), [m[24:]], b"\1", b"\2")),
        ("contiguous", lambda b, m: b.combine(m[:8], [m[16::2]], b"\1")),
        ("contiguous", lambda b, m: b.is_zero(m[::2])),
    ],
)
def test_a_bad_call_is_refused_and_writes_nothing(backend, reason, call):
    memory = bytearray(range(32))
    with pytest.raises(ValueError, match=reason):
        call(backend, memoryview(memory))
    assert memory == bytes(range(32))


@every_backend
def test_no_buffer_stays_held_after_a_call(backend):
    out, source = bytearray(8), bytearray(8)
    references = sys.getrefcount(out), sys.getrefcount(source)
    backend.combine(out, [source], b"\1")
    for arguments in [([source, "text"], b"\1\1"), ([source], [1]), (None, b""), ([source],)]:
        with pytest.raises(TypeError):
            backend.combine(out, *arguments)
    del arguments
    assert (sys.getrefcount(out), sys.getrefcount(source)) == references


@every_backend
@pytest.mark.parametrize("length", [0, 1, 63, 4096, 4097, 65537, (1 << 20) + 1])
def test_is_zero_sees_any_one_bit(backend, length):
    view = unaligned(random.Random(length), bytes(length))
    assert backend.is_zero(view) is True
    for at in {0, 4095, 4096, 65536, length // 2, length - 1}:
        if 0 <= at < length:
            view[at] = 0x80
            assert backend.is_zero(view) is False
            view[at] = 0


def test_other_threads_run_during_a_long_call():
    out, source = bytearray(1 << 20), bytes(1 << 20)
    go, ran = threading.Event(), []
    thread = threading.Thread(target=lambda: ran.append(go.wait()))
    thread.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # from here on, the GIL changes hands only when it is given up
    try:
        go.set()
        for _ in range(5000):
            BACKENDS["portable"].combine(out, [source] * 4, b"\xff" * 4)
            if ran:
                break
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


@pytest.mark.parametrize("wanted", ["", "python", "portable", "abacus"])
def test_the_environment_chooses_the_backend(wanted):
    script = "import nbdraid.parity as p; print(p.BACKEND, p.combine is p.reference.combine)"
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"NBDRAID_PARITY": wanted},
        capture_output=True,
        text=True,
        check=True,
    )
    chosen = wanted if wanted in BACKENDS else next(iter(BACKENDS))
    assert result.stdout.split() == [chosen, str(chosen == "python")]
    assert ("is ignored" in result.stderr) == (wanted == "abacus")
