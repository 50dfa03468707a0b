"""Stop within ten seconds, whatever clients and members do.

Invariant: the array is marked clean only once no request is running. If that cannot be reached
in time the process ends as in a crash, which the next start recovers from.
"""

import asyncio
import os
import signal
import threading
from contextlib import suppress

import structlog

from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.state.io_queue import TICKS_PER_TIMEOUT
from nbdraid.array.state.member import SILENT, Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.layout import survives
from nbdraid.nbd import Server
from nbdraid.service.control.listener import ControlServer
from nbdraid.service.daemon import host
from nbdraid.service.monitor.monitor import Monitor

log = structlog.get_logger()

MEMBER_TIMEOUT_SECONDS = 2
DRAIN_SECONDS = 4
EXIT_SECONDS = 9


def stop_on_signals() -> asyncio.Event:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def on_signal(number: signal.Signals) -> None:
        if stop.is_set():
            return
        stop.set()
        deadline = threading.Timer(EXIT_SECONDS, _give_up)
        deadline.daemon = True
        deadline.start()
        host.notify("STOPPING=1")
        log.info("stopping", signal=number.name)

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number is not signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            loop.add_signal_handler(number, on_signal, number)
    return stop


def _give_up() -> None:
    threading.Timer(0.3, os._exit, [1]).start()  # the log may be what is stuck
    log.error("the members did not finish in time; the next start will recover the array")
    os._exit(1)


async def shut_down(
    supervisor: Supervisor, monitor: Monitor, server: Server, control: ControlServer
) -> bool:
    """Returns whether the array is clean."""
    await supervisor.stop()
    array = supervisor.array
    shortening = asyncio.create_task(_shorten_timeouts(array.table))
    try:
        is_drained, _ = await asyncio.gather(
            server.shutdown(DRAIN_SECONDS), control.drain(DRAIN_SECONDS)
        )
        await monitor.stop()
        if supervisor.is_down:
            return False
        if is_drained:
            return await array.close()
        log.error("requests are still running; the next start will recover the array")
        with suppress(OSError):
            await array.flush()
        await array.abort()
        return False
    finally:
        shortening.cancel()


async def _shorten_timeouts(table: MemberTable) -> None:
    """Time out hung members sooner, if the array can survive without them."""
    while True:
        await asyncio.sleep(MEMBER_TIMEOUT_SECONDS / TICKS_PER_TIMEOUT)
        for member in table.all_members():
            if _is_expendable(member, table):
                member.tick()
                if member.silent_ticks > TICKS_PER_TIMEOUT:
                    member.fail_for_error(SILENT, cut_off=True)


def _is_expendable(member: Member, table: MemberTable) -> bool:
    if member.state is not State.ACTIVE or member.slot is None:
        return True
    return not table.unsynced and survives(table.layout, table.lost_slots | {member.slot})
