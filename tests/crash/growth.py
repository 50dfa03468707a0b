"""The power-cut simulator, on arrays that grow while clients write and members fail.

python -m tests.crash.growth SEED [SHARE]    replays one seed
"""

import asyncio
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from random import Random
from unittest import mock

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.metadata.create import Spec
from nbdraid.array.scan.probe import probe
from nbdraid.errors import OperatorError
from nbdraid.layout import Reshaping, survives
from nbdraid.ondisk.control import DATA_OFFSET_MIN
from tests.crash import clock
from tests.crash.media import SECTOR, Frozen, Image
from tests.crash.promise import read_sectors
from tests.crash.simulator import Simulation, in_miniature, new_array
from tests.crash.verdict import require
from tests.crash.workload import OPTIONS, Workload

KIB = 1024
CHUNK = 8 * KIB  # two slices, so that a cut can fall between them
DISK_BYTES = DATA_OFFSET_MIN + 4096 * KIB
# Level, members and size in KiB; and then the same for the goal. None leaves the members' size.
GROWTHS = [
    (("5", 3, 160), ("5", 4, None)),
    (("5", 3, 128), ("5", 5, None)),
    (("6", 4, 128), ("6", 5, None)),
    (("4", 3, 128), ("4", 4, None)),
    (("triple", 5, 96), ("triple", 6, None)),
    (("1", 2, 128), ("1", 3, None)),
    (("1", 2, 192), ("5", 2, None)),
    (("1", 2, 192), ("5", 3, None)),
    (("5", 3, 96), ("6", 4, None)),
    (("5", 3, 96), ("6", 5, 240)),
    (("1", 2, 64), ("1", 2, 192)),
    (("5", 3, 64), ("5", 3, 192)),
    (("6", 4, 64), ("6", 4, 128)),
    (("10", 3, 56), ("10", 3, 160)),
]
ACTIONS = ("fail", "unplug", "add", "rejoin", "replace", "checkpoint", "fill")


def roomy(image, random):
    """The image on a larger disk that has been used."""
    larger = image.copy()
    larger.size_bytes = DISK_BYTES
    larger.poke(image.size_bytes, random.randbytes(64 * KIB))
    return larger


def stage_of(array):
    layout, task = array.layout, array.scheduler._task
    if isinstance(layout, Reshaping):
        return "first rows" if layout.blocked_bytes else "restripe"
    if array.grower.is_growing and task and task.kind == "grow":
        return "enlarge" if task._stage else "rename"
    return None


async def let_it_finish(array, new_disk):
    """As an operator would: a failure or a crash may have cost the growth its new members."""
    while array.grower.is_growing and array.table.survives:
        await asyncio.sleep(0.05)
        task = array.scheduler._task
        if task and "more members" in task.waiting_for and not array.table.waits_for_room:
            with suppress(OperatorError):
                await array.members.add(new_disk(), force=True)
            task.waiting_for = ""
            array.scheduler.interrupt()


class GrowingWorkload(Workload):
    def __init__(self, start, random, actions, simulation):
        super().__init__(start, random, actions)
        self._simulation, self._cuts_left = simulation, 0

    def _observe(self):
        super()._observe()
        self._lost |= {s for s in self._simulation.filled_slots if s >= len(self._table.slots)}

    def _witness(self):
        """Cuts before the growth and well after it are the other simulator's job."""
        is_growing = self._array is None or self._array.grower.is_growing
        self._cuts_left = 6 if is_growing else self._cuts_left - 1
        if self._cuts_left > 0:
            super()._witness()

    def _task(self):
        return stage_of(self._array) or super()._task()

    def _new_disk(self):
        name = f"disk{len(self._disks)}"
        image = Image(DATA_OFFSET_MIN, name)
        image = roomy(image, self._random) if self._random.random() < 0.5 else image
        image.size_bytes = DISK_BYTES
        self._disks[name] = self._plug(Frozen(image))
        return self._disks[name]

    async def _read(self, numbers):
        size = self._array.size_bytes // SECTOR
        return await super()._read(range(numbers.start, min(numbers.stop, size)))

    async def _client(self, requests):
        await super()._client(requests)
        for _ in range(12):
            if self._array.grower.is_growing:
                await super()._client(2)

    async def _learn_contents(self):
        if not self._array.grower.is_growing:
            await super()._learn_contents()

    async def _operator(self):
        array, goal = self._array, self._simulation.goal
        with suppress(OperatorError):  # it has grown, is growing, or is not whole
            if not array.grower.is_growing:
                await self._request(
                    "write", 0, self._random.choice((1, 3, 4)) * array.size_bytes // 4
                )
                await array.scheduler.idle()
                plan = array.grower.plan(**goal)
                for _ in range(plan.goal.members - plan.goal.members_before):
                    await array.members.add(self._new_disk(), force=True)
                await array.grower.start(plan)
        await asyncio.gather(super()._operator(), let_it_finish(array, self._new_disk))


class GrowthSimulation(Simulation):
    def __init__(self, seed, *, growth=None, actions=None, share=1.0, workloads=2):
        self.workloads = workloads
        self.seed, self.share, self.random = seed, share, Random(seed)
        (level, members, kib), goal = growth or GROWTHS[seed % len(GROWTHS)]
        policy, checksums = self.random.choice(("bitmap", "journal")), self.random.random() < 0.6
        self.spec = Spec(level, members, CHUNK, "", policy, checksums=checksums)
        self.size_bytes = kib * KIB
        self.goal = {"level": goal[0], "members": goal[1], "size": goal[2] and goal[2] * KIB}
        # New slots that a rebuild fills. The others hold their share from the moment they exist.
        is_mirror, is_raid6 = goal[0] == "1", (level, goal[0]) == ("5", "6")
        self.filled_slots = range(members, goal[1] if is_mirror else members + is_raid6)
        chosen = {action for action in ACTIONS if self.random.random() < 0.5}
        self.actions = chosen if actions is None else set(actions)
        self.tally = Counter()

    def run(self):
        settings = {
            "sync.task.STEP_STRIPES_MAX": 2,
            "sync.restripe.WINDOW_MEMBER_BYTES": 2 * CHUNK,
            "sync.restripe.SLICE_BYTES_MAX": CHUNK // 2,
        }
        with in_miniature(), ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(mock.patch(f"nbdraid.array.{name}", value))
            state = clock.run(self._first_state())
            for number in range(self.workloads):
                state = state and self._check_workload(state, number)
        return self.tally

    async def _first_state(self):
        """`layout` is the goal's, and the promise covers its new space, which must be zeroes."""
        _, state = await new_array(self.spec, self.size_bytes, self.random)
        disks = {n: Frozen(roomy(disk.durable, self.random)) for n, disk in state.disks.items()}
        array = await assemble([disk.visible() for disk in disks.values()], OPTIONS)
        await array.scheduler.idle()
        size_bytes = array.grower.plan(**self.goal).size_bytes
        self.layout = Spec(self.goal["level"], self.goal["members"], CHUNK).build(4 * CHUNK)
        added = size_bytes // SECTOR - len(state.promise.current)
        state.promise.current += [frozenset([bytes(SECTOR)])] * added
        state.promise.former += [()] * added
        return replace(state, disks=disks, lost=frozenset(self.filled_slots))

    @property
    def _has_quorum(self):
        return False  # so that no earlier loss is forgotten

    def _workload(self, start, random):
        return GrowingWorkload(start, random, self.actions, self)

    async def _judge(self, state, random):
        disks = [disk.visible() for name, disk in state.disks.items() if name not in state.absent]
        disks = [disk for disk in disks if not (await probe(disk)).is_blank]
        for disk in disks:
            disk.changes = 0
        options = replace(OPTIONS, read_only=random.random() < 0.3)
        try:
            array = await assemble(disks, options)
        except OperatorError as refusal:
            if not survives(self.layout, state.lost):
                return "too few members"
            is_write_hole = "dirty and degraded" in refusal.summary and not state.is_protected
            require(is_write_hole, f"it does not start: {refusal}")
            require(state.phase not in ("first rows", "restripe"), "a reshape has a write hole")
            return "refused"
        sectors = await self._require_promised(array, state)
        if options.read_only:
            await array.close()
            require(not any(disk.changes for disk in disks), "a read-only array has written")
            return "read-only"
        numbers = iter(range(100))
        await let_it_finish(array, lambda: Image(DISK_BYTES, f"new{next(numbers)}"))
        await array.scheduler.idle()
        array.scrub()
        await array.scheduler.idle()
        require(not array.scheduler.last_scrub.mismatches, array.scheduler.last_scrub)
        table = array.table
        if spare := [m for m in table.data_members() if table.can_spare([m])]:
            await array.members.fail(random.choice(spare).slot)
        later = await self._require_promised(array, state)
        require(later[: len(sectors)] == sectors, "sectors have changed since the array started")
        return "started"

    async def _require_promised(self, array, state):
        sectors = await read_sectors(array, 0, array.size_bytes // SECTOR)
        require(not (wrong := state.promise.wrong(sectors)), f"wrong sectors: {wrong}")
        beyond = state.promise.current[len(sectors) :]
        require(all(bytes(SECTOR) in values for values in beyond), "it has shrunk under its data")
        blamed = [
            member.disk.name for member in array.table.all_members() if member.checksum_errors
        ]
        require(not blamed, f"checksum errors on {blamed}")
        return sectors


if __name__ == "__main__":
    share = float(sys.argv[2]) if sys.argv[2:] else 1
    print(dict(GrowthSimulation(int(sys.argv[1]), share=share).run()))
