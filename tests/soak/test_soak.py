"""Concurrent clients against random faults, rebuilds, scrubs and restarts, within tolerance.

Nothing depends on the clock, so a seed replays: NBDRAID_SEED=N pytest tests/soak
NBDRAID_SOAK=long runs many more seeds.
"""

import asyncio
import os
import random
from functools import partial

import pytest

from nbdraid.array.io import routes
from nbdraid.array.sync import scheduler, task
from nbdraid.layout import survives, tolerance
from tests.support.arrays import CHUNK, REDUNDANT, Rig, geometry_id
from tests.support.disks import ShuffledDisk

SEEDS = range(30 if os.environ.get("NBDRAID_SOAK") == "long" else 2)
if "NBDRAID_SEED" in os.environ:
    SEEDS = [int(os.environ["NBDRAID_SEED"])]
CLIENTS, ROUNDS, REQUESTS = 6, 4, 60


@pytest.fixture(autouse=True)
def without_the_clock(monkeypatch):
    monkeypatch.setattr(scheduler, "YIELD_FACTOR", 0)
    monkeypatch.setattr(scheduler, "CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(routes, "SLOWER_SECONDS", 1e9)
    monkeypatch.setattr(task, "STEP_STRIPES_MAX", 3)


async def client(rig, busy, chance):
    """Requests overlap in stripes all the time, but never in bytes, where order is undefined."""
    for _ in range(REQUESTS):
        offset = chance.randrange(len(rig.model))
        offset -= offset % chance.choice([1, 512, CHUNK])
        length = min(
            chance.choice([1, 512, 1000, CHUNK, 5 * CHUNK, 9 * CHUNK]), len(rig.model) - offset
        )
        span = offset, offset + length
        await asyncio.sleep(0)
        if any(start < span[1] and offset < end for start, end in busy):
            continue
        busy.add(span)
        action = chance.random()
        if action < 0.4:
            assert await rig.read(offset, length) == rig.model[offset : offset + length]
        elif action < 0.85:
            await rig.write(offset, length)
        elif action < 0.95:
            await rig.array.zero(offset, length)
            rig.model[offset : offset + length] = bytes(length)
        else:
            await rig.array.flush()
        busy.remove(span)


async def misfortune(rig, chance):
    array, table = rig.array, rig.table
    slot = chance.randrange(len(table.slots))
    member = table.slots[slot]
    sick = {m.slot for m in table.slots if m.is_live and getattr(m.disk, "faults", [])}
    can_spare = survives(table.layout, table.lost_slots | sick | {slot}) and not table.unsynced
    kind = chance.choice(
        ["fail", "dead", "write-error", "read-error", "add", "add", "replace", "scrub", "sweep"]
    )
    if kind == "fail" and can_spare:
        await array.members.fail(slot)
    elif kind in ("dead", "write-error") and can_spare and member.is_live:
        await array.members.inject(slot, kind)
    elif kind == "read-error" and can_spare and member.is_live:
        await array.members.inject(slot, kind, offset=chance.randrange(8) * CHUNK, length=3 * CHUNK)
    elif kind == "add" and not member.is_live:
        former = [disk for disk in rig.disks if disk.name == member.disk.name]
        disk = former[0] if former and chance.random() < 0.5 else rig.new_disk()
        await array.members.release(disk.name, 10)
        await array.members.add(disk)
    elif kind == "replace" and not table.lost_slots and not table.replacements:
        await array.members.replace(slot, rig.new_disk())
    elif kind == "scrub" and not array.scheduler.current():
        array.scrub()
    elif kind == "sweep":
        await array.metadata.sweep()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_soak(geometry, seed):
    chance = random.Random(f"{geometry} {seed}")
    disk = partial(ShuffledDisk, random=chance)
    policy = ("bitmap", "journal")[seed % 2]
    rig = await Rig(geometry, consistency=policy, seed=seed, disk=disk).start()
    for _ in range(ROUNDS):
        for disk in rig.disks:
            disk.inline = chance.random() < 0.8
        busy = set()
        clients = asyncio.gather(*(client(rig, busy, chance) for _ in range(CLIENTS)))
        while not clients.done():
            for _ in range(chance.randrange(60)):
                await asyncio.sleep(0)
            await misfortune(rig, chance)
        await clients
        scrub = rig.array.status()["scrub"]
        assert not scrub or scrub["mismatches"] == scrub["unrecoverable"] == 0
        await rig.restart(crash=chance.random() < 0.5)
        await rig.check()

    await rig.settle()
    for _ in rig.table.lost_slots:
        await rig.array.members.add(rig.new_disk())
    await rig.settle()
    assert rig.state == "optimal" and (await rig.scrub())["mismatches"] == 0
    for slot in chance.sample(range(geometry[1]), tolerance(rig.layout)):
        await rig.array.members.fail(slot)
    await rig.check()
    await rig.array.close()
