"""What every Disk must do."""

import asyncio
import errno
import fcntl
import os
import random
import threading
from contextlib import ExitStack

import pytest

from nbdraid.disk.common import DATA_RANGES_MAX
from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.filters.gaps import GappedDisk
from nbdraid.disk.filters.readahead import ReadAhead
from nbdraid.disk.filters.window import Window
from nbdraid.disk.local import linux
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.disk.local.file import create_image, open_file
from nbdraid.disk.memory import MemoryDisk
from nbdraid.ranges import RangeSet
from tests.support.mounts import loop_device, small_tmpfs

SIZE = (10 << 20) + 512  # not a whole number of pages or granules
LOOP_SET_CAPACITY = 0x4C07
KINDS = [
    *("file", "tmpfs", "network", "no-fallocate", "device", "device-4k"),
    *("memory", "memory-not-inline", "faulty", "delayed", "window", "gapped", "read-ahead"),
    *("file io_uring", "file threads", "device-4k io_uring", "no-fallocate io_uring"),
]


@pytest.fixture(params=KINDS)
async def disk(request, tmp_path, monkeypatch):
    kind, _, direct_io = request.param.partition(" ")
    monkeypatch.setenv("NBDRAID_DIRECT_IO", direct_io)
    with ExitStack() as stack:
        path = (stack.enter_context(small_tmpfs(2 * SIZE)) if kind == "tmpfs" else tmp_path) / "a"
        create_image(path, SIZE + 777 * (kind == "window"))
        if kind.startswith("device"):
            path = stack.enter_context(
                loop_device(path, sector_bytes=4096 if "4k" in kind else 512)
            )
        if kind == "network":
            monkeypatch.setattr(linux, "traits_of", lambda fd: linux.Traits(False, False, False))
        if kind == "no-fallocate":
            monkeypatch.setattr(linux, "fallocate", lambda *arguments: False)
        if kind.startswith("memory"):
            made = MemoryDisk(SIZE, inline=kind == "memory")
        else:
            made = open_file(
                path, read_only=False, cache=CacheMode.NONE if direct_io else CacheMode.HOST
            )
        if kind in ("faulty", "delayed"):
            made = FaultyDisk(made, 4096)
            await made.inject("delay", ms=0.001 * (kind == "delayed"))
        if kind == "window":
            made = Window(made, 777, SIZE, "window")
        if kind == "gapped":
            made = GappedDisk(made, RangeSet())
        if kind == "read-ahead":
            made = ReadAhead(made)
        yield made
        await made.close()


async def test_agrees_with_a_bytearray(disk):
    rng = random.Random(1)
    span = 1 << 20
    base = disk.size_bytes // 4096 * 4096 - span
    model = bytearray(span)
    for _ in range(120):
        length = rng.choice([0, 1, 511, 4096, 5000, 70_000, 300_000])
        start = rng.choice([0, span - length, rng.randrange(span - length)])
        offset, data = base + start, rng.randbytes(length)
        action = rng.choice(["write", "inline", "zero", "read", "read"])
        if action == "write":
            cut = rng.randint(0, length)
            await disk.reserve(offset, length)
            parts = [data[:cut], b"", memoryview(bytearray(data))[cut:]]
            await disk.write(offset, parts, fua=rng.random() < 0.1)
            model[start : start + length] = data
        elif action == "inline" and disk.try_reserve(offset, length):
            disk.write_now(offset, memoryview(data))
            model[start : start + length] = data
        elif action == "zero":
            await disk.zero(offset, length, allocate=rng.random() < 0.3)
            model[start : start + length] = bytes(length)
        expected = model[start : start + length]
        assert await disk.read(offset, length, uncached=rng.random() < 0.2) == expected
        into = bytearray(b"?" * length)
        assert not disk.try_read(offset, memoryview(into)) or into == expected
    await disk.flush()
    assert await disk.read(base, span) == model
    for start, end in await disk.data_ranges(base, span):
        assert base <= start < end <= base + span
        model[start - base : end - base] = bytes(end - start)
    assert not any(model)


async def test_the_last_byte_is_usable_and_the_next_is_not(disk):
    last = disk.size_bytes - 1
    for offset in (last, -1):
        assert not disk.try_read(offset, memoryview(bytearray(2)))
        assert not disk.try_reserve(offset, 2)
        for call in (disk.read, disk.reserve, disk.zero, disk.data_ranges):
            with pytest.raises(OSError) as caught:
                await call(offset, 2)
            assert caught.value.errno == errno.EINVAL
        with pytest.raises(OSError):
            await disk.write(offset, [b"ab"])
    await disk.reserve(last, 1)
    await disk.write(last, [b"z"])
    assert await disk.read(last - 1, 2, uncached=True) == b"\0z"


async def test_more_parts_than_one_system_call_takes(disk):
    parts = [bytes([index % 251]) * 3 for index in range(2500)]
    await disk.write(7, parts)
    assert await disk.read(7, 7500) == b"".join(parts)


async def test_many_operations_at_once(disk):
    blocks = {index * 300_001: bytes([index + 1]) * 300_001 for index in range(30)}
    writes = [disk.write(offset, [data]) for offset, data in blocks.items()]
    await asyncio.gather(*writes, *(disk.flush() for _ in range(5)))
    reads = [disk.read(offset, len(data)) for offset, data in blocks.items()]
    assert await asyncio.gather(*reads) == list(blocks.values())


async def test_an_abandoned_write_still_lands(disk):
    data = b"x" * 500_000
    asyncio.ensure_future(disk.write(0, [data], fua=True)).cancel()
    async with asyncio.timeout(20):
        while await disk.read(0, len(data)) != data:
            await asyncio.sleep(0.001)


async def test_data_ranges_are_bounded_and_miss_nothing(disk):
    offsets = range(0, (DATA_RANGES_MAX + 50) * 8192, 8192)
    await asyncio.gather(*(disk.write(offset, [b"x"]) for offset in offsets))
    ranges = await disk.data_ranges(0, disk.size_bytes)
    assert ranges == sorted(ranges) and len(ranges) <= DATA_RANGES_MAX
    found = RangeSet(ranges)
    assert all(found.covers(offset, offset + 1) for offset in offsets)


async def test_closing_twice_is_harmless(disk):
    assert await asyncio.gather(disk.close(), disk.close()) == [None, None]


async def test_enlarging_keeps_the_contents_or_is_refused(disk, request):
    kind, old_bytes = request.node.callspec.params["disk"], disk.size_bytes
    await disk.write(old_bytes - 3, [b"end"])
    for offset in range(old_bytes - (1 << 20), old_bytes, 1 << 16):  # so that it is read ahead
        await disk.read(offset, 1 << 16)
    await disk.enlarge(1)
    assert disk.size_bytes == old_bytes
    if kind.startswith(("device", "window", "gapped")):
        with pytest.raises(OSError, match="cannot enlarge"):
            await disk.enlarge(2 * old_bytes)
        assert disk.size_bytes == old_bytes
    else:
        await disk.enlarge(2 * old_bytes)
        assert disk.size_bytes == 2 * old_bytes
        assert await disk.read(old_bytes - 3, 6) == b"end\0\0\0"
        await disk.write(2 * old_bytes - 9000, [b"n" * 9000])
        assert await disk.read(2 * old_bytes - 9000, 9000, uncached=True) == b"n" * 9000
    assert await disk.read(old_bytes - 3, 3) == b"end"


@pytest.mark.parametrize("cache", [CacheMode.HOST, CacheMode.NONE])
async def test_enlarging_notices_a_device_that_has_grown(tmp_path, cache):
    create_image(tmp_path / "a", 1 << 20)
    with loop_device(tmp_path / "a") as device:
        disk = open_file(device, read_only=False, cache=cache)
        os.truncate(tmp_path / "a", 3 << 20)
        fcntl.ioctl(fd := os.open(device, os.O_RDONLY), LOOP_SET_CAPACITY)
        os.close(fd)
        await disk.enlarge(2 << 20)
        assert disk.size_bytes == 3 << 20
        await disk.write((3 << 20) - 1, [b"z"], fua=True)
        await disk.close()
    assert (tmp_path / "a").read_bytes()[-2:] == b"\0z"


async def test_enlarging_does_not_hide_a_cut(tmp_path):
    create_image(tmp_path / "a", 1 << 20)
    disk = open_file(tmp_path / "a", read_only=False, cache=CacheMode.HOST)
    os.truncate(tmp_path / "a", 4096)
    with pytest.raises(OSError, match="shrunk"):
        await disk.enlarge(2 << 20)
    assert (tmp_path / "a").stat().st_size == 4096
    await disk.close()


async def test_a_reservation_that_an_enlargement_overtakes_covers_no_new_space(tmp_path):
    create_image(tmp_path / "a", old_bytes := (1 << 20) + 4096)
    disk = open_file(tmp_path / "a", read_only=False, cache=CacheMode.HOST)
    allocate, allocated, enlarged = disk.medium.allocate, threading.Event(), threading.Event()

    def slowly(offset, length):
        allocate(offset, length)
        if not allocated.is_set():
            allocated.set()
            enlarged.wait(20)

    disk.medium.allocate = slowly
    reserving = disk.reserve(0, old_bytes)
    await asyncio.to_thread(allocated.wait, 20)
    await disk.enlarge(4 << 20)
    enlarged.set()
    await reserving
    assert not disk.is_reserved(old_bytes, 4096)
    await disk.close()
