"""One run of a server, from assembly on, under seeded clients, an operator and faults.

Between two moments at which something becomes durable, the volatile changes only grow. So the
instants just before those moments, and the end, offer every state that a power cut can leave.
Those are the cut points.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, replace

from nbdraid.array.assembly.assemble import Options, assemble
from nbdraid.array.io import backlog
from nbdraid.array.scan.probe import probe
from nbdraid.array.state.jobs import stripes_touching
from nbdraid.errors import OperatorError
from nbdraid.layout import survives
from nbdraid.ondisk.control import DATA_OFFSET_MIN, JOURNAL_OFFSET
from tests.crash.media import SECTOR, Frozen, Image, RecordingDisk, Shortage
from tests.crash.native import NativeDisk
from tests.crash.promise import BrokenPromise, Promise, read_sectors, require_no_alarm, sectors_of

OPTIONS = Options(sweep_seconds=None)
ACTIONS = ("fail", "unplug", "add", "rejoin", "replace", "checkpoint", "spoil", "fill", "doom")


@dataclass(frozen=True)
class Cut:
    """The disks at a cut point, and what may be asked of them."""

    disks: dict  # by name
    promise: Promise
    slots: dict  # by disk name, the slots that it may be holding
    lost: frozenset = frozenset()  # the slots that may have no whole member
    lost_before: frozenset | None = None  # the same at the last crash, while recovering from it
    absent: frozenset = frozenset()  # disks that the next server does not find
    is_protected: bool = True  # clean, or synced and journalling: it never needs force
    phase: str = "new"


class Workload:
    def __init__(self, start, random, actions):
        self.cuts, self.done = [], []
        self._start, self._random, self._actions = start, random, actions
        self._promise = start.promise.after_crash()
        self._inline = random.random() < 0.5
        self._is_native = self._inline and random.random() < 0.5
        self._disks = {name: self._plug(frozen) for name, frozen in start.disks.items()}
        self._lost, self._slots = start.lost, start.slots
        self._is_protected = start.is_protected
        self._array, self._phase = None, "recovery"
        self._is_doomed = False  # one member too many has gone
        self._claimed = set()  # sectors that a client is using
        self._freeing = []  # timers that end a lack of space

    async def run(self, layout):
        random = self._random
        present = [disk for name, disk in self._disks.items() if name not in self._start.absent]
        if self._start.absent:
            present = [disk for disk in present if not (await probe(disk)).is_blank]
        if "unplug" in self._actions and random.random() < 0.25:
            delay = random.random() * 0.1
            asyncio.get_running_loop().call_later(delay, self._unplug_in_recovery, layout)
        if "fill" in self._actions and random.random() < 0.3:
            await self._do_fill()
        try:
            self._array = await assemble(random.sample(present, len(present)), OPTIONS)
        except OperatorError:
            if not self.done:
                raise
            return self._witness()
        self._table = self._array.engine.table
        self._table.listeners.append(self._observe)
        self._phase = "serving"
        if random.random() < 0.3:
            await self._learn_contents()
        clients = [self._client(random.randint(2, 14)) for _ in range(random.randint(1, 3))]
        await asyncio.gather(*clients, self._operator(), self._sweeper())
        if self._freeing and random.random() < 0.6:
            await self._require_whole_with_room()
        if random.random() < 0.3:
            await self._array.scheduler.idle()
        if random.random() < 0.3:
            await self._close()
        require_no_alarm(self._table)
        self._witness()
        self._phase = None

    def _plug(self, frozen):
        kind = NativeDisk if self._is_native else RecordingDisk
        return kind(frozen, self._random, self._witness, inline=self._inline)

    def _observe(self):
        """Redundancy counts from when it is on record, and is gone from the moment of a fault."""
        if self._is_doomed:
            return
        table = self._table
        data_members = table.data_members()
        lost = table.lost_slots | {m.slot for m in data_members if m.disk.is_broken}
        slots = {member.disk.name: frozenset([member.slot]) for member in data_members}
        is_journalling = self._array.identity.consistency == "journal" or bool(table.lost_slots)
        is_protected = is_journalling and not table.unsynced
        if table.owes:  # a write that was not journalled stays so, whoever fails meanwhile
            is_protected &= self._is_protected
        if not table.is_on_record:
            lost |= self._lost
            is_protected &= self._is_protected
            slots = self._slots | {n: s | self._slots.get(n, s) for n, s in slots.items()}
        self._lost, self._slots, self._is_protected = lost, slots, is_protected

    def _witness(self):
        if self._phase is None:
            return
        if self._phase in ("serving", "closing"):
            self._observe()
        task = self._phase == "serving" and self._task()
        cut = Cut(
            disks={name: disk.freeze() for name, disk in self._disks.items()},
            promise=self._promise.after_crash(),
            slots=self._slots,
            lost=self._lost,
            is_protected=self._is_protected,
            phase=task or self._phase,
        )
        if self._phase == "recovery":
            cut = replace(cut, lost_before=self._start.lost_before)
        self.cuts.append(cut)

    def _task(self):
        table = self._table
        tasks = {"resync": table.unsynced, "rebuild": table.is_rebuilding}
        return next((n for n, on in (tasks | {"replace": table.replacements}).items() if on), None)

    @property
    def _may_give_eio(self):
        return self._is_doomed or self._table.is_dirty_degraded

    async def _rest(self, seconds_max):
        await asyncio.sleep(self._random.random() * seconds_max)

    async def _learn_contents(self):
        """Once recovery has ended and been flushed, no sector may go back to its other value."""
        await self._array.scheduler.idle()
        if self._table.waits_for_room:
            return
        sectors = await self._read(range(len(self._promise.current)))
        self._promise.acknowledge({n: frozenset([v]) for n, v in enumerate(sectors) if v})
        await self._flush()

    async def _close(self):
        self._phase, clock = "closing", self._promise.clock
        if await self._array.close():
            self._observe()
            self._promise.flushed(clock)
            self._phase, self._is_protected = "closed", not self._table.unsynced

    # Clients.

    async def _client(self, requests):
        random = self._random
        for _ in range(requests):
            await self._rest(random.choice((0, 0.005, 0.06)))
            kind = random.choice(["write"] * 7 + ["flush", "flush", "zero", "trim", "read"])
            offset, length = self._span(is_large=kind in ("zero", "trim"))
            if kind == "flush":
                await self._flush()
            elif kind == "write" and random.random() < 0.15:  # several at once share a commit
                spans = [self._span(is_large=False) for _ in range(3)]
                await asyncio.gather(*(self._request(kind, *span) for span in spans))
            else:
                await self._request(kind, offset, length)

    async def _request(self, kind, offset, length):
        sectors = sectors_of(offset, length)
        if self._claimed.isdisjoint(sectors):
            self._claimed.update(sectors)
            await (self._read(sectors) if kind == "read" else self._write(kind, offset, length))
            self._claimed.difference_update(sectors)

    def _span(self, *, is_large):
        random, size = self._random, self._array.size_bytes
        grain = random.choice((1, SECTOR, SECTOR, 4096, 4096))
        offset = random.randrange(size // grain) * grain
        most = size // 2 if is_large else random.choice((4096, 4096, 16384, size // 3))
        return offset, min(random.randint(1, most // grain) * grain, size - offset)

    async def _write(self, kind, offset, length):
        array = self._array
        data = self._random.randbytes(length) if kind == "write" else bytes(length)
        written = self._promise.begin_write(offset, data)
        try:
            if kind == "trim":
                return await array.trim(offset, length)  # a hint, so either value may stay
            if kind == "zero":
                await array.zero(offset, length, allocate=self._random.random() < 0.3)
            elif not array.try_write(offset, memoryview(data)):
                await array.write(offset, data)
        except OSError:
            if not ({"spoil", "fill"} & self._actions or self._may_give_eio):
                raise
        else:
            self._promise.acknowledge(written)

    async def _flush(self):
        clock = self._promise.clock
        with suppress(OSError):
            await self._array.flush()
            self._promise.flushed(clock)

    async def _read(self, numbers):
        sectors = await read_sectors(self._array, numbers.start, numbers.stop)
        wrong = self._promise.wrong(sectors, numbers.start)
        if any(sectors[n - numbers.start] or not self._may_give_eio for n in wrong):
            raise BrokenPromise(f"the running array gives wrong sectors: {wrong}")
        return sectors

    # Operator's actions and faults.

    async def _sweeper(self):
        for _ in range(self._random.choice((0, 2, 4, 8))):
            await self._rest(0.06)
            with suppress(OSError):
                await self._array.metadata.sweep()

    async def _operator(self):
        for _ in range(self._random.randint(0, 4) if self._actions else 0):
            await self._rest(self._random.choice((0.01, 0.05, 0.15)))
            if self._is_doomed:
                return
            self._observe()
            actions = sorted(self._actions)
            actions += [a for a in actions if a in ("add", "rejoin") and self._lost] * 2
            action = self._random.choice(actions)
            with suppress(OperatorError, OSError):
                if await getattr(self, f"_do_{action}")():
                    self.done.append(action)

    def _victim(self):
        """A member that the array can spare, preferably one that is being replaced."""
        table = self._table
        members = table.data_members() + [table.slots[slot] for slot in table.replacements] * 4
        spareable = [m for m in members if survives(table.layout, self._lost | {m.slot})]
        return self._random.choice(spareable) if spareable else None

    def _new_disk(self):
        name, size_bytes = f"disk{len(self._disks)}", self._array.members.member_bytes()
        image = Image(size_bytes, name)
        if self._random.random() < 0.5:  # a used one
            image.poke(size_bytes - 16384, self._random.randbytes(16384))
        self._disks[name] = self._plug(Frozen(image))
        return self._disks[name]

    def _unplug_in_recovery(self, layout):
        name = self._random.choice(list(self._disks))
        lost = self._lost | self._slots.get(name, frozenset())
        if self._phase == "recovery" and survives(layout, lost):
            self._disks[name].is_broken, self._lost = True, lost
            self.done.append("unplug in recovery")

    async def _do_fail(self):
        if member := self._victim():
            await self._array.members.fail(member.slot)
        return member

    async def _do_unplug(self):
        if member := self._victim():
            member.disk.is_broken = True
            self._observe()
        return member

    async def _do_doom(self):
        """Lose one member too many. The promise must hold once it is back, without its cache."""
        table = self._table
        is_steady = table.is_on_record and self._lost == table.lost_slots
        if is_steady and not self._task() and not self._array.members.spares():
            member = self._random.choice(table.data_members())
            if not survives(table.layout, self._lost | {member.slot}):
                self._is_doomed = member.disk.is_broken = True
        return self._is_doomed

    async def _do_add(self):
        return await self._array.members.add(self._new_disk(), force=True)

    async def _do_rejoin(self):
        live = {member.disk.name for member in self._table.all_members() if member.is_live}
        if former := [disk for name, disk in self._disks.items() if name not in live]:
            disk = self._random.choice(former)
            await self._array.members.release(disk.name, 10)
            disk.replug()
            return await self._array.members.add(disk, force=True)

    async def _do_replace(self):
        members, slot = self._array.members, self._random.randrange(len(self._table.slots))
        disk = None if members.spares() else self._new_disk()
        return await members.replace(slot, disk, force=True)

    async def _do_checkpoint(self):
        await self._array.metadata.checkpoint()
        return True

    async def _do_spoil(self):
        member = self._random.choice(self._table.data_members())
        offset = self._random.randrange(member.data_offset, member.disk.size_bytes, SECTOR)
        self._weaken(member.slot, offset - member.data_offset, SECTOR)
        member.disk.spoil(offset)
        return member

    async def _do_fill(self):
        """Some disks, or all, are full for a while: perhaps beyond the end of the run."""
        random, disks = self._random, list(self._disks.values())
        start = random.choice((0, JOURNAL_OFFSET, DATA_OFFSET_MIN, DATA_OFFSET_MIN))
        odds = random.choice((0.3, 1, 1))
        shortage = Shortage(start, odds, random.random() < 0.2, random.random() < 0.3)
        for disk in random.sample(disks, random.choice((1, 1, 2, len(disks)))):
            disk.shortage = shortage
        self._freeing.append(
            asyncio.get_running_loop().call_later(random.choice((0.05, 0.3, 3)), self._make_room)
        )
        return True

    def _make_room(self):
        for timer in self._freeing:
            timer.cancel()
        for disk in self._disks.values():
            disk.shortage = None

    async def _require_whole_with_room(self):
        """With no client's help, all that lack of space held up must get done."""
        self._make_room()
        await asyncio.sleep(3 * backlog.RETRY_SECONDS)
        if self._table.waits_for_room:
            raise BrokenPromise("there is room, and writes are still refused")
        for member in self._table.all_members():
            if "space" in member.reason or (member.bad and "spoil" not in self._actions):
                raise BrokenPromise(f"lack of space has harmed {member.disk.name}")
        await self._read(range(len(self._promise.current)))

    def _weaken(self, slot, offset, length):
        layout, span = self._table.layout, (offset, offset + length)
        for stripes in stripes_touching(layout, slot, [span], (0, layout.stripes)):
            self._weaken_stripes(*stripes)

    def _weaken_stripes(self, first, beyond):
        size = self._table.layout.stripe_bytes
        self._promise.fragile |= set(sectors_of(first * size, (beyond - first) * size))
