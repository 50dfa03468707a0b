"""The outage simulator: one server, under stalls, restarts and lack of space, and no operator.

Once the faults have ended the array must become optimal by itself, with every acknowledged byte,
unless the clients were told that unflushed writes may be gone; and then with every flushed byte.

python -m tests.crash.liveness SEED    replays one seed
"""

import asyncio
import errno
import sys
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from random import Random
from unittest import mock

from nbdraid.array.assembly import assemble as assembly
from nbdraid.array.assembly.assemble import Options, assemble, probe_all
from nbdraid.array.metadata.create import Spec
from nbdraid.array.ownership.owner import Owner
from nbdraid.ondisk.control import DATA_OFFSET_MIN, JOURNAL_OFFSET
from nbdraid.service.daemon.supervision import supervise
from tests.crash import clock
from tests.crash.media import SECTOR, Frozen, Image, Shortage
from tests.crash.nodes import Node
from tests.crash.promise import read_sectors, sectors_of
from tests.crash.simulator import CHUNK, GEOMETRIES, in_miniature, new_array
from tests.crash.verdict import require

FAULTS = ("stall", "restart", "cut", "fill")
# The limit makes each background task last a few member timeouts.
OPTIONS = Options(member_timeout_seconds=1, sweep_seconds=1, rate_limit_bytes=8 << 10)
HEALING_SECONDS_MAX = 400  # a member that has flapped is left alone for up to 300


class Outages:
    def __init__(self, seed):
        self.seed, self.random, self.tally = seed, Random(f"outages {seed}"), Counter()
        level, members, name, kib = GEOMETRIES[seed // 2 % len(GEOMETRIES)]
        self.spec = Spec(level, members, CHUNK, name, ("bitmap", "journal")[seed % 2])
        self.size_bytes = kib * 1024
        self.faults = self.random.sample(FAULTS, self.random.randint(1, len(FAULTS)))
        self.is_remote = self.random.random() < 0.5  # then the server needs a lease
        self.outage_seconds = self.random.choice((2, 300, 300))
        self.nodes, self.story = {}, []
        self._claimed, self._timers = set(), []
        self._is_stormy = self._is_replaying = self._had_unlogged_debt = False

    def run(self):
        settings = {
            "nbdraid.array.sync.task.STEP_STRIPES_MAX": 2,
            "nbdraid.array.assembly.assemble._replay": self._watching(assembly._replay),
            "random.uniform": self.random.uniform,
        }
        with in_miniature(), ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(mock.patch(name, value))
            try:
                clock.run(self._run(), 2 * HEALING_SECONDS_MAX)
            except Exception as error:
                spec = self.spec
                error.add_note(f"RAID {spec.level} of {spec.members}, {spec.consistency}")
                error.add_note("\n".join(self.story))
                error.add_note(f"replay with: python -m tests.crash.liveness {self.seed}")
                raise
        return self.tally

    async def _run(self):
        random = self.random
        _, start = await new_array(self.spec, self.size_bytes, random)
        self.promise = start.promise
        for frozen in start.disks.values():
            self._new_node(frozen)
        if random.random() < 0.3:
            await self._crash_while_writing()
        await self._serve()
        await self._start_task()
        self._is_stormy = True
        clients = [asyncio.create_task(self._client()) for _ in range(random.randint(1, 3))]
        await self._storm()
        self._end_faults()
        await asyncio.gather(*clients)
        if await self._require_optimal():
            await self._require_whole()

    # The server, and what it is asked to do before the faults begin.

    def _new_node(self, frozen):
        name = f"{'nbd://' * self.is_remote}disk{len(self.nodes)}"
        self.nodes[name] = Node(name, frozen, self.random)
        return self.nodes[name]

    async def _open(self, name):
        return self.nodes[name].open()

    async def _crash_while_writing(self):
        self.export = await assemble([node.open() for node in self.nodes.values()], OPTIONS)
        for _ in range(6):
            await self._request("write")
        last = asyncio.gather(
            self._request("write"), self._request("write"), return_exceptions=True
        )
        await asyncio.sleep(self.random.random() * 0.01)
        await self.export.abort()
        await last
        for node in self.nodes.values():
            node.go_down(loses_cache=True)
            node.come_up()
        self.promise = self.promise.after_crash()
        self._note("power cut")

    async def _serve(self):
        self.owner = Owner(OPTIONS.member_timeout_seconds)
        findings = await probe_all([node.open() for node in self.nodes.values()], 1)
        array = await self.owner.assemble(findings, OPTIONS, list)
        self.supervisor, _ = supervise(array, self.owner, OPTIONS, self._open, self.outage_seconds)
        self.supervisor.on_lost_writes.append(self._note_lost_writes)
        self.supervisor.on_assembly.append(lambda array: self._note("assembled again"))
        self.supervisor.on_assembly.append(self._watch_debts)
        self._watch_debts(array)
        self.export = self.supervisor.export

    def _watch_debts(self, array):
        def review():
            is_unlogged = self.spec.consistency == "bitmap" or bool(array.table.unsynced)
            self._had_unlogged_debt |= array.table.owes and is_unlogged

        array.table.refreshed.append(review)

    async def _start_task(self):
        array, task = self.supervisor.array, self.random.choice((None, "rebuild", "replace"))
        if task is None or array.table.unsynced:
            return
        for _ in range(6):  # or there would be only holes to copy
            await self._request("write", is_large=True)
        slot = self.random.randrange(self.spec.members)
        node = self._new_node(Frozen(Image(array.members.member_bytes(), "")))
        (disk,) = await self.owner.check_unowned([node.open()])
        if task == "rebuild":
            await array.members.fail(slot)
        await array.members.replace(slot, disk)
        self._note(task, f"of slot {slot} onto {node.name}")

    # Faults.

    def _watching(self, replay):
        """A replay is brief, so faults are aimed at it."""

        async def watched(table, changes):
            self._is_replaying = True
            if changes and self._is_stormy and self.random.random() < 0.5:
                self._strike()
            try:
                await replay(table, changes)
            finally:
                self._is_replaying = False

        return watched

    def _phase(self):
        table = self.supervisor.array.table
        phases = {
            "replay": self._is_replaying,
            "outage": self.supervisor.is_suspended,
            "resync": table.unsynced,
            "rebuild": table.is_rebuilding,
            "replace": table.replacements,
        }
        return next((name for name, is_on in phases.items() if is_on), "service")

    async def _storm(self):
        random = self.random
        for _ in range(random.randint(1, 4)):
            await asyncio.sleep(random.random() * random.choice((0.02, 1, 3)))
            self._strike()
        await asyncio.sleep(random.random() * 8)

    def _strike(self):
        """Some nodes or all, together or one after another. Each recovers in its own time."""
        random, nodes = self.random, list(self.nodes.values())
        fault, spread = random.choice(self.faults), random.choice((0, 0, 0.01, 2))
        seconds = random.choice((0.05, 0.7, 2, 5))
        start = random.choice((0, JOURNAL_OFFSET, DATA_OFFSET_MIN, DATA_OFFSET_MIN))
        shortage = Shortage(start, random.choice((0.3, 1)), random.random() < 0.3, False)
        self.tally[f"{fault} during {self._phase()}"] += 1
        for node in random.sample(nodes, random.choice((1, 1, 2, len(nodes)))):
            delay = random.random() * spread
            self._afflict(node, fault, delay, delay + seconds + random.random() * spread, shortage)

    def _afflict(self, node, fault, delay, until, shortage):
        begin, end = {
            "stall": (node.sleep, node.wake),
            "restart": (lambda: node.go_down(loses_cache=True), node.come_up),
            "cut": (lambda: node.go_down(loses_cache=False), node.come_up),
            "fill": (lambda: node.set_shortage(shortage), lambda: node.set_shortage(None)),
        }[fault]
        self._note(fault, f"of {node.name} from +{delay:.3f} to +{until:.3f}")
        loop = asyncio.get_running_loop()
        self._timers += [loop.call_later(delay, begin), loop.call_later(until, end)]

    def _end_faults(self):
        self._is_stormy = False
        for timer in self._timers:
            timer.cancel()
        for node in self.nodes.values():
            node.wake()
            node.come_up()
            node.set_shortage(None)
        self._note("calm")

    def _note(self, event, detail=""):
        self.tally[event] += 1
        self.story.append(f"{asyncio.get_running_loop().time():7.3f} {event} {detail}")

    def _note_lost_writes(self, why):
        self._note("lost writes")
        require({"restart", "cut", "fill"} & set(self.faults), "a stall has cost a connection")
        self.promise.current = self.promise.after_crash().current

    # Clients.

    async def _client(self):
        while self._is_stormy:
            await asyncio.sleep(self.random.random() * self.random.choice((0.01, 0.3, 1.5)))
            kind = self.random.choice(["write"] * 5 + ["flush", "read", "read", "zero"])
            lost_before = self.tally["lost writes"]
            try:
                await self._request(kind, is_large=kind == "zero")
            except OSError as error:
                is_told = kind == "flush" and self.tally["lost writes"] > lost_before
                is_full = error.errno == errno.ENOSPC and "fill" in self.faults
                require(is_told or is_full or self._may_give_eio(), f"a {kind} failed: {error}")
                self.tally[errno.errorcode[error.errno]] += 1

    def _may_give_eio(self):
        return self.export.refusal or self.supervisor.array.table.is_dirty_degraded

    async def _request(self, kind, *, is_large=False):
        random, export, promise = self.random, self.export, self.promise
        if kind == "flush":
            started = promise.clock
            await export.flush()
            return promise.flushed(started)
        offset = random.randrange(0, export.size_bytes, SECTOR)
        most = export.size_bytes // 2 if is_large else random.choice((CHUNK, 4 * CHUNK))
        length = min(random.randint(1, most // SECTOR) * SECTOR, export.size_bytes - offset)
        if not self._claimed.isdisjoint(sectors := sectors_of(offset, length)):
            return None
        self._claimed.update(sectors)
        try:
            if kind == "read":
                data = bytes(await export.read(offset, length))
                found = [data[at : at + SECTOR] for at in range(0, length, SECTOR)]
                wrong = promise.wrong(found, sectors.start)
                return require(not wrong, f"a read gave wrong sectors: {wrong}")
            data = random.randbytes(length) if kind == "write" else bytes(length)
            written = promise.begin_write(offset, data)
            await (export.write(offset, data) if kind == "write" else export.zero(offset, length))
            return promise.acknowledge(written)
        finally:
            self._claimed.difference_update(sectors)

    # The verdict.

    async def _require_optimal(self):
        for _ in range(HEALING_SECONDS_MAX):
            status = self.supervisor.status()
            is_busy = status["task"] or self.supervisor.array.table.waits_for_room
            if status["state"] == "optimal" and not is_busy:
                return True
            await asyncio.sleep(1)
        if "fill" in self.faults and "dirty and degraded" in status["cause"]:
            # The one state that docs/guarantees.md leaves to the operator: an owed write, unlogged.
            require(self._had_unlogged_debt, f"a write hole with no owed write: {status['cause']}")
            return self._note("write hole")
        facts = {name: status[name] for name in ("state", "cause", "task", "left_out")}
        require(False, f"the array needs an operator: {facts}")

    async def _require_whole(self):
        array, count = self.supervisor.array, len(self.promise.current)
        wrong = self.promise.wrong(sectors := await read_sectors(self.export, 0, count))
        require(not wrong, f"wrong sectors: {wrong}")
        array.set_rate_limit(0)
        await array.scheduler.idle()  # a replace is taken up a moment after an assembly
        array.scrub()
        await array.scheduler.idle()
        require(not array.scheduler.last_scrub.mismatches, array.scheduler.last_scrub)
        await self.export.write(0, b"".join(sectors))
        require(not self.supervisor.status()["cause"], self.supervisor.status()["cause"])
        await self.export.flush()
        for node in self.nodes.values():
            node.go_down(loses_cache=True)
        disks = [self.nodes[member.disk.name].contents().visible() for member in array.table.slots]
        await self.supervisor.stop()
        await array.abort()
        after = await assemble(disks, replace(OPTIONS, read_only=True))
        require(await read_sectors(after, 0, count) == sectors, "the last flush did not hold")


class Scripted(Outages):
    """One given fault on chosen nodes: each of `spans` says when it begins and ends."""

    def __init__(self, seed, fault, spans, *, is_remote):
        super().__init__(seed)
        self.faults, self._spans = [fault], spans
        self.is_remote, self.outage_seconds = is_remote, 300

    async def _start_task(self):
        await self.supervisor.array.scheduler.idle()

    def _strike(self):
        spans, self._spans = self._spans, []
        for node, (begin, end) in zip(self.nodes.values(), spans, strict=False):
            self._afflict(node, self.faults[0], begin, end, None)

    async def _storm(self):
        seconds = max(end for _, end in self._spans)
        self._strike()
        await asyncio.sleep(seconds + 1)


if __name__ == "__main__":
    outages = Outages(int(sys.argv[1]))
    print(dict(outages.run()), *outages.story, sep="\n")
