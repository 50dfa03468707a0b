"""Placement and the textbook counts."""

import json
import re
import tracemalloc
from pathlib import Path

import pytest

REFERENCE = Path(__file__).resolve().parents[3] / "shared/data/raidsim"


@pytest.fixture
def counts(raidsim):
    def run(trace, level, **shape):
        (result,) = json.loads(raidsim(trace, level, "-json", **shape))["levels"]
        return [(d["reads"], d["writes"]) if d["working"] else None for d in result["disks"]]

    return run


@pytest.mark.parametrize("level", [0, 10])
def test_the_course_output_is_matched_word_for_word(raidsim, level):
    if not REFERENCE.exists():
        pytest.skip("the course's reference outputs are not on this machine")
    theirs = (REFERENCE / f"level{level}.out").read_text()
    theirs = re.sub(r"(DISK ARRAY: FAIL.*\n).*READS.*\n.*WRITES.*\n", r"\1", theirs)
    theirs = re.sub(r"DISK ARRAY.*\n", "", theirs)
    ours = raidsim((REFERENCE / "simple-trace.txt").read_text(), level, strip=2, disks=6)
    assert ours.split() == theirs.split()


@pytest.mark.parametrize(
    ("level", "strip", "disks", "size", "rows"),
    [
        (0, 2, 3, 4, ["0 2 4", "1 3 5", "6 8 10", "7 9 11"]),
        (1, 2, 3, 3, ["0 . .", "1 . .", "2 . ."]),
        (10, 2, 4, 4, ["0 . 2 .", "1 . 3 .", "4 . 6 .", "5 . 7 ."]),
        (4, 3, 4, 6, ["0 3 6 .", "1 4 7 .", "2 5 8 .", "9 12 15 .", "10 13 16 .", "11 14 17 ."]),
        (5, 1, 4, 5, [". 0 1 2", "3 . 4 5", "6 7 . 8", "9 10 11 .", ". 12 13 14"]),
        (6, 1, 4, 4, [". . 0 1", "2 . . 3", "4 5 . .", ". 6 7 ."]),
        ("sspiral", 1, 6, 2, ["0 1 2 . . .", "3 4 5 . . ."]),
        (5, 2, 3, 5, [". 0 2", ". 1 3", "4 . 6", "5 . 7", "8 9 ."]),  # a short last strip
        (0, 2, 2, 3, ["0 2", "1 3", "4 5"]),
        (0, 99, 2, 2, ["0 2", "1 3"]),
    ],
)
def test_placement(raidsim, level, strip, disks, size, rows):
    trace = "".join(f"READ {block} 1\n" for block in range(disks * size + 1))
    output = raidsim(trace, level, "-verbose", strip=strip, disks=disks, size=size)
    found = [["."] * disks for _ in range(size)]
    for block, disk, row in re.findall(r"READ (\d+) 1\n.*READ DISK (\d+) BLOCK (\d+)", output):
        found[int(row)][int(disk)] = block
    assert [" ".join(row) for row in found] == rows


@pytest.mark.parametrize(
    ("trace", "level", "shape", "expected"),
    [
        ("WRITE 0 1 7", 5, {"disks": 5}, [(1, 1), (1, 1), (0, 0), (0, 0), (0, 0)]),
        ("WRITE 0 3 7", 5, {"disks": 5}, [(0, 1), (0, 1), (0, 1), (0, 1), (1, 0)]),
        ("WRITE 0 9 7", 5, {"strip": 3}, [(0, 3)] * 4),
        ("WRITE 9 6 7", 5, {"strip": 3, "size": 5}, [(0, 2)] * 4),
        ("WRITE 0 30000 7", 4, {"strip": 5000, "size": 10000}, [(0, 10000)] * 4),
        ("WRITE 0 4 7", 4, {"strip": 3}, [(2, 3), (0, 1), (1, 0), (2, 3)]),
        ("WRITE 0 1 7", 6, {"disks": 7}, [(1, 1)] * 3 + [(0, 0)] * 4),
        ("WRITE 5 1 7\nREAD 5 1", 3, {}, [(1, 1)] * 3 + [(0, 1)]),
        ("FAIL 0\nREAD 0 2", 1, {"disks": 3}, [None, (2, 0), (0, 0)]),
        ("FAIL 1\nREAD 0 3", 5, {}, [(1, 0), None, (1, 0), (1, 0)]),
        ("FAIL 0\nWRITE 0 1 7", 5, {}, [None, (0, 1), (0, 0), (0, 0)]),
        ("FAIL 1\nRECOVER 1", 5, {"strip": 7}, [(100, 0), (0, 100), (100, 0), (100, 0)]),
        ("FAIL 1\nRECOVER 1", 3, {"disks": 3}, [(200, 0), (0, 200), (200, 0)]),
        ("WRITE 0 2 7\nFAIL 1\nRECOVER 1\nRECOVER 0", 0, {"disks": 2}, [(0, 1), (0, 0)]),
        (
            "FAIL 3\nRECOVER 3",
            "sspiral",
            {"disks": 6},
            [(100, 0), (100, 0), (0, 0), (0, 100), (0, 0), (0, 0)],
        ),
        # Beyond tolerance, nothing is spent on the blocks that are lost.
        ("FAIL 0\nFAIL 1\nREAD 0 6", 4, {}, [None, None, (2, 0), (0, 0)]),
        ("FAIL 0\nFAIL 1\nWRITE 0 3 7", 4, {}, [None, None, (1, 1), (1, 1)]),
        ("FAIL 0\nFAIL 1\nWRITE 0 1 7\nREAD 0 1", 3, {}, [None, None, (0, 0), (0, 0)]),
        ("FAIL 0\nFAIL 1\nRECOVER 1\nWRITE 1 1 7", 4, {}, [None, (0, 1), (0, 0), (0, 0)]),
    ],
)
def test_counts(counts, trace, level, shape, expected):
    assert counts(trace, level, **shape) == expected


@pytest.mark.parametrize(
    ("trace", "level", "values"),
    [
        ("WRITE 0 4 7\nFAIL 1\nRECOVER 1\nREAD 0 4", 0, "7 0 7 7"),
        ("WRITE 0 3 7\nFAIL 0\nFAIL 1\nRECOVER 0\nRECOVER 1\nREAD 0 3", 4, "ERROR ERROR 7"),
        ("FAIL 0\nFAIL 1\nRECOVER 0\nWRITE 2 1 8\nREAD 0 5", 10, "ERROR 0 8 0 ERROR"),
        ("WRITE 298 9999999999 7\nREAD 297 5", 5, "0 7 7 ERROR ERROR"),
        ("WRITE 0 1 -1\nWRITE 1 1 0xffffffff\nFAIL 1\nREAD 0 2", 5, "-1 4294967295"),
    ],
)
def test_values(raidsim, trace, level, values):
    assert raidsim(trace, level).partition("\nEND")[0].splitlines()[-1] == values


@pytest.mark.parametrize("strip", [1, 7, 10**11, 10**30])
def test_a_huge_array_costs_what_is_written(raidsim, strip):
    size = 10**12 + 1
    trace = f"WRITE {size} 3 7\nFAIL 1\nRECOVER 1\nFAIL 2\nREAD {size} 4"
    raidsim("FAIL 0")  # the imports are not to be measured
    tracemalloc.start()
    try:
        output = raidsim(trace, strip=strip, size=size)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "\n7 7 7 0\n" in output
    assert f"WRITES: {size}\nSTATS FOR DISK 3" in output
    assert peak_bytes < 5_000_000
