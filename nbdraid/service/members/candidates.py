"""Tell images from the other files that were named, and scan each image for members."""

import asyncio
import os
import re
import shlex
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field

import structlog

from nbdraid.array.scan.discover import Image, Volume, search
from nbdraid.disk.base import Disk
from nbdraid.disk.local.split_image import Pieces, SplitImage
from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri
from nbdraid.service.members import rescue, split
from nbdraid.service.members.containers import Conversion, conversion
from nbdraid.service.members.names import canonical_name

log = structlog.get_logger()

BACKUP_PREFIX = "superblocks-backup-"


@dataclass(eq=False)
class OpenImage:
    """A scanned image, with its name and its ddrescue map."""

    name: str  # as the user gave it
    image: Image
    map_path: str | None = None
    map_error: OperatorError | None = None  # then it is unknown which of its bytes are real

    @property
    def conversion(self) -> Conversion | None:
        """What makes a file that is not a raw image usable."""
        if self.image.container is None or is_uri(canonical_name(self.name)):
            return None
        return conversion(self.name, self.image.container, has_map=bool(self.map_path))

    def why_no_member(self, volume: Volume) -> str:
        if not (step := self.conversion):
            return volume.why_no_member
        usable = f"To use it as {shlex.quote(step.result)}, run: {step.command}"
        return f"it holds {volume.contents}, and only raw images are read. {usable}"


@dataclass
class Candidates:
    """File names, sorted into possible members and files to ignore."""

    images: list[str] = field(default_factory=list)
    passed_over: dict[str, str] = field(default_factory=dict)  # with what each one is
    maps: rescue.Maps = field(default_factory=rescue.Maps)
    pieces: dict[str, Pieces] = field(default_factory=dict)  # by the first one's canonical name
    unused: dict[str, str] = field(default_factory=dict)  # maps and pieces, with what to know

    def warn_of_unused(self) -> None:
        for path, note in self.unused.items():
            log.warning("passing over a file", path=path, cause=note)

    async def scan(self, name: str, disk: Disk, timeout_seconds: float) -> OpenImage:
        """Closing the disk of the result closes `disk`."""
        rescued, map_error = None, None
        if pieces := self.pieces.get(canonical_name(name)):
            disk = SplitImage(disk, pieces)
        try:
            rescued = await asyncio.to_thread(rescue.read_maps, self.maps, name, disk.size_bytes)
        except OperatorError as error:
            map_error = error
        image = await search(disk, rescued, timeout_seconds, pieces.absent() if pieces else ())
        paths = self.maps.applied.get(canonical_name(name))
        return OpenImage(name, image, paths[0] if paths else None, map_error)


async def sort_names(
    names: Sequence[str], timeout_seconds: float, *, is_stated: bool = False
) -> Candidates:
    """Set aside what a shell's `*` picks up along with the images, and find each image's files.

    `is_stated`: the names are the slots of a stated geometry, and may have no superblocks.
    """
    result, maps = Candidates(), []
    for name in names:
        if rescue.is_map(name):
            result.passed_over[name] = "a ddrescue map"
            maps.append(name)
        elif rescue.is_overlay(name):
            result.passed_over[name] = "an overlay"
        elif _is_backup(name):
            result.passed_over[name] = "an archive of overwritten metadata"
        elif len(names) > 1 and (os.path.isdir(name) or _is_socket(name)):
            result.passed_over[name] = "a folder or a socket"
        else:
            result.images.append(name)
    await _join_pieces(result, timeout_seconds, is_stated)
    result.maps = rescue.find_maps([split_partition(name)[0] for name in result.images], maps)
    for path, why in result.maps.unapplied.items():
        result.unused[path] = (
            f"a ddrescue map that is not applied: {why}. If it is the map of IMAGE, its gaps are "
            "read as zeroes until it is renamed IMAGE.map"
        )
    return result


async def _join_pieces(result: Candidates, timeout_seconds: float, is_stated: bool) -> None:
    """Leave only the first piece of each split image among the images."""
    files = dict.fromkeys(canonical_name(split_partition(name)[0]) for name in result.images)
    series = {first: pieces for first in files if (pieces := split.pieces_named_after(first))}
    for first, pieces in series.items():
        later = set(pieces.paths.values()) - {first}
        # Slots that name the first pieces of several series, and no others, mean whole images.
        by_default = is_stated and len(series) > 1 and later.isdisjoint(files)
        if not await split.is_one_disk(pieces, timeout_seconds, by_default=by_default):
            continue
        if misfit := split.misfit(pieces):
            result.unused[misfit] = (
                f"a piece whose size does not fit that of {first}, so only that one is read. "
                "Copy it again; or, if every piece is whole, join them with cat"
            )
        else:
            result.pieces[first] = pieces
        result.images = [name for name in result.images if canonical_name(name) not in later]


def _is_backup(name: str) -> bool:
    return os.path.basename(name).startswith(BACKUP_PREFIX) and name.endswith(".tar.gz")


def _is_socket(name: str) -> bool:
    try:
        return stat.S_ISSOCK(os.stat(name).st_mode)
    except (OSError, ValueError):
        return False


def split_partition(name: str) -> tuple[str, int | None]:
    """`disk.img:p3` is the third partition of disk.img, unless a file has that very name."""
    match = re.fullmatch(r"(.+):p([0-9]{1,4})", name, re.DOTALL)
    if match and not os.path.lexists(name) and (is_uri(name) or os.path.lexists(match[1])):
        return match[1], int(match[2])
    return name, None


def by_image(names: Sequence[str]) -> tuple[list[str], dict[str, set[int]]]:
    """The images to open; and for those that were named only by partitions, their numbers."""
    images: list[str] = []
    numbers: dict[str, set[int]] = {}
    for image, number in map(split_partition, names):
        if number is None or canonical_name(image) not in numbers:
            images.append(image)
        if number is not None:
            numbers.setdefault(canonical_name(image), set()).add(number)
    return images, numbers
