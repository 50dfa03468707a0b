import asyncio
import errno
import random
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbdraid.disk.filters.faults import FaultyDisk
from nbdraid.disk.filters.readahead import ReadAhead
from nbdraid.disk.memory import MemoryDisk

KIB64 = 64 << 10
SIZE = 203


class ScheduledDisk(MemoryDisk):
    """Each operation takes effect at one step and answers at a later one, in any order."""

    def __init__(self):
        super().__init__(SIZE)
        self.poke(0, bytes(range(SIZE)))
        self.pending = []
        self.bad_byte = None

    def try_read(self, offset, into):
        return False

    def read(self, offset, length, *, uncached=False):
        def act():
            if self.bad_byte in range(offset, offset + length):
                return OSError(errno.EIO, "unreadable")
            return self.peek(offset, length)

        return self._schedule(act)

    def write(self, offset, parts, *, fua=False):
        """A write marked FUA stands for one that fails halfway."""
        data = b"".join(parts)

        def act():
            self.poke(offset, data[: len(data) // 2 + 1] if fua else data)
            return OSError(errno.ENOSPC, "full") if fua else None

        return self._schedule(act)

    def zero(self, offset, length, *, allocate=False):
        return self.write(offset, [bytes(length)])

    def _schedule(self, act):
        future = asyncio.get_running_loop().create_future()

        def steps():
            result = act()
            yield True
            (future.set_exception if isinstance(result, OSError) else future.set_result)(result)

        self.pending.append(steps())
        return future

    def step(self, choice):
        if self.pending:
            index = choice % len(self.pending)
            if not next(self.pending[index], False):
                del self.pending[index]


class Observer:
    """Checks each byte read against the values that the bare disk held during that read."""

    def __init__(self, bare):
        self.bare = bare
        self.reads = {}

    def watch(self, future, offset, length):
        self.reads[future] = (offset, length, [self.bare.peek(offset, length)])

    def check(self):
        for future, (offset, length, seen) in list(self.reads.items()):
            seen.append(self.bare.peek(offset, length))
            if future.done():
                del self.reads[future]
                if self.bare.bad_byte in range(offset, offset + length):
                    assert future.exception().errno == errno.EIO
                else:
                    columns = zip(future.result(), *seen, strict=True)
                    assert all(byte in held for byte, *held in columns)


async def run_schedule(rng, bad_byte):
    bare = ScheduledDisk()
    bare.bad_byte = bad_byte
    disk = ReadAhead(bare, cache_bytes=64, window_bytes_max=32, block_bytes=8)
    observer, cursors, changes = Observer(bare), [0, 100], []
    for turn in range(400):
        action = rng.choices(["read", "change", "step"], [5, 1, 14])[0]
        stream, length = rng.randrange(2), rng.randint(1, 9)
        if action == "read":
            offset = cursors[stream] if cursors[stream] + length <= SIZE else 0
            cursors[stream] = offset + length + rng.choice([0, 0, 0, 2])
            into = bytearray(length)
            if rng.random() < 0.5 and disk.try_read(offset, memoryview(into)):
                assert into == bare.peek(offset, length)
            else:
                observer.watch(disk.read(offset, length), offset, length)
        elif action == "change":
            offset = min(cursors[stream] + rng.randrange(50), SIZE - length)
            data, how = bytes([turn % 256]) * length, rng.randrange(5)
            if how == 0 and disk.try_reserve(offset, length):
                disk.write_now(offset, memoryview(data))
            elif how == 1:
                changes.append(disk.zero(offset, length))
            else:
                changes.append(disk.write(offset, [data], fua=how == 2))
                if how == 3:
                    changes.pop().cancel()
        else:
            bare.step(rng.randrange(1000))
        if rng.random() < 0.7:
            await asyncio.sleep(0)
        observer.check()
        assert disk.held_bytes <= 64
    while bare.pending or observer.reads:
        bare.step(0)
        await asyncio.sleep(0)
        observer.check()
    await asyncio.gather(*changes, return_exceptions=True)


@settings(max_examples=150)
@given(st.randoms(use_true_random=True), st.none() | st.integers(0, SIZE - 1))
def test_behaves_like_the_bare_disk_whatever_the_order_of_completions(rng, bad_byte):
    asyncio.run(run_schedule(rng, bad_byte))


class CountingDisk(MemoryDisk):
    def __init__(self):
        super().__init__(1 << 30, inline=False)
        self.read_count = self.read_bytes = 0

    def read(self, offset, length, *, uncached=False):
        self.read_count += 1
        self.read_bytes += length
        return super().read(offset, length)


async def count_hits(disk, offsets, length=KIB64):
    hits, into = 0, memoryview(bytearray(length))
    for offset in offsets:
        if disk.try_read(offset, into):
            hits += 1
        else:
            await disk.read(offset, length)
    return hits


@pytest.mark.parametrize("length", [4096, KIB64])
@pytest.mark.parametrize("pattern", ["D", "DDD-", "DD-", "DD--", "D-", "D---"])
async def test_streams_that_skip_chunks_are_followed(pattern, length):
    offsets = range(0, 1 << 30, length)[:1200]
    offsets = [each for each in offsets if pattern[each // KIB64 % len(pattern)] == "D"][:300]
    assert await count_hits(ReadAhead(CountingDisk()), offsets, length) >= 0.95 * len(offsets)


@pytest.mark.parametrize("count", [1, 8])
async def test_streams_are_found_after_a_long_run_of_random_reads(count):
    rng, disk = random.Random(1), ReadAhead(CountingDisk())
    await count_hits(disk, [rng.randrange(1 << 14) * KIB64 for _ in range(1000)])
    offsets = [(n << 27) + step * KIB64 for step in range(600 // count) for n in range(count)]
    await count_hits(disk, offsets[:400])
    assert await count_hits(disk, offsets[400:]) >= 0.9 * 200


async def test_a_deep_queue_needs_no_read_ahead_until_it_ends():
    async def read(offset):
        done = asyncio.get_running_loop().create_future()
        disk.submit_read(offset, [memoryview(bytearray(length))], done.set_result)
        assert await done is None

    bare, length = CountingDisk(), 1 << 20
    bare.submit_read = partial(asyncio.get_running_loop().call_soon, bare.submit_read)
    disk = ReadAhead(bare)
    for batch in range(0, 64 * length, 8 * length):
        await asyncio.gather(*map(read, range(batch, batch + 8 * length, length)))
    assert (bare.read_count, bare.read_bytes) == (64, 64 * length)
    assert await count_hits(disk, range(64 * length, 64 * length + 300 * KIB64, KIB64)) >= 250


async def test_several_streams_survive_random_reads_between_them():
    rng = random.Random(1)
    offsets = []
    for step in range(100):
        offsets += [(stream << 27) + step * KIB64 for stream in range(6)]
        offsets += [rng.randrange(1 << 14) * KIB64 for _ in range(2)]
    assert await count_hits(ReadAhead(CountingDisk()), offsets) >= 0.9 * 600


@pytest.mark.parametrize("length", [4096, KIB64])
async def test_random_reads_fetch_next_to_nothing_extra(length):
    rng, bare = random.Random(2), CountingDisk()
    offsets = [rng.randrange((256 << 20) // length) * length for _ in range(3000)]
    await count_hits(ReadAhead(bare), offsets, length)
    assert bare.read_bytes <= 1.005 * 3000 * length


async def test_uncached_reads_and_read_modify_write_do_not_prefetch():
    bare = CountingDisk()
    disk = ReadAhead(bare)
    for offset in range(0, 20 * KIB64, KIB64):
        await disk.read(offset, KIB64, uncached=True)
        await disk.write(offset, [await disk.read(offset, KIB64)])
    assert bare.read_count == 40


async def test_an_uncached_read_goes_past_the_cache():
    bare = CountingDisk()
    disk = ReadAhead(bare)
    await count_hits(disk, range(0, 10 * KIB64, KIB64))
    bare.poke(10 * KIB64, b"rot")
    assert await disk.read(10 * KIB64, 3) == bytes(3)
    assert await disk.read(10 * KIB64, 3, uncached=True) == b"rot"


@pytest.mark.parametrize("failing", ["write", "flush"])
async def test_nothing_is_cached_once_the_contents_are_in_doubt(failing):
    faulty = FaultyDisk(CountingDisk())
    disk = ReadAhead(faulty)
    assert await count_hits(disk, range(0, 10 * KIB64, KIB64))
    await faulty.inject("dead")
    with pytest.raises(OSError):
        await (disk.write(0, [b"x"]) if failing == "write" else disk.flush())
    await faulty.inject("clear")
    assert not await count_hits(disk, range(10 * KIB64, 30 * KIB64, KIB64))
