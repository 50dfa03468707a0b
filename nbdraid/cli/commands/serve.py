"""`nbdraid serve`. Every option can also come from the NBDRAID_ variable of its name."""

import os
import shlex
import sys
from contextlib import suppress
from enum import IntEnum, StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nbdraid.cli.commands.create import HELP, CreateOptions
from nbdraid.cli.commands.recovery_options import recovery_from
from nbdraid.cli.common.output import examples, level_title, say
from nbdraid.cli.common.sizes import format_size, parse_duration, parse_rate
from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.array.array import Array
    from nbdraid.service.daemon.endpoints import Endpoints
    from nbdraid.service.provision.creation import CreateRequest

EXAMPLES = examples(
    "serve array --create",
    "serve array --socket /run/nbdraid/nbd.sock --metrics-port 9809 --scrub-interval 30d",
    "serve --read-only /dev/sdb1 /dev/sdc1 /dev/sdd1",
    "serve disk*.img --array data --overlay scratch.cow",
    "serve array --bind 0.0.0.0 --tls-cert cert.pem --tls-key key.pem --tls-ca ca.pem",
)
LISTEN, RUN, RESCUE, NEW = "Listening", "Running", "Recovery", "With --create"


class OptionSource(IntEnum):
    """Where an option's value came from. A higher source overrides a lower one."""

    DEFAULT = 0
    ENVIRONMENT = 1
    COMMANDLINE = 2


class LogLevel(StrEnum):
    """The values of --log-level."""

    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _option(panel: str, name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    variable = "NBDRAID_" + name.partition("/")[0].upper().replace("-", "_")
    return typer.Option(
        f"--{name}", metavar=metavar, help=text, envvar=variable, rich_help_panel=panel, **limits
    )


Text = str | None
Targets = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="DIR | MEMBER...",
        help="A folder of members; or image files, block devices and NBD URIs. "
        "Default: the folder in NBDRAID_DIR.",
    ),
]
Socket = Annotated[Text, _option(LISTEN, "socket", "PATH", "Serve on a Unix socket, not on TCP.")]
Port = Annotated[int, _option(LISTEN, "port", "N", "TCP port; 0 picks one.", min=0, max=65535)]
Bind = Annotated[str, _option(LISTEN, "bind", "ADDRESS", "Address to listen on.")]
Control = Annotated[Text, _option(LISTEN, "control", "PATH", "Default: DIR/control.sock.")]
MetricsPort = Annotated[
    int | None, _option(LISTEN, "metrics-port", "N", "Serve Prometheus metrics.", min=0, max=65535)
]
MetricsBind = Annotated[str, _option(LISTEN, "metrics-bind", "ADDRESS", "Address for metrics.")]
TlsCert = Annotated[Text, _option(LISTEN, "tls-cert", "FILE", "Require TLS with this certificate.")]
TlsKey = Annotated[Text, _option(LISTEN, "tls-key", "FILE", "The certificate's private key.")]
TlsCa = Annotated[Text, _option(LISTEN, "tls-ca", "FILE", "Require clients that this CA signed.")]
ReadOnly = Annotated[bool, _option(RUN, "read-only", None, "Write nothing to or beside a member.")]
Force = Annotated[bool, _option(RUN, "force", None, "Start even if data cannot be vouched for.")]
Timeout = Annotated[
    str, _option(RUN, "member-timeout", "SECONDS", "Fail a member that takes longer.")
]
RateLimit = Annotated[
    str, _option(RUN, "rate-limit", "SIZE", "Cap rebuilds and scrubs, per second and member.")
]
Interval = Annotated[Text, _option(RUN, "scrub-interval", "TIME", "Scrub this often, such as 30d.")]
NoReadAhead = Annotated[bool, _option(RUN, "no-read-ahead", None, "Do not prefetch from URIs.")]
Logging = Annotated[
    LogLevel,
    _option(RUN, "log-level", "LEVEL", "debug, info, warning or error.", case_sensitive=False),
]
Create = Annotated[bool, _option(RUN, "create", None, "Make the array first, if there is none.")]
Choice = Annotated[
    Text, _option(RESCUE, "array", "NAME|UUID", "Which array, if there are several.")
]
OverlayFile = Annotated[
    Text, _option(RESCUE, "overlay", "FILE", "Keep writes in this file, and members read-only.")
]
DataOffset = Annotated[
    Text,
    _option(
        RESCUE,
        "data-offset",
        "SIZE[,...]",
        "Ignore superblocks: data starts here on each member. Give --level, --chunk and --layout, "
        "and the members in slot order, with 'missing' for an empty slot.",
    ),
]
MemberSize = Annotated[
    Text, _option(RESCUE, "member-size", "SIZE[,...]", "With --data-offset: data on each member.")
]
Level = Annotated[str, _option(NEW, "level", "L", HELP["level"])]
Members = Annotated[int | None, _option(NEW, "members", "N", HELP["members"] + " Default: 4.")]
Size = Annotated[Text, _option(NEW, "size", "SIZE", HELP["size"] + " Default: 1G.")]
Chunk = Annotated[str, _option(NEW, "chunk", "SIZE", HELP["chunk"])]
LayoutName = Annotated[str, _option(NEW, "layout", "NAME", HELP["layout"])]
Spares = Annotated[int, _option(NEW, "spares", "N", HELP["spares"], min=0)]
Consistency = Annotated[str, _option(NEW, "consistency", "POLICY", HELP["consistency"])]
Preallocate = Annotated[bool, _option(NEW, "preallocate", None, HELP["preallocate"])]
Name = Annotated[str, _option(NEW, "name", "NAME", HELP["name"])]


def serve(
    context: typer.Context,
    targets: Targets = None,
    socket: Socket = None,
    port: Port = 10809,
    bind: Bind = "127.0.0.1",
    control: Control = None,
    metrics_port: MetricsPort = None,
    metrics_bind: MetricsBind = "127.0.0.1",
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: TlsCa = None,
    create: Create = False,
    read_only: ReadOnly = False,
    force: Force = False,
    member_timeout: Timeout = "10",
    rate_limit: RateLimit = "none",
    scrub_interval: Interval = None,
    no_read_ahead: NoReadAhead = False,
    log_level: Logging = LogLevel.INFO,
    array: Choice = None,
    overlay: OverlayFile = None,
    data_offset: DataOffset = None,
    member_size: MemberSize = None,
    level: Level = "5",
    members: Members = None,
    size: Size = None,
    chunk: Chunk = "64K",
    layout: LayoutName = "",
    spares: Spares = 0,
    consistency: Consistency = "bitmap",
    preallocate: Preallocate = False,
    name: Name = "nbdraid",
) -> None:
    """Serve an array over NBD, until SIGTERM or Ctrl-C."""
    from nbdraid.array.assembly.assemble import Options
    from nbdraid.service.daemon import logs, server
    from nbdraid.service.daemon.settings import Settings

    targets = targets or _folder_from_environment()
    create_options = CreateOptions(
        level, members, size, chunk, layout, spares, consistency, preallocate, name
    )
    read_only = read_only or overlay is not None
    typed = [name for name in HELP if _source_of(context, name) is OptionSource.COMMANDLINE]
    recovery, typed = recovery_from(context.params, targets, typed)
    _refuse_conflicts(context, typed, create=create, read_only=read_only)
    settings = Settings(
        targets=targets,
        options=Options(
            read_only=read_only,
            force=force,
            member_timeout_seconds=max(parse_duration(member_timeout, "member timeout"), 0.01),
            rate_limit_bytes=parse_rate(rate_limit),
        ),
        create=_create_request(create_options, targets) if create and not read_only else None,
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
        scrub_interval_seconds=parse_duration(scrub_interval) if scrub_interval else None,
        read_ahead=not no_read_ahead,
    )
    logs.configure(log_level.value)
    if not server.run(settings, partial(_announce, overlay=overlay)):
        raise typer.Exit(1)


def _folder_from_environment() -> list[str]:
    if folder := os.environ.get("NBDRAID_DIR"):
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


def _create_request(create_options: CreateOptions, targets: list[str]) -> "CreateRequest":
    """Never forced: here --force is about starting an array, and must not destroy one."""
    from dataclasses import replace

    from nbdraid.layout.names import parse_level
    from nbdraid.service.members.sources import folder_of

    if folder_of(targets) is None:
        return create_options.request(len(targets))
    members = create_options.members
    if members is None and parse_level(create_options.level) != "sspiral":
        members = 4
    return replace(create_options, members=members, size=create_options.size or "1G").request(None)


def _announce(array: "Array", endpoints: "Endpoints", overlay: str | None) -> None:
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
        f"  Status:  {shlex.join(['nbdraid', 'status', control])}",
    ]
    if endpoints.metrics:
        lines.append(f"  Metrics: {endpoints.metrics.url}")
    try:
        say(*lines)
    except OSError:  # nobody reads it, which is no reason to stop serving or to exit badly
        with suppress(OSError):
            sys.stdout.close()
