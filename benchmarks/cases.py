"""What is compared with what, and the ratio that each comparison aims for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Subject:
    """A peer, by its name; or nbdraid, with default settings but for those given."""

    program: str = "nbdraid"
    level: str = "5"
    members: int = 4
    state: str = "healthy"
    consistency: str = "bitmap"
    tcp: bool = False
    delay_ms: int = 0
    size_bytes: int = 768 << 20


@dataclass(frozen=True)
class Case:
    group: str
    title: str
    workload: str  # a section of jobs/workloads.fio
    subject: Subject
    against: tuple[Subject, ...]  # the fastest of these is the baseline
    target: float | None = None
    against_workload: str | None = None


RAID5 = Subject()
PEERS = (Subject("nbdkit"), Subject("qemu-nbd"))
TCP_PEERS = (Subject("nbdkit", tcp=True), Subject("qemu-nbd", tcp=True))
DEGRADED = Subject(state="degraded")
# Large enough for a rebuild to outlast a run.
LARGE = {
    state: Subject(state=state, size_bytes=3 << 30)
    for state in ("healthy", "degraded", "rebuilding")
}
JOURNAL = Subject(consistency="journal")
RAID6 = Subject(level="6", members=5)  # as many data members as RAID5

TITLES = {
    "randread-1": "4 KiB random read, depth 1",
    "randread-32": "4 KiB random read, depth 32",
    "randwrite-1": "4 KiB random write, depth 1",
    "randwrite-32": "4 KiB random write, depth 32",
    "read-1m": "1 MiB sequential read, depth 8",
    "write-768k": "768 KiB sequential write, depth 8",
    "randread-32-cold": "4 KiB random read, cold cache, depth 32",
    "write-128k": "128 KiB sequential write, depth 8",
    "randwrite-1-flush": "4 KiB random write, a flush after each",
    "randread-32x4": "4 KiB random read, 4 connections",
    "randwrite-32x4": "4 KiB random write, 4 connections",
}


def _cases(group, label, subject, against, targets):
    for workload, target in targets.items():
        yield Case(group, f"{label}{TITLES[workload]}", workload, subject, against, target)


def _all():
    main = dict(zip(TITLES, (0.8, 1.25, 0.75, 0.6, 1.3, 0.8, 0.9), strict=False))
    small = dict.fromkeys(["randread-32", "randwrite-32"])
    yield from _cases("peers", "", RAID5, PEERS, main)
    yield from _cases("peers", "", RAID5, PEERS, dict.fromkeys(list(TITLES)[-3:]))
    yield from _cases("tcp", "TCP: ", Subject(tcp=True), TCP_PEERS, small | {"read-1m": None})
    for level, members in (("0", 4), ("1", 2), ("10", 4)):
        subject = Subject(level=level, members=members)
        yield from _cases("levels", f"RAID {level}: ", subject, PEERS, small | {"write-768k": None})

    title = "128 KiB sequential write / full stripes"
    yield Case("self", title, "write-128k", RAID5, (RAID5,), 0.8, "write-768k")
    reads, writes = ("randread-32", "read-1m"), ("randwrite-32", "write-768k")
    for label, subject, targets in (
        ("degraded / healthy: ", DEGRADED, dict.fromkeys(reads, 0.5) | {"randwrite-32": None}),
        ("RAID 6 / RAID 5: ", RAID6, dict.fromkeys(writes, 0.7) | {"randread-32": None}),
        ("journal / bitmap: ", JOURNAL, dict.fromkeys([*writes, "randwrite-1-flush"], 0.5)),
    ):
        yield from _cases("self", label, subject, (RAID5,), targets)
    for state, targets in (("degraded", dict.fromkeys(small, 0.5)), ("healthy", small)):
        label = f"rebuilding / {state}: "
        yield from _cases("rebuild", label, LARGE["rebuilding"], (LARGE[state],), targets)
    for members in (8, 16):
        subject, four = (Subject(members=n, delay_ms=5, size_bytes=96 << 20) for n in (members, 4))
        label = f"5 ms members, {members} / 4: "
        yield from _cases("slow", label, subject, (four,), {"randread-32x4": None})


CASES = list(_all())
