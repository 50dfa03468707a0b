"""Members in memory that misbehave on cue."""

import asyncio
import errno

from nbdraid.disk.memory import MemoryDisk
from nbdraid.ondisk.control import DATA_OFFSET_MIN


class Tripwire:
    """Counts accesses to data on all its disks, and kills chosen disks at chosen counts."""

    def __init__(self):
        self.steps = 0
        self.kills = {}  # step: the disks that die just before it

    def disk(self, size_bytes, name):
        return _WiredDisk(size_bytes, name, self)

    def step(self):
        for disk in self.kills.pop(self.steps, ()):
            disk.is_dead = True
        self.steps += 1


class _WiredDisk(MemoryDisk):
    def __init__(self, size_bytes, name, wire):
        super().__init__(size_bytes, name)
        self.wire, self.is_dead = wire, False

    def _access(self, offset, length):
        if offset >= 2 * DATA_OFFSET_MIN:
            self.wire.step()
        if self.is_dead:
            raise OSError(errno.ENODEV, "gone")

    def peek(self, offset, length):
        self._access(offset, length)
        return super().peek(offset, length)

    def poke(self, offset, data):
        self._access(offset, len(data))
        super().poke(offset, data)

    def try_read(self, offset, into):
        try:
            return super().try_read(offset, into)
        except OSError:
            return False


class ShuffledDisk(MemoryDisk):
    """Each operation takes effect, and later completes, after seeded numbers of loop turns."""

    def __init__(self, size_bytes, name, random):
        super().__init__(size_bytes, name)
        self._random, self._running = random, set()

    def _later(self, start):
        async def run():
            for _ in range(self._random.randrange(4)):
                await asyncio.sleep(0)
            result = await start()
            for _ in range(self._random.randrange(4)):
                await asyncio.sleep(0)
            return result

        task = asyncio.ensure_future(run())
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    def read(self, offset, length, *, uncached=False):
        return self._later(lambda: MemoryDisk.read(self, offset, length))

    def write(self, offset, parts, *, fua=False):
        return self._later(lambda: MemoryDisk.write(self, offset, parts))

    def zero(self, offset, length, *, allocate=False):
        return self._later(lambda: MemoryDisk.zero(self, offset, length, allocate=allocate))

    def flush(self):
        return self._later(lambda: MemoryDisk.flush(self))

    def data_ranges(self, offset, length):
        return self._later(lambda: MemoryDisk.data_ranges(self, offset, length))

    async def close(self):
        while self._running:
            await asyncio.wait(self._running)
