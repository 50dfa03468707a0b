"""`nbdraid serve`."""

import os
import sys
from contextlib import suppress
from enum import IntEnum
from typing import TYPE_CHECKING

import typer

from nbdraid.cli.commands import serve_options as options
from nbdraid.cli.commands.create import (
    HELP,
    CreateOptions,
    level_to_create,
    missing_slots,
    without_missing,
)
from nbdraid.cli.commands.existing import differences
from nbdraid.cli.commands.recovery_options import recovery_from
from nbdraid.cli.common.command import default_folder
from nbdraid.cli.common.output import examples, level_title, say
from nbdraid.cli.common.readings import Readings
from nbdraid.cli.common.sizes import format_size
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted

if TYPE_CHECKING:
    from nbdraid.array.array import Array
    from nbdraid.nbd import Limits
    from nbdraid.service.daemon.endpoints import Endpoints
    from nbdraid.service.provision.creation import CreateRequest

EXAMPLES = examples(
    "serve array --create",
    "serve array --background",
    "serve array --socket /run/nbdraid/nbd.sock --metrics-port 9809 --scrub-interval 30d",
    "serve --read-only /dev/sdb1 /dev/sdc1 /dev/sdd1",
    "serve disk*.img --array data --overlay scratch.cow",
    "serve array --bind 0.0.0.0 --tls-cert cert.pem --tls-key key.pem --tls-ca ca.pem",
)
PLAUSIBLE_TIMEOUT_SECONDS = 0.1, 900
PLAUSIBLE_CLIENT_SECONDS = 1, 30 * 86400
PLAUSIBLE_OUTAGE_SECONDS = 0.1, 7 * 86400
PLAUSIBLE_SCRUB_SECONDS = 3600, 2 * 365 * 86400


class OptionSource(IntEnum):
    """Where an option's value came from. A higher source overrides a lower one."""

    DEFAULT = 0
    ENVIRONMENT = 1
    COMMANDLINE = 2


def serve(
    context: typer.Context,
    targets: options.Targets = None,
    socket: options.Socket = None,
    port: options.Port = 10809,
    bind: options.Bind = "127.0.0.1",
    control: options.Control = None,
    metrics_port: options.MetricsPort = None,
    metrics_bind: options.MetricsBind = "127.0.0.1",
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    max_connections: options.MaxConnections = 128,
    client_memory: options.ClientMemory = "256M",
    client_timeout: options.ClientTimeout = "10min",
    handshake_timeout: options.HandshakeTimeout = "10",
    create: options.Create = False,
    background: options.Background = False,
    read_only: options.ReadOnly = False,
    force: options.Force = False,
    member_timeout: options.Timeout = "10",
    outage_timeout: options.OutageTimeout = "300",
    rate_limit: options.RateLimit = "none",
    scrub_interval: options.Interval = None,
    on_event: options.OnEvent = None,
    cache: options.Cache = CacheMode.AUTO,
    no_read_ahead: options.NoReadAhead = False,
    log_level: options.Logging = options.LogLevel.INFO,
    array: options.Choice = None,
    overlay: options.OverlayFile = None,
    data_offset: options.DataOffset = None,
    member_size: options.MemberSize = None,
    level: options.Level = "5",
    members: options.Members = None,
    size: options.Size = None,
    chunk: options.Chunk = "64K",
    layout: options.LayoutName = "",
    spares: options.Spares = 0,
    consistency: options.Consistency = "bitmap",
    checksums: options.Checksums = None,
    preallocate: options.Preallocate = False,
    name: options.Name = "nbdraid",
) -> None:
    """Serve an array over NBD, until SIGTERM or Ctrl-C."""
    from nbdraid.array.assembly.assemble import Options
    from nbdraid.service.daemon import detached, logs, server
    from nbdraid.service.daemon.settings import Settings
    from nbdraid.service.monitor.program import find_program

    targets = targets or _folder_from_environment()
    create_options = CreateOptions(
        level,
        members,
        size,
        chunk,
        layout,
        spares,
        consistency,
        preallocate,
        name,
        checksums=checksums,
    )
    read_only = read_only or overlay is not None
    typed = [name for name in HELP if _source_of(context, name) is OptionSource.COMMANDLINE]
    readings = Readings()
    recovery, typed = recovery_from(context.params, targets, typed, readings)
    _refuse_conflicts(context, typed, create=create, read_only=read_only)
    timeout_seconds = readings.duration(
        "--member-timeout", member_timeout, PLAUSIBLE_TIMEOUT_SECONDS
    )
    settings = Settings(
        targets=targets if recovery.geometry else without_missing(targets),
        options=Options(
            read_only=read_only,
            force=force,
            member_timeout_seconds=max(timeout_seconds, 0.01),
            rate_limit_bytes=readings.rate("--rate-limit", rate_limit),
        ),
        create=_create_request(create_options, targets, readings)
        if create and not read_only
        else None,
        recovery=recovery,
        socket=None if _source_of(context, "port") > _source_of(context, "socket") else socket,
        bind=bind,
        port=port,
        control=control,
        metrics_bind=metrics_bind,
        metrics_port=metrics_port,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_ca=tls_ca,
        limits=_limits(max_connections, client_memory, client_timeout, handshake_timeout, readings),
        scrub_interval_seconds=readings.duration(
            "--scrub-interval", scrub_interval, PLAUSIBLE_SCRUB_SECONDS
        )
        if scrub_interval
        else None,
        outage_timeout_seconds=readings.duration(
            "--outage-timeout", outage_timeout, PLAUSIBLE_OUTAGE_SECONDS
        ),
        read_ahead=not no_read_ahead,
        cache=cache,
        on_event=find_program(on_event) if on_event else None,
    )
    logs.configure(log_level.value)
    given = [name for name in context.params if _source_of(context, name)]
    readings.log(given)

    def on_ready(array: "Array", endpoints: "Endpoints", log: str | None = None) -> None:
        if settings.create:
            _warn_of_differences(settings.create, given, array, endpoints)
        _announce(array, endpoints, overlay, log)

    if background:
        raise typer.Exit(detached.run(settings, log_level.value, on_ready))
    if not server.run(settings, on_ready):
        raise typer.Exit(1)


def _folder_from_environment() -> list[str]:
    if folder := default_folder():
        return [folder]
    raise OperatorError(
        "there is nothing to serve",
        cause="no folder or member was named",
        action="name one, as in: nbdraid serve array --create",
    )


def _source_of(context: typer.Context, name: str) -> OptionSource:
    source = context.get_parameter_source(name)
    return OptionSource.__members__.get(source.name if source else "", OptionSource.DEFAULT)


def _refuse_conflicts(
    context: typer.Context, typed: list[str], *, create: bool, read_only: bool
) -> None:
    empty = [name for name in ("socket", "control", "bind") if context.params[name] == ""]
    if _source_of(context, "socket") == _source_of(context, "port") != OptionSource.DEFAULT:
        cause, action = "both --socket and --port were given", "leave one of them out"
    elif read_only and _source_of(context, "create") is OptionSource.COMMANDLINE:
        option = "--read-only" if context.params["read_only"] else "--overlay"
        cause, action = f"--create writes, and {option} forbids that", "leave one of them out"
    elif typed and not create:
        cause, action = f"--{typed[0]} describes a new array", "add --create, or leave it out"
    elif empty:
        cause, action = f"--{empty[0]} is empty", "give it a value"
    else:
        return
    raise OperatorError("cannot serve with these options", cause=cause, action=action)


def _limits(
    connections: int, memory: str, timeout: str, handshake_timeout: str, readings: Readings
) -> "Limits":
    """Half of the memory is kept for what paused clients hold."""
    from nbdraid.nbd import Limits
    from nbdraid.nbd.wire import PAYLOAD_BYTES_MAX

    half_bytes = readings.size("--client-memory", memory) // 2
    if half_bytes < PAYLOAD_BYTES_MAX:
        raise OperatorError(
            f"--client-memory {memory} is too small",
            cause=f"it must hold two requests of {format_size(PAYLOAD_BYTES_MAX)}",
            action=f"give at least {2 * PAYLOAD_BYTES_MAX >> 20}M",
        )
    return Limits(
        connections=connections,
        shared_bytes=half_bytes,
        paused_bytes=half_bytes,
        stall_seconds=readings.duration("--client-timeout", timeout, PLAUSIBLE_CLIENT_SECONDS),
        handshake_seconds=readings.duration(
            "--handshake-timeout", handshake_timeout, PLAUSIBLE_CLIENT_SECONDS
        ),
    )


def _create_request(
    create_options: CreateOptions, targets: list[str], readings: Readings
) -> "CreateRequest":
    """Never forced: here --force is about starting an array, and must not destroy one."""
    from dataclasses import replace

    from nbdraid.service.members.sources import folder_of

    if folder_of(targets) is None:
        create_options = replace(create_options, missing=missing_slots(targets))
        return create_options.request(len(targets), readings)
    members = create_options.members
    if members is None and level_to_create(create_options.level) != "sspiral":
        members = 4
    return replace(create_options, members=members, size=create_options.size or "1G").request(
        None, readings
    )


def _warn_of_differences(
    request: "CreateRequest", given: list[str], array: "Array", endpoints: "Endpoints"
) -> None:
    import structlog

    control = os.path.abspath(endpoints.controls[0].path)
    for difference in differences(request, given, array.status(), control):
        structlog.get_logger().warning(difference.summary, action=difference.action)


def _announce(array: "Array", endpoints: "Endpoints", overlay: str | None, log: str | None) -> None:
    status = array.status()
    facts = [level_title(status["level"]), format_size(array.size_bytes), str(status["state"])]
    if overlay:
        facts.append(f"writes go to {overlay}")
    elif array.read_only:
        facts.append("read-only")
    control = os.path.abspath(endpoints.controls[0].path)
    lines = [
        f"Serving '{array.name}': {', '.join(facts)}",
        f"  URI:     {endpoints.uri}",
        f"  Attach:  {endpoints.attach_command}",
        f"      or:  {endpoints.nbd_client_command}",
        f"  Status:  nbdraid status {quoted(control)}",
    ]
    if endpoints.metrics:
        lines.append(f"  Metrics: {endpoints.metrics.url}")
    if log:
        lines += [f"  Log:     {log}", f"  Stop:    nbdraid stop {quoted(control)}"]
    try:
        say(*lines)
    except OSError:  # nobody reads it, which is no reason to stop serving or to exit badly
        with suppress(OSError):
            sys.stdout.close()
