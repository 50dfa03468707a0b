"""`nbdraid create`, and the options that `serve --create` shares with it."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from nbdraid.cli.common.output import examples, level_title, say, warn
from nbdraid.cli.common.readings import Readings
from nbdraid.cli.common.sizes import format_size
from nbdraid.cli.common.target import run_offline
from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted

if TYPE_CHECKING:
    from nbdraid.service.provision.creation import Created, CreateRequest

HELP = {
    "level": "RAID level: 0 1 3 4 5 6 10 sspiral triple.",
    "members": "Number of members, without spares.",
    "size": "Usable space, such as 1.5G. It is rounded up to whole stripes.",
    "chunk": "Chunk size: a power of two from 4K to 16M.",
    "layout": "One of mdadm's layouts, such as left-symmetric or f2.",
    "spares": "Hot spares. With MEMBER..., the last N of them.",
    "consistency": "bitmap resyncs after a crash; journal also closes the write hole.",
    "checksums": "Verify every read, and heal what is wrong. Default: on, except for RAID 0.",
    "preallocate": "Set all space aside now, so that the host cannot run out of it.",
    "name": "The name of the array and of its export.",
}
EXAMPLES = examples(
    "create array --level 5 --members 4 --size 10G",
    "create array --level 6 --members 6 --size 1T --spares 1 --consistency journal",
    "create --level 1 /dev/sdb nbd://storage2/disk",
)


@dataclass(frozen=True)
class CreateOptions:
    """The options as they were typed."""

    level: str
    members: int | None
    size: str | None
    chunk: str
    layout: str
    spares: int
    consistency: str
    preallocate: bool
    name: str
    write_mostly: tuple[int, ...] = ()
    missing: tuple[int, ...] = ()
    checksums: bool | None = None

    def request(
        self,
        named: int | None,
        readings: Readings,
        *,
        force: bool = False,
        backup_folder: str | None = None,
    ) -> "CreateRequest":
        """`named` counts the members on the command line; it is None for a folder."""
        from nbdraid.array.metadata.create import CHUNK_BYTES_MIN, Spec
        from nbdraid.service.provision.creation import CreateRequest

        level, members = level_to_create(self.level), self.members
        size_bytes = None if self.size is None else readings.array_size(self.size)
        if size_bytes == 0:
            raise _unusable("its size is zero", "give a larger --size")
        if named is not None:
            if members not in (None, named - self.spares):
                cause = f"{named} disks were named for {members} members and {self.spares} spares"
                raise _unusable(cause, "leave out --members, or correct it")
            members = named - self.spares
        elif members is None and level == "sspiral":
            members = 6
        if members is None or (named is None and size_bytes is None):
            cause = "a folder of new images needs --members and --size"
            raise _unusable(cause, "add them, as in: --members 4 --size 10G")
        chunk_bytes = readings.chunk(self.chunk)
        if (
            self.chunk.isdecimal()
            and chunk_bytes.bit_count() == 1
            and 4 <= chunk_bytes < CHUNK_BYTES_MIN
        ):
            cause = f"--chunk {self.chunk} is {self.chunk} bytes, and the least is 4K"
            raise _unusable(
                cause, f"mdadm counts a chunk in KiB; for that, use --chunk {self.chunk}K"
            )
        spec = Spec(
            level,
            members,
            chunk_bytes,
            self.layout,
            self.consistency,
            self.name,
            self.write_mostly,
            self.missing,
            checksums=level != "0" if self.checksums is None else self.checksums,
        )
        if (last := max(self.write_mostly, default=0)) >= members + self.spares:
            raise _unusable(f"it has no slot {last}", "count the slots of --write-mostly from 0")
        return CreateRequest(spec, size_bytes, self.spares, self.preallocate, force, backup_folder)


def level_to_create(text: str) -> str:
    from nbdraid.array.metadata.create import MEMBERS_MIN
    from nbdraid.layout.names import parse_level

    try:
        return parse_level(text)
    except OperatorError as error:
        error.action = f"use one of: {', '.join(MEMBERS_MIN)}"  # some levels can only be opened
        raise


def create(
    targets: Annotated[
        list[str],
        typer.Argument(
            metavar="DIR | MEMBER...",
            help="A folder for new images; or image files, block devices and NBD URIs that exist.",
        ),
    ],
    level: Annotated[str, typer.Option("--level", "-l", metavar="L", help=HELP["level"])],
    members: Annotated[
        int | None,
        typer.Option("--members", "--raid-devices", "-n", metavar="N", help=HELP["members"]),
    ] = None,
    size: Annotated[str | None, typer.Option("--size", metavar="SIZE", help=HELP["size"])] = None,
    chunk: Annotated[
        str, typer.Option("--chunk", "-c", metavar="SIZE", help=HELP["chunk"])
    ] = "64K",
    layout: Annotated[str, typer.Option(metavar="NAME", help=HELP["layout"])] = "",
    spares: Annotated[
        int,
        typer.Option("--spares", "--spare-devices", "-x", metavar="N", min=0, help=HELP["spares"]),
    ] = 0,
    consistency: Annotated[
        str, typer.Option(metavar="POLICY", help=HELP["consistency"])
    ] = "bitmap",
    checksums: Annotated[
        bool | None,
        typer.Option("--checksums/--no-checksums", help=HELP["checksums"], show_default=False),
    ] = None,
    preallocate: Annotated[bool, typer.Option("--preallocate", help=HELP["preallocate"])] = False,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help=HELP["name"])] = "nbdraid",
    write_mostly: Annotated[
        list[str] | None,
        typer.Option(
            "--write-mostly",
            "-W",
            metavar="MEMBER",
            help="A mirror member, or its slot, to read only if no other will do. May be repeated.",
        ),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Destroy what is there, after saving its metadata.")
    ] = False,
    backup_dir: Annotated[
        str | None, typer.Option(metavar="DIR", help="Where --force saves the old metadata.")
    ] = None,
) -> None:
    """Make a new array. Every member is checked before any is written."""
    from nbdraid.service.members.sources import folder_of
    from nbdraid.service.provision.creation import create_in_folder, create_on_members

    targets, slots = _with_write_mostly(targets, write_mostly or [])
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
        slots,
        missing_slots(targets),
        checksums,
    )
    folder, readings = folder_of(targets), Readings()
    request = create_options.request(
        None if folder else len(targets), readings, force=force, backup_folder=backup_dir
    )
    readings.show_warnings()
    targets = without_missing(targets)
    if folder:
        created = run_offline(create_in_folder(folder, request, warn))
    else:
        created = run_offline(create_on_members(targets, request, warn))
    say(*_summary(created, request), f"Serve it with: nbdraid serve {quoted(*targets)}")


def missing_slots(targets: list[str]) -> tuple[int, ...]:
    """Where mdadm's word `missing` stands for a member. A file of that name is a member."""
    if len(targets) == 1 or os.path.lexists("missing"):
        return ()
    return tuple(slot for slot, name in enumerate(targets) if name == "missing")


def without_missing(targets: list[str]) -> list[str]:
    from nbdraid.service.members.sources import folder_of

    empty = missing_slots(targets)
    members = [name for slot, name in enumerate(targets) if slot not in empty]
    if empty and (not members or folder_of(members)):
        raise OperatorError(
            "no member was named",
            cause="missing stands for one of several members, and no other one exists",
            action="check the paths",
        )
    return members


def _with_write_mostly(targets: list[str], marked: list[str]) -> tuple[list[str], tuple[int, ...]]:
    """The targets, and the marked slots. A member that only the option names comes last."""
    from nbdraid.service.members.names import canonical_name

    targets, slots = list(targets), []
    for word in marked:
        names = list(map(canonical_name, targets))
        if canonical_name(word) in names:
            slots.append(names.index(canonical_name(word)))
        elif word.isdecimal() and len(word) < 19:
            slots.append(int(word))
        else:
            slots.append(len(targets))
            targets.append(word)
    return targets, tuple(slots)


def _summary(created: "Created", request: "CreateRequest") -> list[str]:
    spec, size_bytes = request.spec, created.layout.size_bytes
    lines = [
        f"Created {level_title(spec.level)} array '{spec.name}' on {spec.members} members: "
        f"{format_size(size_bytes)} ({size_bytes:,} bytes)."
    ]
    if spec.level not in ("1", "3"):
        lines.append(f"Its chunks are {format_size(spec.chunk_bytes)}.")
    if spec.level != "0":
        lines.append(f"Checksums are {'on' if created.has_checksums else 'off'}.")
    if request.size_bytes is None:
        lines.append(
            "The size is what the smallest member holds, in whole chunks, less a little on devices."
        )
    elif request.size_bytes != size_bytes:
        lines.append(
            f"The size was rounded up from {request.size_bytes:,} bytes, so that each member "
            f"holds whole chunks of {format_size(spec.rounding_bytes)}."
        )
    members = list(created.members)
    for slot in sorted(spec.missing):
        members.insert(slot, "missing")
    for number, member in enumerate(members):
        role = f"slot {number}" if number < spec.members else "spare"
        note = "  (write-mostly)" if number in spec.write_mostly else ""
        lines.append(f"  {role:7} {member}{note}")
    if created.backup:
        lines.append(f"The old superblocks are saved in {created.backup}")
    return lines


def _unusable(cause: str, action: str) -> OperatorError:
    return OperatorError("cannot make such an array", cause=cause, action=action)
