"""What is particular to memory disks, windows and gaps."""

import asyncio
import errno

import pytest

from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.filters.gaps import GappedDisk
from nbdraid.disk.filters.window import Window
from nbdraid.disk.local.file import DiskBusyError, create_image, open_file
from nbdraid.disk.memory import MemoryDisk
from nbdraid.ranges import RangeSet


async def test_a_huge_memory_disk_costs_only_its_data_and_survives_close():
    disk = MemoryDisk(1 << 60)
    disk.poke(1 << 50, b"abc")
    await disk.close()
    assert await disk.data_ranges(0, 1 << 60) == [(1 << 50, (1 << 50) + 4096)]
    assert await disk.read(1 << 50, 3) == b"abc"
    await disk.zero(0, 1 << 60)
    assert await disk.data_ranges(0, 1 << 60) == []


async def test_a_window_stays_inside_itself():
    inner = MemoryDisk(10)
    inner.poke(0, b"0123456789")
    window = Window(inner, 3, 4, "part")
    await window.zero(0, 4)
    await window.write(1, [b"ab"])
    assert inner.peek(0, 10) == b"012\0ab\x00789"
    with pytest.raises(ValueError, match="outside"):
        Window(inner, 3, 8, "part")


async def test_the_last_window_closes_the_disk(tmp_path):
    create_image(tmp_path / "a", 8192)
    inner = open_file(tmp_path / "a", read_only=False)
    first, second = Window(inner, 0, 4096, "1"), Window(inner, 4096, 4096, "2")
    await first.close()
    await first.close()
    with pytest.raises(OSError, match="closed"):
        await first.write(0, [b"x"])
    await second.write(0, [b"x"])
    with pytest.raises(DiskBusyError):
        open_file(tmp_path / "a", read_only=False)
    await second.close()
    await open_file(tmp_path / "a", read_only=False).close()


async def test_closing_one_window_waits_for_its_own_writes():
    inner = FaultyDisk(MemoryDisk(20))
    first, _ = Window(inner, 0, 10, "1"), Window(inner, 10, 10, "2")
    await inner.inject("hang")
    first.write(0, [b"x"]).cancel()
    closing = first.close()
    assert not (await asyncio.wait([closing], timeout=0.02))[0]
    await inner.inject("clear")
    await closing
    assert inner.inner.peek(0, 1) == b"x"


async def test_gaps_and_a_missing_tail_are_unreadable_and_are_not_holes():
    disk = GappedDisk(MemoryDisk(100), RangeSet([(10, 20)]), size_bytes=150)
    assert await disk.read(0, 10) + await disk.read(20, 80) == bytes(90)
    for offset, length in [(9, 2), (19, 1), (0, 100), (99, 2), (149, 1)]:
        assert not disk.try_read(offset, memoryview(bytearray(length)))
        with pytest.raises(OSError) as caught:
            await disk.read(offset, length)
        assert caught.value.errno == errno.EIO
    assert await disk.data_ranges(0, 150) == [(10, 20), (100, 150)]
    assert await disk.data_ranges(120, 10) == [(120, 130)]


async def test_only_a_successful_write_fills_a_gap():
    inner = FaultyDisk(MemoryDisk(100))
    disk = GappedDisk(inner, RangeSet([(10, 20)]), size_bytes=150)
    await inner.inject("write-error", offset=19, length=1)
    await disk.write(10, [b"abc"])
    for offset in (18, 99):
        with pytest.raises(OSError):
            await disk.write(offset, [b"xx"])
    assert await disk.read(10, 3) == b"abc"
    assert list(disk.gaps) == [(13, 20), (100, 150)]
