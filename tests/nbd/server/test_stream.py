"""Recut writes and retried reads, with the link, the export and the timer in the test's hands."""

import asyncio
import errno
import random
import struct
from collections import deque
from types import SimpleNamespace

import pytest

from nbdraid.nbd import Limits
from nbdraid.nbd.buffers import BufferPool
from nbdraid.nbd.export import CoroutineExport
from nbdraid.nbd.server.budget import Account, Budget
from nbdraid.nbd.server.connection import Connection
from nbdraid.nbd.wire import ServerSession, Style
from nbdraid.ranges import RangeSet
from tests.support import nbd_client as nbd

K = 1 << 10
SIZE = 8 << 20
NOISE = random.Random(0).randbytes(2 << 20)


class Rig(CoroutineExport):
    """A connection's client, link and export. Every reply is checked as it is sent.

    The export keeps requests in order, and keeps each buffer that `write` is given.
    """

    def __init__(self, stripe_bytes=64 * K, style="simple", **limits):
        self.size_bytes, self.stripe_bytes, self.style = SIZE, stripe_bytes, style
        self.disk, self.model = bytearray(SIZE), bytearray(SIZE)
        self.declines = self.blocks = lambda: False
        self.bad_offset, self.is_gated = -1, False
        self.calls, self.kept, self.gates, self.timers, self.finished = [], [], [], [], []
        self.input, self.output, self.unsent = bytearray(), bytearray(), []
        self.asked, self.answers, self.running = {}, {}, 0
        self.closed = self.paused = False
        self.budget = Budget(Limits(**limits))
        session = ServerSession(0xD6D if style == "simple" else 0xDED, Style(style))
        link = SimpleNamespace(
            write=self._send,
            set_protocol=lambda protocol: None,
            pause_reading=lambda: setattr(self, "paused", True),
            resume_reading=lambda: setattr(self, "paused", False),
            is_closing=lambda: self.closed,
            close=self.close,
        )
        self.connection = Connection(
            link, "a test", self, session, self.budget, BufferPool(), self.finished.append
        )
        self.connection._stream._loop = SimpleNamespace(
            call_soon=asyncio.get_running_loop().call_soon,
            call_later=lambda seconds, callback: self.timers.append(callback),
        )
        self.connection.begin(b"", blocked=False)

    # The client.

    def ask(self, command, offset=0, length=0, flags=0):
        cookie = len(self.asked) + len(self.answers)
        data = bytes(self.model[offset : offset + length])
        self.input += nbd.request_bytes(self.style, command, cookie, offset, length, flags)
        if command == nbd.WRITE:
            data = self.model[offset : offset + length] = NOISE[cookie * 101 :][:length]
            self.input += data
        self.asked[cookie] = SimpleNamespace(
            command=command, offset=offset, data=data, flags=flags, taken=RangeSet(), durable=False
        )

    def ask_writes(self, offset, length, count):
        for index in range(count):
            self.ask(nbd.WRITE, offset + index * length, length)

    def feed(self, count=SIZE):
        while (count := min(count, len(self.input))) and not (self.paused or self.closed):
            space = self.connection.get_buffer(-1)
            taken = min(count, len(space))
            assert taken
            space[:taken] = self.input[:taken]
            del space, self.input[:taken]
            self.connection.buffer_updated(taken)
            count -= taken

    async def settle(self, *, time_passes=False):
        for _ in range(30):
            self.feed()
            while time_passes and self.timers:
                self.timers.pop()()
            await asyncio.sleep(0)

    async def end(self):
        """Let everything go on, close the sending side, and check that nothing is left."""
        self.is_gated, self.blocks, has_ended = False, lambda: False, False
        for _ in range(100):
            while self.gates:
                self.gates.pop().set_result(None)
            self.unblock()
            await self.settle(time_passes=True)
            if self.finished:
                break
            if not (self.input or self.paused or has_ended):
                has_ended = self.connection.eof_received()
        assert self.finished, "the connection hangs"
        assert self.connection._account.held_bytes == self.budget.tasks == 0
        assert all(data == copy for data, copy in self.kept), "a kept buffer was reused"

    async def end_in_success(self):
        await self.end()
        assert not (self.asked or self.output or any(self.answers.values()))
        assert (self.disk == self.model) is True  # spares pytest a diff of megabytes

    # The link.

    def close(self):
        self.closed = True
        asyncio.get_running_loop().call_soon(self.connection.connection_lost, None)

    def unblock(self):
        if self.unsent and not self.closed:
            assert all(data == copy for data, copy in self.unsent), "unsent bytes were changed"
            self.unsent.clear()
            self.connection.resume_writing()

    def _send(self, data):
        if self.unsent or self.blocks():
            self.unsent.append((data, bytes(data)))
            self.connection.pause_writing()
        self.output += data
        while len(self.output) >= 16:
            _, error, cookie = struct.unpack_from(">IIQ", self.output)
            request = self.asked[cookie]
            start = 16
            if self.style == "extended":
                error, start = error >> 15 & 1, 40 if request.command == nbd.READ else 32
            end = start + (len(request.data) if request.command == nbd.READ and not error else 0)
            if len(self.output) < end:
                return
            if request.command == nbd.READ and not error:
                assert (self.output[start:end] == request.data) is True, "a read is wrong"
            if request.command == nbd.WRITE and not error:
                assert request.taken.total() == len(request.data), "a write was answered early"
                assert request.durable or not request.flags & nbd.FUA
            self.answers[cookie] = error
            del self.output[:end], self.asked[cookie]

    # The export.

    def _is_declined(self):
        return self.declines() or self.budget.tasks > self.running  # one has yet to start

    def _store(self, call, offset, data):
        self.calls.append((call, offset, len(data)))
        if offset <= self.bad_offset < offset + len(data):
            raise OSError(errno.ENOSPC, "full")
        self.disk[offset : offset + len(data)] = data

    def _credit(self, offset, data):
        for each in self.asked.values():
            start = max(offset, each.offset)
            end = min(offset + len(data), each.offset + len(each.data))
            if start < end and each.data.startswith(
                data[start - offset : end - offset], start - each.offset
            ):
                each.taken.add(start, end)

    async def _wait(self):
        if self.is_gated:
            self.running += 1
            self.gates.append(asyncio.get_running_loop().create_future())
            await self.gates[-1]
            self.running -= 1

    def try_read(self, offset, into):
        if self._is_declined():
            into[:1] = b"?"
            return False
        self.calls.append(("try_read", offset, len(into)))
        into[:] = self.disk[offset : offset + len(into)]
        return True

    def try_write(self, offset, data):
        if self._is_declined():
            return False
        self._store("try_write", offset, data)
        self._credit(offset, data)
        return True

    async def read(self, offset, length):
        self.calls.append(("read", offset, length))
        data = self.disk[offset : offset + length]
        await self._wait()
        return data

    async def write(self, offset, data):
        self.kept.append((data, bytes(data)))
        self._store("write", offset, data)
        await self._wait()
        self._credit(offset, data)

    async def flush(self):
        covered = [each for each in self.asked.values() if each.taken.total() == len(each.data)]
        await self._wait()
        for each in covered:
            each.durable = True


@pytest.mark.parametrize("stripe_bytes", [512, 48 * K, 192 * K, 1024 * K])
@pytest.mark.parametrize("length", [4 * K, 100 * K])
async def test_neighbours_become_whole_stripes(stripe_bytes, length):
    rig = Rig(stripe_bytes)
    rig.ask_writes(0, length, 2100 * K // length)
    await rig.settle()
    ends = [offset + count for _, offset, count in rig.calls[1:-1]]
    assert 2 <= len(ends) <= 17 and not any(end % stripe_bytes for end in ends)
    await rig.end_in_success()


async def test_a_write_is_answered_only_when_all_of_its_pieces_are_done():
    rig = Rig()
    rig.declines, rig.is_gated = lambda: True, True
    rig.ask_writes(0, 48 * K, 4)
    await rig.settle(time_passes=True)
    assert [call[1:] for call in rig.calls] == [(0, 48 * K), (48 * K, 80 * K), (128 * K, 64 * K)]
    for answered in ({3}, {1, 2, 3}, {0, 1, 2, 3}):
        rig.gates.pop().set_result(None)
        await rig.settle()
        assert set(rig.answers) == answered
    await rig.end_in_success()


async def test_part_of_a_stripe_waits_for_as_long_as_the_pieces_before_it():
    rig = Rig(stripe_bytes=128 * K)
    rig.declines, rig.is_gated = lambda: True, True
    rig.ask_writes(0, 48 * K, 4)
    await rig.settle(time_passes=True)
    assert [call[1:] for call in rig.calls] == [(0, 48 * K), (48 * K, 80 * K)]
    while rig.gates:
        rig.gates.pop().set_result(None)
    await rig.settle(time_passes=True)
    assert [call[1:] for call in rig.calls[2:]] == [(128 * K, 64 * K)]
    await rig.end_in_success()


@pytest.mark.parametrize("length", [4 * K, 40 * K, 300 * K])
@pytest.mark.parametrize("part", ["header", "payload"])
async def test_a_stalled_follower_withholds_no_answer_and_is_not_written(length, part):
    rig = Rig()
    rig.ask_writes(0, length, 4)
    del rig.input[-1 if part == "payload" else -length - 1 :]
    await rig.settle(time_passes=True)
    assert rig.answers == {0: 0, 1: 0, 2: 0}
    await rig.end()
    assert list(rig.asked) == [3]
    assert max(offset + count for _, offset, count in rig.calls) == 3 * length


@pytest.mark.parametrize("inline_calls", [0, 2, 4, 100])
async def test_a_failed_piece_fails_only_the_write_at_fault(inline_calls):
    rig = Rig()
    rig.declines, rig.bad_offset = lambda: len(rig.calls) >= inline_calls, 50 * K
    rig.ask_writes(0, 12 * K, 16)
    await rig.end()
    assert rig.answers == dict.fromkeys(range(16), 0) | {4: errno.ENOSPC}
    rig.model[48 * K : 60 * K] = bytes(12 * K)
    assert rig.disk[: 200 * K] == rig.model[: 200 * K]


async def test_a_write_that_is_tried_again_does_not_wait_for_its_neighbours():
    rig = Rig()
    rig.ask_writes(0, 4 * K, 4)
    rig.declines, rig.is_gated, rig.bad_offset = lambda: bool(rig.calls), True, 4 * K
    await rig.settle(time_passes=True)
    assert rig.answers == {0: 0, 1: errno.ENOSPC}
    await rig.end()


async def test_a_cancelled_retry_fails_the_writes_that_remain():
    rig = Rig()
    rig.ask_writes(0, 4 * K, 4)
    rig.declines, rig.is_gated, rig.bad_offset = lambda: bool(rig.calls), True, 4 * K
    await rig.settle(time_passes=True)
    rig.gates.pop().cancel()
    await rig.end()
    assert rig.answers == {0: 0, 1: errno.ENOSPC, 2: errno.EIO, 3: errno.EIO}


async def test_a_missed_read_needs_no_task_and_is_not_overtaken():
    rig = Rig()
    misses = deque([True])
    rig.declines = lambda: misses and misses.pop()
    rig.ask(nbd.READ, 0, K)
    rig.ask(nbd.READ, 8 * K, K)
    rig.ask(nbd.WRITE, 0, K)
    rig.feed()
    assert rig.calls == [("try_read", 8 * K, K), ("try_read", 0, K), ("try_write", 0, K)]
    await rig.end_in_success()


@pytest.mark.parametrize("length", [4 * K, 100 * K, 600 * K])
async def test_buffers_that_the_export_keeps_are_not_reused(length):
    rig = Rig()
    rig.declines = lambda: True
    for index in range(4):
        rig.ask_writes(index * 2 * length, length, 2)
        await rig.settle(time_passes=True)
    assert len(rig.answers) == 8 and len(rig.kept) >= 4
    await rig.end_in_success()


def test_a_pooled_buffer_is_reused_once_its_last_view_has_gone():
    pool = BufferPool()
    buffer = pool.take(K)
    buffer[0], view = 1, buffer[5:6]
    pool.give_back(buffer)
    del buffer
    assert pool.take(K)[0] == 0
    del view
    assert pool.take(K)[0] == 1


async def test_a_small_read_behind_gathered_writes_leaves_no_grant_uncollected():
    rig = Rig(reserved_bytes_per_connection=64 * K)
    rival = Account(rig.budget, lambda: None)
    rival.charge(rig.budget.limits.shared_bytes + 64 * K)
    rig.ask_writes(0, 4 * K, 3)
    rig.ask(nbd.READ, 0, 128 * K)
    await rig.settle(time_passes=True)
    rival.release(rival.held_bytes)
    rig.ask(nbd.WRITE, 1024 * K, 600 * K)
    await rig.end_in_success()


async def test_tiny_neighbours_do_not_pile_up_behind_a_stalled_export():
    rig = Rig(tasks_per_connection=4)
    rig.declines, rig.is_gated = lambda: True, True
    rig.ask_writes(0, 1, 200)
    await rig.settle(time_passes=True)
    assert rig.connection._account.held_bytes == 4
    await rig.end_in_success()


def ask_at_random(rig, rng):
    offset = 0
    for _ in range(8):
        length = rng.choice([1, 512, 4 * K, 32 * K, 100_001, 256 * K, 256 * K + 1, 700 * K])
        command = rng.choice([nbd.WRITE, nbd.WRITE, nbd.WRITE, nbd.READ])
        if rng.random() < 0.5:
            offset = max(offset - rng.randrange(3 * length), 0)
        for _ in range(rng.randint(1, 4 if length > 200 * K else 20)):
            offset = offset if offset + length <= SIZE else 0
            rig.ask(command, offset, length, nbd.FUA if rng.random() < 0.05 else 0)
            offset += length
        if rng.random() < 0.2:
            rig.ask(nbd.FLUSH)


@pytest.mark.parametrize("seed", range(80))
async def test_any_schedule_gives_what_a_bytearray_does(seed):
    rng = random.Random(seed)
    rig = Rig(
        rng.choice([512, 48 * K, 64 * K, 320 * K, 1536 * K, 3072 * K]),
        rng.choice(["simple", "extended"]),
        tasks_per_connection=rng.choice([1, 4, 128]),
        reserved_bytes_per_connection=rng.choice([16 * K, 1024 * K]),
    )
    decline_rate, block_rate = rng.choice([0, 0.3, 1]), rng.choice([0, 0.3])
    rig.declines = lambda: rng.random() < decline_rate
    rig.blocks = lambda: rng.random() < block_rate
    rig.is_gated, rival = True, Account(rig.budget, lambda: None)
    ask_at_random(rig, rng)
    is_cut_off = rng.random() < 0.2
    left_bytes = rng.randrange(len(rig.input)) if is_cut_off else 0
    for _ in range(20_000):
        if len(rig.input) <= left_bytes:
            break
        step = rng.random()
        if step < 0.4:
            rig.feed(rng.randint(1, rng.choice([40, 8 * K, 100 * K, 1024 * K])))
        elif step < 0.7:
            await asyncio.sleep(0)
        elif step < 0.8:
            rig.unblock()
        elif step < 0.92 and rig.gates:
            rig.gates.pop(rng.randrange(len(rig.gates))).set_result(None)
        elif step < 0.96 and rig.timers:
            rig.timers.pop()()
        elif step > 0.98 and rival.held_bytes:
            rival.release(rival.held_bytes)
        elif step > 0.98:
            rival.charge(rig.budget.limits.shared_bytes + 1024 * K)
    assert len(rig.input) <= left_bytes, "the connection has stopped reading"
    rival.release(rival.held_bytes)
    if is_cut_off:
        rng.choice([rig.close, rig.connection.finish])()
        await rig.end()
    else:
        if rng.random() < 0.5:
            rig.input += nbd.request_bytes(rig.style, nbd.DISC, 0, 0, 0, 0)
        await rig.end_in_success()


@pytest.mark.parametrize("length", [4 * K, 512 * K])
async def test_an_open_connection_follows_the_export_as_it_grows(length):
    rig = Rig()
    rig.size_bytes = SIZE // 2
    rig.input += nbd.request_bytes(rig.style, nbd.READ, 99, SIZE // 2, length, 0)
    rig.asked[99] = SimpleNamespace(command=nbd.READ)
    await rig.settle()
    assert rig.answers == {99: errno.EINVAL}
    rig.answers.clear()
    rig.size_bytes = SIZE
    rig.ask_writes(SIZE // 2 - length, length, 4)
    await rig.settle(time_passes=True)
    rig.ask(nbd.READ, SIZE // 2, length)
    await rig.end_in_success()


async def test_pieces_follow_a_change_of_stripe_size():
    rig = Rig(64 * K)
    rig.ask(nbd.WRITE, 0, 512 * K)
    await rig.settle(time_passes=True)
    rig.stripe_bytes, sizes, try_write = 192 * K, [], rig.try_write
    rig.try_write = lambda offset, data: sizes.append(len(data)) or try_write(offset, data)
    rig.ask(nbd.WRITE, 768 * K, 768 * K)
    await rig.end_in_success()
    assert sizes == [192 * K] * 4


@pytest.mark.parametrize("is_inline", [True, False])
@pytest.mark.parametrize("command", [nbd.READ, nbd.WRITE])
@pytest.mark.parametrize(("length", "step"), [(4 * K, 4 * K), (4 * K, 8 * K), (K * K, K * K)])
async def test_a_defect_fails_only_its_request(caplog, is_inline, command, length, step):
    rig, bad_offset = Rig(), 2 * step + length // 2
    rig.declines = lambda: not is_inline
    name = "read" if command == nbd.READ else "write"
    name = f"try_{name}" if is_inline else name
    sound = getattr(rig, name)

    def defective(offset, data):
        count = data if isinstance(data, int) else len(data)
        assert not offset <= bad_offset < offset + count
        return sound(offset, data)

    setattr(rig, name, defective)
    for index in range(5):
        rig.ask(command, index * step, length)
    await rig.end()
    assert rig.answers == {0: 0, 1: 0, 2: errno.EIO, 3: 0, 4: 0}
    assert any(
        record.exc_info and record.exc_info[0] is AssertionError for record in caplog.records
    )
