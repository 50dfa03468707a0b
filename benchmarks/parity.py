"""Parity speed beside Intel's ISA-L: python -m benchmarks.parity [--json]

Both sides work on the same cached, page-aligned buffers, in interleaved rounds. ISA-L is
called in a C loop, so its figure has no call overhead; ours is called from Python, as the
server calls it. Speeds are in GB/s of input. Needs a C compiler and libisal-dev.
"""

import argparse
import ctypes
import json
import mmap
import random
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from nbdraid import parity

ROUND_SECONDS = 0.01

ISAL_LOOPS = """
#include <isa-l/raid.h>
int repeat_xor(int buffers, int length, void **addresses, long calls) {
    int failed = 0;
    while (calls--) failed |= xor_gen(buffers, length, addresses);
    return failed;
}
int repeat_pq(int buffers, int length, void **addresses, long calls) {
    int failed = 0;
    while (calls--) failed |= pq_gen(buffers, length, addresses);
    return failed;
}
"""


def load_isal():
    with tempfile.TemporaryDirectory() as work:
        library = Path(work, "loops.so")
        command = ["cc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", library, "-lisal"]
        subprocess.run(command, input=ISAL_LOOPS, text=True, check=True)
        return ctypes.CDLL(str(library))


class Workload:
    """XOR (one output) or P+Q (two) of `count` sources."""

    def __init__(self, outputs, count, length):
        self.buffers = [memoryview(mmap.mmap(-1, length)) for _ in range(count + outputs)]
        self.sources, self.outputs = self.buffers[:count], self.buffers[count:]
        for index, source in enumerate(self.sources):
            source[:] = random.Random(index).randbytes(length)

    def run_ours(self, backend, calls):
        sources, out = self.sources, self.outputs
        ones = bytes([1] * len(sources))
        powers = bytes(parity.gf_pow(2, index) for index in range(len(sources)))
        if len(out) == 1:
            for _ in range(calls):
                backend.combine(out[0], sources, ones)
        else:
            for _ in range(calls):
                backend.combine_pair(out[0], out[1], sources, ones, powers)

    def run_isal(self, isal, calls):
        addresses = [ctypes.addressof(ctypes.c_char.from_buffer(view)) for view in self.buffers]
        table = (ctypes.c_void_p * len(addresses))(*addresses)
        repeat = isal.repeat_xor if len(self.outputs) == 1 else isal.repeat_pq
        if repeat(len(addresses), len(self.buffers[0]), table, ctypes.c_long(calls)):
            raise RuntimeError("ISA-L refused the buffers")

    def result_of(self, run):
        for out in self.outputs:
            out[:] = bytes(len(out))
        run(1)
        return [bytes(out) for out in self.outputs]


def seconds_per_call(run, calls):
    start = time.thread_time()
    run(calls)
    return (time.thread_time() - start) / calls


def calls_per_round(run):
    calls = 1
    while seconds_per_call(run, calls) * calls < ROUND_SECONDS:
        calls *= 2
    return calls


def compare(isal, backend, outputs, count, length, rounds):
    workload = Workload(outputs, count, length)
    runs = partial(workload.run_ours, parity.BACKENDS[backend]), partial(workload.run_isal, isal)
    if workload.result_of(runs[0]) != workload.result_of(runs[1]):
        raise RuntimeError(f"{backend} and ISA-L computed different parity")
    plan = [(run, calls_per_round(run)) for run in runs]
    times = [[seconds_per_call(run, calls) for run, calls in plan] for _ in range(rounds)]
    ours, theirs = (statistics.median(column) for column in zip(*times, strict=True))
    ratios = [isal_seconds / our_seconds for our_seconds, isal_seconds in times]
    return {
        "operation": "XOR" if outputs == 1 else "P+Q",
        "backend": backend,
        "sources": count,
        "length_bytes": length,
        "gb_per_second": count * length / ours / 1e9,
        "isal_gb_per_second": count * length / theirs / 1e9,
        "ratio": statistics.median(ratios),
        "ratio_min": min(ratios),
        "ratio_max": max(ratios),
    }


def measure(*, backends=(parity.BACKEND,), count=3, length=64 << 10, rounds=15):
    """One row for each backend and operation."""
    isal = load_isal()
    return [
        compare(isal, backend, outputs, count, length, rounds)
        for backend in backends
        for outputs in (1, 2)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every backend that this CPU can run")
    parser.add_argument("--sources", type=int, default=3, choices=range(2, 33), metavar="2..32")
    parser.add_argument("--kib", type=int, default=64, help="the length of each buffer")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    if args.kib < 1 or args.rounds < 1:
        parser.error("--kib and --rounds must be at least 1")
    backends = list(parity.BACKENDS) if args.all else [parity.BACKEND]
    rows = measure(backends=backends, count=args.sources, length=args.kib << 10, rounds=args.rounds)
    if args.json:
        print(json.dumps(rows, indent=2))
        return
    print(f"{args.sources} sources of {args.kib} KiB, median of {args.rounds} rounds")
    print(f"{'backend':<12} {'':<4} {'GB/s':>6} {'ISA-L':>6}  ratio (range)")
    for row in rows:
        print(
            "{backend:<12} {operation:<4} {gb_per_second:6.1f} {isal_gb_per_second:6.1f}"
            "  {ratio:.2f} ({ratio_min:.2f} to {ratio_max:.2f})".format(**row)
        )


if __name__ == "__main__":
    main()
