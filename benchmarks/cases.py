"""What is compared with what, and the figure that each comparison aims for."""

from dataclasses import dataclass, replace

from benchmarks.workloads import WORKLOADS, Workload

READ, WRITE, LARGE_READ, LARGE_WRITE = MAIN = "randread-32", "randwrite-32", "read-1m", "write-768k"
SMALL = READ, WRITE
DEPTH_1 = "randread-1", "randwrite-1"
COLD = tuple(f"{name}-cold" for name in (READ, WRITE, LARGE_READ))
FLUSHED = "randwrite-32-flush"

# The least ratio to the row's baseline. For a figure that is no speed, the most.
TARGETS = {
    "cached": {READ: 1.25, WRITE: 0.65, LARGE_READ: 1.3, LARGE_WRITE: 0.7}
    | dict(zip(DEPTH_1, (1.2, 0.9), strict=True)),
    "fill-4k": {WRITE: 0.55},
    "cold": dict(zip(COLD, (0.9, 0.3, 0.9), strict=True)),
    "direct": {READ: 1.0, WRITE: 0.45, LARGE_READ: 1.0, LARGE_WRITE: 0.65},
    "remote": {READ: 1.0, WRITE: 0.3, LARGE_READ: 0.8, LARGE_WRITE: 0.6},
    "journal-flushed": {FLUSHED: 0.6},
    "journal-direct": {WRITE: 0.6},
    "threads": dict.fromkeys(MAIN, 0.6),
    "checksums-cached": dict.fromkeys(MAIN, 0.85),
    "checksums-cold": {COLD[0]: 0.75},
    "slow": dict.fromkeys(SMALL, 0.8),
    "slow-reads": {"write-128k": 0.05},
    "memory": {"idle": 80, "64-clients": 300},
}

# The servers of a group run side by side, and its cases share a table.
GROUPS = {
    "cached": "Cached members, against nbdkit on one file",
    "cold": "Cold members, against nbdkit on one file",
    "direct": "Direct members, against `qemu-nbd --cache=none --aio=native`",
    "flushed": "Flushed writes, against the faster of nbdkit and qemu-nbd",
    "remote": "Members on nbdkit memory nodes, against nbdkit's `nbd` plugin over one node",
    "slow": "Members that serve one request at a time in 8 ms, against their limit",
    "memory": "The server's memory",
    "large": "Ten times the data, against the peers of each kind of member",
    "mirror": "RAID 1, against QEMU's `quorum` driver over two files",
    "levels": "Other levels and TCP, against nbdkit on one file",
    "self": "Against nbdraid itself",
    "rebuild": "During a rebuild",
    "checksums": "With checksums, against without",
}


@dataclass(frozen=True)
class Subject:
    """Something that runs workloads. Its settings are its defaults, but for those given."""

    program: str = "nbdraid"  # or nbdkit, qemu-nbd, quorum; or fio, alone on the medium
    medium: str = "cached"  # or direct, remote, slow
    fill: str = "fill-64k"
    size_bytes: int = 768 << 20
    level: str = "5"
    members: int = 4
    state: str = "healthy"  # or degraded, rebuilding
    consistency: str = "bitmap"
    checksums: bool = True
    io_uring: bool = True
    tcp: bool = False
    threads: int = 16  # nbdkit's, for each connection

    def peer(self, program, **settings):
        """Another program with the same medium, fill, size and transport."""
        return Subject(program, self.medium, self.fill, self.size_bytes, tcp=self.tcp, **settings)


@dataclass(frozen=True)
class Case:
    group: str
    name: str  # ROW/WORKLOAD, by which TARGETS has it
    title: str
    subject: Subject
    workload: Workload | None = None
    against: tuple[Subject, ...] = ()  # the fastest is the baseline; with none, the limit is
    against_workload: Workload | None = None
    figure: str = "ratio"  # or another key of the subject's result

    @property
    def row(self):
        return self.name.partition("/")[0]

    @property
    def target(self):
        return TARGETS.get(self.row, {}).get(self.name.partition("/")[2])


RAID5 = Subject()
DIRECT = Subject(medium="direct")
REMOTE = Subject(medium="remote")
SLOW = Subject(medium="slow", fill="fill-1m", size_bytes=96 << 20)


def _row(group, row, label, subject, workloads, *against):
    """`against` are subjects, or the names of peers."""
    against = tuple(subject.peer(each) if isinstance(each, str) else each for each in against)
    for workload in map(WORKLOADS.get, workloads):
        title = f"{label}: {workload.title}" if label else workload.title
        yield Case(group, f"{row}/{workload.name}", title, subject, workload, against, workload)


def _waiting_nbdkits(subject):
    """A thread that waits holds a request, so the default 16 could halve nbdkit's depth."""
    return subject.peer("nbdkit"), subject.peer("nbdkit", threads=32)


def _beside_peers():
    many = "randread-32x4", "randwrite-32x4"
    yield from _row("cached", "cached", "", RAID5, (*MAIN, *DEPTH_1, *many), "nbdkit")
    for fill, label in (("fill-4k", "4 KiB fill"), ("fill-1m", "1 MiB fill")):
        yield from _row("cached", fill, label, Subject(fill=fill), (WRITE, DEPTH_1[1]), "nbdkit")
    read, write, large_read = _row("cold", "cold", "", RAID5, COLD, *_waiting_nbdkits(RAID5))
    title = f"{write.title}, against the peer's reads"  # its writes need no read, so none is cold
    yield from (read, replace(write, title=title, against_workload=read.workload), large_read)
    yield from _row("direct", "direct", "", DIRECT, MAIN, "qemu-nbd")
    flushed = FLUSHED, "randwrite-1-flush", "write-768k-flush"
    yield from _row("flushed", "flushed", "", RAID5, flushed, "nbdkit", "qemu-nbd")
    yield from _row("remote", "remote", "", REMOTE, MAIN, *_waiting_nbdkits(REMOTE))

    large = Subject(size_bytes=10 * RAID5.size_bytes)
    yield from _row("large", "large-cached", "Cached", large, MAIN, "nbdkit")
    large = replace(large, medium="direct")
    yield from _row("large", "large-direct", "Direct", large, MAIN, "qemu-nbd")
    for medium in ("cached", "direct"):
        mirror = Subject(medium=medium, level="1", members=2)
        yield from _row("mirror", f"mirror-{medium}", medium.title(), mirror, MAIN, "quorum")
    for level, members in (("0", 4), ("1", 2), ("10", 4)):
        subject, workloads = Subject(level=level, members=members), (*SMALL, LARGE_WRITE)
        yield from _row("levels", f"raid{level}", f"RAID {level}", subject, workloads, "nbdkit")
    yield from _row("levels", "tcp", "TCP", Subject(tcp=True), (*SMALL, LARGE_READ), "nbdkit")


def _beside_itself():
    threads = replace(DIRECT, io_uring=False)
    yield from _row("direct", "threads", "Threads, against io_uring", threads, MAIN, DIRECT)
    label, journal = "Journal, against bitmap", Subject(consistency="journal")
    yield from _row("flushed", "journal-flushed", label, journal, (FLUSHED,), RAID5)
    journal = replace(journal, medium="direct")
    yield from _row("direct", "journal-direct", label, journal, (WRITE, LARGE_WRITE), DIRECT)

    (case,) = _row("self", "partial", "Against full stripes", RAID5, ("write-128k",), RAID5)
    yield replace(case, against_workload=WORKLOADS[LARGE_WRITE])
    label, degraded = "Degraded, against healthy", Subject(state="degraded")
    yield from _row("self", "degraded", label, degraded, (*SMALL, LARGE_READ), RAID5)
    label, raid6 = "RAID 6, against RAID 5", Subject(level="6", members=5)  # as many data members
    yield from _row("self", "raid6", label, raid6, (*SMALL, LARGE_WRITE), RAID5)
    rebuilding = Subject(state="rebuilding", size_bytes=3 << 30)  # so that it outlasts a run
    for state in ("degraded", "healthy"):
        row, other = f"rebuild-{state}", replace(rebuilding, state=state)
        yield from _row("rebuild", row, f"Against {state}", rebuilding, SMALL, other)
    for subject in (RAID5, DIRECT):
        row, without = f"checksums-{subject.medium}", replace(subject, checksums=False)
        yield from _row("checksums", row, subject.medium.title(), subject, MAIN, without)
    without = Subject(checksums=False)
    yield from _row("cold", "checksums-cold", "Checksums, against none", RAID5, COLD[:1], without)


def _alone():
    yield from _row("slow", "slow", "", SLOW, SMALL)
    for members in (8, 16):
        subject = replace(SLOW, members=members)
        yield from _row("slow", f"slow-{members}", f"{members} members", subject, ["randread-32x4"])
    label = "Bytes read from members for each byte written"
    (case,) = _row("slow", "slow-reads", label, SLOW, ("write-128k",))
    yield replace(case, figure="read_share")
    yield Case("memory", "memory/idle", "MiB when idle", RAID5, figure="idle_mib")
    title = "Peak MiB while 64 clients write 32 MiB at a time"
    yield Case("memory", "memory/64-clients", title, RAID5, figure="peak_mib")


CASES = sorted(
    (*_beside_peers(), *_beside_itself(), *_alone()), key=lambda c: list(GROUPS).index(c.group)
)
assert sum(map(len, TARGETS.values())) == sum(case.target is not None for case in CASES)
