"""Small arrays on members in memory."""

import asyncio
import errno
import random

from nbdraid.array.assembly.assemble import Options, assemble
from nbdraid.array.metadata.create import Spec, create
from nbdraid.disk.memory import MemoryDisk

CHUNK = 4096
MANUAL = Options(sweep_seconds=None)

# Level, members, layout.
GEOMETRIES = [
    ("0", 3, ""),
    ("1", 3, ""),
    ("3", 4, ""),
    ("4", 3, ""),
    ("5", 4, "left-symmetric"),
    ("5", 5, "right-asymmetric"),
    ("6", 5, ""),
    ("10", 4, ""),
    ("10", 3, "n2"),
    ("10", 4, "f2"),
    ("sspiral", 6, ""),
    ("triple", 6, ""),
]
REDUNDANT = GEOMETRIES[1:]


def geometry_id(geometry):
    return "-".join(str(part) for part in geometry if part)


class Rig:
    """An array with a plain bytearray beside it that gets the same writes."""

    def __init__(
        self,
        geometry,
        *,
        size=256 * 1024,
        consistency="bitmap",
        seed=0,
        disk=MemoryDisk,
        checksums=False,
    ):
        level, members, layout = geometry
        self.spec = Spec(level, members, CHUNK, layout, consistency, checksums=checksums)
        self.size, self.random, self._disk = size, random.Random(seed), disk
        self.disks = []
        for _ in range(members):
            self.new_disk()

    def new_disk(self):
        self.disks.append(self._disk(self.spec.image_bytes(self.size), f"disk{len(self.disks)}"))
        return self.disks[-1]

    async def start(self, *, fill=False, options=MANUAL):
        self.layout = await create(self.disks, self.spec, size_bytes=self.size)
        self.model = bytearray(self.layout.size_bytes)
        self.array = await assemble(self.disks, options)
        if fill:
            await self.write(0, len(self.model))
        return self

    async def restart(self, disks=None, *, crash=False, options=MANUAL):
        await (self.array.abort() if crash else self.array.close())
        self.array = await assemble(self.disks if disks is None else disks, options)

    async def write(self, offset, length):
        data = self.random.randbytes(length)
        if not self.array.try_write(offset, memoryview(data)):
            await self.array.write(offset, data)
        self.model[offset : offset + length] = data

    async def read(self, offset, length):
        into = bytearray(length)
        if self.array.try_read(offset, memoryview(into)):
            return bytes(into)
        return bytes(await self.array.read(offset, length))

    async def check(self):
        assert await self.read(0, len(self.model)) == self.model
        assert await self.array.engine.read(0, len(self.model)) == self.model

    async def unreadable_sectors(self, step=512):
        """The offsets that give EIO. All the others must be right."""
        found = []
        for offset in range(0, len(self.model), step):
            try:
                assert await self.read(offset, step) == self.model[offset : offset + step]
            except OSError as error:
                assert error.errno == errno.EIO
                found.append(offset)
        return found

    async def settle(self):
        """Wait for the background tasks, failing rather than hanging if one is stuck."""
        idle = asyncio.ensure_future(self.array.scheduler.idle())
        while not (await asyncio.wait([idle], timeout=2))[0]:
            task = self.array.status()["task"]
            assert task and not task["waiting_for"], task

    async def scrub(self, *, repair=False):
        self.array.scrub(repair=repair)
        await self.settle()
        return self.array.status()["scrub"]

    @property
    def table(self):
        return self.array.engine.table

    @property
    def state(self):
        return self.array.status()["state"]


def random_spans(chance, size, *, count, grains_max):
    """Offsets and lengths, aligned to bytes, sectors or chunks."""
    for _ in range(count):
        grain = chance.choice([1, 512, CHUNK, CHUNK])
        offset = chance.randrange(size // grain) * grain
        yield offset, min(chance.randint(1, grains_max) * grain, size - offset)
