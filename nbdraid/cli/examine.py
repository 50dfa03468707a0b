"""`nbdraid examine`: what each member's superblock says. It writes nothing and takes no lock."""

from typing import TYPE_CHECKING, Annotated

import typer

from nbdraid.cli.output import say, say_json
from nbdraid.cli.target import run_offline
from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.ondisk.superblock import Superblock

Facts = dict[str, object]


def examine(
    members: Annotated[
        list[str],
        typer.Argument(metavar="MEMBER...", help="Image files, block devices or NBD URIs."),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show what each member's superblock says."""
    results = run_offline(_examine_all(members))
    if as_json:
        say_json(results)
    for facts in () if as_json else results:
        rest = (f"  {key.replace('_', ' '):>12}: {facts[key]}" for key in facts if key != "path")
        say(f"{facts['path']}:", *rest)
    if problems := [f"{facts['path']}: {facts['error']}" for facts in results if "error" in facts]:
        raise OperatorError(
            "not every member has a usable superblock",
            cause="; ".join(problems),
            action="check the paths",
        )


async def _examine_all(members: list[str]) -> list[Facts]:
    return [{"path": member} | await _examine(member) for member in members]


async def _examine(member: str) -> Facts:
    from nbdraid.array.assemble import probe_all
    from nbdraid.service.sources import LOOK, opened

    try:
        async with opened([member], LOOK) as disks:
            (finding,) = await probe_all(disks, LOOK.timeout_seconds)
        if finding.superblock:
            return _facts(finding.superblock)
    except OperatorError as error:
        return {"error": f"{error.summary}: {error.cause}"}
    return {"error": finding.damage or finding.read_error or "it has no md superblock"}


def _facts(sb: "Superblock") -> Facts:
    from uuid import UUID

    from nbdraid.layout import level_from_md
    from nbdraid.ondisk.superblock import ROLE_MAX

    level = level_from_md(sb.level)
    return {
        "version": sb.version,
        "name": sb.printable_name,
        "uuid": str(UUID(bytes=sb.array_uuid)),
        "level": int(level) if level.isdigit() else level,
        "layout": sb.layout,
        "raid_members": sb.raid_disks,
        "chunk": sb.chunk_bytes,
        "slot": sb.role if sb.role < ROLE_MAX else None,
        "events": sb.events,
        "clean": sb.resync_offset_bytes is None,
        "data_offset": sb.data_offset_bytes,
        "data_size": sb.data_size_bytes,
    }
