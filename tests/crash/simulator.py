"""The power-cut simulator. A seed is a chain of workloads, each after a crash of the last.

python -m tests.crash.simulator SEED [SHARE]    replays one seed
"""

import logging
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from random import Random
from unittest import mock

import structlog

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.metadata.create import BITMAP_OFFSET, Spec, create
from nbdraid.array.scan.probe import probe
from nbdraid.layout import survives
from nbdraid.ondisk.bitmap import decode_bitmap_header, encode_bitmap_header
from nbdraid.ondisk.control import DATA_OFFSET_MIN
from nbdraid.ondisk.superblock import FEATURE_BITMAP
from tests.crash import clock
from tests.crash.media import SECTOR, Frozen, Image
from tests.crash.native import run_recorded
from tests.crash.promise import Promise, read_sectors
from tests.crash.verdict import judge, rewrite_superblock
from tests.crash.workload import ACTIONS, OPTIONS, Cut, Workload

CHUNK = 4096
WORKLOADS_PER_SEED = 3
# Level, members, layout, size in KiB.
GEOMETRIES = [
    ("5", 3, "", 64),
    ("1", 2, "", 192),
    ("6", 4, "", 64),
    ("3", 3, "", 48),
    ("10", 4, "", 48),
    ("5", 4, "right-asymmetric", 72),
    ("sspiral", 6, "", 72),
    ("1", 3, "", 192),
    ("4", 3, "", 64),
    ("6", 5, "", 72),
    ("10", 3, "f2", 48),
    ("3", 4, "", 48),
    ("triple", 5, "", 64),
]


@contextmanager
def in_miniature():
    """The least journal and the shortest steps, so that a small array meets every boundary."""
    settings = {
        "metadata.create.headroom_bytes": lambda member_bytes: DATA_OFFSET_MIN,
        "io.runner.COMPILED_FROM_RUN": 1,
        "io.programs.Compiled.run": run_recorded,
        "sync.scheduler.CHECKPOINT_SECONDS": 0.05,
    }
    logging_before = structlog.get_config()
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    with ExitStack() as stack:
        stack.callback(structlog.configure, **logging_before)
        for name, value in settings.items():
            stack.enter_context(mock.patch(f"nbdraid.array.{name}", value))
        yield


async def new_array(spec, size_bytes, random):
    """Returns its layout and its first state.

    Its bitmap has regions of two chunks, or there is none, as in some arrays that md made. A
    parity array may be made on used disks, and so start unsynced.
    """
    count = spec.members + (random.random() < 0.25)
    images = [Image(spec.image_bytes(size_bytes), f"disk{number}") for number in range(count)]
    is_used = spec.level not in ("1", "10") and random.random() < 0.2
    for image in images if is_used else ():
        image.poke(DATA_OFFSET_MIN, random.randbytes(image.size_bytes - DATA_OFFSET_MIN))
    layout = await create(images, spec, size_bytes=size_bytes, force=True)
    has_bitmap = random.random() < 0.9
    for image in images:
        header = decode_bitmap_header(image.peek(BITMAP_OFFSET, SECTOR))
        header = replace(header, region_bytes=2 * CHUNK)
        marks = bytes([0xFF * is_used])
        image.poke(BITMAP_OFFSET, encode_bitmap_header(header).ljust(header.size_bytes, marks))
        if not has_bitmap:
            features = (await probe(image)).superblock.features
            rewrite_superblock(image, features=features & ~FEATURE_BITMAP)
    # A layout that spreads a sector over members can tear it, unless it is synced and journalled.
    may_tear = layout.unit_bytes % SECTOR != 0 and (spec.consistency != "journal" or is_used)
    promise = Promise(layout.size_bytes, bytewise=may_tear)
    if is_used:
        array = await assemble(images, replace(OPTIONS, read_only=True))
        sectors = await read_sectors(array, 0, len(promise.current))
        promise.current = [frozenset([sector]) for sector in sectors]
    return layout, Cut(
        disks={image.name: Frozen(image) for image in images},
        promise=promise,
        slots={f"disk{slot}": frozenset([slot]) for slot in range(spec.members)},
        is_protected=not is_used,
    )


def draws_at(cut):
    """How many states to draw: more where more data is at stake."""
    volatile = [change for disk in cut.disks.values() for change in (*disk.cached, *disk.flying)]
    return 1 + (sum(change.start >= DATA_OFFSET_MIN for change in volatile) > 3)


class Simulation:
    def __init__(
        self, seed, *, geometry=None, policy=None, checksums=None, actions=None, share=1.0
    ):
        """`share` is the fraction of the cut points to check."""
        self.seed, self.share, self.random = seed, share, Random(seed)
        level, members, name, kib = geometry or GEOMETRIES[seed // 2 % len(GEOMETRIES)]
        policy = policy or ("bitmap", "journal")[seed % 2]
        checksums = seed % 3 == 1 if checksums is None else checksums
        self.spec = Spec(level, members, CHUNK, name, policy, checksums=checksums)
        self.size_bytes = kib * 1024
        # Each seed leaves out some actions, so that the rest occur in longer sequences.
        odds = {"spoil": 0.25, "fill": 0.25}
        chosen = {a for a in ACTIONS if self.random.random() < odds.get(a, 0.7)}
        self.actions = chosen if actions is None else set(actions)
        self.tally = Counter()

    def run(self):
        with in_miniature():
            self.layout, state = clock.run(new_array(self.spec, self.size_bytes, self.random))
            for number in range(WORKLOADS_PER_SEED):
                state = state and self._check_workload(state, number)
        return self.tally

    def _check_workload(self, start, number):
        """Check a workload's cut points. Returns a state for the next one to start from."""
        workload = self._workload(start, Random(f"{self.seed} {number}"))
        with (
            self._explained(f"workload {number}"),
            mock.patch("nbdraid.array.sync.task.STEP_STRIPES_MAX", 2),
        ):
            clock.run(workload.run(self.layout))
        self.tally.update(workload.done)
        restartable = []
        draws = [(i, cut, n) for i, cut in enumerate(workload.cuts) for n in range(draws_at(cut))]
        for index, cut, draw in draws:
            random = Random(f"{self.seed} {number} {index} {draw}")
            if random.random() >= self.share:
                continue
            state = self._crash(cut, random)
            where = f"workload {number} after {workload.done}, cut {index} ({cut.phase})"
            with self._explained(f"{where}, without {sorted(state.absent)}"):
                outcome = clock.run(self._judge(state, random))
            self.tally.update(["states", outcome, f"during {cut.phase}"])
            self.tally[f"checksums and {self.spec.consistency}"] += self.spec.checksums
            is_one_history = self._has_quorum or survives(self.layout, state.lost)
            if outcome in ("started", "read-only") and is_one_history:
                restartable.append(state)
        return self.random.choice(restartable) if restartable else None

    def _workload(self, start, random):
        return Workload(start, random, self.actions)

    def _judge(self, state, random):
        return judge(state, self.layout, random)

    @property
    def _has_quorum(self):
        """Any two sets of members that can run the array overlap, so it cannot split."""
        return self.spec.level in "3456" and 2 * self.layout.data_units > self.spec.members

    def _crash(self, cut, random):
        """Settle the volatile changes, and take away some disks.

        Usually the array can spare them. Otherwise an earlier loss is forgotten, as when a second
        crash has another member missing; then the array may refuse, but may not be wrong.
        """
        fate = "after_kill" if random.random() < 0.1 else "after_power_cut"
        disks = {name: getattr(disk, fate)(random) for name, disk in cut.disks.items()}
        counted = cut.lost
        if random.random() < 0.3:
            counted = frozenset() if self._has_quorum else cut.lost_before
            counted = cut.lost if counted is None else counted
        absent, gone = set(), frozenset()
        for name in random.sample(list(disks), random.choice((0, 1, 1, 2, len(disks)))):
            slots = cut.slots.get(name, frozenset())
            if survives(self.layout, counted | gone | slots):
                absent.add(name)
                gone |= slots
        lost = cut.lost | gone
        return replace(cut, disks=disks, absent=frozenset(absent), lost=lost, lost_before=cut.lost)

    @contextmanager
    def _explained(self, where):
        try:
            yield
        except Exception as error:
            spec = self.spec
            policy = spec.consistency + " and checksums" * spec.checksums
            error.add_note(f"RAID {spec.level} of {spec.members}, {policy}: {where}")
            module = type(self).__module__
            error.add_note(f"replay with: python -m {module} {self.seed} {self.share}")
            raise


if __name__ == "__main__":
    share = float(sys.argv[2]) if sys.argv[2:] else 1
    print(dict(Simulation(int(sys.argv[1]), share=share).run()))
