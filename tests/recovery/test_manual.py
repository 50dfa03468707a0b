"""Assembly from a stated geometry, on members whose superblocks are gone."""

import shlex

import pytest

from nbdraid.array.assembly.manual import Geometry
from nbdraid.cli.commands.recovery_options import recovery_from
from nbdraid.cli.common.readings import Readings
from nbdraid.errors import OperatorError
from tests.recovery.md_arrays import KIB, MIB
from tests.recovery.opening import contents, examined, overwrite, punch, refusal, unreadable


def parsed(command):
    """The members and the geometry that `serve` takes from a command."""
    words, members = iter(shlex.split(command)[2:]), []
    params = dict.fromkeys(
        ["array", "overlay", "data_offset", "member_size", "read_only", "create"]
    )
    for word in words:
        if word.startswith("--"):
            is_flag = word in ("--read-only", "--force")
            params[word[2:].replace("-", "_")] = is_flag or next(words)
        else:
            members.append(word)
    typed = [name for name in ("level", "size", "chunk", "layout") if name in params]
    return members, recovery_from(params, members, typed, Readings())[0].geometry


@pytest.mark.parametrize(
    ("name", "left_out"),
    [
        *((name, 1) for name in ("raid5-right-asymmetric", "raid6-ddf-N-restart", "raid1")),
        *(("raid10-f2-5", 0), ("raid10-0.90", 2), ("raid5-1.0", 0)),
        *((name, None) for name in ("raid0-original", "raid0-12k", "linear", "linear-rounded")),
    ],
)
async def test_the_geometry_that_examine_prints_reads_the_same(md_arrays, name, left_out):
    paths = [path for slot, path in enumerate(md_arrays.copy(name)) if slot != left_out]
    array = await examined(paths)
    for path in paths if array["version"] == "1.2" else ():
        overwrite(path, 0, bytes(MIB))
    members, geometry = parsed(array["stated_command"])
    assert await contents(members, geometry=geometry) == md_arrays.contents(name)


async def test_a_member_with_no_superblock_fills_the_gaps_of_another(md_arrays):
    members = md_arrays.copy("raid4")
    punch(members[0], (0, MIB + 4096))
    punch(members[1], (MIB + 4096, MIB + 8192))
    assert (await examined(members))["data"] == "partial"
    geometry = Geometry("4", 16 * KIB, "", (MIB,))
    assert await contents(members, geometry=geometry) == md_arrays.contents("raid4")
    globbed = sorted(members[0].parent.iterdir())
    assert "it is a ddrescue map" in await refusal(globbed, geometry=geometry)


async def test_partitions_can_be_stated(md_arrays):
    disks, geometry = md_arrays.members("nas"), Geometry("5", 64 * KIB, "", (MIB,))
    members = [f"{disks[0]}:p3", "missing", f"{disks[2]}:p3"]
    assert await contents(members, geometry=geometry) == await contents(disks, array="data")
    members[2] = members[0]
    assert "given twice" in await refusal(members, geometry=geometry)


async def test_what_is_left_of_a_raid0_whose_sizes_are_known(md_arrays):
    paths, expected = md_arrays.members("raid0-12k")[:2], md_arrays.contents("raid0-12k")
    command = (await examined(paths))["stated_command"]
    assert "491520,491520,SIZE" in command
    members, geometry = parsed(command.replace("SIZE", "960s"))
    assert "--force" in await refusal(members, geometry=geometry)
    lost = await unreadable(members, expected, 12 * KIB, geometry=geometry, force=True)
    assert lost.total() == len(expected) // 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--level 5 --chunk 16K --data-offset 1M {0} {1} {2}", "never written to"),
        ("--read-only --level 5 --chunk 16K {0} {1} {2}", "needs --data-offset"),
        ("--read-only --chunk 16K --data-offset 1M {0} {1} {2}", "needs --level"),
        ("--read-only --level 5 --data-offset 1M {0} {1} {2}", "needs --chunk"),
        ("--read-only --level 5 --chunk 1000 --data-offset 1M {0} {1} {2}", "multiple of 512"),
        ("--read-only --level 5 --chunk 16K --data-offset 2047 {0} {1} {2}", "multiple of 512"),
        ("--read-only --level 5 --chunk 16K --data-offset 1M,1M {0} {1} {2}", "3 slots"),
        ("--read-only --level 5 --chunk 16K --data-offset 1G {0} {1} {2}", "has room for 0"),
        ("--read-only --level 5 --chunk 16K --data-offset 1M {0} missing missing", "too many"),
        ("--read-only --level 1 --data-offset 1M missing missing", "every member"),
        ("--read-only --level 0 --chunk 16K --data-offset 1M {0} missing", "--member-size"),
        ("--read-only --level linear --data-offset 1M {0} {1}", "--member-size"),
        ("--read-only --level 10 --layout f2 --chunk 4K --data-offset 0 {0} {1}", "--member-size"),
        ("--read-only --level 1 --data-offset 0 --size 1M {0}", "--member-size"),
        ("--read-only --level 1 --data-offset 0 {0.parent}", "no order"),
    ],
)
async def test_nothing_that_moves_data_is_assumed(md_arrays, options, words):
    with pytest.raises(OperatorError, match=words):
        members, geometry = parsed("nbdraid serve " + options.format(*md_arrays.members("raid4")))
        await contents(members, geometry=geometry)
