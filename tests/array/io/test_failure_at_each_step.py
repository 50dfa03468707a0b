"""Each member, and each pair where two may fail, dies at each step of each write graph.

test_runner.py does the same to the C runner, whose steps are system calls.
"""

from itertools import combinations_with_replacement, count

import pytest

from nbdraid.array.assembly.assemble import probe_all
from nbdraid.array.scan.select import select_members
from tests.support.arrays import Rig, geometry_id
from tests.support.disks import Tripwire

pytestmark = pytest.mark.slow

SINGLE = [("1", 2, ""), ("3", 4, ""), ("4", 4, ""), ("5", 5, ""), ("10", 4, "")]
DOUBLE = [("6", 6, ""), ("sspiral", 6, "")]


def shapes(layout):
    """Every run of whole units in a stripe. Rotation only renames the members."""
    for first, last in combinations_with_replacement(range(layout.data_units), 2):
        start = first * layout.unit_bytes
        yield start, min((last + 1) * layout.unit_bytes, layout.stripe_bytes) - start


async def write_while_killing(geometry, shape, kills, way):
    """Returns whether all the kills fell within the write."""
    wire = Tripwire()
    rig = await Rig(geometry, size=1, disk=wire.disk).start(fill=True)
    for disk in rig.disks:
        disk.inline = way == "inline"
    if way == "executor":
        rig.array.write = rig.array.engine.write
    for step, slot in kills:
        wire.kills.setdefault(wire.steps + step, []).append(rig.disks[slot])
    await rig.write(*shape)
    all_fell, wire.kills = not wire.kills, {}

    # The write has been acknowledged, so each failure that it met is in the superblocks.
    survivors = [disk for disk in rig.disks if not disk.is_dead]
    newest = select_members(await probe_all(survivors, 1)).newest
    assert not set(newest.roles) & rig.table.lost_slots
    await rig.check()
    await rig.restart(survivors)
    await rig.check()
    await rig.array.close()
    return all_fell


@pytest.mark.parametrize("way", ["inline", "runner", "executor"])
@pytest.mark.parametrize("geometry", SINGLE + DOUBLE, ids=geometry_id)
async def test_each_member_at_each_step(geometry, way):
    for shape in shapes(Rig(geometry).spec.build(4096)):
        for slot in range(geometry[1]):
            for step in count():
                if not await write_while_killing(geometry, shape, [(step, slot)], way):
                    break
            assert step >= 2


@pytest.mark.parametrize(
    ("geometry", "one"),
    # SSPiRAL's members are alike under rotation, so one of each kind stands for all.
    [*((("6", 5, ""), slot) for slot in range(5)), (DOUBLE[1], 0), (DOUBLE[1], 3)],
    ids=str,
)
async def test_each_pair_at_each_pair_of_steps(geometry, one):
    cases = 0
    for shape in shapes(Rig(geometry).spec.build(4096)):
        for other in set(range(geometry[1])) - {one}:
            for first in count():
                for second in count(first):
                    kills = [(first, one), (second, other)]
                    if not await write_while_killing(geometry, shape, kills, "runner"):
                        break
                    cases += 1
                if second == first:
                    break
    assert cases > 200
