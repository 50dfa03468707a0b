"""The running server: check, assemble, listen, and stop.

Invariant: every refusal that can be foreseen comes before a member is written, and no socket
accepts a connection before the array is ready.
"""

import asyncio
import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import structlog
import uvloop

from nbdraid import parity
from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import probe_all
from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.ownership.owner import Owner
from nbdraid.nbd import Server
from nbdraid.service import registry
from nbdraid.service.control.activity import Activity
from nbdraid.service.control.listener import ControlServer
from nbdraid.service.control.operations import Operations
from nbdraid.service.daemon import host
from nbdraid.service.daemon.continuity import Continuity
from nbdraid.service.daemon.endpoints import Endpoints
from nbdraid.service.daemon.process import Process
from nbdraid.service.daemon.settings import Settings
from nbdraid.service.daemon.shutdown import shut_down, stop_on_signals
from nbdraid.service.daemon.supervision import supervise_server
from nbdraid.service.members import sources
from nbdraid.service.members.folder import private_folder
from nbdraid.service.monitor.monitor import Monitor
from nbdraid.service.monitor.schedule import scrub_on_schedule
from nbdraid.service.provision.creation import create_in_folder, create_on_members
from nbdraid.service.recovery.opening import open_array
from nbdraid.service.recovery.overlay import Overlay, open_overlay

log = structlog.get_logger()

Announce = Callable[[Array, Endpoints], None]


def run(settings: Settings, announce: Announce) -> bool:
    """Serve until a signal comes. Returns whether the array was left clean."""
    flusher_refusal = host.become_io_flusher()
    return uvloop.run(_run(settings, announce, flusher_refusal))


async def _run(settings: Settings, announce: Announce, flusher_refusal: str | None) -> bool:
    stop, folder = stop_on_signals(), sources.folder_of(settings.targets)
    with ExitStack() as undo:
        if folder and settings.create:
            undo.enter_context(private_folder(folder))  # the sockets may lie in it
        elif folder and not os.path.isdir(folder):
            raise sources.no_array_error(folder)
        endpoints = Endpoints(settings, folder, undo)
        owner = Owner(settings.options.member_timeout_seconds, stop)
        array, overlay, continuity = await _open_export(settings, folder, owner)
        supervisor, reconnector = supervise_server(array, owner, settings)
        export, attachments = overlay or supervisor.export, continuity.attachments
        server = Server(export, tls=endpoints.tls, limits=settings.limits, attachments=attachments)
        supervisor.on_lost_writes.append(server.devices.note_lost_writes)
        monitor = Monitor(supervisor, settings.on_event)
        operations = Operations(supervisor, monitor, folder, settings.access, reconnector)
        activity = Activity(supervisor, server)
        supervisor.on_assembly.append(continuity.follow)
        process = Process(operations.status, server, endpoints, folder)
        control = ControlServer(operations.methods() | process.methods() | activity.methods())
        if flusher_refusal and (overlay or not array.read_only):  # a reader has no dirty pages
            warning = host.warn_once_attached(
                flusher_refusal, lambda: array.size_bytes, lambda: server.connections > 0
            )
            undo.callback(asyncio.create_task(warning).cancel)
        try:
            if not stop.is_set():
                await monitor.start()
                if endpoints.metrics:
                    endpoints.metrics.source = partial(_measurements, monitor, activity, server)
                await _listen(endpoints, supervisor, server, control)
                undo.enter_context(registry.listed(process.control))
                announce(array, endpoints)
                await _serve(supervisor, monitor, settings, stop)
        finally:
            endpoints.nbd.close()
            reconnector.stop()
            is_clean = await shut_down(supervisor, monitor, server, control)
            continuity.stop(is_clean=is_clean)
            for endpoint in endpoints.controls:
                endpoint.close()
            if overlay:
                await overlay.close()
            await monitor.finish()
            process.ended_clean.set_result(is_clean)
            await control.answer_last_calls()
            control.close()
    log.info("stopped", clean=is_clean)
    return is_clean


def _measurements(monitor: Monitor, activity: Activity, server: Server) -> dict[str, object]:
    return monitor.status() | {
        "connections": server.connections,
        "unscrubbed_seconds": monitor.unscrubbed_seconds,
        "activity": activity.counters(),
    }


async def _open_export(
    settings: Settings, folder: str | None, owner: Owner
) -> tuple[Array, Overlay | None, Continuity]:
    members, path = await _find_members(settings, folder), settings.recovery.overlay
    opened = await open_array(members, settings.recovery, settings.access, settings.options, owner)
    try:
        array, header = opened.array, opened.overlay_header
        continuity = Continuity(array, folder, force=settings.options.force)
        if path is None:
            await continuity.start(header.state)
            return array, None, continuity
        return array, await open_overlay(path, array, header, members), continuity
    except BaseException:
        await opened.array.close()
        raise


async def _find_members(settings: Settings, folder: str | None) -> list[str]:
    members, timeout_seconds = settings.targets, settings.access.timeout_seconds
    if folder:
        members = await sources.members_in(folder, timeout_seconds, whole_disks=True)
    if settings.create and (not members if folder else await _are_blank(members, timeout_seconds)):
        if folder:
            sources.refuse_broken_links(folder)
            created = await create_in_folder(folder, settings.create, log.warning)
        else:
            created = await create_on_members(members, settings.create, log.warning)
        members = created.members
        log.info("array created", members=len(members), size=created.layout.size_bytes)
    elif settings.create:
        log.info("the array exists already, and is served as it is")
    if folder and not members:
        raise sources.no_array_error(folder)
    return members


async def _are_blank(members: list[str], timeout_seconds: float) -> bool:
    async with sources.opened(members, sources.INSPECT) as disks:
        return all(finding.is_blank for finding in await probe_all(disks, timeout_seconds))


async def _listen(
    endpoints: Endpoints, supervisor: Supervisor, server: Server, control: ControlServer
) -> None:
    if parity.BACKEND == "python":
        log.warning(
            "parity is on the slow path, in pure Python",
            action="install a C compiler, then reinstall nbdraid",
        )
    if endpoints.is_exposed:
        log.warning(
            "listening beyond loopback without TLS: whoever reaches the port can read and "
            "change all data",
            action="give --tls-cert, --tls-key and --tls-ca, or bind to 127.0.0.1",
        )
    host.tune_garbage_collector()
    # Nothing is awaited between these, so whoever gets an answer from one can use the others.
    control_sockets = [endpoint.listen() for endpoint in endpoints.controls]
    await server.listen(endpoints.nbd.listen())
    for sock in control_sockets:
        await control.listen(sock)
    array = supervisor.array
    state, control_path = array.status()["state"], endpoints.controls[0].path
    log.info("serving", array=array.name, state=state, uri=endpoints.uri, control=control_path)


async def _serve(
    supervisor: Supervisor, monitor: Monitor, settings: Settings, stop: asyncio.Event
) -> None:
    host.notify("READY=1")
    with ExitStack() as undo:
        if seconds := settings.scrub_interval_seconds:
            scrubbing = asyncio.create_task(scrub_on_schedule(supervisor, monitor, seconds))
            undo.callback(scrubbing.cancel)
        await stop.wait()
