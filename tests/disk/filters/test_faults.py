import asyncio
import errno

import pytest

from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.memory import MemoryDisk

SIZE = 4 << 20
DATA = 1000


@pytest.fixture
def disk():
    return FaultyDisk(MemoryDisk(SIZE), DATA)


async def errno_of(operation):
    with pytest.raises(OSError) as caught:
        await operation
    return caught.value.errno


async def settle():
    for _ in range(10):
        await asyncio.sleep(0)


async def test_a_read_error_lasts_until_each_byte_is_rewritten(disk):
    await disk.inject("read-error", offset=10, length=10)
    start = DATA + 10
    assert await disk.read(0, start) + await disk.read(start + 10, 1) == bytes(start + 1)
    assert not disk.try_read(start, memoryview(bytearray(1))) and not disk.try_reserve(start, 1)
    assert await disk.data_ranges(0, SIZE) == [(start, start + 10)]
    await disk.write(start, [b"abcde"])
    await disk.zero(start + 6, 4)
    assert await disk.read(start, 5) == b"abcde"
    assert await errno_of(disk.read(start, 10)) == errno.EIO
    assert disk.faults == ["read-error"]
    await disk.write(start + 5, [b"f"])
    assert await disk.read(start, 7) == b"abcdef\0"
    assert disk.faults == []


async def test_a_refused_write_heals_nothing(disk):
    await disk.inject("read-error")
    await disk.inject("write-error", length=1)
    await disk.write(0, [bytes(DATA)])
    assert await errno_of(disk.write(DATA, [b"xx"])) == errno.EIO
    assert await errno_of(disk.zero(DATA, 1)) == errno.EIO
    assert await errno_of(disk.read(DATA + 1, 1)) == errno.EIO
    assert await errno_of(disk.read(SIZE - 1, 1)) == errno.EIO


async def test_a_write_error_without_a_range_covers_the_metadata(disk):
    await disk.inject("write-error")
    assert not disk.try_reserve(0, 1)
    assert await errno_of(disk.write(0, [b"x"])) == errno.EIO
    assert await disk.read(0, 1) == b"\0"


@pytest.mark.parametrize(("length", "changed"), [(None, 4096), (1_500_000, 1_500_000)])
async def test_corruption_changes_exactly_those_stored_bytes(disk, length, changed):
    await disk.inject("corrupt", offset=5, length=length)
    await disk.inject("clear")
    assert disk.inner.peek(DATA + 5, changed).count(0) == 0
    assert disk.inner.peek(0, SIZE).count(0) == SIZE - changed
    await disk.inject("corrupt", offset=5, length=length)
    assert any(disk.inner.peek(DATA + 5, changed))


async def test_delays_run_side_by_side(disk, monkeypatch):
    loop, clock = asyncio.get_running_loop(), [0.0]
    monkeypatch.setattr(loop, "time", lambda: clock[0])
    await disk.inject("delay", ms=1000)
    reads = [disk.read(0, 1) for _ in range(20)]
    for clock[0] in (0, 0.99, 1.01):
        await settle()
        assert [read.done() for read in reads] == [clock[0] > 1] * 20


async def test_clear_ends_a_long_delay(disk):
    await disk.inject("delay", ms=3_600_000)
    read = disk.read(0, 1)
    await settle()
    await disk.inject("clear")
    assert await read == b"\0"


async def test_a_hung_write_lands_late_and_close_waits_for_it(disk):
    await disk.inject("hang")
    assert not disk.try_read(0, memoryview(bytearray(1))) and not disk.try_reserve(0, 1)
    disk.write(0, [b"late"]).cancel()
    pending = [disk.flush(), disk.read(0, 1), disk.reserve(0, 1), disk.close()]
    await settle()
    assert not any(each.done() for each in pending) and disk.inner.peek(0, 4) == bytes(4)
    await disk.inject("clear")
    await pending[-1]
    assert disk.inner.peek(0, 4) == b"late"


async def test_a_dead_disk_fails_everything_and_its_flush_stays_failed(disk):
    await disk.inject("dead")
    operations = [disk.read(0, 1), disk.write(0, [b"x"]), disk.zero(0, 1), disk.reserve(0, 1)]
    for operation in [*operations, disk.flush(), disk.data_ranges(0, 1)]:
        assert await errno_of(operation) == errno.ENODEV
    await disk.inject("clear")
    assert await disk.read(0, 1) == b"\0"
    assert await errno_of(disk.flush()) == errno.EIO


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("melt", {}, "choose from"),
        (["dead"], {}, "choose from"),
        ("corrupt", {"offset": -1}, "offset"),
        ("corrupt", {"offset": "1"}, "offset"),
        ("corrupt", {"offset": SIZE - DATA}, "past"),
        ("read-error", {"length": 0}, "length"),
        ("read-error", {"length": SIZE}, "past"),
        ("hang", {"length": 1}, "whole member"),
        ("dead", {"ms": 1}, "only delay"),
        ("delay", {}, "needs a time"),
        ("delay", {"ms": float("nan")}, "needs a time"),
    ],
)
async def test_bad_arguments_change_nothing(disk, kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        await disk.inject(kind, **arguments)
    assert disk.faults == [] and await disk.data_ranges(0, SIZE) == []
