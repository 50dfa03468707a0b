"""A case's limit: its medium under fio alone, over the accesses that the level needs.

Only data and parity count. The bitmap, the journal and checksums are taken to be free.
"""

from dataclasses import replace

from benchmarks.workloads import RAMP_TIME, WORKLOADS, run_fio

PARITY_MEMBERS = {"5": 1, "6": 2}
CACHED_BYTES_MAX = 768 << 20
ENGINES = {"cached": ["--ioengine=psync"], "direct": ["--ioengine=libaio", "--direct=1"]}


def accesses(subject, workload):
    """The reads and the writes that one request needs, in units of its own size."""
    if not workload.is_write:
        return 1, 0
    if not (parity := PARITY_MEMBERS.get(subject.level)):
        return 0, {"0": 1, "1": subject.members, "10": 2}[subject.level]
    if workload.is_random:
        return 1 + parity, 1 + parity
    return 0, subject.members / (subject.members - parity)


def probes(case):
    """The runs of fio alone that the limit rests on, and the cost of a request in each."""
    if case.figure != "ratio":
        return {}
    subject, workload = case.subject, case.workload
    alone = replace(subject.peer("fio"), tcp=False)
    if subject.medium == "cached":  # a third large image would not fit in memory
        alone = replace(alone, size_bytes=min(subject.size_bytes, CACHED_BYTES_MAX))
    reads, writes = accesses(subject, workload)
    if workload.is_cold:  # reads come from the disk, and writes end in the cache
        alone, writes = replace(alone, medium="direct"), 0
    apart = subject.members if subject.medium == "slow" else 1  # the others share one device
    workload = replace(workload, name="", connections=1)
    read = replace(workload, rw=workload.rw.replace("write", "read"), flush_every=0)
    write = replace(workload, flush_every=round(workload.flush_every * writes))
    return {(alone, w): count / apart for w, count in ((read, reads), (write, writes)) if count}


def limit_iops(case, iops_of):
    return 1 / sum(count / iops_of(run) for run, count in probes(case).items())


def fio_alone(subject, place, workload, seconds):
    """`place` is a plain file, or a node's URI."""
    timing = [f"--runtime={int(seconds * 1000)}ms", "--time_based", f"--ramp_time={RAMP_TIME}"]
    flushes = f"--fdatasync={workload.flush_every}"
    return _run(subject, place, workload, *timing, flushes, "--norandommap")


def fill_alone(subject, place):
    _run(subject, place, WORKLOADS[subject.fill], "--refill_buffers", "--end_fsync=1")


def _run(subject, place, workload, *options):
    engine = ["--ioengine=nbd", f"--uri={place}"]
    if subject.medium in ENGINES:
        engine = [*ENGINES[subject.medium], f"--filename={place}", "--invalidate=0"]
    shape = [f"--rw={workload.rw}", f"--bs={workload.kib}k", f"--iodepth={workload.depth}"]
    return run_fio("--name=alone", *engine, f"--size={subject.size_bytes}", *shape, *options)
