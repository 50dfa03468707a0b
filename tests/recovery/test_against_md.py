"""We read what Linux md wrote, in every layout and state, and md reads what we wrote."""

import hashlib
import itertools
import random
import re

import pytest

from nbdraid.layout import survives
from tests.recovery.md_arrays import (
    AFTER_EVENTS,
    BAD_SECTORS,
    KIB,
    MIB,
    PLAIN,
    READ_ONLY,
    PartitionPool,
)
from tests.recovery.opening import (
    contents,
    digests,
    examined,
    lost_in,
    opened,
    overwrite,
    refusal,
    unreadable,
)
from tests.support.guest import run_guest


@pytest.mark.parametrize("name", PLAIN | READ_ONLY)
async def test_whole_and_with_every_loss_that_it_survives(md_arrays, name):
    members = md_arrays.members(name)
    before = digests(members)
    async with opened(members) as result:
        layout = result.array.engine.layout
    losses = [
        lost
        for count in range(3)
        for lost in itertools.combinations(range(len(members)), count)
        if survives(layout, frozenset(lost))
    ]
    assert (len(losses) > 1) == (layout.level not in ("0", "linear"))
    for lost in losses:
        kept = [path for slot, path in enumerate(members) if slot not in lost]
        assert await contents(kept[::-1]) == md_arrays.contents(name), lost
    assert digests(members) == before


async def test_md_can_end_a_raid0_with_an_odd_chunk_before_its_last_row(md_arrays):
    found = await contents(md_arrays.members("raid0-12k-ragged"))
    assert len(found) == 42 * 3 * 12 * KIB and found.startswith(
        md_arrays.contents("raid0-12k-ragged")
    )


@pytest.mark.parametrize("name", AFTER_EVENTS)
async def test_arrays_with_a_history(md_arrays, name):
    members = md_arrays.members(name)
    before = digests(members)
    assert await contents(members) == await contents(members[::-1]) == md_arrays.contents(name)
    assert (await examined(members))["data"] == "complete"
    assert digests(members) == before


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("stale", "stale active active"),
        ("stale-0.90", "stale active"),
        ("spare", "active active active spare"),
        ("rebuilding-5", "active active rebuilding"),
        ("replacing", "active active active replacement"),
        ("replaced", "stale active active active"),
        ("journal-clean", "active active active journal"),
    ],
)
async def test_each_member_is_told_for_what_it_is(md_arrays, name, states):
    members = sorted((await examined(md_arrays.members(name)))["members"], key=lambda m: m["path"])
    assert [member["state"] for member in members] == states.split()


@pytest.mark.parametrize(
    ("name", "left_out"), [("rebuilding-5", 0), ("rebuilding-1", 0), ("replacing", slice(2))]
)
async def test_a_partly_rebuilt_member_gives_only_what_it_has(md_arrays, name, left_out):
    members, expected = md_arrays.members(name), md_arrays.contents(name)
    del members[left_out]
    assert "too few members" in await refusal(members)
    lost = await unreadable(members, expected, 16 * KIB, force=True)
    assert lost and not lost.overlaps(0, len(expected) // 2)
    assert lost_in(await examined(members)) == lost


async def test_listed_bad_blocks_are_never_served(md_arrays):
    members, expected = md_arrays.copy("bad-blocks"), md_arrays.contents("bad-blocks")
    start, length = (sectors * 512 for sectors in BAD_SECTORS)
    overwrite(members[0], start, b"x" * length)
    assert await contents(members) == expected
    lost, array = await unreadable(members[:2], expected), await examined(members[:2])
    assert lost.total() == array["lost_bytes"] == 2 * length and lost == lost_in(array)


async def test_dirty_and_degraded_needs_force(md_arrays):
    members = md_arrays.members("dirty")[1:]
    assert "dirty and degraded" in await refusal(members)
    array = await examined(members)
    assert (array["clean"], array["data"]) == (False, "doubtful")
    assert array["at_risk_bytes"] and "--force" in array["command"]
    assert await contents(members, force=True) == md_arrays.contents("dirty")


async def test_a_stale_member_is_used_only_by_force(md_arrays):
    members = md_arrays.members("stale")[:2]
    assert "went on without it" in await refusal(members)
    assert (await examined(members))["data"] == "doubtful"


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("journal-unplayed", "journal was not replayed"),
        ("raid0-unrecorded", "--layout"),
        ("imsm", "holds Intel IMSM"),
        ("ddf", "holds DDF"),
    ],
)
async def test_what_cannot_be_served_is_named(md_arrays, name, words, force):
    assert words in await refusal(md_arrays.members(name), force=force)


async def test_without_its_journal_device_an_array_needs_force(md_arrays):
    members = md_arrays.members("journal-unplayed")[:3]
    assert "journal device is missing" in await refusal(members)
    assert await contents(members, force=True) == md_arrays.contents("journal-unplayed")


async def test_a_journal_is_checked_against_a_degraded_array_too(md_arrays):
    for slot in range(3):
        settled, unplayed = (
            md_arrays.members("journal-settled"),
            md_arrays.members("journal-unplayed"),
        )
        del settled[slot], unplayed[slot]
        assert await contents(settled) == md_arrays.contents("journal-settled")
        assert "not replayed" in await refusal(unplayed)


async def test_the_user_names_a_raid0_layout_only_where_none_is_recorded(md_arrays):
    members, expected = (
        md_arrays.members("raid0-unrecorded"),
        md_arrays.contents("raid0-unrecorded"),
    )
    assert await contents(members, raid0_layout="alternate") == expected
    assert await contents(members, raid0_layout="original") != expected
    recorded = md_arrays.members("raid0-original")
    assert "say how it is laid out" in await refusal(recorded, raid0_layout="alternate")


async def test_the_size_of_a_missing_member_is_never_guessed(md_arrays):
    first, _, *rest = md_arrays.members("raid0-alternate")
    assert "depends on its size" in await refusal([first, *rest], force=True)
    first, second, third = md_arrays.members("linear")
    assert "depends on its size" in await refusal([second, third], force=True)
    assert "too few members" in await refusal([first, third])
    start_bytes = first.stat().st_size - MIB
    assert await contents([first, third], force=True) == md_arrays.contents("linear")[:start_bytes]


@pytest.mark.parametrize("name", [*READ_ONLY, "journal-clean"])
async def test_what_we_cannot_keep_up_to_date_is_not_written(md_arrays, name):
    members = md_arrays.copy(name)
    assert "--overlay" in await refusal(members, read_only=False)
    assert digests(members) == digests(md_arrays.members(name))


async def _scribble(members, model, generator):
    """Writes of all sizes and alignments, which the model gets as well."""
    async with opened(members, read_only=False) as result:
        await result.array.scheduler.idle()
        for _ in range(12):
            length = generator.choice([1, 512, 5000, 40_000, 200_000])
            offset, data = generator.randrange(len(model) - length), generator.randbytes(length)
            await result.array.write(offset, data)
            model[offset : offset + length] = data


async def test_md_reads_what_we_wrote_and_finds_its_redundancy_right(md_arrays, tmp_path):
    generator, pool, images, expected = random.Random(2), PartitionPool(tmp_path, "a"), {}, {}
    script = "set -e\n"
    names = [*PLAIN, "spare", "rebuilding-5", "rebuilding-1", "replacing", "bad-blocks", "dirty"]
    for number, name in enumerate(names):
        members, model = md_arrays.copy(name), bytearray(md_arrays.contents(name))
        await _scribble(members, model, generator)
        expected[name] = hashlib.md5(model).hexdigest()
        devices = {pool.add(path.stat().st_size): path for path in members}
        images |= devices
        if name == "replacing":  # we do not carry on with md's replacement, and leave it stale
            devices.popitem()
        script += f"""
md=/dev/md{number} sys=/sys/block/md{number}/md
mdadm -q --assemble $md {" ".join(devices)}
sum=$(md5sum <$md)
if [ -e $sys/sync_action ]; then
    echo check >$sys/sync_action
    until [ $(cat $sys/sync_action) = idle ]; do sleep 0.02; done
    [ $(cat $sys/mismatch_cnt) = 0 -a $(cat $sys/degraded) = 0 ] || sum=unsound
fi
echo "read {name} $sum"
mdadm -q --stop $md
"""
    disks = pool.make_disks()
    for device, path in images.items():
        pool.write(device, path.read_bytes())
    output = run_guest(script, disks=disks)
    assert dict(re.findall(r"^read (\S+) (\w+)", output, re.M)) == expected
