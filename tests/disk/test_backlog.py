"""A cache owes no more than its disk can write in seconds. Time here is simulated."""

import asyncio
import errno
import random

import pytest

from nbdraid.disk import backlog
from nbdraid.disk.backlog import FLUSH_SECONDS, RUNS_LIMIT, Backlog
from nbdraid.disk.filters.throttle import Throttle
from nbdraid.disk.memory import MemoryDisk
from tests.crash import clock

PAGE = 4096


def now():
    return asyncio.get_running_loop().time()


@pytest.fixture(autouse=True)
def simulated_time(monkeypatch):
    monkeypatch.setattr(backlog, "monotonic", now)


class CachingNode(MemoryDisk):
    """It takes writes at once, and pays for them in a flush."""

    def __init__(self, seek_seconds, page_seconds):
        super().__init__(1 << 20, "node")
        self.seek_seconds, self.page_seconds = seek_seconds, page_seconds
        self.dirty, self.flush_seconds, self.flush_error = set(), [], None

    def submit_write(self, offset, parts, done):
        self.dirty.update(range(offset // PAGE, (offset + len(parts[0])) // PAGE))
        done(None)

    def flush(self):
        pages, self.dirty = self.dirty, set()
        seeks = sum(page - 1 not in pages for page in pages)
        self.flush_seconds.append(seeks * self.seek_seconds + len(pages) * self.page_seconds)
        return asyncio.ensure_future(self._end_flush(self.flush_seconds[-1]))

    async def _end_flush(self, seconds):
        await asyncio.sleep(seconds)
        if self.flush_error:
            raise self.flush_error


async def scatter(disk, count, pages=1):
    for place in random.Random(count).sample(range(1 << 24), count):
        await disk.write(place * pages * PAGE, [bytes(pages * PAGE)])


@pytest.mark.parametrize(
    ("seek_seconds", "page_seconds", "pages"),
    [(0.008, 0, 1), (0.02, 0, 1), (0, 1 / 1280, 32)],
    ids=["7200 rpm", "laptop", "5 MiB/s"],
)
def test_each_flush_takes_seconds(seek_seconds, page_seconds, pages):
    async def scene():
        disk = Throttle(node := CachingNode(seek_seconds, page_seconds), timeout_seconds=10)
        await scatter(disk, 3000, pages)
        await disk.flush()
        assert sum(node.flush_seconds) > 20 and max(node.flush_seconds) < 2.1 * FLUSH_SECONDS
        assert node.flush_seconds[-2] == pytest.approx(FLUSH_SECONDS, rel=0.1)

    clock.run(scene())


def test_a_quick_disk_is_seldom_flushed_and_is_measured_again_when_it_slows():
    async def scene():
        disk = Throttle(node := CachingNode(0.0002, 0), timeout_seconds=10)
        await scatter(disk, 20_000)
        assert len(node.flush_seconds) <= 4
        node.seek_seconds = 0.008
        await disk.flush()
        node.flush_seconds.clear()
        await scatter(disk, 1000)
        assert max(node.flush_seconds) < 1.1 * FLUSH_SECONDS

    clock.run(scene())


def test_rewriting_dirty_pages_starts_no_flush():
    async def scene():
        disk = Throttle(node := CachingNode(0.008, 0), timeout_seconds=10)
        for _ in range(50):
            await scatter(disk, 50)
        assert not node.flush_seconds

    clock.run(scene())


@pytest.mark.parametrize("zeroes_quickly", [False, True])
def test_zeroes_count_where_the_node_may_write_them(zeroes_quickly):
    async def scene():
        node = CachingNode(0.008, 0)
        node.zeroes_quickly = zeroes_quickly
        disk = Throttle(node, timeout_seconds=2)
        limit = disk._backlog.tally[RUNS_LIMIT]
        for page in range(0, 250, 2):
            await disk.zero(page * PAGE, PAGE)
            await asyncio.sleep(0.001)
        assert len(node.flush_seconds) == (0 if zeroes_quickly else 125 // limit)

    clock.run(scene())


def test_a_node_is_not_used_after_a_flush_that_nobody_awaited_has_failed():
    async def scene():
        disk = Throttle(node := CachingNode(0.008, 0), timeout_seconds=10)
        node.flush_error = OSError(errno.EIO, "its disk is bad")
        with pytest.raises(OSError, match="its disk is bad"):
            await scatter(disk, 1000)
        assert not disk.try_read(0, memoryview(bytearray(1)))
        for use in (disk.read, disk.data_ranges):
            with pytest.raises(OSError) as refusal:
                await use(0, 1)
            assert refusal.value.errno == errno.ENODEV

    clock.run(scene())


def test_images_on_one_disk_are_flushed_together_and_share_progress():
    async def scene():
        started = []
        full, other, idle = peers = [Backlog(lambda batch, _: started.append(batch)) for _ in "abc"]
        full.peers = peers
        other.note_write(0, 1)
        for run in range(full.tally[RUNS_LIMIT]):
            full.note_write(2 * run * PAGE, PAGE)
        assert full.has_room() and len(started) == 2
        full.note_progress()
        assert (full.progress, other.progress, idle.progress) == (1, 1, 0)

    clock.run(scene())
