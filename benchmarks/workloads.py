"""The workloads of jobs/workloads.fio, and one run of fio."""

import json
import os
from configparser import ConfigParser
from dataclasses import dataclass
from pathlib import Path

from benchmarks.servers import run

JOBS = Path(__file__).with_name("jobs") / "workloads.fio"


@dataclass(frozen=True)
class Workload:
    name: str
    rw: str
    kib: int
    depth: int
    connections: int
    flush_every: int

    @property
    def is_cold(self):
        return self.name.endswith("-cold")

    @property
    def is_random(self):
        return self.rw.startswith("rand")

    @property
    def is_write(self):
        return self.rw.endswith("write")

    @property
    def title(self):
        size = f"{self.kib} KiB" if self.kib % 1024 else f"{self.kib >> 10} MiB"
        order = "random" if self.is_random else "sequential"
        words = [f"{size} {order} {self.rw.removeprefix('rand')}", f"depth {self.depth}"]
        if self.connections > 1:
            words.append(f"{self.connections} connections")
        if self.flush_every:
            count = "each" if self.flush_every == 1 else f"every {self.flush_every}"
            words.append(f"a flush after {count}")
        return ", ".join(words)


_jobs = ConfigParser(allow_no_value=True, default_section="global", interpolation=None)
_jobs.read(JOBS)
WORKLOADS = {
    name: Workload(
        name,
        job["rw"],
        int(job["bs"].removesuffix("k")),
        job.getint("iodepth", 1),
        job.getint("numjobs", 1),
        job.getint("fsync", 0),
    )
    for name, job in _jobs.items()
    if "rw" in job
}
RAMP_TIME = _jobs["global"]["ramp_time"]


def fio(server, workload, size_bytes, seconds=0):
    """Run a section of the job file. `cpu_us` is the server's, for each request."""
    settings = {"URI": server.uri, "SIZE": str(size_bytes), "RUNTIME": f"{int(seconds * 1000)}ms"}
    cpu_seconds = server.cpu_seconds()
    result = run_fio(f"--section={workload}", JOBS, env=os.environ | settings)
    return result | {"cpu_us": (server.cpu_seconds() - cpu_seconds) / result["requests"] * 1e6}


def run_fio(*arguments, env=None):
    """Rates and latencies; and `requests`, an estimate that includes the ramp."""
    output = run("fio", "--output-format=json", *arguments, env=env)
    report = json.loads(output[output.index("{") :])
    job = report["jobs"][0]
    side = max(job["read"], job["write"], key=lambda side: side["iops"])
    options = report.get("global options", {}) | job["job options"]
    ramp_ms = int(options.get("ramp_time", "0").removesuffix("ms"))
    # fio's own count leaves out the requests that were in flight as the ramp ended.
    iops = side["bw_bytes"] / 1024 / int(options["bs"].removesuffix("k"))
    latency = side["clat_ns"]["percentile"]
    return {
        "iops": iops,
        "bytes_per_second": side["bw_bytes"],
        "requests": iops * (side["runtime"] + ramp_ms) / 1000,
        "p50_us": latency["50.000000"] / 1000,
        "p99_us": latency["99.000000"] / 1000,
    }
