import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.errors import OperatorError
from nbdraid.ondisk.rescue_map import parse_rescue_map

MAP = """# Mapfile
0x200  ?  1
0x0 0x200 +
512 512 -  # decimal
02000 0X200 +

0x800 0x100 *
0x900 0x100 /
0xA00 0x100 ?
0xb00 0x100 +
"""
GAPS = [(0x200, 0x400), (0x600, 0xB00), (0xC00, 0x1000)]


@pytest.mark.parametrize(
    "text",
    [
        MAP,
        MAP.replace("?  1", "+"),
        MAP.replace("0x200  ?  1", ""),
        MAP.replace("\n", "\r\n").encode("utf-8-sig"),
        MAP.encode("utf-16"),
        b"# \xff\n" + MAP.encode(),
    ],
)
def test_only_what_is_marked_finished_is_rescued(text):
    rescue = parse_rescue_map(text)
    assert list(rescue.unrescued(0x1000)) == GAPS
    assert list(rescue.unrescued(0x300)) == [(0x200, 0x300)]
    assert rescue.size_bytes == 0xC00


def test_reads_what_ddrescue_writes(tmp_path):
    (tmp_path / "source").write_bytes(b"x" * 8192)
    (tmp_path / "readable").write_text("0 + 1\n0 1024 +\n1024 512 -\n1536 6656 +\n")
    command = ["ddrescue", "-q", "--test-mode=readable", "source", "image", "map"]
    subprocess.run(command, cwd=tmp_path, check=True)
    rescue = parse_rescue_map((tmp_path / "map").read_bytes())
    assert (rescue.size_bytes, list(rescue.unrescued(8192))) == (8192, [(1024, 1536)])


def test_a_source_of_unknown_size_has_none():
    assert parse_rescue_map("0 + 1\n0 0x1000 +\n0x1000 0x7FFFFFFFFFFFEFFF ?").size_bytes == 0


@pytest.mark.parametrize(
    "line",
    ["512 512", "512 512 x", "512 -1 +", "511 1 +", "1_000 1 +", "512 09 +", "0 + 1", "\x1b[2J"],
)
def test_errors_name_the_line(line):
    with pytest.raises(OperatorError, match=r"a\.map(.|\n)*line 3") as caught:
        parse_rescue_map(f"0 + 1\n0 512 +\n{line}\n", "a.map")
    assert "\x1b" not in str(caught.value)


@given(st.binary() | st.text("0123456789x+-?# \n"))
def test_anything_gives_a_map_or_a_clear_error(text):
    try:
        rescue = parse_rescue_map(text)
    except OperatorError as error:
        assert "line" in error.cause or "no blocks" in error.cause
    else:
        assert rescue.unrescued(1 << 63).total() + rescue.rescued.total() == 1 << 63
