"""The counters behind `nbdraid iostat` and the latency metrics. They only ever grow."""

import os
import time

from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.state.io_queue import Doing
from nbdraid.array.state.member import Member
from nbdraid.nbd import Server
from nbdraid.nbd.histogram import BOUNDS_SECONDS, Histogram
from nbdraid.service.control.listener import Method

Result = dict[str, object]


class Activity:
    """The clients' requests since the server started, and each member's since it joined."""

    def __init__(self, supervisor: Supervisor, server: Server) -> None:
        self._supervisor, self._meter = supervisor, server.meter
        self._started_at = time.monotonic()

    def methods(self) -> dict[str, Method]:
        async def iostat() -> Result:
            return self.counters()

        return {"iostat": Method(iostat)}

    def counters(self) -> Result:
        meter, members = self._meter, self._supervisor.array.table.all_members()
        return {
            "pid": os.getpid(),
            "seconds": time.monotonic() - self._started_at,
            "bounds": BOUNDS_SECONDS,
            "array": {
                **{op: _counted(getattr(meter, op)) for op in ("read", "write", "flush", "other")},
                "errors": meter.errors,
                "queued": meter.running,
            },
            "members": [_of_member(member) for member in members if member.is_live],
        }


def _counted(histogram: Histogram) -> Result:
    return {
        "count": sum(histogram.buckets),
        "bytes": histogram.size_bytes,
        "seconds": histogram.seconds,
        "buckets": list(histogram.buckets),
    }


def _of_member(member: Member) -> Result:
    timings = member.timings
    return {
        "slot": member.slot,
        "path": member.disk.name,
        "read": _counted(timings[Doing.READ]) | {"count": member.reads, "bytes": member.read_bytes},
        "write": _counted(timings[Doing.WRITE])
        | {"count": member.writes, "bytes": member.written_bytes},
        "flush": _counted(timings[Doing.FLUSH]),
        "errors": member.errors,
        "queued": len(member.queue),
    }
