"""What read-ahead gains and costs on remote members: python -m benchmarks.readahead [--json]

Two RAID 5 arrays, each on four nbdkit members that delay every read by 2 ms, are filled alike and
served with and without read-ahead. fio reads them in interleaved rounds. A ratio is requests per
second with read-ahead over without. Needs nbdkit and fio. Exits 1 if a target is missed.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

NBDRAID = [str(Path(sys.executable).with_name("nbdraid"))]
MEMBER_COUNT = 4
MEMBER_BYTES = 384 << 20
FILLED_BYTES = 576 << 20  # whole stripes, and far more than the caches hold
DELAY = "2ms"

# Name, fio's pattern, request size, depth, and the least ratio that meets the target.
WORKLOADS = [
    ("64 KiB sequential read, depth 1", "read", "64k", 1, 4.0),
    ("4 KiB random read, depth 1", "randread", "4k", 1, 0.95),
    ("64 KiB random read, depth 1", "randread", "64k", 1, 0.95),
    ("4 KiB random read, depth 32", "randread", "4k", 32, 0.95),
]


@contextmanager
def server(command, socket):
    """Run `command`, and yield the URI of its socket once that exists."""
    log = socket.with_suffix(".log")
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 120
        while not socket.exists():
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield f"nbd+unix:///?socket={socket}"
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if result.returncode:
        sys.exit(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def start_array(stack, folder, *serve_options):
    folder.mkdir()
    members = []
    for slot in range(MEMBER_COUNT):
        image, socket = folder / f"member{slot}.img", folder / f"member{slot}.sock"
        with image.open("wb") as file:
            file.truncate(MEMBER_BYTES)
        nbdkit = ["nbdkit", "--exit-with-parent", "--unix", socket, "--filter=delay"]
        command = [*nbdkit, "file", image, f"rdelay={DELAY}"]
        members.append(stack.enter_context(server(command, socket)))
    run(*NBDRAID, "create", "--level", "5", *members)
    socket, control = folder / "nbd.sock", folder / "control.sock"
    command = [*NBDRAID, "serve", *members, "--socket", socket, "--control", control]
    uri = stack.enter_context(server([*command, *serve_options], socket))
    fio(uri, "--rw=write", "--bs=768k", "--iodepth=8", "--end_fsync=1")
    deadline = time.monotonic() + 600
    while json.loads(run(*NBDRAID, "status", control, "--json"))["task"]:
        if time.monotonic() > deadline:
            sys.exit("the first sync did not finish, and would compete with the readers")
        time.sleep(0.5)
    return uri


def fio(uri, *options):
    """Return the reads per second."""
    with tempfile.NamedTemporaryFile("r") as report:
        job = ["--name=job", "--ioengine=nbd", f"--uri={uri}", f"--size={FILLED_BYTES}", *options]
        run("fio", "--output-format=json", f"--output={report.name}", *job)
        return json.load(report)["jobs"][0]["read"]["iops"]


def measure(uris, workload, rounds, seconds):
    name, pattern, size, depth, target = workload
    options = [f"--rw={pattern}", f"--bs={size}", f"--iodepth={depth}"]
    options += ["--time_based", f"--runtime={int(seconds * 1000)}ms"]
    speeds = {side: [] for side in uris}
    for index in range(rounds):
        for side in sorted(uris, reverse=index % 2):
            speeds[side].append(fio(uris[side], *options, f"--randseed={index + 1}"))
    ratios = [on / off for on, off in zip(speeds["with"], speeds["without"], strict=True)]
    return {
        "workload": name,
        "iops_with": statistics.median(speeds["with"]),
        "iops_without": statistics.median(speeds["without"]),
        "ratio": statistics.median(ratios),
        "ratio_range": [min(ratios), max(ratios)],
        "target": target,
        "met": statistics.median(ratios) >= target,
    }


def print_table(results):
    print(f"{'Workload':34}{'With':>8}{'Without':>9}{'Ratio':>7}  {'Range':15}Target")
    for row in results:
        spread = "{:.2f} to {:.2f}".format(*row["ratio_range"])
        print(
            f"{row['workload']:34}{row['iops_with']:8.0f}{row['iops_without']:9.0f}"
            f"{row['ratio']:7.2f}  {spread:15}{row['target']} {'met' if row['met'] else 'MISSED'}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2.0, help="for each run of fio")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        uris = {
            "with": start_array(stack, folder / "with"),
            "without": start_array(stack, folder / "without", "--no-read-ahead"),
        }
        results = [measure(uris, each, arguments.rounds, arguments.seconds) for each in WORKLOADS]
    if arguments.json:
        print(json.dumps(results, indent=2))
    else:
        print_table(results)
    return 0 if all(row["met"] for row in results) else 1


if __name__ == "__main__":
    sys.exit(main())
