"""A member is judged by its progress, and its queue is bounded. Time here is simulated."""

import asyncio
import errno

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.array.state.io_queue import WINDOW_BYTES_FIRST
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.disk.filters.window import Window
from nbdraid.disk.memory import MemoryDisk
from tests.crash import clock
from tests.support.arrays import Rig

MIB = 1 << 20
TIMEOUT = 3
MIRROR, RAID5 = ("1", 2, ""), ("5", 4, "")


class SerialDisk(MemoryDisk):
    """Serves one request at a time. While `frozen` or `asleep`, changes or all requests wait."""

    def __init__(self, size_bytes, name):
        super().__init__(size_bytes, name, inline=False)
        self.seek_seconds = self.byte_seconds = 0
        self.held_bytes = self.held_bytes_max = self.searched_bytes_max = 0
        self.frozen_until = self.asleep_until = self._free_at = 0

    def _serve(self, length, operation, *, is_change):
        loop = asyncio.get_running_loop()
        seconds = self.seek_seconds + length * self.byte_seconds
        self._free_at = max(self._free_at, loop.time(), self.asleep_until) + seconds
        ends_at = max(self._free_at, self.frozen_until if is_change else 0)
        self.held_bytes += length
        self.held_bytes_max = max(self.held_bytes_max, self.held_bytes)

        async def serve():
            await asyncio.sleep(ends_at - loop.time())
            self.held_bytes -= length
            return await operation()

        return asyncio.ensure_future(serve())

    def read(self, offset, length, *, uncached=False):
        return self._serve(length, lambda: MemoryDisk.read(self, offset, length), is_change=False)

    def write(self, offset, parts, *, fua=False):
        length = sum(map(len, parts))
        return self._serve(length, lambda: MemoryDisk.write(self, offset, parts), is_change=True)

    def zero(self, offset, length, *, allocate=False):
        return self._serve(length, lambda: MemoryDisk.zero(self, offset, length), is_change=True)

    def flush(self):
        return self._serve(0, lambda: MemoryDisk.flush(self), is_change=True)

    def data_ranges(self, offset, length):
        self.searched_bytes_max = max(self.searched_bytes_max, length)
        return super().data_ranges(offset, length)


async def start(geometry, size=32 * MIB):
    options = Options(sweep_seconds=None, member_timeout_seconds=TIMEOUT)
    return await Rig(geometry, size=size, disk=SerialDisk).start(options=options)


def now():
    return asyncio.get_running_loop().time()


@pytest.mark.parametrize("slow", [[0], [0, 1]])
def test_a_long_queue_of_random_writes_fails_no_hard_disk(slow):
    async def scene():
        rig = await start(MIRROR)
        for slot in slow:
            rig.disks[slot].seek_seconds = 0.008
        await asyncio.gather(*(rig.write(at, 4096) for at in range(0, 12 * MIB, 8192)))
        await rig.array.flush()
        assert now() > 3 * TIMEOUT and rig.state == "optimal"
        named = [member["slow"] for member in rig.array.status()["members"]]
        assert named == [slow == [0], False]

    clock.run(scene())


def test_large_writes_to_a_throttled_disk_are_cut_and_metadata_goes_first():
    async def scene():
        rig = await start(MIRROR)
        await rig.write(0, 8 * MIB)
        await asyncio.sleep(1)
        disk, member = rig.disks[0], rig.table.slots[0]
        disk.byte_seconds, disk.held_bytes_max = 2 / MIB, 0
        writes = asyncio.gather(*(rig.write(at, 4 * MIB) for at in (0, 4 * MIB)))
        await asyncio.sleep(5)
        asked_at = now()
        await member.flush()
        assert now() - asked_at < 1 and len(member.queue) > 10
        await writes
        assert rig.state == "optimal" and disk.held_bytes_max <= 2 * WINDOW_BYTES_FIRST
        disk.byte_seconds = 0
        await rig.check()

    clock.run(scene())


def test_long_zeroing_is_cut_into_steps():
    async def scene():
        rig = await start(MIRROR)
        await rig.write(0, 32 * MIB)
        rig.disks[0].byte_seconds = 0.4 / MIB
        await rig.array.zero(0, 32 * MIB)
        assert now() > 3 * TIMEOUT and rig.state == "optimal"
        assert await rig.array.extents(0, 32 * MIB) == [(32 * MIB, True)]

    clock.run(scene())


def test_a_long_search_is_cut_into_steps():
    async def scene():
        member = (await start(MIRROR, size=1)).table.slots[0]
        member.set_disk(disk := SerialDisk(1 << 40, "large"))
        disk.poke(1 << 39, b"x")
        found = await member.data_ranges(0, disk.size_bytes - member.data_offset)
        assert found == [(1 << 39, (1 << 39) + 4096)] and disk.searched_bytes_max <= 16 << 30

    clock.run(scene())


def test_reads_that_go_on_do_not_hide_a_frozen_filesystem():
    async def scene():
        rig = await start(RAID5)
        await rig.write(0, MIB)
        rig.disks[0].frozen_until, frozen_at = 100, now()
        write = asyncio.ensure_future(rig.write(0, 512))
        while not write.done():
            await rig.read(MIB // 2, MIB // 2)
            await asyncio.sleep(0.05)
        assert rig.table.lost_slots == {0} and now() - frozen_at < 1.2 * TIMEOUT

    clock.run(scene())


def test_disks_that_wake_late_together_are_waited_for():
    async def scene():
        rig = await start(RAID5)
        await rig.write(0, MIB)
        for slot, disk in enumerate(rig.disks):
            disk.asleep_until = now() + 2 * TIMEOUT + slot
        assert await rig.read(0, MIB) == rig.model[:MIB]
        assert rig.state == "optimal"

    clock.run(scene())


def test_a_read_that_was_given_up_on_cannot_change_the_reply():
    async def scene():
        rig = await start(MIRROR)
        await rig.write(0, 4096)
        late = []
        rig.disks[0].submit_read = lambda offset, parts, done: late.append((parts, done))
        rig.table.slots[1].latency_seconds = 1  # so that the first copy is chosen
        data = await rig.array.read(0, 4096)
        ((parts, done),) = late
        parts[0][:] = bytes(4096)
        done(OSError(errno.EIO, "at last"))
        assert data == rig.model[:4096] and rig.table.lost_slots == {0}

    clock.run(scene())


async def test_a_member_that_cannot_be_enlarged_stays_in_service():
    disk, told = MemoryDisk(8192), []
    member = Member(Window(disk, 0, 4096, "partition"), slot=0, state=State.ACTIVE)
    member.on_new_disk = lambda: told.append(member.disk.size_bytes)
    assert isinstance(await member.enlarge(8192), OSError)
    assert member.is_live and not member.errors and not told
    member.disk = disk
    assert await member.enlarge(1 << 20) is None
    assert told == [1 << 20]
