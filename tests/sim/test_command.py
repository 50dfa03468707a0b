"""The command line, and traces as people save them."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from nbdraid.cli.analysis.sim import sim
from nbdraid.errors import OperatorError

BIN = Path(sys.executable).parent
TRACE = "WRITE 0 2 7\nFAIL 1\nREAD 0 3\nEND\n"
TRANSCRIPT = (
    "WRITE 0 2 7\nFAIL 1\nREAD 0 3\n7 ERROR 0\nEND\nSTATS FOR DISK 0\n\t READS: 2\n\tWRITES: 1\n"
)


@pytest.mark.parametrize(
    "saved",
    [
        TRACE,
        TRACE.replace("\n", "\r\n"),
        TRACE.replace("\n", "\r"),
        TRACE.lower(),
        TRACE.replace(" ", " \t ").replace("\n", "  \n\n "),
        TRACE.replace(" ", "\xa0"),
        TRACE.removesuffix("\nEND\n"),
        TRACE.replace("END\n", "\x1a"),
        TRACE.replace("FAIL", "\ufeffFAIL"),
        TRACE + "anything at all\n",
        ("# café\n" + TRACE.replace("7", "+007 # seven")).encode("cp1252"),
        *(
            (mark + TRACE.replace("\n", "\r\n")).encode(encoding)
            for mark in ("", "\ufeff")
            for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        ),
    ],
)
def test_a_trace_gives_one_result_however_it_was_saved(raidsim, saved):
    assert raidsim(saved, 0, disks=2) == TRANSCRIPT


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("REED 0 1", "'REED' is not a command"),
        ("\x1b[2J", r"'\x1b[2J' is not a command"),
        ("READ 0", "READ takes 2 numbers, not 1"),
        ("END now", "END takes 0 numbers, not 1"),
        ("READ 1.5 1", "LBA is '1.5'"),
        ("READ 0 1,000", "SIZE is '1,000'"),
        ("READ -1 1", "LBA is negative"),
        ("WRITE 0 1 4294967296", "does not fit in 4 bytes"),
        ("FAIL 4", "there is no disk 4"),
        ("RECOVER -1", "there is no disk -1"),
        ("READ 0 4000000000", "SIZE is 4,000,000,000"),
        ("WRITE 0 4000000000 1", "SIZE is 4,000,000,000"),
        pytest.param("READ " + "9" * 5000, "longer than", id="long"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(raidsim, line, cause):
    with pytest.raises(OperatorError, match="line 3 ") as caught:
        raidsim(f"READ 0 1\n\n{line}\nEND\n", size=10**10)
    assert cause in caught.value.cause


@pytest.mark.parametrize(
    ("arguments", "shape", "cause"),
    [
        ([7], {}, "no level '7'"),
        (["linear"], {}, "no level 'linear'"),
        ([10], {"disks": 5}, "pairs"),
        ([4], {"disks": 2}, "3 disks or more"),
        (["0,sspiral"], {}, "exactly 6"),
        ([0], {"strip": 0}, "-strip is 0"),
        ([0], {"size": -1}, "-size is -1"),
        ([0], {"disks": 10**9}, "-disks is 1,000,000,000"),
        (["0,5", "-verbose"], {}, "single level"),
        ([0, "-trace", "/"], {}, "Is a directory"),
    ],
)
def test_bad_flags(raidsim, arguments, shape, cause):
    with pytest.raises(OperatorError) as caught:
        raidsim("END", *arguments, **shape)
    assert cause in caught.value.cause


def test_verbose_only_adds_lines(raidsim):
    trace = "WRITE 0 9 7\nFAIL 1\nREAD 0 5000\nRECOVER 1\n"
    lines = raidsim(trace, 5, "-verbose", size=2000).splitlines()
    kept = [line for line in lines if not line.startswith("DISK ARRAY: ")]
    assert kept == raidsim(trace, 5, size=2000).splitlines()
    rebuild = lines[lines.index("DISK ARRAY: RECOVER DISK 1") :]
    assert "DISK ARRAY: FAIL DISK 1" in lines
    assert sum(line.startswith("DISK ARRAY: WRITE DISK 1 BLOCK ") for line in rebuild) == 2000


def test_a_comparison_holds_each_levels_own_result(raidsim):
    together = json.loads(raidsim(TRACE, "all", "--json"))["levels"]
    assert [each["level"] for each in together] == ["0", "1", "3", "4", "5", "6", "10"]
    assert [each["unreadable_blocks"] for each in together] == [1, 0, 0, 0, 0, 0, 0]
    for each in together:
        assert json.loads(raidsim(TRACE, each["level"], "-json"))["levels"] == [each]


def test_the_manuals_examples_are_true(raidsim):
    manual = (Path(__file__).resolve().parents[2] / "docs/raidsim.md").read_text()
    trace = re.search(r"\$ cat demo.txt\n(.*?)\n\$", manual, re.DOTALL)[1]
    examples = re.findall(r"\$ raidsim (.*?) -trace demo.txt(.*?)\n((?s:.*?))```", manual)
    assert len(examples) == 3
    for before, after, output in examples:
        assert raidsim(trace, 0, *shlex.split(before + after)) == output


@pytest.mark.parametrize("program", [["raidsim"], ["nbdraid", "sim"]])
def test_the_installed_commands(program, tmp_path):
    (tmp_path / "trace").write_text(TRACE)
    flags = ["-size", "9", "-disks", "2", "-level", "0", "-strip", "1", "-trace"]
    command = [BIN / program[0], *program[1:], *flags]
    options = {"capture_output": True, "text": True, "timeout": 60}
    good = subprocess.run([*command, tmp_path / "trace"], **options)
    assert (good.returncode, good.stdout, good.stderr) == (0, TRANSCRIPT, "")
    bad = subprocess.run([*command, "-"], input="FAIL 0\nFAIL x\n", **options)
    assert (bad.returncode, bad.stdout) == (1, "FAIL 0\n")
    assert "line 2" in bad.stderr and "Traceback" not in bad.stderr


def test_an_empty_trace_draws_a_warning(tmp_path, capsys):
    (tmp_path / "trace").touch()
    sim("0", strip=1, disks=1, size=1, trace=str(tmp_path / "trace"))
    output, warning = capsys.readouterr()
    assert output.startswith("END\nSTATS FOR DISK 0\n")
    assert "no command" in warning
