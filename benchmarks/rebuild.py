"""The speed of an idle rebuild: python -m benchmarks.rebuild [--work FOLDER]

RAID 5 on 4 members, warm, in interleaved rounds. The baseline reads the three survivors and
writes one new file with plain pread and pwrite, 1 MiB at a time, and syncs it, as a rebuild must.
"""

import argparse
import os
import statistics
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.servers import nbdraid, serve_array
from benchmarks.workloads import fio
from nbdraid.array.metadata.create import headroom_bytes

DATA_BYTES = 1366 * 768 << 10  # 1 GiB, in whole requests
STEP_BYTES = 1 << 20


def rebuild_seconds(server):
    old = server.call("status")["members"][1]["path"]
    server.call("fail", slot=1)
    os.sync()
    began = time.monotonic()
    server.call("add")
    server.wait_for_task()
    seconds = time.monotonic() - began
    assert server.call("status")["state"] == "optimal"
    os.unlink(old)
    return seconds


def plain_seconds(server):
    paths = [member["path"] for member in server.call("status")["members"] if member["slot"] != 1]
    target, buffer = server.folder.with_suffix(".plain"), bytearray(STEP_BYTES)
    os.sync()
    with ExitStack() as stack:
        sources = [stack.enter_context(open(path, "rb")).fileno() for path in paths]
        start = headroom_bytes(DATA_BYTES // 3)
        began = time.monotonic()
        sink = stack.enter_context(target.open("wb")).fileno()
        for offset in range(0, DATA_BYTES // 3, STEP_BYTES):
            for source in sources:
                os.preadv(source, [buffer], start + offset)
            os.pwrite(sink, buffer, offset)
        os.fdatasync(sink)
        seconds = time.monotonic() - began
    target.unlink()
    return seconds


def show(title, ratios, target):
    span = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"| {title} | {statistics.median(ratios):.2f} | {span} | {target} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--work", help="where the images go: about 4 GiB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.work) as work, ExitStack() as stack:
        servers = []
        for name, size in (("full", DATA_BYTES), ("sparse", "1T")):
            nbdraid("create", Path(work, name), "--level", 5, "--members", 4, "--size", size)
            servers.append(stack.enter_context(serve_array(Path(work, name))))
            fio(servers[-1], "fill-64k", DATA_BYTES)
        runs = [partial(plain_seconds, servers[0]), *(partial(rebuild_seconds, s) for s in servers)]
        rounds = []
        for number in range(options.rounds):  # each goes first in turn
            seconds = {run: run() for run in runs[number % 3 :] + runs[: number % 3]}
            rounds.append([seconds[run] for run in runs])
    print("| Speed of a rebuild | Ratio | Range | Target |\n|---|---|---|---|")
    show("1 GiB array / plain file I/O", [plain / full for plain, full, _ in rounds], 0.5)
    fastest = min(row[0] for row in rounds)  # on a shared host, single rounds can be far slower
    show("1 GiB array / plain file I/O at its fastest", [fastest / row[1] for row in rounds], 0.5)
    show("1 TiB array holding 1 GiB / 1 GiB array", [a / b for _, a, b in rounds], "about 1")
    print(f"\nThe 1 GiB array took {statistics.median(row[1] for row in rounds):.2f} s.")


if __name__ == "__main__":
    main()
