"""Replay the model's schedules on the real engine, so that the two cannot drift apart.

The engine runs over disks that hold each operation until the schedule releases it. At every step
it must be waiting for the access that the model makes next, and its members must hold the bytes
that the model's symbolic values stand for.
"""

import asyncio
import contextlib
import errno
import random
from collections import Counter
from typing import NamedTuple

import pytest

from nbdraid.array.io import routes
from nbdraid.array.io.engine import Engine
from nbdraid.array.io.executor import Executor
from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Retry
from nbdraid.array.sync.rebuild import Rebuild
from nbdraid.disk.memory import MemoryDisk
from nbdraid.layout import build_layout
from nbdraid.layout.algebra import terms
from nbdraid.parity import combine
from nbdraid.plan import Operation, is_exclusive
from nbdraid.verify import Design
from nbdraid.verify.model import StripeModel
from nbdraid.verify.search import lone_requests, racing_requests
from nbdraid.verify.state import EventKind, new_value
from nbdraid.verify.story import describe_event

UNIT_BYTES = 512
SCHEDULES = 300
# These members have no checksums. test_silent_faults.py compares the outcomes of those events.
SILENT_EVENTS = {
    *(EventKind.CORRUPT, EventKind.STRAY, EventKind.LOSE_WRITE, EventKind.LOSE_CHECKSUM),
    *(EventKind.MISMATCH, EventKind.CORRECT, EventKind.HEAL),
}


class Held(NamedTuple):
    task: asyncio.Task
    doing: str
    slot: int | None
    future: asyncio.Future
    effect: object


class HeldDisk(MemoryDisk):
    def __init__(self, rig, slot, content):
        super().__init__(UNIT_BYTES, f"disk{slot}")
        self.rig, self.slot, self.content = rig, slot, content
        self.is_unreadable = False

    def read(self, offset, length, *, uncached=False):
        def effect():
            if self.is_unreadable:
                raise OSError(errno.EIO, "unreadable")
            return self.content

        return self.rig.hold("read", self.slot, effect)

    def try_reserve(self, offset, length):
        return False

    def reserve(self, offset, length):
        """The last wait before the commit point."""
        return self.rig.hold("reserve", self.slot)

    def write(self, offset, parts, *, fua=False):
        def effect():
            self.content, self.is_unreadable = b"".join(parts), False

        return self.rig.hold("write", self.slot, effect)

    async def data_ranges(self, offset, length):
        return [(offset, offset + length)]


class HeldEngine(Engine):
    """The real engine and its real locks, except that it asks for a lock only when told to."""

    @contextlib.asynccontextmanager
    async def lock(self, operation, start, end):
        await self.rig.hold("lock", None)
        async with super().lock(operation, start, end):
            yield


class Rig:
    def __init__(self, layout, state, generator):
        self.layout, self.slots, self.held = layout, layout.placements[0].slots, []
        self.unknowns = [generator.randbytes(UNIT_BYTES) for _ in range(3 * layout.data_units + 1)]
        self.members = [
            Member(
                HeldDisk(self, slot, self.bytes_of(state.stored[cell])),
                slot=slot,
                state=State.REBUILDING if cell in state.losses.unbuilt else State.ACTIVE,
            )
            for cell, slot in enumerate(self.slots)
        ]
        self.engine = HeldEngine(MemberTable(layout, self.members))
        self.engine.rig = self
        self.tasks = [
            asyncio.create_task(self.serve(actor, run.request))
            for actor, run in enumerate(state.runs)
        ]
        self.expected = {}

    def bytes_of(self, value):
        factors, out = terms(value), bytearray(UNIT_BYTES)
        combine(out, [self.unknowns[index] for index in factors], bytes(factors.values()))
        return bytes(out)

    async def serve(self, actor, request):
        units, offset = sorted(request.cells), min(request.cells) * UNIT_BYTES
        if request.operation is Operation.READ:
            return bytes(await self.engine.read(offset, len(units) * UNIT_BYTES))
        if request.operation is Operation.WRITE:
            values = [new_value(self.layout.data_units, actor, unit) for unit in units]
            return await self.engine.write(offset, b"".join(map(self.bytes_of, values)))
        rebuild = Rebuild(self.engine)
        while rebuild.stripes_done == 0:
            with contextlib.suppress(Retry):
                await rebuild.step()

    def hold(self, doing, slot, effect=lambda: None):
        future = asyncio.get_running_loop().create_future()
        self.held.append(Held(asyncio.current_task(), doing, slot, future, effect))
        return future

    def release(self, actor, doing, slot=None):
        """Complete the actor's held operations of one kind, and return how many there were."""
        chosen = [
            held
            for held in self.held
            if (held.task, held.doing) == (self.tasks[actor], doing) and slot in (None, held.slot)
        ]
        for held in chosen:
            self.held.remove(held)
            try:
                held.future.set_result(held.effect())
            except OSError as error:
                held.future.set_exception(error)
        return len(chosen)

    async def settle(self):
        loop = asyncio.get_running_loop()
        await asyncio.sleep(0)
        while loop._ready:
            await asyncio.sleep(0)

    async def play(self, event):
        """Do the event on the engine, and check that it was the engine's next move too."""
        kind, actor = event.kind, event.actor
        member = None if event.cell is None else self.members[event.cell]
        if kind is EventKind.START:
            assert self.release(actor, "lock") or not self.has_work(event.request)
        elif kind is EventKind.PLAN and self.engine.table.is_on_record:
            locks = self.engine.locks
            assert not locks.is_free(0, 1, exclusive=True)
            assert locks.is_free(0, 1, exclusive=False) != is_exclusive(event.request.operation)
        elif kind in (EventKind.READ, EventKind.WRITE):
            assert self.release(actor, kind.value, member.slot) == 1
        elif kind is EventKind.READ_ERROR and member.is_live:
            assert member.disk.is_unreadable and self.release(actor, "read", member.slot) == 1
        elif kind is EventKind.COMMIT:
            assert self.release(actor, "reserve")
        elif kind is EventKind.RETRY:
            await self.drain(actor)
        elif kind is EventKind.DECAY:
            member.disk.is_unreadable = True
        elif kind is EventKind.FAIL:
            self.fail(member)
        elif kind is EventKind.FINISH and event.values:
            self.expected[actor] = b"".join(map(self.bytes_of, event.values))
        await self.settle()

    def has_work(self, request):
        return not request.is_rebuild or self.members[min(request.cells)].is_live

    async def drain(self, actor):
        """Let a doomed attempt end. It must write nothing."""
        while self.release(actor, "read") + self.release(actor, "reserve"):
            await self.settle()
        assert not self.release(actor, "write")

    def fail(self, member):
        """Through an error from the disk, where it has work in hand, or else by command."""
        doomed = [held for held in self.held if held.slot == member.slot]
        for held in doomed:
            self.held.remove(held)
            held.future.set_exception(OSError(errno.ENODEV, "gone"))
        if not doomed:
            member.fail("by command")

    def compare(self, state):
        for cell, member in enumerate(self.members):
            assert member.is_live == (cell not in state.losses.failed)
            if member.is_live:
                assert member.disk.content == self.bytes_of(state.stored[cell])
                assert member.disk.is_unreadable == (cell in state.losses.unreadable)

    def compare_ends(self):
        assert not self.held
        for actor, task in enumerate(self.tasks):
            assert task.result() == self.expected.get(actor)


def engine_allows(move, state, is_recording):
    """The model allows a little more than the engine does.

    The engine starts nothing until a failure is recorded. And if a member dies before its read
    error has been looked at, the engine takes the schedule in which the death caused the error.
    """
    first = move.events[0]
    if first.kind is EventKind.FAIL:
        return not any(run.stuck and first.cell in run.erased for run in state.runs)
    return not (is_recording and first.kind is EventKind.START)


def draw_schedule(model, scenario, generator):
    state, moves, is_recording = model.initial(scenario), [], False
    while choices := [m for m in model.progress(state) if engine_allows(m, state, is_recording)]:
        errors_and_stalls = [
            m for m in model.errors_and_stalls(state) if engine_allows(m, state, is_recording)
        ]
        move = generator.choice(
            errors_and_stalls if errors_and_stalls and generator.random() < 0.2 else choices
        )
        assert move.violation is None
        state = move.state
        moves.append(move)
        is_recording |= move.events[0].kind is EventKind.FAIL
        is_recording &= any(run.schedule for run in state.runs)
    return moves


async def replay(level, members):
    """Play seeded schedules, and return how often each kind of event came up."""
    layout = build_layout(level, members, chunk_bytes=UNIT_BYTES, member_bytes=UNIT_BYTES)
    design = Design(layout.placements[0].code)
    model = StripeModel(design, design.tolerance)
    scenarios = lone_requests(design, model.faults) + racing_requests(model, is_complete=True)
    played = Counter()
    for seed in range(SCHEDULES):
        generator = random.Random(seed)
        scenario = generator.choice(scenarios)
        rig, told = Rig(layout, model.initial(scenario), generator), []
        await rig.settle()
        try:
            for move in draw_schedule(model, scenario, generator):
                for event in move.events:
                    told.append(describe_event(design, event))
                    await rig.play(event)
                    played[event.kind] += 1
                rig.compare(move.state)
            rig.compare_ends()
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}: {scenario}", *told]))
            raise
    return played


@pytest.fixture(autouse=True)
def no_copy_looks_slow(monkeypatch):
    monkeypatch.setattr(routes, "SLOWER_SECONDS", float("inf"))


@pytest.mark.parametrize(
    ("level", "members"), [("1", 3), ("4", 3), ("5", 5), ("6", 4), ("6", 6), ("sspiral", 6)]
)
async def test_engine_follows_the_model(level, members):
    expected = set(EventKind) - SILENT_EVENTS - {EventKind.COMPUTE, EventKind.REFUSE}
    assert set(await replay(level, members)) >= expected


async def commit_without_looking(self, changes, **options):
    await all_done(change.member.reserve(change.offset, change.length) for change in changes)
    await self._apply(changes, False)


async def skip_write_back(self, damaged):
    pass


def lock_shared(self, operation, start, end):
    return self.locks.hold(start, end, exclusive=False)


@pytest.mark.parametrize(
    ("owner", "method", "drifted"),
    [
        (Executor, "commit", commit_without_looking),
        (Engine, "write_back", skip_write_back),
        (Engine, "lock", lock_shared),
    ],
)
async def test_an_engine_that_drifts_is_noticed(owner, method, drifted, monkeypatch):
    monkeypatch.setattr(owner, method, drifted)
    with pytest.raises(AssertionError):
        await replay("5", 4)
