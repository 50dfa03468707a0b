"""The speed of an idle growth: python -m benchmarks.growth [--work FOLDER]

RAID 5 goes from 3 members to 4, warm, in interleaved rounds. The baseline copies the same amount of
data from one file to a new one with plain pread and pwrite, 1 MiB at a time, and syncs it.
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.rebuild import DATA_BYTES, STEP_BYTES, show
from benchmarks.servers import nbdraid, serve_array
from benchmarks.workloads import fio


def growth_seconds(folder, size):
    nbdraid("create", folder, "--level", 5, "--members", 3, "--size", size)
    with serve_array(folder) as server:
        fio(server, "fill-64k", DATA_BYTES)
        os.sync()
        began = time.monotonic()
        server.call("grow", members=4)
        while server.call("status")["growth"]:
            time.sleep(0.02)
        seconds = time.monotonic() - began
    shutil.rmtree(folder)
    return seconds


def plain_seconds(folder):
    folder.mkdir()
    buffer, piece = bytearray(STEP_BYTES), os.urandom(64 << 10)
    with open(folder / "source", "w+b", 0) as source, open(folder / "copy", "wb", 0) as copy:
        for _ in range(DATA_BYTES // len(piece)):
            source.write(piece)
        os.sync()
        began = time.monotonic()
        for offset in range(0, DATA_BYTES, STEP_BYTES):
            os.preadv(source.fileno(), [buffer], offset)
            os.pwrite(copy.fileno(), buffer, offset)
        os.fdatasync(copy.fileno())
        seconds = time.monotonic() - began
    shutil.rmtree(folder)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--work", help="where the images go: about 3 GiB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.work) as work:
        folder, rounds = Path(work, "array"), []
        runs = [partial(plain_seconds, folder)]
        runs += [partial(growth_seconds, folder, size) for size in (DATA_BYTES, "1T")]
        for number in range(options.rounds):  # each goes first in turn
            seconds = {run: run() for run in runs[number % 3 :] + runs[: number % 3]}
            rounds.append([seconds[run] for run in runs])
    print("| Speed of a growth | Ratio | Range | Target |\n|---|---|---|---|")
    show("1 GiB array / a plain copy", [plain / full for plain, full, _ in rounds], 0.4)
    show("1 TiB array holding 1 GiB / 1 GiB array", [a / b for _, a, b in rounds], "about 1")
    print(f"\nThe 1 GiB array took {statistics.median(row[1] for row in rounds):.2f} s.")


if __name__ == "__main__":
    main()
