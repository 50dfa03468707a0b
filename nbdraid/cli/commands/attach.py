"""`nbdraid attach` and `nbdraid detach`."""

import socket
from typing import TYPE_CHECKING, Annotated

import typer

from nbdraid.cli.common.output import examples, say, warn
from nbdraid.cli.common.sizes import parse_duration, parse_size
from nbdraid.cli.common.target import live_status
from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.attach.device import Device

EXAMPLES = {
    "attach": examples(
        "attach array",
        "attach nbd://storage.example /dev/nbd2",
        "attach 'nbds://storage.example/?tls-certificates=/etc/pki/nbd'",
    ),
    "detach": examples("detach /dev/nbd0"),
}
BLOCK_SIZES = (512, 1024, 2048, 4096)


def attach(
    array: Annotated[
        str,
        typer.Argument(
            metavar="ARRAY|URI",
            help="A served folder, a control socket or an NBD URI. Default: NBDRAID_DIR.",
        ),
    ],
    device: Annotated[
        str | None, typer.Argument(metavar="[DEVICE]", help="Default: the first free /dev/nbdN.")
    ] = None,
    reconnect_timeout: Annotated[
        str,
        typer.Option(metavar="TIME", help="How long I/O waits for the server; 0: not at all."),
    ] = "10min",
    block_size: Annotated[
        str, typer.Option(metavar="SIZE", help="The device's sector size. Never change it.")
    ] = "512",
    link: Annotated[
        str | None, typer.Option(metavar="PATH", help="Keep a symbolic link to the device here.")
    ] = None,
) -> None:
    """Make an array a block device that outlives restarts of its server. Needs root."""
    from nbdraid.attach import operations
    from nbdraid.attach.device import Device

    if (block_bytes := parse_size(block_size, "block size")) not in BLOCK_SIZES:
        raise typer.BadParameter("--block-size must be 512, 1K, 2K or 4K")
    is_patient = reconnect_timeout.strip() != "0"
    request = operations.Request(
        device=None if device is None else Device.named(device),
        patience_seconds=parse_duration(reconnect_timeout, "timeout") if is_patient else 0,
        uri=array if "://" in array else _uri_of(array),
        block_bytes=block_bytes,
        link=link,
    )

    def announce(attached: "Device", will_reconnect: bool) -> None:
        say(attached.path)
        if is_patient and not will_reconnect:
            warn("warning: this server cannot vouch for a reconnection: detach before it restarts")

    raise typer.Exit(operations.attach(request, announce))


def _uri_of(array: str) -> str:
    status = live_status(array)
    if "uri" not in status:
        raise OperatorError(
            f"cannot attach {array}",
            cause="its server is of an earlier release, and does not say where it listens",
            action="restart the server, or name the URI that it printed",
        )
    for each in status["devices"]:
        if each["connected"]:
            place = "" if each["host"] == socket.gethostname() else f" on {each['host']}"
            warn(f"warning: it is already {each['device']}{place}; mount only one of the two")
    return str(status["uri"])


def detach(
    device: Annotated[str, typer.Argument(metavar="DEVICE", help="Such as /dev/nbd0.")],
    force: Annotated[
        bool, typer.Option("--force", help="Even if it is in use: unwritten data is lost.")
    ] = False,
) -> None:
    """Disconnect a block device from its server. Needs root."""
    from nbdraid.attach import operations
    from nbdraid.attach.device import Device

    named = Device.named(device)
    was_attached = operations.detach(named, force=force)
    say(f"Detached {named.path}" if was_attached else f"{named.path} is not attached")
