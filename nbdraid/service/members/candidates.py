"""Tell images from the other files that were named, and scan each image for members."""

import asyncio
import os
import re
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field

import structlog

from nbdraid.array.scan.discover import Image, search
from nbdraid.disk.base import Disk
from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri
from nbdraid.service.members import rescue
from nbdraid.service.members.names import canonical_name

log = structlog.get_logger()


@dataclass(eq=False)
class OpenImage:
    """A scanned image, with its name and its ddrescue map."""

    name: str  # as the user gave it
    image: Image
    map_path: str | None = None
    map_error: OperatorError | None = None  # then it is unknown which of its bytes are real


@dataclass
class Candidates:
    """File names, sorted into possible members and files to ignore."""

    images: list[str] = field(default_factory=list)
    passed_over: dict[str, str] = field(default_factory=dict)  # with what each one is
    orphan_maps: list[str] = field(default_factory=list)

    def warn_of_orphans(self) -> None:
        for path in self.orphan_maps:
            log.warning("this map is named after none of the images, and is not applied", map=path)


def sort_names(names: Sequence[str]) -> Candidates:
    """Set aside what a shell's `*` picks up along with the images."""
    result, maps = Candidates(), []
    for name in names:
        if rescue.is_map(name):
            result.passed_over[name] = "a ddrescue map"
            maps.append(name)
        elif rescue.is_overlay(name):
            result.passed_over[name] = "an overlay"
        elif len(names) > 1 and (os.path.isdir(name) or _is_socket(name)):
            result.passed_over[name] = "a folder or a socket"
        else:
            result.images.append(name)
    if not maps:
        return result
    images = [split_partition(name)[0] for name in result.images]
    used = {path for image in images for path in rescue.maps_beside(image)}
    result.orphan_maps = [
        name for name in maps if os.path.realpath(name) not in used and not name.endswith(".bak")
    ]
    return result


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


async def scan_image(name: str, disk: Disk, timeout_seconds: float) -> OpenImage:
    paths, rescued, map_error = rescue.maps_beside(name), None, None
    try:
        rescued = await asyncio.to_thread(rescue.read_maps, paths, name, disk.size_bytes)
    except OperatorError as error:
        map_error = error
    image = await search(disk, rescued, timeout_seconds)
    return OpenImage(name, image, paths[0] if paths else None, map_error)
