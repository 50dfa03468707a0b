"""Pipelined clients of every kind at once, under tight limits: nothing hangs or is mixed up."""

import asyncio
import mmap
import random

import pytest

from nbdraid.nbd import Limits
from nbdraid.nbd.client.connection import connect
from tests.support.nbd_server import MemoryExport

KIB, MIB = 1 << 10, 1 << 20
CLIENTS, STREAMS, REGION_BYTES = 4, 8, 8 * MIB
LENGTHS = [1, 512, 4 * KIB, 128 * KIB, 256 * KIB, 256 * KIB + 1, 500 * KIB, MIB, 2 * MIB, 7 * MIB]


class Fickle(MemoryExport):
    """Declines half of the inline calls, and finishes the others out of order."""

    def __init__(self, seed):
        super().__init__(CLIENTS * STREAMS * REGION_BYTES)
        self.chance, self.kept = random.Random(seed), mmap.mmap(-1, self.size_bytes)

    def contents(self, offset, length):
        return self.kept[offset : offset + length]

    def store(self, offset, data):
        self.kept[offset : offset + len(data)] = data

    def _is_inline(self):
        return self.chance.random() < 0.5

    def try_write(self, offset, data):
        self.store(offset, data if (inline := self._is_inline()) else b"torn"[: len(data)])
        return inline

    async def _enter(self, *call):
        await asyncio.sleep(self.chance.choice([0, 0.001, 0.01]))


async def stream(client, offset, noise):
    chance = random.Random(offset)
    for _ in range(6):
        data = noise[chance.randrange(MIB) :][: chance.choice(LENGTHS)]
        await client.write(offset, [data], fua=chance.random() < 0.2)
        assert await client.read(offset, len(data)) == data
        await chance.choice([client.flush, lambda: client.trim(offset, 1)])()
    length = chance.choice([4 * KIB, 40 * KIB, 300 * KIB])  # of neighbours, which are recut
    starts = range(0, 8 * length, length)
    await asyncio.gather(*(client.write(offset + at, [noise[at : at + length]]) for at in starts))
    assert await client.read(offset, 8 * length) == noise[: 8 * length]


@pytest.mark.parametrize("link", ["unix", "tcp", "tls"])
async def test_mixed_load(serve, loop_name, link, server_tls, certificates):
    limits = Limits(
        tasks=12,
        tasks_per_connection=6,
        shared_bytes=32 * MIB,
        reserved_bytes_per_connection=64 * KIB,
        stall_seconds=100,
    )
    tls = server_tls if link == "tls" else None
    running = serve(Fickle(link), loop=loop_name, limits=limits, tls=tls)
    uri = {
        "unix": f"nbd+unix:///?socket={running.path}",
        "tcp": f"nbd://127.0.0.1:{running.address[1]}",
        "tls": f"nbds+unix:///?socket={running.path}&tls-certificates={certificates.trusted}",
    }[link]
    noise = memoryview(random.Random(0).randbytes(REGION_BYTES))
    clients = [await connect(uri, timeout_seconds=30) for _ in range(CLIENTS)]
    async with asyncio.timeout(100), asyncio.TaskGroup() as group:
        for index, client in enumerate(clients * STREAMS):
            group.create_task(stream(client, index * REGION_BYTES, noise))
    for client in clients:
        await client.close()
