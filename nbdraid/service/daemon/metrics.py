"""Prometheus metrics. Scrapes are served by threads, which never touch the array itself."""

import asyncio
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from nbdraid.array.state.transitions import State
from nbdraid.service.sockets import port_error
from nbdraid.service.text import printable

Status = dict[str, Any]

ARRAY_STATES = ("optimal", "degraded", "rebuilding", "failed")
TASK_KINDS = ("rebuild", "replace", "resync", "scrub", "checksum", "grow")
_SNAPSHOT_SECONDS = 5


class Metrics(Collector):
    """The Prometheus exporter. Until `source` is set, it shows only the process's metrics."""

    def __init__(self, host: str, port: int) -> None:
        self.source: Callable[[], Status] | None = None
        self._loop = asyncio.get_running_loop()
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        try:
            self._http, _ = start_http_server(port, host, registry)
        except (OSError, UnicodeError) as error:
            raise port_error(host, port, error, "--metrics-port or --metrics-bind") from None
        shown = f"[{host}]" if ":" in host else host
        self.url = f"http://{shown}:{self._http.server_port}/metrics"

    def collect(self) -> list[Metric]:
        if (source := self.source) is None:
            return []

        async def snapshot() -> Status:
            return source()

        status = asyncio.run_coroutine_threadsafe(snapshot(), self._loop).result(_SNAPSHOT_SECONDS)
        return [
            *_of_array(status),
            *_of_members(status),
            *_of_tasks(status),
            *_of_activity(status["activity"]),
        ]

    def close(self) -> None:
        self.source = None
        self._http.shutdown()
        self._http.server_close()


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"nbdraid_{name}", text, value=value)


def _of_array(status: Status) -> Iterator[Metric]:
    facts = ("name", "uuid", "level", "layout", "consistency", "parity_backend")
    yield InfoMetricFamily(
        "nbdraid_array", "What is being served.", {fact: str(status[fact]) for fact in facts}
    )
    states = GaugeMetricFamily("nbdraid_array_state", "1 for the array's state.", labels=["state"])
    for state in ARRAY_STATES:
        states.add_metric([state], status["state"] == state)
    yield states
    members = GaugeMetricFamily("nbdraid_members", "Members in each state.", labels=["state"])
    for state in State:
        members.add_metric([state.value], sum(m["state"] == state for m in status["members"]))
    yield members
    lost_bytes = sum(span["length"] for span in status["lost"])
    yield _gauge("array_size_bytes", "Usable size.", status["size"])
    yield _gauge("array_tolerates", "Further failures it is sure to survive.", status["tolerates"])
    yield _gauge("array_lost_bytes", "Bytes that give EIO because of bad sectors.", lost_bytes)
    yield _gauge("array_unsynced_bytes", "Bytes that await a resync.", status["unsynced_bytes"])
    yield _gauge("array_checksums", "1 if reads are verified.", status["checksums"])
    yield _gauge(
        "array_unverified_bytes", "Member bytes that await a checksum.", status["unverified_bytes"]
    )
    yield _gauge("array_checksum_loss", "1 if a block cannot be healed.", status["checksum_loss"])
    yield _gauge("connections", "NBD clients that are connected.", status["connections"])


def _of_members(status: Status) -> Iterator[Metric]:
    labels, prefix = ["slot", "path"], "nbdraid_member"
    states = GaugeMetricFamily(f"{prefix}_state", "1 for its state.", labels=[*labels, "state"])
    waits = SummaryMetricFamily(f"{prefix}_wait_seconds", "I/O that had to wait.", labels=labels)
    latency = GaugeMetricFamily(f"{prefix}_latency_seconds", "A moving average.", labels=labels)
    counters = {
        key: CounterMetricFamily(
            f"{prefix}_{key}", f"Its {key.replace('_', ' ')} since it joined.", labels=labels
        )
        for key in ("reads", "writes", "errors", "checksum_errors")
    }
    for member in status["members"]:
        values = _labels_of(member)
        for state in State:
            states.add_metric([*values, state.value], member["state"] == state)
        for key, counter in counters.items():
            counter.add_metric(values, member[key])
        waits.add_metric(values, member["waits"], member["wait_seconds"])
        latency.add_metric(values, member["latency_seconds"])
    yield from (states, *counters.values(), waits, latency)


def _of_tasks(status: Status) -> Iterator[Metric]:
    task, scrub = status["task"], status["scrub"]
    for name, text, key in (
        ("done_bytes", "How far the task has come.", "done"),
        ("size_bytes", "How far it must go; 0 when it is not running.", "total"),
    ):
        family = GaugeMetricFamily(f"nbdraid_task_{name}", text, labels=["kind"])
        for kind in dict.fromkeys([*TASK_KINDS, *([task["kind"]] if task else [])]):
            family.add_metric([kind], task[key] if task and task["kind"] == kind else 0)
        yield family
    if scrub:
        for key in ("mismatches", "repaired", "unrecoverable"):
            yield _gauge(f"scrub_{key}", f"Stripes in the latest scrub: {key}.", scrub[key])
    if scrubbed_at := status["scrubbed_at"]:
        yield _gauge("scrub_finished_timestamp_seconds", "When one last completed.", scrubbed_at)
    text = "Since a scrub last completed, or else since the array was first served."
    yield _gauge("scrub_age_seconds", text, status["unscrubbed_seconds"])
    text = "Mismatched stripes that no scrub has repaired or found gone."
    yield _gauge("scrub_unrepaired", text, status["unrepaired_mismatches"])


def _of_activity(activity: Status) -> Iterator[Metric]:
    array, bounds = activity["array"], [*map(str, activity["bounds"]), "+Inf"]
    families = []
    for prefix, noun, labels, sources in (
        ("nbdraid_request", "Clients' requests", [], [([], array)]),
        (
            "nbdraid_member_io",
            "Its operations",
            ["slot", "path"],
            [(_labels_of(member), member) for member in activity["members"]],
        ),
    ):
        times = HistogramMetricFamily(
            f"{prefix}_duration_seconds", f"{noun}, by how long they took.", labels=[*labels, "op"]
        )
        moved = CounterMetricFamily(f"{prefix}_bytes", f"{noun}: data.", labels=[*labels, "op"])
        queued = GaugeMetricFamily(f"{prefix}_queued", f"{noun} under way.", labels=labels)
        for values, source in sources:
            queued.add_metric(values, source["queued"])
            for op in ("read", "write", "flush", "other"):
                if counted := source.get(op):
                    buckets = list(zip(bounds, accumulate(counted["buckets"]), strict=True))
                    times.add_metric([*values, op], buckets, counted["seconds"])
            for op in ("read", "write"):
                moved.add_metric([*values, op], source[op]["bytes"])
        families += [times, moved, queued]
    yield from families
    yield CounterMetricFamily("nbdraid_request_errors", "Requests that failed.", array["errors"])


def _labels_of(member: Status) -> list[str]:
    return ["" if member["slot"] is None else str(member["slot"]), printable(member["path"] or "")]
