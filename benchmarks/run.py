"""nbdraid beside nbdkit and qemu-nbd: python -m benchmarks.run [--only TEXT] [--out FOLDER]

Every server is filled by the same fio job. Then, round after round, each case runs its subject and
its baselines in turn. A ratio is bytes per second, subject over the fastest baseline, within
one round. Writes results.json, results.md and results.svg. Run nothing else meanwhile.
"""

import argparse
import json
import os
import platform
import statistics
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.cases import CASES
from benchmarks.servers import fio, nbdraid, serve_array, serve_members, serve_peer, serve_slow_disk


def start(stack, subject, folder):
    if subject.program != "nbdraid":
        server = serve_peer(subject.program, folder, subject.size_bytes, tcp=subject.tcp)
    elif subject.delay_ms:
        members = [
            stack.enter_context(serve_slow_disk(Path(f"{folder}-{slot}"), subject)).uri
            for slot in range(subject.members)
        ]
        nbdraid("create", "--level", subject.level, "--size", subject.size_bytes, *members)
        server = serve_members(folder, members)
    else:
        geometry = ["--level", subject.level, "--members", subject.members]
        policy = ["--consistency", subject.consistency]
        nbdraid("create", folder, *geometry, *policy, "--size", subject.size_bytes)
        server = serve_array(folder, tcp=subject.tcp)
    server = stack.enter_context(server)
    fio(server, "fill", subject.size_bytes)
    if subject.delay_ms:
        server.wait_for_task()
    if subject.state == "degraded":
        nbdraid("fail", folder, 1)
    return server


def measure(server, subject, workload, seconds):
    os.sync()  # so that no run pays for the one before it
    if subject.state == "rebuilding":
        return measure_rebuilding(server, workload, subject.size_bytes, seconds)
    if workload.endswith("cold"):
        server.drop_cache()
    result = fio(server, workload, subject.size_bytes, seconds)
    if workload.endswith("cold"):
        server.drop_cache()
        fio(server, "fill", subject.size_bytes)  # as it was before
    return result


def measure_rebuilding(server, workload, size_bytes, seconds):
    old = server.call("status")["members"][1]["path"]
    server.call("fail", slot=1)
    server.call("add")
    result = fio(server, workload, size_bytes, seconds)
    if not server.call("status")["task"]:
        result["note"] = "the rebuild ended before the client did"
    server.wait_for_task()
    os.unlink(old)
    return result


def summarise(case, rounds, servers):
    medians = {
        subject: {
            figure: statistics.median(results[subject][figure] for _, results in rounds)
            for figure in ("iops", "bytes_per_second", "p50_us", "p99_us", "cpu_us")
        }
        | {"program": subject.program, "peak_mib": servers[subject].memory_mib()}
        for subject in case.against
    }
    best = max(medians, key=lambda subject: medians[subject]["iops"])
    ours = {
        figure: statistics.median(own[figure] for own, _ in rounds)
        for figure in rounds[0][0]
        if figure != "note"
    }
    ratios = [
        own["bytes_per_second"] / results[best]["bytes_per_second"] for own, results in rounds
    ]
    return {
        "group": case.group,
        "title": case.title,
        "ratio": statistics.median(ratios),
        "least": min(ratios),
        "most": max(ratios),
        "target": case.target,
        "notes": sorted({own["note"] for own, _ in rounds if "note" in own}),
        "subject": ours | {"peak_mib": servers[case.subject].memory_mib()},
        "baseline": medians[best],
        "baselines": list(medians.values()),
    }


def run_group(cases, rounds, seconds, work):
    subjects = dict.fromkeys(s for case in cases for s in (case.subject, *case.against))
    with tempfile.TemporaryDirectory(dir=work) as folder, ExitStack() as stack:
        servers = {s: start(stack, s, Path(folder, str(n))) for n, s in enumerate(subjects)}
        measured = {case: [] for case in cases}
        for number in range(rounds):
            for case in cases:
                runs = [(case.subject, case.workload)]
                runs += [(s, case.against_workload or case.workload) for s in case.against]
                order = runs[::-1] if number % 2 else runs
                results = {(s, w): measure(servers[s], s, w, seconds) for s, w in order}
                measured[case].append((results[runs[0]], {s: results[s, w] for s, w in runs[1:]}))
        return [summarise(case, measured[case], servers) for case in cases]


def table(results):
    lines = [
        "| Case | Ratio | Range | Target | Requests/s | Baseline "
        "| Median µs | 99% µs | CPU µs | Peak MiB |",
        "|---|---|---|---|---|---|---|---|---|---|",
    ]
    for row in results:
        ours, theirs, target = row["subject"], row["baseline"], row["target"]
        verdict = f"{target}{', missed' * (row['ratio'] < target)}" if target else ""
        cells = [
            "; ".join([row["title"], *row["notes"]]),
            f"{row['ratio']:.2f}",
            f"{row['least']:.2f} to {row['most']:.2f}",
            verdict,
            f"{ours['iops']:,.0f}",
            f"{theirs['iops']:,.0f} ({theirs['program']})",
            *(
                f"{ours[f]:,.0f} / {theirs[f]:,.0f}"
                for f in ("p50_us", "p99_us", "cpu_us", "peak_mib")
            ),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def chart(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1 + len(results) / 4), layout="constrained")
    axes = figure.subplots()
    ratios, rows = [row["ratio"] for row in results], range(len(results))
    spread = [[abs(row[edge] - row["ratio"]) for row in results] for edge in ("least", "most")]
    axes.barh([row["title"] for row in results], ratios, xerr=spread, color="#7aa6c2")
    targets = [(row["target"], n) for n, row in zip(rows, results, strict=True) if row["target"]]
    if targets:
        axes.plot(*zip(*targets, strict=True), "|", color="#b22", markersize=12, label="target")
        axes.legend()
    axes.invert_yaxis()
    axes.set_xlabel("bytes per second, as a ratio to the baseline")
    figure.savefig(path)


def machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(": ")[1] for line in lines if "model name" in line), "unknown")
    return {
        "processor": model,
        "cores": os.cpu_count(),
        "kernel": platform.release(),
        "python": platform.python_version(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", help="cases with this in their group or title")
    parser.add_argument("--targets", action="store_true", help="only cases that have a target")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="for each run")
    parser.add_argument("--work", help="where the images go: about 10 GiB, on a real disk")
    parser.add_argument("--out", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    cases = [c for c in CASES if any(t in f"{c.group} {c.title}" for t in options.only or [""])]
    cases = [case for case in cases if case.target or not options.targets]
    if not cases:
        parser.error("no case matches; see benchmarks/cases.py")
    results = []
    for group in dict.fromkeys(case.group for case in cases):
        print(f"measuring: {group}", file=sys.stderr)
        chosen = [case for case in cases if case.group == group]
        results += run_group(chosen, options.rounds, options.seconds, options.work)
    options.out.mkdir(parents=True, exist_ok=True)
    report = {"machine": machine(), "rounds": options.rounds, "results": results}
    (options.out / "results.json").write_text(json.dumps(report, indent=1))
    (options.out / "results.md").write_text(table(results))
    chart(results, options.out / "results.svg")
    print(table(results))


if __name__ == "__main__":
    main()
