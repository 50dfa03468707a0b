"""`nbdraid set`."""

from typing import Annotated, Any

import typer

from nbdraid.cli.commands.create import HELP
from nbdraid.cli.common.hints import fill_in
from nbdraid.cli.common.output import examples, say
from nbdraid.cli.common.target import ArrayArgument
from nbdraid.service.control.client import call

EXAMPLES = examples("set array --checksums", "set array --consistency journal")


def set_settings(
    array: ArrayArgument,
    consistency: Annotated[
        str | None, typer.Option(metavar="POLICY", help=HELP["consistency"])
    ] = None,
    checksums: Annotated[
        bool | None,
        typer.Option(
            "--checksums/--no-checksums",
            help="Verify every read. Images are enlarged by about 0.1% to hold the checksums.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Change the consistency policy, or turn checksums on or off, while the array is served."""
    given: dict[str, Any] = {"consistency": consistency, "checksums": checksums}
    now = call(array, "set", **{name: value for name, value in given.items() if value is not None})
    say(
        f"Consistency is {now['consistency']}. Checksums are {'on' if now['checksums'] else 'off'}."
    )
    if now["unverified_bytes"]:
        advice = "They are computed in the background. To follow that: nbdraid status ARRAY --watch"
        say(fill_in(advice, [array]))
