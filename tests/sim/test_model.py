"""Random traces against a dictionary, and the rebuild's short cut against the whole rebuild."""

import random

import pytest

from nbdraid.layout import survives
from nbdraid.sim import LEVELS, SimGeometry, SimulatedArray

TRACES = 6
DISKS = {"0": (1, 3), "1": (1, 3), "6": (4, 6), "10": (2, 4, 6), "sspiral": (6,)}
DISKS["triple"] = (5, 7)


async def read(array, first, count):
    return [value async for values in array.read(first, count) for value in values]


def counts(array):
    return [(disk.reads, disk.writes) for disk in array.disks]


@pytest.mark.parametrize("level", LEVELS)
async def test_no_value_is_ever_wrong(level):
    for seed in range(TRACES):
        await run_trace(level, random.Random(seed))


async def run_trace(level, rng):
    disks = rng.choice(DISKS.get(level, (3, 4, 5)))
    shape = SimGeometry(level, rng.choice((1, 2, 3, 7, 40)), disks, rng.choice((1, 5, 37, 70)))
    # An array that logs sends every row of a rebuild through the executor.
    arrays = quick, whole = SimulatedArray(shape), SimulatedArray(shape, lambda line: None)
    model, certain = dict.fromkeys(range(quick.blocks), 0), set(range(quick.blocks))
    layout, failed, has_lost_data = shape.layout(strip=1, rows=1), set(), False
    for value in range(1, 40):
        verb = rng.choice(("write", "write", "write", "fail", "fail", "recover"))
        first, count = rng.randrange(quick.blocks), rng.choice((1, 2, 5, 9, 30))
        if verb == "write":
            (is_whole,) = {await array.write(first, count, value) for array in arrays}
            blocks = model.keys() & range(first, first + count)
            model |= dict.fromkeys(blocks, value)
            assert has_lost_data or is_whole == (len(blocks) == count)
            certain = certain | blocks if is_whole else certain
        elif verb == "fail" and rng.random() > len(failed) / 3:
            failed.add(disk := rng.randrange(disks))
            for array in arrays:
                await array.fail(disk)
            has_lost_data |= not survives(layout, frozenset(failed))
            certain = set() if has_lost_data else certain
        elif failed:
            failed.remove(disk := rng.choice(sorted(failed)))
            for array in arrays:
                await array.recover(disk)
            if level == "0":
                strip, body = shape.strip_blocks, shape.size - shape.size % shape.strip_blocks
                owners = [b // strip % disks for b in range(body * disks)]
                owners += [d for d in range(disks) for _ in range(shape.size - body)]
                model |= {block: 0 for block, owner in enumerate(owners) if owner == disk}
        values = await read(quick, 0, quick.blocks)
        assert values == await read(whole, 0, quick.blocks)
        assert counts(quick) == counts(whole)
        for block, found in enumerate(values):
            assert found == model[block] or (found is None and block not in certain), shape
