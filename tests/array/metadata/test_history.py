"""The history's place on the members, and what happens when a member will not take it."""

import asyncio
import errno
import random
from dataclasses import replace

import pytest

from nbdraid.array.metadata import create
from nbdraid.array.metadata.history import HistoryStore, keepers
from nbdraid.disk.common import failed
from nbdraid.disk.memory import MemoryDisk
from nbdraid.ondisk import superblock as md
from nbdraid.ondisk.control import AREA_OFFSET
from nbdraid.ondisk.history import (
    EVENTS_MAX,
    HISTORY_OFFSET,
    SLOT_BYTES,
    History,
    decode_history,
    encode_history,
    has_room,
)
from tests.support.arrays import Rig

K, UUID = 1024, bytes(range(16))


def history_of(messages):
    shared = {"time": 1.5, "kind": "test", "severity": "info"}
    events = [shared | {"id": number, "message": text} for number, text in enumerate(messages)]
    return History(began_at=1.0, events=events)


async def save(rig, store, history):
    store.update(history)
    store.spread(rig.array.metadata)
    await store.settle(240)


def test_the_newest_events_are_kept_when_not_all_fit():
    dice = random.Random(0)
    for messages in (["short"] * 2000, [dice.randbytes(1000).hex() for _ in range(EVENTS_MAX)]):
        block = encode_history(history := history_of(messages), UUID)
        kept = decode_history(block, UUID).events
        assert len(block) <= SLOT_BYTES and 10 < len(kept) <= EVENTS_MAX
        assert kept == history.events[-len(kept) :]


def test_a_damaged_foreign_or_malformed_record_is_none():
    block = encode_history(history := history_of(["a"]), UUID)
    assert decode_history(block, UUID) == history
    assert decode_history(block, bytes(16)) is None
    for at in range(len(block.rstrip(b"\0"))):
        assert decode_history(block[:at], UUID) is None
        assert decode_history(block[:at] + bytes([block[at] ^ 1]) + block[at + 1 :], UUID) is None
    for wrong in ({"events": [{}]}, {"unrepaired": "1"}, {"scrub": {"findings": []}}):
        assert decode_history(encode_history(replace(history, **wrong), UUID), UUID) is None


async def test_it_yields_to_whatever_md_keeps_there():
    rig = await Rig(("5", 3, "")).start()
    ours = rig.array.metadata.newest
    assert create.BAD_LOG_OFFSET + create.BAD_LOG_BYTES <= HISTORY_OFFSET
    assert has_room(ours, create.BITMAP_BYTES)
    assert has_room(ours, 184 * K) and not has_room(ours, 184 * K + 1)
    assert has_room(replace(ours, bblog_offset_bytes=184 * K), K)
    for change in (
        {"bblog_offset_bytes": 185 * K},
        {"data_offset_bytes": 200 * K},
        {"version": "1.0"},
        {"features": ours.features | md.FEATURE_PPL},
    ):
        assert not has_room(replace(ours, **change), K)
    await rig.array.close()


async def test_it_changes_only_its_own_slots_and_a_torn_one_leaves_the_other():
    rig = await Rig(("1", 2, "")).start(fill=True)
    await rig.restart()
    uuid, history = rig.array.identity.uuid, history_of([])

    async def outside():
        images = [bytes(await disk.read(0, disk.size_bytes)) for disk in rig.disks]
        return [image[:HISTORY_OFFSET] + image[AREA_OFFSET:] for image in images]

    before, dice = await outside(), random.Random(0)
    for _ in range(3):  # each time as a new server, which must find the slot to spare
        store = HistoryStore(uuid)
        await store.load(keepers(rig.array.metadata), 240)
        history.events += history_of([dice.randbytes(9000).hex()]).events
        await save(rig, store, history)
    assert await outside() == before
    for disk in rig.disks:
        await disk.write(HISTORY_OFFSET + 100, [b"torn"])
    found = await HistoryStore(uuid).load(keepers(rig.array.metadata), 240)
    assert found.events == history.events[:2]
    await rig.array.close()


@pytest.mark.parametrize("trouble", [errno.EIO, errno.ENOSPC, "hang"])
async def test_a_member_that_will_not_take_it_goes_on_serving(trouble):
    attempts = []

    class Picky(MemoryDisk):
        def write(self, offset, parts, *, fua=False):
            if self.name != "disk0" or not HISTORY_OFFSET <= offset < AREA_OFFSET:
                return super().write(offset, parts, fua=fua)
            attempts.append(loop.create_future() if trouble == "hang" else None)
            return attempts[-1] or failed(OSError(trouble, "not there"))

    loop = asyncio.get_running_loop()
    rig = await Rig(("5", 3, ""), disk=Picky).start()
    store, history = HistoryStore(rig.array.identity.uuid), history_of(["a"])
    for _ in range(2):
        await save(rig, store, history)
        await rig.write(0, 100_000)
        await rig.array.flush()
    assert len(attempts) == (1 if trouble == "hang" else 2)
    status = rig.array.status()
    assert status["state"] == "optimal"
    assert not any(m["errors"] or m["full"] or m["queued"] for m in status["members"])
    assert await store.load(rig.array.table.all_members(), 240) == history
    assert await rig.array.close()
