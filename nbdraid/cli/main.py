"""The `nbdraid` command. Every command imports what is heavy only when it runs."""

import io
import os
import sys
from typing import Annotated

import typer

from nbdraid.cli.analysis import reliability, sim, verify
from nbdraid.cli.commands import (
    attach,
    create,
    demo,
    events,
    examine,
    grow,
    iostat,
    members,
    scrub,
    serve,
    servers,
    settings,
    status,
)
from nbdraid.cli.common.command import Command
from nbdraid.cli.common.output import examples, say, show_error
from nbdraid.errors import OperatorError

app = typer.Typer(
    help="Software RAID in user space, served over NBD.",
    epilog=examples("demo", "serve array --create", "status array"),
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_ARRAYS, _REPAIR, _ANALYSIS = "Arrays", "Members and repair", "Analysis"
_NAMES: dict[object, str] = {servers.list_servers: "list", settings.set_settings: "set"}
for _panel, _command, _examples in (
    (_ARRAYS, demo.demo, examples("demo")),
    (_ARRAYS, create.create, create.EXAMPLES),
    (_ARRAYS, serve.serve, serve.EXAMPLES),
    (_ARRAYS, attach.attach, attach.EXAMPLES["attach"]),
    (_ARRAYS, attach.detach, attach.EXAMPLES["detach"]),
    (_ARRAYS, servers.stop, servers.EXAMPLES["stop"]),
    (_ARRAYS, servers.list_servers, servers.EXAMPLES["list"]),
    (_ARRAYS, status.status, status.EXAMPLES),
    (_ARRAYS, events.events, events.EXAMPLES),
    (_ARRAYS, iostat.iostat, iostat.EXAMPLES),
    (_ARRAYS, settings.set_settings, settings.EXAMPLES),
    (_ARRAYS, grow.grow, grow.EXAMPLES),
    (_ARRAYS, examine.examine, examples("examine array/*.img", "examine /dev/sdb1 --json")),
    (_REPAIR, members.fail, members.EXAMPLES["fail"]),
    (_REPAIR, members.remove, members.EXAMPLES["remove"]),
    (_REPAIR, members.add, members.EXAMPLES["add"]),
    (_REPAIR, members.replace, members.EXAMPLES["replace"]),
    (_REPAIR, scrub.scrub, scrub.EXAMPLES["scrub"]),
    (_REPAIR, scrub.rate_limit, scrub.EXAMPLES["rate-limit"]),
    (_REPAIR, members.inject, members.EXAMPLES["inject"]),
    (_ANALYSIS, verify.verify, examples("verify --level 6 --members 5")),
    (_ANALYSIS, sim.sim, examples("sim -level 5 -strip 4 -disks 4 -size 64 -trace trace.txt")),
    (_ANALYSIS, verify.graph, examples("graph --level 5 --members 4 --write D0")),
    (
        _ANALYSIS,
        reliability.reliability,
        examples("reliability --level 6 --members 8 --mttf 1e6 --mttr 24"),
    ),
):
    _name = _NAMES.get(_command)
    app.command(_name, rich_help_panel=_panel, epilog=_examples, cls=Command)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        from nbdraid import parity

        say(f"nbdraid {version('nbdraid')} (parity: {parity.BACKEND})")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Options that come before the command."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="nbdraid")
    except OperatorError as error:
        show_error(error)
        sys.exit(1)
    except OSError as error:
        action = "check the paths, their permissions and the free space, then try again"
        show_error(OperatorError("the system refused", cause=str(error), action=action))
        sys.exit(1)
    except Exception as error:
        if os.environ.get("NBDRAID_TRACEBACK"):
            raise
        action = "run it again with NBDRAID_TRACEBACK=1, and report what that prints"
        show_error(OperatorError("internal error", cause=repr(error), action=action))
        sys.exit(os.EX_SOFTWARE)
