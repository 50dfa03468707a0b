"""The C runner does to real files what the executor does to memory, and no more than it may."""

import asyncio
import errno
import os
import random
import resource
import signal
from contextlib import contextmanager
from itertools import combinations, product

import pytest

from nbdraid import checksum, parity
from nbdraid.array.io import programs, runner
from nbdraid.array.io._runner import NativeProgram
from nbdraid.array.io.programs import COMPUTE, READ, WRITE, Entries, Extent, Step
from nbdraid.array.state.transitions import State
from nbdraid.array.sync import task
from nbdraid.disk.backlog import EXTENT_BYTES, PAGES_LIMIT, RUNS_LIMIT, Backlog
from nbdraid.disk.local.file import create_image, open_file
from nbdraid.disk.local.pace import Pace
from tests.support.arrays import CHUNK, GEOMETRIES, REDUNDANT, Rig, geometry_id, random_spans

RAID5 = ("5", 4, "left-symmetric")


@pytest.fixture
def stalls(monkeypatch):
    """They are only listed, so that a busy machine sends no member to its workers."""
    seen = []
    monkeypatch.setattr(Pace, "record", lambda *arguments: seen.append(arguments))
    return seen


@pytest.fixture
async def on_files(tmp_path, stalls, monkeypatch):
    monkeypatch.setattr(runner, "COMPILED_FROM_RUN", 1)

    def new_file(size_bytes, name):
        create_image(tmp_path / name, size_bytes)
        return open_file(tmp_path / name, read_only=False)

    async def start(geometry=RAID5, **options):
        rigs.append(await Rig(geometry, disk=new_file, **options).start(fill=True))
        await rigs[-1].write(0, len(rigs[-1].model))  # now inline, which leaves shapes behind
        return rigs[-1]

    rigs = []
    yield start
    for rig in rigs:
        await rig.array.abort()


@contextmanager
def only_in_c():
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(runner, "InlineRun")
        yield


async def stored(rig):
    size_bytes = rig.table.slots[0].disk.size_bytes - rig.table.slots[0].data_offset
    return [bytes(await member.read(0, size_bytes)) for member in rig.table.slots]


@pytest.mark.parametrize("geometry", [*GEOMETRIES, ("3", 5, "")], ids=geometry_id)
async def test_it_matches_the_executor(on_files, geometry):
    quick, slow = await on_files(geometry), await Rig(geometry).start()
    await slow.array.engine.write(0, bytes(quick.model))
    chance, size = random.Random(1), len(quick.model)

    for offset, length in random_spans(chance, size, count=100, grains_max=64):
        quick.model[offset : offset + length] = data = chance.randbytes(length)
        with only_in_c():
            assert quick.array.try_write(offset, memoryview(data))
        await slow.array.engine.write(offset, data)
    assert await stored(quick) == await stored(slow)
    if geometry[0] != "0":
        await quick.array.members.fail(0)
    for offset, length in random_spans(chance, size, count=100, grains_max=64):
        with only_in_c():
            assert quick.array.try_read(offset, memoryview(into := bytearray(length)))
        assert into == quick.model[offset : offset + length]


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
@pytest.mark.parametrize("can_allocate", [True, False], ids=["image", "like a device"])
async def test_a_rebuild_goes_inline_after_one_step(on_files, geometry, can_allocate, monkeypatch):
    monkeypatch.setattr(task, "STEP_MEMBER_BYTES", 5 * CHUNK)
    rig = await on_files(geometry)
    before = await stored(rig)
    await rig.array.members.fail(1)
    steps, real = [], rig.array.engine.executor.prepare
    rig.array.engine.executor.prepare = lambda jobs, choose: (
        steps.extend(jobs) or real(jobs, choose)
    )
    disk = rig.new_disk()
    disk.medium.can_allocate = can_allocate
    await rig.array.members.add(disk)
    await rig.settle()
    assert rig.state == "optimal" and steps
    assert all(job.stripe * rig.layout.unit_bytes < 5 * CHUNK for job in steps)
    assert await stored(rig) == before


async def missed_write(rig):
    """Start a write whose first try does not get its old data. Returns a future of its outcome."""
    ended = asyncio.get_running_loop().create_future()
    await rig.write(0, 512)
    data = rig.model[:512] = random.Random(2).randbytes(512)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs.Compiled, "run", lambda *arguments: False)
        assert not rig.array.try_write(0, memoryview(data))
    rig.array.submit_write(0, data, ended.set_result)
    return ended


async def test_a_write_that_missed_the_cache_is_tried_again_inline(on_files, monkeypatch):
    rig = await on_files()
    monkeypatch.delattr(runner, "Run")
    ended = await missed_write(rig)
    assert not rig.array.try_read(0, memoryview(bytearray(512))), "a read overtook it"
    assert await ended is None
    monkeypatch.undo()
    await rig.array.members.fail(0)
    assert bytes(await rig.array.read(0, len(rig.model))) == rig.model


@pytest.mark.parametrize("slot", range(4))
async def test_a_member_may_fail_before_that_second_try(on_files, slot):
    rig = await on_files()
    ended = await missed_write(rig)
    rig.table.slots[slot].fail("it broke")
    assert await ended is None and rig.table.is_on_record
    assert bytes(await rig.array.read(0, len(rig.model))) == rig.model


async def test_its_writes_are_counted_and_flushed(on_files):
    rig = await on_files()
    await rig.array.flush()
    before = [(member.reads, member.writes) for member in rig.table.slots]
    with only_in_c():
        await rig.write(0, 512)
    touched = [member for member in rig.table.slots if member.unflushed]
    assert len(touched) == 2
    for member, (reads, writes) in zip(rig.table.slots, before, strict=True):
        assert member.reads - reads == member.writes - writes == (member in touched)


async def test_a_fault_injected_later_is_met(on_files):
    rig = await on_files()
    await rig.array.members.inject(0, "write-error")
    await rig.write(0, len(rig.model))
    assert rig.table.slots[0].state is State.FAILED
    await rig.check()


async def test_clearing_a_fault_brings_the_runner_back(on_files):
    rig = await on_files()
    disk = rig.table.slots[0].disk
    await rig.array.members.inject(0, "delay", ms=60_000)
    delayed = asyncio.ensure_future(rig.write(0, len(rig.model)))
    await asyncio.sleep(0)
    await rig.array.members.inject(0, "clear")
    await delayed
    assert rig.table.slots[0].disk is disk
    with only_in_c():
        assert rig.array.try_write(0, memoryview(rig.model))


# Each condition under which the runner must leave a file alone, and a way to bring it about.
GUARDS = {
    ("read", "shrunk"): lambda disk: disk.medium._shrunk_error(),
    ("read", "closing"): lambda disk: disk.close(),
    ("write", "shrunk"): lambda disk: disk.medium._shrunk_error(),
    ("write", "overdue"): lambda disk: disk._note_overdue(True),
    ("write", "slow"): lambda disk: setattr(disk.pace, "fast", False),
}


@pytest.mark.parametrize(("access", "condition"), GUARDS)
async def test_each_guard_keeps_the_runner_off_the_file(on_files, access, condition):
    rig = await on_files()
    attempt = rig.array.try_read if access == "read" else rig.array.try_write
    buffer = memoryview(bytearray(rig.model))
    with only_in_c():
        assert attempt(0, buffer)
        GUARDS[access, condition](rig.table.slots[0].disk)
        with pytest.raises(NameError, match="InlineRun"):  # it fell back on the Python loop
            attempt(0, buffer)
    assert not attempt(0, buffer)


@pytest.mark.parametrize("limit", [RUNS_LIMIT, PAGES_LIMIT])
async def test_a_full_backlog_keeps_the_runner_off_the_file(on_files, limit):
    rig = await on_files()
    await rig.array.flush()
    tally, buffer = rig.table.slots[0].disk.backlog.tally, memoryview(rig.model)[:512]
    tally[limit] = 1
    with only_in_c():
        assert rig.array.try_write(0, buffer)
        with pytest.raises(NameError, match="InlineRun"):
            rig.array.try_write(0, buffer)


async def test_it_counts_dirty_pages_as_the_backlog_does(tmp_path):
    create_image(tmp_path / "a", size_bytes := 64 * EXTENT_BYTES)
    counted, reference, chance = Backlog(None), Backlog(None), random.Random(3)
    counted.tally[RUNS_LIMIT] = counted.tally[PAGES_LIMIT] = size_bytes
    with open(tmp_path / "a", "r+b") as file:
        for _ in range(300):
            length = chance.choice([1, 4096, 4097, 8192, 8192, 8192, EXTENT_BYTES + 1])
            near_an_edge = chance.randrange(1, 62) * EXTENT_BYTES + chance.randint(-3, 3) * 4096
            offset = near_an_edge + chance.choice([0, 0, 4095])
            step = Step(WRITE, (Extent(False, 0, length),), file.fileno(), size_bytes=size_bytes)
            steps = (step._replace(dirty=counted.dirty, tally=counted.tally),)
            native = NativeProgram(parity.KERNEL, bytearray(length), 0, 16, 1e9, (), steps)
            assert native.run(offset, b"") == []
            reference.note_write(offset, length)
            assert counted.dirty == reference.dirty
            assert counted.tally[:RUNS_LIMIT] == reference.tally[:RUNS_LIMIT]


async def test_no_guard_goes_untested(on_files):
    handle = (await on_files()).table.slots[0].disk.file_handle()
    assert len(handle.read_guards) + len(handle.write_guards) == len(GUARDS)


async def test_a_member_that_has_shrunk_is_not_written(on_files):
    rig = await on_files()
    member = rig.table.slots[2]
    os.truncate(member.disk.name, member.data_offset + CHUNK)
    await rig.write(0, len(rig.model))
    assert member.state is State.FAILED
    assert os.path.getsize(member.disk.name) == member.data_offset + CHUNK
    await rig.check()


async def test_a_slow_member_is_noticed_and_left_to_its_workers(on_files, stalls, monkeypatch):
    monkeypatch.setattr(programs, "STALL_SECONDS", 0.0)
    rig = await on_files()
    stalls.clear()
    with only_in_c():
        await rig.write(0, 512)
    assert [length for _, started, ended, length in stalls if started < ended] == [512, 512]
    stalls[0][0].fast = False
    assert not rig.array.try_write(0, memoryview(bytes(512)))
    await rig.check()


async def test_a_hole_is_reserved_again_before_it_is_written(on_files):
    rig = await on_files()
    await rig.array.zero(0, len(rig.model))
    with only_in_c(), pytest.raises(NameError, match="InlineRun"):
        rig.array.try_write(0, memoryview(rig.model))
    await rig.write(0, len(rig.model))
    await rig.check()


async def test_after_a_failed_write_the_others_are_still_made(on_files):
    rig = await on_files()
    member, data = rig.table.slots[0], random.Random(2).randbytes(len(rig.model))
    with open(member.disk.name, "rb") as read_only:
        os.dup2(read_only.fileno(), member.disk.fd)
    with only_in_c():
        assert not rig.array.try_write(0, memoryview(data))
    assert member.state is State.FAILED
    rig.model[:] = data
    await rig.check()


@pytest.mark.parametrize("geometry", [("1", 2, ""), ("5", 5, ""), ("6", 5, "")], ids=geometry_id)
@pytest.mark.parametrize("mode", ["rb", "ab"], ids=["its write", "its read"])
async def test_each_member_fails_at_each_step(on_files, geometry, mode):
    """A run reads a member once at most, and writes it once at most."""
    layout = Rig(geometry).spec.build(CHUNK)
    spans = combinations(range(0, layout.stripe_bytes + 1, layout.unit_bytes), 2)
    for (start, end), slot in product(spans, range(layout.members)):
        rig = await on_files(geometry, size=1)
        member, data = rig.table.slots[slot], rig.random.randbytes(end - start)
        await rig.write(start, end - start)
        with open(member.disk.name, mode) as crippled:
            os.dup2(crippled.fileno(), member.disk.fd)
        with only_in_c():
            is_done = rig.array.try_write(start, memoryview(data))
        if not is_done:
            member.fail("it has died")
            await rig.array.write(start, data)
        rig.model[start:end] = data
        await rig.array.members.fail(slot)
        await rig.check()
        await rig.array.abort()
        for disk in rig.disks:
            os.unlink(disk.name)


class Summed:
    """A program that copies the two blocks at its origin to the next two, with their checksums."""

    SIZE = 2 * CHUNK
    DATA_OFFSET = 512
    START = (checksum.PAGE_ENTRIES - 3) * CHUNK  # so that the last block alone is in page 1

    def __init__(self, file):
        self.fd, self.data = file.fileno(), random.Random(4).randbytes(self.SIZE)
        self.origin = self.DATA_OFFSET + self.START
        os.pwrite(self.fd, self.data + bytes(2 * self.SIZE), self.origin)
        self.read, self.written = (
            Entries(
                checksum.KERNEL,
                {0: bytearray(4096), 1: bytearray(4096)},
                set(),
                CHUNK,
                self.DATA_OFFSET,
            )
            for _ in range(2)
        )
        checksum.record(self.read.pages, set(), CHUNK, self.START, self.data)
        self.lengths = {READ: self.SIZE, WRITE: self.SIZE}
        self.offsets = {READ: 0, WRITE: self.SIZE}

    def run(self):
        steps = tuple(
            Step(
                action,
                (Extent(False, 0, self.lengths[action]),),
                self.fd,
                offset=self.offsets[action],
                size_bytes=self.origin + 3 * self.SIZE,
                entries=entries,
            )
            for action, entries in ((READ, self.read), (WRITE, self.written))
        )
        native = NativeProgram(parity.KERNEL, bytearray(self.SIZE), 0, 16, 1e9, (), steps)
        return native.run(self.origin, b"")

    def copy(self):
        return os.pread(self.fd, self.SIZE, self.origin + self.SIZE)


@pytest.fixture
def summed(tmp_path):
    with open(tmp_path / "a", "w+b") as file:
        yield Summed(file)


def test_it_records_the_entries_of_its_writes_and_leaves_those_of_its_reads(summed):
    checksum.set_entry(summed.written.pages[1], 0, None)
    assert summed.run() == [] and summed.copy() == summed.data
    at = summed.START + summed.SIZE
    assert checksum.reference.verify(summed.written.pages, set(), CHUNK, at, summed.data)
    assert (summed.read.dirty, summed.written.dirty) == (set(), {0, 1})


def make_unknown(summed):
    """Its entry still holds the right sum."""
    page, block = summed.read.pages[0], summed.START // CHUNK + 1
    entries = page[7 * 512 : 7 * 512 + 480]
    checksum.set_entry(page, block, None)
    page[7 * 512 : 7 * 512 + 480] = entries


# None asks for the Python runner, and False for the executor.
CHECKSUM_GUARDS = {
    "a source is rotten": (lambda s: os.pwrite(s.fd, b"rot", s.origin + s.SIZE - 3), False),
    "a source's entry is unknown": (make_unknown, False),
    "a source's page is not cached": (lambda s: s.read.pages.pop(0), False),
    "a read ends inside a block": (lambda s: s.lengths.update({READ: CHUNK + 512}), False),
    "a write's first page is not cached": (lambda s: s.written.pages.pop(0), None),
    "a write's last page is not cached": (lambda s: s.written.pages.pop(1), None),
    "a write ends inside a block": (lambda s: s.lengths.update({WRITE: 512}), None),
    "a write starts inside a block": (lambda s: s.offsets.update({WRITE: s.SIZE + 512}), None),
    "a write lies before the data": (
        lambda s: setattr(s, "written", s.written._replace(data_offset=s.origin + s.SIZE + CHUNK)),
        None,
    ),
}


@pytest.mark.parametrize("name", CHECKSUM_GUARDS)
def test_nothing_is_written_or_recorded_if(summed, name):
    bring_about, outcome = CHECKSUM_GUARDS[name]
    bring_about(summed)
    assert summed.run() is outcome
    assert not any(summed.copy()) and not summed.written.dirty
    assert not any(map(any, summed.written.pages.values()))


@pytest.mark.parametrize(
    "wrong",
    [
        {"kernel": parity.KERNEL},
        {"pages": []},
        {"pages": {0: bytearray(4095)}},
        {"pages": {0: bytes(4096)}},
        {"dirty": []},
        {"block_bytes": 0},
        {"data_offset": -1},
    ],
)
def test_a_table_that_could_lead_it_astray_is_refused(summed, wrong):
    summed.written = summed.written._replace(**wrong)
    with pytest.raises(ValueError):
        summed.run()
    assert not any(summed.copy())


@pytest.mark.parametrize("geometry", REDUNDANT, ids=geometry_id)
async def test_it_keeps_the_tables_of_an_array(on_files, geometry):
    rig = await on_files(geometry, checksums=True)
    for offset in range(0, len(rig.model) - 2 * CHUNK, 3 * CHUNK):
        with only_in_c():
            await rig.write(offset, 2 * CHUNK)
    assert (await rig.scrub())["mismatches"] == 0
    assert not any(member.checksum_errors for member in rig.table.slots)


def program(*steps):
    return NativeProgram(parity.KERNEL, memoryview(bytearray(64)), 32, 16, 1e9, (), steps)


def test_a_write_that_is_cut_short_is_reported(tmp_path):
    (tmp_path / "a").write_bytes(bytes(64))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with open(tmp_path / "a", "r+b") as file:
        spans = Extent(True, 0, 8), Extent(True, 16, 16)
        native = program(Step(WRITE, spans, file.fileno(), size_bytes=64))
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (14, limits[1]))
        try:
            errors_and_stalls = native.run(2, memoryview(bytes(range(32))))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        assert [report[:2] for report in errors_and_stalls] == [(0, errno.EFBIG)]
        assert os.pread(file.fileno(), 15, 0) == bytes([0, 0, *range(8), *range(16, 20), 0])
        for origin in (-1, 41, 2**63 - 1):
            assert native.run(origin, memoryview(bytes(32))) is None


@pytest.mark.parametrize(
    "steps",
    [
        [Step(READ, (Extent(True, 1, 32),))],
        [Step(READ, (Extent(False, 64, 1),))],
        [Step(READ, (Extent(False, -1, 1),))],
        [Step(READ, ())],
        [Step(WRITE, (Extent(False, 0, 1),), dirty={}, tally=bytearray(31))],
        [Step(WRITE, (Extent(False, 0, 1),), dirty=[], tally=bytearray(32))],
        [Step(READ, (Extent(False, 0, 1),) * 513)],
        [Step(WRITE, (Extent(False, 0, 1),)), Step(READ, (Extent(False, 0, 1),))],
        [Step(COMPUTE, (Extent(False, 0, 8), Extent(True, 0, 4)), outputs=1, coefficients=b"\1")],
        [Step(COMPUTE, (Extent(False, 0, 8), Extent(True, 0, 8)), outputs=1, coefficients=b"")],
    ],
)
def test_a_program_that_could_stray_is_refused(steps):
    with pytest.raises(ValueError):
        program(*steps)


@pytest.mark.parametrize("client", [bytearray(31), bytes(32)])
def test_a_short_or_read_only_buffer_is_refused(client):
    with pytest.raises(ValueError, match="too short, or is read-only"):
        program(Step(READ, (Extent(True, 0, 32),))).run(0, memoryview(client))
