"""A write that is stuck on an old connection never lands on newer data, whatever comes between."""

import asyncio
import errno

import pytest

from nbdraid.array.assembly.assemble import Options, probe_all
from nbdraid.array.metadata.create import create
from nbdraid.array.ownership.owner import Owner
from nbdraid.disk.common import InFlight, failed
from nbdraid.disk.filters.base import Filter
from nbdraid.errors import OperatorError
from nbdraid.service.daemon.supervision import supervise
from tests.crash import clock
from tests.support.arrays import Rig

OPTIONS = Options(member_timeout_seconds=1, sweep_seconds=None)


class Connection(Filter):
    """To a node that takes several at once, as NBD servers do."""

    def __init__(self, inner):
        super().__init__(inner)
        self.is_cut = self.is_closed = False
        self.stuck_until, self._running = None, InFlight()

    def passes(self, offset, length, *, is_change):
        return False

    def write(self, offset, parts, *, fua=False):
        async def land(data, event):
            await event.wait()
            self.inner.poke(offset, data)

        if self.is_cut:
            return failed(OSError(errno.ENODEV, "the connection was lost"))
        if self.stuck_until is None or offset < self.size_bytes - 64 * 1024:  # metadata
            return self.inner.write(offset, parts, fua=fua)
        landing = asyncio.create_task(land(b"".join(parts), self.stuck_until))
        return asyncio.shield(self._running.track(landing))

    async def close(self):
        await self._running.wait()
        self.is_closed = True


class Head:
    async def start(self, prefix):
        rig = Rig(("5", 3, ""), size=64 * 1024)
        await create(rig.disks, rig.spec, size_bytes=rig.size)
        for disk in rig.disks:
            disk.name = prefix + disk.name
        self.disks, self.names = rig.disks, [disk.name for disk in rig.disks]
        self.connections, self.slow_to_open = [[], [], []], {}
        owner, disks = Owner(1), [await self.open(name) for name in self.names]
        array = await owner.assemble(await probe_all(disks, 1), OPTIONS, list)
        self.supervisor, _ = supervise(array, owner, OPTIONS, self.open, 300)
        self.export = self.supervisor.export
        return self

    async def open(self, name):
        slot = self.names.index(name)
        await asyncio.sleep(self.slow_to_open.pop(slot, 0))
        self.connections[slot].append(Connection(self.disks[slot]))
        return self.connections[slot][-1]

    async def fill(self, byte):
        await self.export.write(0, byte * self.export.size_bytes)
        await self.export.flush()

    async def require_optimal_with(self, byte):
        await asyncio.sleep(30)
        assert self.supervisor.status()["state"] == "optimal"
        assert set(await self.export.read(0, self.export.size_bytes)) == set(byte)


@pytest.mark.parametrize("prefix", ["", "nbd://"])
@pytest.mark.parametrize("outages", [0, 1, 2])
def test_the_fence_outlasts_outages(prefix, outages):
    async def scenario():
        head = await Head().start(prefix)
        head.connections[0][-1].stuck_until = thaw = asyncio.Event()
        await head.fill(b"o")
        for _ in range(outages):
            before = head.supervisor.array
            head.connections[1][-1].is_cut = True
            await head.fill(b"m")
            assert head.supervisor.array is not before
        await head.fill(b"n")
        await asyncio.sleep(30)
        thaw.set()
        await head.require_optimal_with(b"n")

    clock.run(scenario())


def test_the_operator_meets_the_same_fence():
    async def scenario():
        head = await Head().start("nbd://")
        head.connections[0][-1].stuck_until = asyncio.Event()
        await head.fill(b"o")
        head.connections[1][-1].is_cut = True
        await head.fill(b"n")
        with pytest.raises(OperatorError) as refusal:
            await head.supervisor.array.members.release(head.names[0], 1)
        assert "could still land" in refusal.value.cause

    clock.run(scenario())


def test_a_disk_that_opens_after_the_array_has_resumed_is_let_go():
    """Or its lock would keep the member out for good."""

    async def scenario():
        head = await Head().start("")
        head.slow_to_open[0] = 5
        for slot in (0, 1):
            head.connections[slot][-1].is_cut = True
            await head.fill(b"n")
        await head.require_optimal_with(b"n")
        assert [each.is_closed for each in head.connections[0]].count(False) == 1

    clock.run(scenario())


async def test_a_flush_that_never_ends_does_not_keep_a_member_fenced():
    rig = await Rig(("5", 3, "")).start(fill=True)
    silent, other = rig.disks[:2]
    flushing, answered, write = asyncio.Event(), asyncio.Event(), other.write

    async def flush():
        flushing.set()
        await answered.wait()

    async def write_later(*arguments, **options):
        """So that the failure is not on record before the flush begins."""
        await flushing.wait()
        await write(*arguments, **options)

    silent.flush, other.write = flush, write_later
    rig.table.slots[0].fail("it fell silent", cut_off=True)
    await rig.array.members.release(silent.name, 20)
    assert flushing.is_set() and not rig.array.members.fence.closings(silent.name)
    answered.set()
    await rig.array.close()
