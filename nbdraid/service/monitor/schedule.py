"""Scrub when the last scrub is an interval old, however often the server has restarted."""

import asyncio
import time
from math import inf

import structlog

from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.errors import OperatorError
from nbdraid.service.monitor.monitor import Monitor

log = structlog.get_logger()

# Also the longest sleep, since the loop's clock stands still while the host is suspended.
RETRY_SECONDS = 60


async def scrub_on_schedule(
    supervisor: Supervisor, monitor: Monitor, interval_seconds: float
) -> None:
    started_at = -inf  # one that the operator cancels must not start again at once
    while True:
        age_seconds = min(monitor.unscrubbed_seconds, time.monotonic() - started_at)
        if age_seconds < interval_seconds:
            await asyncio.sleep(min(interval_seconds - age_seconds, RETRY_SECONDS))
            continue
        try:
            supervisor.array.scrub()
        except OperatorError as error:
            log.info("the scheduled scrub is put off", cause=error.cause)
            await asyncio.sleep(min(interval_seconds, RETRY_SECONDS))
        else:
            log.info("scheduled scrub started")
            started_at = time.monotonic()
