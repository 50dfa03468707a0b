"""Idle memory and start-up time by the array's size: python -m benchmarks.scale"""

import statistics
import tempfile
from pathlib import Path

from benchmarks.servers import nbdraid, serve_array

SIZES = ("100G", "10T")
ROUNDS = 5


def main():
    measured = {size: [] for size in SIZES}
    with tempfile.TemporaryDirectory() as work:
        for size in SIZES:
            nbdraid("create", Path(work, size), "--level", 5, "--members", 4, "--size", size)
        for size in SIZES * ROUNDS:
            with serve_array(Path(work, size)) as server:
                measured[size].append((server.memory_mib("VmRSS"), server.start_seconds))
    print("| Size | Idle MiB | Start-up seconds |\n|---|---|---|")
    for size, rows in measured.items():
        memory_mib, seconds = map(statistics.median, zip(*rows, strict=True))
        print(f"| {size} | {memory_mib:.0f} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
