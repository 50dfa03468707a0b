"""nbdraid beside its peers: python -m benchmarks.run [--targets] [--only NAME] [--out FOLDER]

A server and its peers have the same medium and the same fill. Round after round, each workload runs
on all of them in turn. A ratio is bytes per second, subject over the fastest baseline, within one
round. Writes results.json, results.md and results.svg. Run nothing else meanwhile.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import asdict
from fnmatch import fnmatch
from pathlib import Path
from statistics import median

from benchmarks import limits, report
from benchmarks.cases import CASES
from benchmarks.subjects import Running

SLOW_SECONDS_MIN = 2  # slow members serve too few requests in less


def compared_runs(case):
    """A run is a subject and a workload. The first is the case's own."""
    return [(case.subject, case.workload), *((s, case.against_workload) for s in case.against)]


def schedule(cases, number):
    """One round's runs, each once. Those that are compared come close together, in either order."""
    by_workload = {}
    for case in cases:
        if case.workload or not number:  # a peak of memory is measured once
            by_workload.setdefault(case.against_workload, []).extend(compared_runs(case))
    order = [run for runs in by_workload.values() for run in dict.fromkeys(runs)]
    if number % 2:
        return list(dict.fromkeys(reversed(order)))
    return list(dict.fromkeys([*order, *(run for case in cases for run in limits.probes(case))]))


def run_group(cases, rounds, seconds, work):
    measured = {run: [] for run in schedule(cases, 0)}
    with tempfile.TemporaryDirectory(dir=work) as folder, ExitStack() as stack:
        subjects = dict.fromkeys(subject for subject, _ in measured)
        is_cold = any(workload and workload.is_cold for _, workload in measured)
        running = {
            subject: Running(stack, subject, Path(folder, str(number)), may_go_cold=is_cold)
            for number, subject in enumerate(subjects)
        }
        os.sync()
        for number in range(rounds):
            for subject, workload in schedule(cases, number):
                least = SLOW_SECONDS_MIN if subject.medium == "slow" else 0
                result = running[subject].measure(workload, max(seconds, least))
                measured[subject, workload].append(result)
    return [summarise(case, measured, running) for case in cases]


def summarise(case, measured, running):
    def medians(run):
        subject, results = run[0], measured[run]
        figures = {key: median(r[key] for r in results) for key in results[0] if key != "note"}
        settings = {"settings": asdict(subject), "status": running[subject].status}
        return figures | settings | {"rounds": results}

    own, *others = compared_runs(case)
    row = {"name": case.name, "group": case.group, "title": case.title, "target": case.target}
    row |= {"is_ratio": case.figure == "ratio", "subject": medians(own)}
    notes = {result["note"] for result in measured[own] if "note" in result}
    row["notes"] = sorted(notes.union(*(running[each].notes for each, _ in (own, *others))))
    if row["is_ratio"]:
        row["limit_iops"] = limits.limit_iops(case, lambda run: medians(run)["iops"])
        limit = row["limit_iops"] * case.workload.kib * 1024
        row["baselines"] = sorted(map(medians, others), key=lambda b: -b["bytes_per_second"])
        theirs = [limit] * len(measured[own])
        if others:
            theirs = [result["bytes_per_second"] for result in row["baselines"][0]["rounds"]]
        row["limit"] = limit / median(theirs)
        values = [a["bytes_per_second"] / b for a, b in zip(measured[own], theirs, strict=True)]
    else:
        values = [result[case.figure] for result in measured[own]]
    return row | {"value": median(values), "least": min(values), "most": max(values)}


def machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(": ")[1] for line in lines if "model name" in line), "unknown")
    return {
        "processor": model,
        "cores": os.cpu_count(),
        "kernel": platform.release(),
        "python": platform.python_version(),
    }


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    help_only = "a group, row, workload or case, or a pattern such as 'direct/*read*'"
    parser.add_argument("--only", action="append", metavar="NAME", help=help_only)
    parser.add_argument("--targets", action="store_true", help="only cases that have a target")
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="for each run")
    parser.add_argument("--work", help="a real disk with 10 GiB free, or 55 for the group large")
    parser.add_argument("--out", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    if options.rounds < 1 or options.seconds < 0.05:
        parser.error("it takes at least one round of 0.05 seconds")
    cases = [case for case in CASES if case.target or not options.targets]
    for pattern in options.only or []:
        if not any(matches(case, pattern) for case in cases):
            parser.error(f"no case matches {pattern}; see --list")
    return options, [c for c in cases if any(matches(c, each) for each in options.only or ["*"])]


def matches(case, pattern):
    return any(fnmatch(name, pattern) for name in (case.group, case.name, *case.name.split("/")))


def main():
    options, cases = parse_options()
    if options.list:
        for case in cases:
            print(f"{case.group:10} {case.name:38} {case.target or '':<5} {case.title}")
        return
    options.out.mkdir(parents=True, exist_ok=True)
    results, began = [], time.monotonic()
    about = {"machine": machine(), "rounds": options.rounds, "seconds": options.seconds}
    for group in dict.fromkeys(case.group for case in cases):
        print(f"{time.monotonic() - began:4.0f} s: measuring {group}", file=sys.stderr)
        chosen = [case for case in cases if case.group == group]
        results += run_group(chosen, options.rounds, options.seconds, options.work)
        # After each group, so that a failure in the next loses nothing.
        document = json.dumps(about | {"results": results}, indent=1)
        (options.out / "results.json").write_text(document)
        (options.out / "results.md").write_text(report.tables(results))
    report.chart(results, options.out / "results.svg")
    print(report.tables(results))
    missed = [row["name"] for row in results if report.is_missed(row)]
    print(f"{time.monotonic() - began:.0f} s. Targets missed: {', '.join(missed) or 'none'}")


if __name__ == "__main__":
    main()
