"""The heartbeat's record, its quorum rules and its election, without servers."""

import asyncio
import errno
import itertools
import random
import struct
import zlib
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.array.assembly.assemble import Options, probe_all
from nbdraid.array.metadata.create import Spec, create
from nbdraid.array.ownership import claim, lease, owner
from nbdraid.array.ownership.election import InUseError, contend, read_heartbeat
from nbdraid.array.ownership.quorum import can_run, may_keep, may_start
from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.ondisk.control import NewerFormatError
from nbdraid.ondisk.heartbeat import OWNER_OFFSET, Heartbeat, decode_heartbeat, encode_heartbeat

MIB = 1 << 20
RECORD = Heartbeat(
    owner=b"a" * 16, term=3, beat=9, lease_ms=500, pid=7, host="héad", awaited=frozenset({(1, 300)})
)


def test_a_record_reads_back_and_any_damage_shows():
    page = encode_heartbeat(RECORD)
    assert decode_heartbeat(page) == RECORD
    for at in range(512):
        assert decode_heartbeat(page[:at] + bytes([page[at] ^ 1]) + page[at + 1 :]) is None
    crowded = replace(RECORD, host="é" * 99, awaited=frozenset((n, n) for n in range(99)))
    assert len(decode_heartbeat(encode_heartbeat(crowded)).awaited) == 64


@given(st.integers(0, 2), st.binary(max_size=496))
def test_any_checksummed_body_gives_a_value_or_names_a_newer_version(version, rest):
    body = (struct.pack("<I", version) + rest).ljust(500, b"\0")
    page = b"nbdraidH" + struct.pack("<I", zlib.crc32(body)) + body
    if version == 2:
        with pytest.raises(NewerFormatError):
            decode_heartbeat(page)
    else:
        assert isinstance(decode_heartbeat(page), Heartbeat | None)


@pytest.mark.parametrize(
    ("level", "members"),
    [("0", 3), ("1", 2), ("1", 3), ("5", 2), ("5", 4), ("6", 4), ("10", 4), ("sspiral", 6)],
)
def test_an_owner_and_a_successor_always_share_a_member(level, members):
    layout, all_members = Spec(level, members).build(MIB), frozenset(range(members))
    sets = [
        frozenset(c) for n in range(members + 1) for c in itertools.combinations(all_members, n)
    ]
    for current in (each for each in sets if can_run(layout, each)):
        running = [each for each in sets if each <= current and can_run(layout, each)]
        keepers = [each for each in sets if each <= current and may_keep(layout, each, current)]
        after_kill = [s for s in running if may_start(layout, s, current, was_released=False)]
        after_stop = [s for s in running if may_start(layout, s, current, was_released=True)]
        assert current in after_kill
        assert all(a & b for a in keepers for b in after_kill)
        assert all(a & b for a in after_stop for b in after_stop)
        assert len(current) == 1 or all(current - {slow} in keepers for slow in current)


class Connection(FaultyDisk):
    """One server's way to a shared disk. With `dice`, each request waits a random while."""

    def __init__(self, inner, dice=None):
        super().__init__(inner)
        self._dice = dice

    async def _dawdle(self):
        for _ in range(self._dice.choice([0, 1, 5, 20, 60]) if self._dice else 0):
            await asyncio.sleep(0)

    async def read(self, offset, length, *, uncached=False):
        await self._dawdle()
        return await super().read(offset, length)

    async def write(self, offset, parts, *, fua=False):
        await self._dawdle()
        await super().write(offset, parts)

    async def close(self):
        """The disk is the others' too."""


async def test_at_most_one_rival_wins_however_their_steps_interleave():
    counts = set()
    for seed in range(300):
        disk, dice = MemoryDisk(MIB, "disk"), random.Random(seed)
        readings = [await read_heartbeat(Connection(disk, dice), 60) for _ in range(3)]
        records = [replace(RECORD, owner=bytes([n]) * 16) for n in range(3)]
        counts.add(sum(await asyncio.gather(*map(contend, readings, records, [60] * 3))))
    assert counts == {0, 1}


@pytest.fixture
async def mirror():
    disks = [MemoryDisk(2 * MIB, f"nbd://node{n}") for n in range(2)]
    await create(disks, Spec("1", 2))
    return disks


async def start(disks, timeout_seconds=1, dice=None):
    findings = await probe_all([Connection(disk, dice) for disk in disks], 60)
    options = Options(member_timeout_seconds=timeout_seconds)
    return await owner.Owner(timeout_seconds).assemble(findings, options, list)


@pytest.mark.parametrize("seed", range(3))
async def test_of_servers_that_start_at_once_exactly_one_runs(mirror, seed, monkeypatch):
    monkeypatch.setattr(claim, "LEASE_SECONDS_MIN", 1)
    dice = random.Random(seed)
    starts = (start(mirror, dice=dice) for _ in range(3))
    results = await asyncio.gather(*starts, return_exceptions=True)
    (winner,) = [each for each in results if not isinstance(each, InUseError)]
    await winner.write(0, b"x" * 512)
    assert await winner.close()


async def test_a_suspended_host_has_lost_its_claim_before_any_timer_fires(mirror, monkeypatch):
    array = await start(mirror)
    await array.write(0, b"x" * 512)
    before, awake = [bytes(await disk.read(0, 2 * MIB)) for disk in mirror], lease.now
    monkeypatch.setattr(lease, "now", lambda: awake() + 3600)
    assert not array.try_write(0, memoryview(b"y" * 512))
    with pytest.raises(OSError) as raised:
        await array.write(0, b"y" * 512)
    assert raised.value.errno == errno.EIO
    assert not await array.close()
    assert [bytes(await disk.read(0, 2 * MIB)) for disk in mirror] == before


async def test_a_late_heartbeat_is_overwritten_but_a_successor_ends_the_claim(mirror):
    array = await start(mirror)
    term = array.status()["claim"]["term"]

    async def plant(term):
        await mirror[0].write(OWNER_OFFSET, [encode_heartbeat(replace(RECORD, term=term))])

    async with asyncio.timeout(30):
        await plant(term)
        while (await read_heartbeat(mirror[0], 60)).heartbeat.owner == RECORD.owner:
            await asyncio.sleep(0.01)
        assert array.status()["claim"]["state"] == "held"
        while array.status()["claim"]["state"] == "held":
            await plant(term + 1)
            await asyncio.sleep(0.01)
    assert "'héad' (process 7) has taken nbd://node0" in array.status()["cause"]
    await array.close()


async def test_a_member_that_hangs_for_longer_than_the_lease_does_not_cost_the_claim(mirror):
    hanging = FaultyDisk(mirror[0])
    array = await start([hanging, mirror[1]], timeout_seconds=3)
    await hanging.inject("hang")
    async with asyncio.timeout(30):
        while array.status()["state"] == "optimal":
            await asyncio.sleep(0.05)
    await asyncio.sleep(0.5)
    await array.write(0, b"x" * 512)
    assert array.status()["claim"]["state"] == "held"
    await hanging.inject("clear")
    assert await array.close()


async def test_a_member_that_falls_silent_in_the_election_is_left_out():
    disks = [MemoryDisk(2 * MIB, f"nbd://node{n}") for n in range(3)]
    await create(disks, Spec("5", 3))
    disks[1].write = lambda *arguments, **options: asyncio.get_running_loop().create_future()
    array = await start(disks, timeout_seconds=3)  # as long as the lease
    await array.write(0, b"x" * 512)
    assert array.status()["state"] == "degraded"
    assert array.ownership.record.awaited == {(1, 1)}
    assert await array.close()


async def test_a_refused_start_leaves_no_claim_to_wait_for(mirror):
    with pytest.raises(OperatorError, match="cannot be sure"):
        await start(mirror[1:])
    assert (await read_heartbeat(mirror[1], 60)).heartbeat is None
