"""The options of `nbdraid serve`. Each can also come from the NBDRAID_ variable of its name."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from nbdraid.cli.commands.create import HELP
from nbdraid.disk.local.cache_mode import CacheMode

LISTEN, RUN, RESCUE, NEW = "Listening", "Running", "Recovery", "With --create"
CLIENTS = "Limits on clients"


class LogLevel(StrEnum):
    """The values of --log-level."""

    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _option(
    panel: str, name: str, metavar: str | None, text: str, *aliases: str, **limits: Any
) -> Any:
    variable = "NBDRAID_" + name.partition("/")[0].upper().replace("-", "_")
    return typer.Option(
        f"--{name}",
        *aliases,
        metavar=metavar,
        help=text,
        envvar=variable,
        rich_help_panel=panel,
        **limits,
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
MaxConnections = Annotated[
    int, _option(CLIENTS, "max-connections", "N", "Refuse connections beyond this many.", min=1)
]
ClientMemory = Annotated[
    str, _option(CLIENTS, "client-memory", "SIZE", "For all payloads in flight. More must wait.")
]
ClientTimeout = Annotated[
    str, _option(CLIENTS, "client-timeout", "TIME", "Keep a paused or cut-off client this long.")
]
HandshakeTimeout = Annotated[
    str, _option(CLIENTS, "handshake-timeout", "TIME", "Close a connection not set up by then.")
]
ReadOnly = Annotated[bool, _option(RUN, "read-only", None, "Write nothing to or beside a member.")]
Force = Annotated[bool, _option(RUN, "force", None, "Start even if data cannot be vouched for.")]
Timeout = Annotated[
    str, _option(RUN, "member-timeout", "SECONDS", "Fail a member that takes longer.")
]
OutageTimeout = Annotated[
    str,
    _option(RUN, "outage-timeout", "SECONDS", "Hold requests this long while members are away."),
]
RateLimit = Annotated[
    str, _option(RUN, "rate-limit", "SIZE", "Cap rebuilds and scrubs, per second and member.")
]
Interval = Annotated[
    Text, _option(RUN, "scrub-interval", "TIME", "Scrub this often, such as 30d or 1mo.")
]
OnEvent = Annotated[
    Text, _option(RUN, "on-event", "PROGRAM", "Run it for each event, which it reads as JSON.")
]
Cache = Annotated[
    CacheMode,
    _option(
        RUN,
        "cache",
        "MODE",
        "host: use the page cache. none: direct I/O. auto: host for images on one filesystem.",
        case_sensitive=False,
    ),
]
NoReadAhead = Annotated[bool, _option(RUN, "no-read-ahead", None, "Do not prefetch from URIs.")]
Logging = Annotated[
    LogLevel,
    _option(RUN, "log-level", "LEVEL", "debug, info, warning or error.", case_sensitive=False),
]
Background = Annotated[
    bool, _option(RUN, "background", None, "Return once it is ready; end it with nbdraid stop.")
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
        "Ignore superblocks: data starts here on each member, in bytes or, as 2048s, in sectors. "
        "Give --level, --chunk and --layout, "
        "and the members in slot order, with 'missing' for an empty slot.",
    ),
]
MemberSize = Annotated[
    Text, _option(RESCUE, "member-size", "SIZE[,...]", "With --data-offset: data on each member.")
]
Level = Annotated[str, _option(NEW, "level", "L", HELP["level"], "-l")]
Members = Annotated[
    int | None,
    _option(NEW, "members", "N", HELP["members"] + " Default: 4.", "--raid-devices", "-n"),
]
Size = Annotated[Text, _option(NEW, "size", "SIZE", HELP["size"] + " Default: 1G.")]
Chunk = Annotated[str, _option(NEW, "chunk", "SIZE", HELP["chunk"], "-c")]
LayoutName = Annotated[str, _option(NEW, "layout", "NAME", HELP["layout"])]
Spares = Annotated[int, _option(NEW, "spares", "N", HELP["spares"], "--spare-devices", "-x", min=0)]
Consistency = Annotated[str, _option(NEW, "consistency", "POLICY", HELP["consistency"])]
Checksums = Annotated[
    bool | None,
    _option(NEW, "checksums/--no-checksums", None, HELP["checksums"], show_default=False),
]
Preallocate = Annotated[bool, _option(NEW, "preallocate", None, HELP["preallocate"])]
Name = Annotated[str, _option(NEW, "name", "NAME", HELP["name"])]
