"""A file disk on storage that is full, slow, hung, cut short or failing."""

import asyncio
import errno
import os
import subprocess
import sys
import threading

import pytest

from nbdraid.disk import granules
from nbdraid.disk.local import file_disk, linux, workers
from nbdraid.disk.local.file import DiskBusyError, create_image, open_file
from nbdraid.disk.local.pace import Pace
from tests.support.mounts import as_root, fill, loop_device, small_ext4, small_tmpfs

SIZE = 8 << 20
KIB64 = 64 << 10


def new_disk(path):
    create_image(path, SIZE)
    return open_file(path, read_only=False)


@pytest.fixture
async def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(file_disk, "monotonic", lambda: 0.0)  # a busy machine must not demote it
    made = new_disk(tmp_path / "a")
    yield made
    await made.close()


async def errno_of(operation):
    with pytest.raises(OSError) as caught:
        await operation
    return caught.value.errno


class Gate:
    """Holds the first call of a function on its thread until opened."""

    def __init__(self, monkeypatch, owner, name, *, after=False, error=None):
        self.reached, self.opened, self.calls = threading.Event(), threading.Event(), 0
        real = getattr(owner, name)

        def gated(*arguments):
            self.calls += 1
            if self.calls > 1:
                return real(*arguments)
            result = real(*arguments) if after else None
            self.reached.set()
            assert self.opened.wait(30)
            if error:
                raise OSError(error, os.strerror(error))
            return result if after else real(*arguments)

        monkeypatch.setattr(owner, name, gated)

    async def wait(self):
        assert await asyncio.to_thread(self.reached.wait, 30)


async def test_cached_data_is_read_and_written_inline(disk):
    assert disk.try_reserve(100, 3)
    disk.write_now(100, memoryview(b"abc"))
    into = bytearray(3)
    assert disk.try_read(100, memoryview(into)) and into == b"abc"


async def test_an_unknown_filesystem_never_runs_inline(tmp_path, monkeypatch):
    monkeypatch.setattr(linux, "_fstatfs", lambda fd, buffer: 0)
    disk = new_disk(tmp_path / "a")
    await disk.write(0, [b"x"])
    assert not disk.try_read(0, memoryview(bytearray(1))) and not disk.try_reserve(0, 1)
    await disk.close()


async def test_zeroing_punches_a_hole_unless_told_not_to(disk):
    await disk.write(0, [b"x" * 4 * KIB64])
    await disk.zero(KIB64, KIB64)
    assert await disk.data_ranges(1, SIZE - 1) == [(1, KIB64), (2 * KIB64, 4 * KIB64)]
    await disk.zero(0, SIZE, allocate=True)
    assert os.fstat(disk.fd).st_blocks * 512 >= SIZE


@pytest.mark.parametrize("filesystem", [small_tmpfs, small_ext4])
async def test_a_full_filesystem_refuses_reservations_but_honours_old_ones(filesystem):
    with filesystem(16 << 20) as folder:
        disk = new_disk(folder / "a")
        await disk.reserve(0, 2 * KIB64)
        await disk.write(1 << 20, [b"old"])
        ballast = fill(folder)
        assert not disk.try_reserve(0, 4 << 20)
        assert await errno_of(disk.reserve(0, 4 << 20)) == errno.ENOSPC
        fill(folder)  # in case that failure gave anything back
        assert await errno_of(disk.write(5 << 20, [bytes(1 << 20)])) == errno.ENOSPC
        assert await errno_of(disk.write(6 << 20, [bytes(1 << 20)], fua=True)) == errno.ENOSPC
        await disk.write(0, [b"x" * 2 * KIB64], fua=True)
        await disk.reserve(1 << 20, 3)  # its granule does not fit, but it needs no room itself
        await disk.flush()
        ballast.unlink()
        os.fsync(disk.fd)
        await disk.reserve(0, 4 << 20)
        assert await disk.read(1 << 20, 3) == b"old"
        await disk.close()


async def test_a_punched_granule_is_reserved_again(disk):
    assert disk.try_reserve(0, 1)
    punch = disk.zero(8192, 8192)
    assert not disk.try_reserve(0, 1)
    await punch
    assert os.fstat(disk.fd).st_blocks * 512 < KIB64
    assert disk.try_reserve(8192, 1)
    assert os.fstat(disk.fd).st_blocks * 512 >= KIB64


@pytest.mark.parametrize("punch_first", [False, True])
async def test_a_reservation_that_raced_a_punch_is_not_trusted(disk, monkeypatch, punch_first):
    gate = Gate(monkeypatch, linux, "fallocate", after=not punch_first)
    calls = [lambda: disk.reserve(0, (1 << 20) + 1), lambda: disk.zero((1 << 20) + 8192, 8192)]
    held = calls[punch_first]()
    await gate.wait()
    await calls[not punch_first]()
    gate.opened.set()
    await held
    before = os.fstat(disk.fd).st_blocks
    assert disk.try_reserve((1 << 20) + 8192, 8192)
    assert os.fstat(disk.fd).st_blocks > before


async def test_remembered_granules_are_bounded(disk, monkeypatch):
    monkeypatch.setattr(granules, "GROUP_GRANULES", 2)
    monkeypatch.setattr(granules, "GROUPS_MAX", 5)
    await disk.reserve(0, SIZE // 2)
    for offset in range(0, SIZE, KIB64):
        assert 0 < len(disk._reserved.groups) <= 5
        assert disk.try_reserve(offset, 1)


@pytest.mark.parametrize("first", ["read", "uncached", "write", "fua", "zero", "flush", "ranges"])
async def test_truncation_is_an_error_and_never_zeroes(disk, first):
    await disk.reserve(0, SIZE)
    await disk.write(0, [b"x" * 3 * KIB64])
    os.truncate(disk.name, 100)
    into = memoryview(bytearray(200))
    assert not disk.try_read(0, into) and not disk.try_reserve(KIB64, 1)
    operation = {
        "read": lambda: disk.read(0, 200),
        "uncached": lambda: disk.read(0, 200, uncached=True),
        "write": lambda: disk.write(SIZE - 1, [b"y"]),
        "fua": lambda: disk.write(SIZE - 1, [b"y"], fua=True),
        "zero": lambda: disk.zero(KIB64, 10, allocate=True),
        "flush": disk.flush,
        "ranges": lambda: disk.data_ranges(KIB64, KIB64),
    }[first]
    assert await errno_of(operation()) == errno.ENODEV
    assert os.path.getsize(disk.name) == 100
    os.truncate(disk.name, SIZE)
    assert not disk.try_read(0, into)
    assert await errno_of(disk.read(0, 200)) == errno.ENODEV


async def test_a_shrunken_device_is_gone_rather_than_full(tmp_path):
    create_image(tmp_path / "a", SIZE)
    with loop_device(tmp_path / "a") as device:
        disk = open_file(device, read_only=False)
        assert disk.try_reserve(SIZE - 1, 1)
        os.truncate(tmp_path / "a", 1 << 20)
        as_root("losetup", "--set-capacity", device)
        with pytest.raises(OSError) as caught:
            disk.write_now(SIZE - 1, memoryview(b"x"))
        assert caught.value.errno == errno.ENODEV
        await disk.close()


async def test_an_uncached_read_reaches_the_medium(tmp_path):
    create_image(tmp_path / "a", SIZE)
    with loop_device(tmp_path / "a") as device, open(tmp_path / "a", "r+b", 0) as medium:
        disk = open_file(device, read_only=False)
        await disk.write(1, [b"good"], fua=True)
        medium.write(b"?rot!")
        assert await disk.read(1, 4) == b"good"
        assert await disk.read(1, 4, uncached=True) == b"rot!"
        await disk.close()


@pytest.mark.parametrize("fua", [False, True])
async def test_a_real_write_back_failure_is_eio_for_good(fua):
    with small_tmpfs(1 << 20) as folder:
        create_image(folder / "a", SIZE)
        with loop_device(folder / "a") as device:
            disk = open_file(device, read_only=False)
            ballast = fill(folder)
            write = disk.write(0, [b"x" * 4096], fua=fua)
            if not fua:
                await write
            assert await errno_of(write if fua else disk.flush()) == errno.EIO
            ballast.unlink()
            assert await errno_of(disk.flush()) == errno.EIO
            assert await errno_of(disk.write(0, [b"x"], fua=True)) == errno.EIO
            await disk.close()


async def test_an_error_taken_by_a_concurrent_sync_fails_both(disk, monkeypatch):
    gate = Gate(monkeypatch, os, "fdatasync", error=errno.ENOSPC)
    flush = disk.flush()
    await gate.wait()
    write = disk.write(0, [b"x"], fua=True)
    await asyncio.wait([write], timeout=0.1)
    gate.opened.set()
    assert (await errno_of(flush), await errno_of(write)) == (errno.EIO, errno.EIO)


async def test_flushes_share_a_sync_but_never_one_that_began_earlier(disk, monkeypatch):
    gate = Gate(monkeypatch, os, "fdatasync")
    first = disk.flush()
    await gate.wait()
    later = [disk.flush() for _ in range(50)]
    later.pop().cancel()
    gate.opened.set()
    await asyncio.gather(first, *later)
    assert gate.calls == 2


async def test_short_writes_are_finished(disk, monkeypatch):
    def short(fd, parts, offset, flags):
        return os.pwrite(fd, b"".join(parts)[:3], offset)

    monkeypatch.setattr(os, "pwritev", short)
    monkeypatch.setattr(file_disk, "pwrite", lambda fd, data, at: short(fd, [data], at, 0))
    await disk.write(0, [b"ab", b"c", b"defgh", b"i"])
    assert disk.try_reserve(9, 7)
    disk.write_now(9, memoryview(b"jklmnop"))
    assert await disk.read(0, 17) == b"abcdefghijklmnop\0"


@pytest.mark.parametrize("code", [errno.EDQUOT, errno.EFBIG])
async def test_quota_and_size_limits_mean_no_room(disk, monkeypatch, code):
    Gate(monkeypatch, os, "pwritev", error=code).opened.set()
    assert await errno_of(disk.write(0, [b"x"])) == errno.ENOSPC


async def test_close_waits_for_a_hung_write_and_keeps_the_lock(disk, tmp_path, monkeypatch):
    other = new_disk(tmp_path / "b")
    gate = Gate(monkeypatch, os, "pwritev")
    disk.write(0, [b"x" * (1 << 20)]).cancel()
    await gate.wait()
    closing = disk.close()
    await other.write(0, [b"y" * (1 << 20)])
    await other.close()
    assert not closing.done()
    assert await errno_of(disk.read(0, 1)) == errno.ENODEV
    with pytest.raises(DiskBusyError):
        open_file(disk.name, read_only=False)
    gate.opened.set()
    await closing
    assert (tmp_path / "a").read_bytes()[: 1 << 20] == b"x" * (1 << 20)
    for thread in threading.enumerate():
        if thread.name == f"disk {disk.name}":
            thread.join(30)
            assert not thread.is_alive()


async def test_nothing_is_written_inline_while_a_worker_is_stuck(disk, monkeypatch):
    monkeypatch.setattr(workers, "WATCH_SECONDS", 0.001)
    gate = Gate(monkeypatch, os, "fdatasync")
    flush = disk.flush()
    async with asyncio.timeout(20):
        while disk.try_reserve(0, 1):
            await disk.data_ranges(0, 1)  # other jobs that end must not hide it
    gate.opened.set()
    await flush
    assert disk.try_reserve(0, 1)


def test_a_hung_worker_does_not_keep_the_process_alive():
    code = """
import asyncio, time
from nbdraid.disk.local.workers import Workers
async def main():
    await asyncio.wait([Workers("hung", print).submit(time.sleep, 1000)], timeout=0.01)
asyncio.run(main())
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=30).returncode == 0


async def test_a_slow_member_moves_to_its_workers_and_back(disk, monkeypatch):
    clock = {"now": 0.0, "step": 0.2}

    def monotonic():
        clock["now"] += clock["step"]
        return clock["now"]

    assert disk.try_reserve(0, 1)
    monkeypatch.setattr(file_disk, "monotonic", monotonic)
    disk.write_now(0, memoryview(b"x"))
    clock["step"] = 0
    write = disk.write(0, [b"y"])
    assert not write.done()
    await write
    assert not disk.try_reserve(0, 1)
    clock["now"] += 5
    await disk.write(0, [b"z"])
    assert disk.try_reserve(0, 1)


@pytest.mark.parametrize(("period_seconds", "fast"), [(0.1, True), (0.006, False)])
def test_only_frequent_short_stalls_count_as_slow(period_seconds, fast):
    pace = Pace()
    for index in range(100):
        pace.record(index * period_seconds, index * period_seconds + 0.005, 4096)
    assert pace.fast == fast
