"""Direct I/O on real devices and filesystems, through io_uring and through threads."""

import asyncio
import errno
import os
import random
import sys
import time
from contextlib import asynccontextmanager, suppress
from itertools import pairwise
from pathlib import Path

import pytest

from nbdraid.disk.common import aligned_buffer
from nbdraid.disk.local import linux, ring
from nbdraid.disk.local.access import Access
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.disk.local.file import DiskBusyError, create_image, open_file
from nbdraid.errors import OperatorError
from tests.support.mounts import frozen, small_ramfs
from tests.support.server import DEADLINE_SECONDS

SIZE = 4 << 20
MEDIA = {
    "device": {},
    "device-4k": {"sector_bytes": 4096},
    "ext4-4k": {"sector_bytes": 4096, "filesystem": "ext4"},
    "xfs": {"filesystem": "xfs"},
}


@pytest.fixture(params=["io_uring", "threads", "no compiler"], autouse=True)
def backend(request, monkeypatch):
    monkeypatch.setenv(ring.VARIABLE, "io_uring" if request.param == "io_uring" else "threads")
    if request.param == "no compiler":
        monkeypatch.setattr(ring, "IS_BUILT", False)
    return request.param


@pytest.fixture
def image(tmp_path):
    create_image(tmp_path / "image", SIZE)
    return tmp_path / "image"


@asynccontextmanager
async def direct(path, cache=CacheMode.NONE):
    disk = open_file(path, read_only=False, cache=cache)
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            yield disk
    finally:
        await asyncio.wait([disk.close()], timeout=5)


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


async def errno_of(operation):
    with pytest.raises(OSError) as caught:
        await operation
    return caught.value.errno


def submitted(submit, *arguments):
    outcome = asyncio.get_running_loop().create_future()
    submit(*arguments, outcome.set_result)
    return outcome


def cut(view, rng):
    at = rng.choice([0, 512, 4096, rng.randrange(len(view) + 1)])
    return [view[:at], view[at:]]


@pytest.mark.parametrize("medium", MEDIA)
async def test_neighbours_of_any_alignment_at_once(sick_disk, medium):
    """Changes that lie end to end share blocks. The image ends in part of one."""
    path = sick_disk(4 * SIZE, **MEDIA[medium]).member(SIZE + 1234)
    rng, span = random.Random(1), 96 << 10
    async with direct(path) as disk:
        base, model = disk.size_bytes - span, bytearray(span)
        for grain in (1, 512, 4096, 512):
            edges = {at - (base + at) % grain for at in rng.sample(range(grain, span), 40)}
            edges = [0, *sorted(edges), span]
            spans = list(pairwise(edges))
            changes = []
            for start, end in rng.sample(spans, len(spans)):
                data = aligned_buffer(end - start + 1)[rng.randrange(2) :][: end - start]
                if rng.random() < 0.2:
                    changes.append(disk.zero(base + start, end - start))
                else:
                    data[:] = rng.randbytes(end - start)
                    changes.append(submitted(disk.submit_write, base + start, cut(data, rng)))
                model[start:end] = data
            assert not any(await asyncio.gather(*changes))
            found = aligned_buffer(span)
            reads = [submitted(disk.submit_read, base + a, cut(found[a:b], rng)) for a, b in spans]
            assert not any(await asyncio.gather(*reads))
            assert found == model
        assert not disk.is_refused
    assert path.read_bytes()[base:] == model


def count_urings():
    return sum("io_uring" in os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir())


async def test_the_back_end_that_was_asked_for_does_the_work(sick_disk, backend, monkeypatch):
    calls = []
    for name in ("preadv", "pwrite"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *a, real=real: calls.append(a) or real(*a))
    urings = count_urings()
    async with direct(sick_disk(SIZE).device) as disk:
        calls.clear()
        await asyncio.gather(*(disk.write(n * 512, [bytes([n % 256]) * 512]) for n in range(300)))
        assert await disk.read(299 * 512, 512) == bytes([299 % 256]) * 512
        assert (count_urings() > urings) == (backend == "io_uring")
    assert len(calls) == (301 if backend == "no compiler" else 0)


async def test_a_defect_in_one_completion_costs_no_other(image, backend):
    def on_result(access, result):
        results.append(result)
        raise RuntimeError("a defect")

    results, reported, loop = [], [], asyncio.get_running_loop()
    loop.set_exception_handler(lambda _, context: reported.append(context))
    with image.open("rb") as file:
        own = ring.Ring(file.fileno(), 512, None, on_result, uses_threads=backend != "io_uring")
        for at in range(0, 8 * 512, 512):
            own.start(Access(at, 512, (bytearray(512),), None, False))
        await asyncio.sleep(0)
        time.sleep(0.1)  # so that all have ended before the first is reaped
        await until(lambda: len(results) == 8)
        own.close()
    assert results == [512] * 8 and len(reported) == 8


async def test_no_thread_outlives_its_disk(image, backend):
    def threads():  # the kernel's own workers end when it sees fit
        tasks = set()
        for task in Path("/proc/self/task").iterdir():
            with suppress(OSError):
                if not (task / "comm").read_text().startswith("iou-"):
                    tasks.add(task.name)
        return tasks

    before = threads()
    async with direct(image) as disk:
        await asyncio.gather(*(disk.write(n * 4096, [bytes(4096)]) for n in range(64)))
        assert threads() - before or backend == "io_uring"
    await until(lambda: threads() <= before)


@pytest.mark.parametrize("medium", MEDIA)
async def test_the_cache_neither_holds_changes_nor_answers_reads(sick_disk, medium):
    sick = sick_disk(4 * SIZE, **MEDIA[medium])
    data = random.Random(1).randbytes(8192)
    async with direct(sick.member(SIZE + 700)) as disk:
        await disk.write(0, [data])
        await disk.zero(100, 50)
        await disk.write(disk.size_bytes - 100, [data[::-1][:100]])
        medium_now = sick.backing.read_bytes() if medium != "xfs" else None
        if medium_now:  # XFS's backing file is too large to search quickly
            assert data[:100] + bytes(50) + data[150:4096] in medium_now
            assert data[::-1][:100] in medium_now
        assert await disk.read(4096, 4096) == data[4096:]
        sick.read_errno = errno.EIO
        assert await errno_of(disk.read(4096, 4096)) == errno.EIO
        sick.read_errno, sick.write_errno = 0, errno.EIO
        assert await errno_of(disk.write(4096, [data[:4096]])) == errno.EIO
        sick.heal()


@pytest.mark.parametrize("medium", ["device", "device-4k", "ext4-4k"])
async def test_a_bad_sector_costs_only_itself(sick_disk, medium):
    sick, sector = sick_disk(4 * SIZE, **MEDIA[medium]), MEDIA[medium].get("sector_bytes", 512)
    path, data, at = sick.member(SIZE), random.Random(1).randbytes(1 << 17), 68 << 10
    async with direct(path) as disk:
        await disk.write(0, [data])
        sick.spoil(path, at, sector)
        assert await errno_of(disk.read(0, len(data))) == errno.EIO
        assert await errno_of(disk.read(at + 1, 1)) == errno.EIO
        assert await disk.read(1, at - 1) == data[1:at]
        assert await disk.read(at + sector, 5000) == data[at + sector :][:5000]
        await disk.write(at, [data[at : at + sector]])
        assert await disk.read(0, len(data)) == data


async def test_fua_reaches_the_disk_and_a_failed_flush_is_for_good(sick_disk, monkeypatch):
    def fail(fd):
        raise OSError(errno.EIO, "lost")

    sick = sick_disk(SIZE)
    async with direct(sick.device) as disk:
        flushes = sick.flushes
        await disk.write(512, [b"x" * 512], fua=True)
        assert sick.flushes > flushes
        with monkeypatch.context() as patch:
            patch.setattr(os, "fdatasync", fail)
            assert await errno_of(disk.flush()) == errno.EIO
        assert await errno_of(disk.flush()) == errno.EIO
        assert await errno_of(disk.write(0, [b"x" * 512], fua=True)) == errno.EIO


@pytest.mark.parametrize("first", ["read", "write", "last write", "unaligned write"])
async def test_an_image_that_has_shrunk_is_gone_and_never_regrown(image, first):
    async with direct(image) as disk:
        await disk.write(0, [b"x" * SIZE])
        os.truncate(image, SIZE // 4)
        at = {"last write": SIZE - 4096, "unaligned write": SIZE // 2 + 1}.get(first, SIZE // 2)
        operation = disk.read(at, 4096) if first == "read" else disk.write(at, [bytes(4096)])
        assert await errno_of(operation) == errno.ENODEV
        assert await errno_of(disk.read(0, 4096)) == errno.ENODEV
    assert image.stat().st_size == SIZE // 4


async def use_in_every_way(disk):
    await disk.reserve(0, 1 << 17)
    assert disk.is_reserved(0, 4096)
    await disk.write(0, [b"a" * 8192])
    await disk.write(512, [b"b" * 512], fua=True)
    await disk.write(disk.size_bytes - 3, [b"end"])
    await disk.zero(1024, 1000)
    await disk.flush()
    assert (await disk.data_ranges(0, 4096))[0][0] == 0
    assert await disk.read(0, 2048) == b"a" * 512 + b"b" * 512 + bytes(1000) + b"a" * 24
    assert await disk.read(disk.size_bytes - 3, 3, uncached=True) == b"end"
    assert not disk.try_read(0, memoryview(bytearray(512)))
    assert not disk.try_reserve(0, 512)
    assert disk.file_handle() is None


@pytest.mark.parametrize("refusal", [None, "at open", "at first use"])
async def test_the_event_loop_makes_no_call_on_the_member(sick_disk, monkeypatch, refusal):
    calls = set()

    def watch(frame, event, function):
        if event == "c_call" and "/disk/local/" in frame.f_code.co_filename:
            calls.add((function.__module__, function.__name__))
        elif event == "call" and frame.f_code.co_filename.endswith(("/linux.py", "/medium.py")):
            calls.add(("posix", frame.f_code.co_name))

    if refusal == "at first use":  # the kernel rejects accesses that are aligned only to this
        monkeypatch.setattr(linux, "direct_block_bytes", lambda fd: 512)
    with small_ramfs() as folder:
        create_image(folder / "image", SIZE)
        sick = sick_disk(4 * SIZE, **MEDIA["ext4-4k"])
        async with direct(folder / "image" if refusal == "at open" else sick.member(SIZE)) as disk:
            assert disk.is_refused == (refusal == "at open")
            sys.setprofile(watch)
            try:
                await use_in_every_way(disk)
                await disk.close()
            finally:
                sys.setprofile(None)
            assert disk.is_refused == bool(refusal)
    on_the_eventfd = {"eventfd", "eventfd_read", "close"} if ring.IS_BUILT else set()
    assert calls
    assert {name for module, name in calls if module in ("posix", "fcntl")} <= on_the_eventfd


async def test_close_is_a_fence(sick_disk):
    sick = sick_disk(SIZE)
    async with direct(sick.device) as disk:
        sick.hang = 1
        disk.write(0, [b"x" * 4096]).cancel()
        disk.write(4097, [b"y"], fua=True).cancel()
        closing = disk.close()
        assert await errno_of(disk.write(0, [b"z" * 4096])) == errno.ENODEV
        await until(lambda: sick.held)
        assert not closing.done()
        with pytest.raises(DiskBusyError):
            open_file(sick.device, read_only=False)
        sick.hang = 0
        await closing
        assert sick.backing.read_bytes()[:4098] == b"x" * 4096 + b"\0y"
    await open_file(sick.device, read_only=False).close()


async def test_stuck_members_hold_up_no_other(sick_disk, image):
    """More is stuck than a device's queue, a ring or the kernel's default pool of workers holds."""
    hung, cold = sick_disk(SIZE), sick_disk(4 * SIZE, filesystem="ext4")
    async with (
        direct(hung.device) as device,
        direct(hung.file) as fuse,
        direct(cold.member(SIZE)) as on_frozen,
        direct(image) as healthy,
    ):
        places, data = range(0, 300 * 8192, 8192), b"x" * 4096
        with frozen(cold.folder):
            hung.hang = 1
            stuck = [disk.write(at, [data]) for disk in (device, on_frozen) for at in places]
            stuck += [fuse.read(at, 4096) for at in places]
            await until(lambda: hung.held)
            await asyncio.gather(*(healthy.write(at, [data]) for at in places))
            await use_in_every_way(healthy)
            assert not any(operation.done() for operation in stuck)
            hung.hang = 0
        await asyncio.gather(*stuck)


async def test_leaving_the_cache_amid_writes_loses_none(sick_disk):
    sick, rng = sick_disk(4 * SIZE, filesystem="ext4"), random.Random(1)
    model = bytearray(1 << 16)

    async def keep_writing(at):
        for _ in range(12):
            model[at : at + 512] = data = rng.randbytes(512)
            await disk.write(at, [data])
            assert await disk.read(at, 512) == data
            await asyncio.sleep(0)

    async with direct(sick.member(SIZE), CacheMode.AUTO) as disk:
        await disk.write(0, [model])
        assert disk.file_handle() is not None
        writers = asyncio.gather(*map(keep_writing, range(0, 16384, 512)))
        await asyncio.sleep(0)
        disk.go_direct()
        await writers
        reads = sick.reads
        while sick.reads == reads:  # until a read reaches the disk
            assert await disk.read(0, len(model)) == model


def test_a_back_end_that_cannot_be_had_is_an_error(image, backend, monkeypatch):
    monkeypatch.setattr(ring, "IS_BUILT", False)
    monkeypatch.setenv(ring.VARIABLE, "io_uring" if backend == "io_uring" else "aio")
    with pytest.raises(OperatorError) as caught:
        open_file(image, read_only=False, cache=CacheMode.NONE)
    assert ring.VARIABLE in caught.value.action + caught.value.summary
