"""After an outage a server resumes only on members that it was the last to use."""

from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import assemble, assemble_found, probe_all
from nbdraid.array.assembly.lineage import Lineage, TakenError
from nbdraid.ondisk.superblock import encode_superblock
from tests.crash.helpers import MIRROR, changes, filled, superblock_of
from tests.support.arrays import MANUAL


async def run_by_nbdraid(disk):
    array = await assemble([disk], MANUAL)
    await array.write(0, b"theirs")
    await array.close()


async def run_by_md(disk):
    sb = await superblock_of(disk)
    disk.poke(sb.super_offset_bytes, encode_superblock(replace(sb, events=sb.events + 4, tag=0)))


@pytest.mark.parametrize("run_elsewhere", [run_by_nbdraid, run_by_md])
async def test_half_a_mirror_that_ran_elsewhere_is_refused_at_an_equal_event_count(run_elsewhere):
    rig, lineage = await filled(MIRROR), Lineage()
    await rig.array.close()
    theirs, ours = rig.disks
    array = await assemble_found(await probe_all(rig.disks, 1), MANUAL, lineage)
    await array.members.fail(0)
    await run_elsewhere(theirs)
    await array.write(0, b"ours")
    while array.metadata.newest.events < (await superblock_of(theirs)).events:
        array.table.changed()
        await array.flush()
    await array.abort()
    assert (await superblock_of(ours)).events == (await superblock_of(theirs)).events

    before = changes([theirs])
    with pytest.raises(TakenError):
        await assemble_found(await probe_all([theirs], 1), MANUAL, lineage)
    assert changes([theirs]) == before
    array = await assemble_found(await probe_all([ours], 1), MANUAL, lineage)
    assert await array.read(0, 4) == b"ours"
    await array.close()
