"""Layouts against their own invariants, and against placements worked out elsewhere."""

from collections import Counter

import pytest

from nbdraid.errors import OperatorError
from nbdraid.layout import (
    LEVELS,
    build_layout,
    first_stripe_beyond,
    layout_from_md,
    layout_names,
    level_from_md,
    md_layout,
    md_level,
    member_bytes_for,
    parse_level,
    stripe_offset,
)

RAID10 = ["n2", "n3", "f2", "f3", "o2", "o3", "n2f2", "f2-sets", "o2-sets", "f2-old-sets"]
SHAPES = [
    *((level, n, "") for level in ("0", "1", "linear") for n in (1, 2, 5)),
    *(("3", n, "") for n in (3, 4, 8)),
    *(("4", n, "") for n in (2, 5)),
    *(("5", n, name) for n in (2, 3, 6) for name in layout_names("5")),
    *(("6", n, name) for n in (4, 7) for name in layout_names("6")),
    *(("10", n, name) for n in (4, 5, 6, 7) for name in RAID10),
    ("10", 6, "n2o2"),
    ("sspiral", 6, ""),
    ("triple", 7, ""),
]


def cells(layout):
    """(stripe, cell, slot, offset) of every cell."""
    for stripe in range(layout.stripes):
        index, base = layout.locate(stripe)
        placement = layout.placements[index]
        for cell, slot in enumerate(placement.slots):
            yield stripe, cell, slot, base + placement.offsets[cell]


def picture(level, members, rows, name="", sizes=None):
    layout = build_layout(level, members, chunk_bytes=1, member_bytes=sizes or rows, name=name)
    grid = [["-"] * members for _ in range(rows)]
    for stripe, cell, slot, row in cells(layout):
        units = layout.data_units
        is_data = units == 1 or cell < units
        grid[row][slot] = str(stripe * units + cell % units) if is_data else "PQ"[cell - units]
    return " / ".join(" ".join(row) for row in grid)


@pytest.mark.parametrize(("level", "members", "name"), SHAPES)
def test_cells_tile_the_members(level, members, name):
    layout = build_layout(level, members, chunk_bytes=24, member_bytes=24 * 13 + 5, name=name)
    unit = layout.unit_bytes
    places = Counter((slot, offset) for _, _, slot, offset in cells(layout))
    assert set(places.values()) == {1}
    assert all(offset % unit == 0 and 0 <= offset <= 24 * 13 + 5 - unit for _, offset in places)
    assert all(len(set(p.slots)) == len(p.code) for p in layout.placements)
    if level == "10":  # md leaves out the rows that are too few for every copy
        number = md_layout(level, name)
        near, far = number & 255, number >> 8 & 255
        assert layout.stripes == 13 // far * members // near
    else:
        assert len(places) == members * ((24 * 13 + 5 * (level == "3")) // unit)
    assert layout.size_bytes % 24 == 0


@pytest.mark.parametrize(("level", "members", "name"), SHAPES)
def test_member_size_is_the_least_that_is_enough(level, members, name):
    def capacity(member_bytes):
        try:
            built = build_layout(
                level, members, chunk_bytes=3072, member_bytes=member_bytes, name=name
            )
        except OperatorError:
            return 0
        return built.size_bytes

    for size in (1, 12288, 100_000, 12288 * 60, 12288 * 60 + 1):
        found = member_bytes_for(level, members, chunk_bytes=3072, size_bytes=size, name=name)
        assert found % 12288 == 0
        assert capacity(found - 12288) < size <= capacity(found)


@pytest.mark.parametrize(
    ("level", "members", "name", "sizes"),
    [
        *((*shape, 4 * 9) for shape in SHAPES[::3]),
        ("0", 3, "original", [8, 28, 20]),
        ("linear", 3, "", [8, 28, 20]),
    ],
)
def test_progress_conversions_agree_with_a_scan(level, members, name, sizes):
    layout = build_layout(level, members, chunk_bytes=4, member_bytes=sizes, name=name)
    for slot in range(members):
        own = [(stripe, offset) for stripe, _, at, offset in cells(layout) if at == slot]
        end = max(offset for _, offset in own) + layout.unit_bytes
        for stripe in range(layout.stripes + 1):
            expected = min((offset for s, offset in own if s >= stripe), default=end)
            assert stripe_offset(layout, slot, stripe) == expected
        for mark in range(40):
            beyond = [s for s, offset in own if offset + layout.unit_bytes > mark]
            assert first_stripe_beyond(layout, slot, mark) == min(beyond, default=layout.stripes)


@pytest.mark.parametrize(
    ("level", "members", "name", "expected"),
    [
        ("0", 3, "", "0 1 2 / 3 4 5"),
        ("1", 3, "", "0 0 0 / 1 1 1"),
        ("linear", 2, "", "0 3 / 1 4 / 2 5"),
        ("4", 4, "", "0 1 2 P / 3 4 5 P"),
        ("5", 4, "ra", "P 0 1 2 / 3 P 4 5 / 6 7 P 8 / 9 10 11 P"),
        ("5", 4, "", "0 1 2 P / 4 5 P 3 / 8 P 6 7 / P 9 10 11"),
        ("5", 3, "parity-first", "P 0 1 / P 2 3"),
        ("6", 4, "", "Q 0 1 P / 2 3 P Q / 5 P Q 4 / P Q 6 7"),
        ("6", 4, "parity-first", "P Q 0 1"),
        ("6", 4, "parity-first-6", "P 0 1 Q"),
        ("6", 4, "ddf-N-restart", "0 1 P Q / 2 P Q 3 / P Q 4 5 / Q 6 7 P"),
        ("6", 4, "ddf-N-continue", "0 1 Q P / 3 Q P 2 / Q P 4 5 / P 6 7 Q"),
        ("6", 4, "left-symmetric-6", "0 1 P Q / 3 P 2 Q / P 4 5 Q / 6 7 P Q"),
        ("10", 4, "", "0 0 1 1 / 2 2 3 3"),
        ("10", 3, "n2", "0 0 1 / 1 2 2 / 3 3 -"),
        ("10", 3, "f2", "0 1 2 / 3 4 5 / 2 0 1 / 5 3 4 / - - -"),
        ("10", 3, "o2", "0 1 2 / 2 0 1 / 3 4 5 / 5 3 4"),
        ("10", 4, "n2f2", "0 0 1 1 / 1 1 0 0"),
        ("10", 5, "f2-sets", "0 1 2 3 4 / 1 0 4 2 3"),
    ],
)
def test_known_placements(level, members, name, expected):
    assert picture(level, members, expected.count("/") + 1, name) == expected


@pytest.mark.parametrize(
    ("level", "members", "strip", "slot", "expected"),
    [
        ("0", 3, 2, 0, [0, 1, 6, 7]),
        ("10", 4, 2, 0, [0, 1, 4, 5]),
        ("10", 4, 2, 1, [0, 1, 4, 5]),
        ("4", 4, 3, 0, [0, 1, 2, 9, 10, 11]),
    ],
)
def test_raidsim_placement_examples(level, members, strip, slot, expected):
    layout = build_layout(level, members, chunk_bytes=strip * 1024, member_bytes=strip * 2048)
    units = layout.data_units
    strips = [stripe * units + cell % units for stripe, cell, at, _ in cells(layout) if at == slot]
    assert [number * strip + block for number in strips for block in range(strip)] == expected


def test_unequal_raid0_has_two_layouts_and_guesses_neither():
    assert picture("0", 3, 3, "original", [3, 1, 3]) == "0 1 2 / 4 - 3 / 6 - 5"
    assert picture("0", 3, 3, "alternate", [3, 1, 3]) == "0 1 2 / 3 - 4 / 5 - 6"
    with pytest.raises(OperatorError, match="original"):
        picture("0", 3, 3, "", [3, 1, 3])
    assert picture("0", 2, 3, "", [3, 1]) == "0 1 / 2 - / 3 -"


def test_q_follows_the_members_and_not_the_units():
    def q_row(name, stripe):
        layout = build_layout("6", 5, chunk_bytes=1, member_bytes=5, name=name)
        return layout.placements[stripe].code[-1]

    assert q_row("right-asymmetric", 1) == (4, 1, 2)  # 0 P Q 1 2, counted from after Q
    assert q_row("ddf-zero-restart", 1) == (1, 8, 16)  # the same cells, counted by slot


def test_levels_without_a_chunk_choose_their_unit():
    assert build_layout("1", 2, chunk_bytes=0, member_bytes=1 << 30).unit_bytes == 256 * 1024
    assert build_layout("1", 2, chunk_bytes=0, member_bytes=5 * 512).size_bytes == 5 * 512
    assert build_layout("linear", 2, chunk_bytes=0, member_bytes=[1536, 4096]).size_bytes == 5632
    assert build_layout("linear", 2, chunk_bytes=1024, member_bytes=[1536, 4096]).size_bytes == 5120


def test_raid3_pads_its_last_unit():
    layout = build_layout("3", 4, chunk_bytes=4096, member_bytes=10 * 1366)
    assert (layout.unit_bytes, layout.stripe_bytes, layout.stripes) == (1366, 4096, 10)


@pytest.mark.parametrize(
    ("level", "members", "chunk", "size", "name", "complaint"),
    [
        ("6", 3, 8, 64, "", "at least 4"),
        ("6", 300, 8, 64, "", "at most 256"),
        ("5", 2**32 - 1, 8, 64, "", "at most"),
        ("sspiral", 5, 8, 64, "", "exactly 6"),
        ("raidz3", 4, 8, 64, "", "at least 5"),
        ("10", 2, 8, 64, "n3", "at least 3"),
        ("10", 5, 8, 64, "n2o2", "overlap"),
        ("10", 3, 8, 64, "f2-old-sets", "share a member"),
        ("10", 4, 8, 8, "f2", "needs 16"),
        ("10", 4, 8, 64, "n1", "unknown layout"),
        ("5", 3, 0, 64, "", "chunk"),
        ("5", 3, 128, 64, "", "needs 128"),
        ("1", 2, 0, 0, "", "room for 0"),
        ("0", 3, 8, [64, 64], "", "2 sizes"),
        ("5", 3, 8, 64, "n2", "left-symmetric"),
        ("7", 3, 8, 64, "", "unknown RAID level"),
    ],
)
def test_impossible_geometry_is_explained(level, members, chunk, size, name, complaint):
    with pytest.raises(OperatorError, match=complaint):
        build_layout(level, members, chunk_bytes=chunk, member_bytes=size, name=name)


def test_names_and_numbers_round_trip():
    for level in LEVELS:
        assert level_from_md(md_level(level)) == level
        for name in RAID10 if level == "10" else layout_names(level):
            assert layout_from_md(level, md_layout(level, name)) == name
    assert [parse_level(text) for text in ("RAID5", "raid10", "mirror")] == ["5", "10", "1"]
    assert [md_layout("10", name) for name in ("", "f2", "o2")] == [0x102, 0x201, 0x10201]
    assert [md_layout(level, "ddf-N-continue") for level in "56"] == [2, 10]
    for level, number in (("5", 8), ("6", 7), ("10", 0x101), ("10", 0x60102), ("0", 3)):
        with pytest.raises(OperatorError, match="unknown md layout"):
            layout_from_md(level, number)
    with pytest.raises(OperatorError, match="multipath"):
        level_from_md(-4)
