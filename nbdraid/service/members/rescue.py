"""The files that lie beside images: ddrescue's maps, and overlays."""

import os
import re

from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri
from nbdraid.ondisk import overlay
from nbdraid.ondisk.rescue_map import RescueMap, parse_rescue_map
from nbdraid.service.members.names import canonical_name

MAP_SUFFIXES = (".map", ".mapfile")
LOG_SUFFIXES = (".log", ".logfile")  # older ddrescue's; recognised only by their heading
MAP_BYTES_MAX = 256 << 20

_MAP_HEADING = re.compile(rb"# (Mapfile|Rescue Logfile)\. Created by ")


def _head(path: str) -> bytes:
    """Empty for all but a regular file that can be read."""
    try:
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(64)
    except OSError:
        pass
    return b""


def is_overlay(path: str) -> bool:
    return _head(path).startswith(overlay.MAGIC)


def is_map(path: str) -> bool:
    """A map has ddrescue's heading, or has a map's suffix and holds text."""
    head = _head(path)
    is_named_so = path.removesuffix(".bak").endswith(MAP_SUFFIXES)
    return bool(
        _MAP_HEADING.match(head) or (is_named_so and head.isascii() and 0 not in head and head)
    )


def maps_beside(image: str) -> list[str]:
    """For disk.img: disk.img.map, disk.map and the like, beside a link as well as its target."""
    if is_uri(target := canonical_name(image)):
        return []
    stems = [stem for path in (image, target) for stem in (path, os.path.splitext(path)[0])]
    found = [stem + end for stem in stems for end in MAP_SUFFIXES if os.path.lexists(stem + end)]
    found += [stem + end for stem in stems for end in LOG_SUFFIXES if is_map(stem + end)]
    return sorted({os.path.realpath(path) for path in found} - {target})


def read_maps(paths: list[str], image: str, image_bytes: int) -> RescueMap | None:
    if not paths:
        return None
    if len(paths) > 1:
        raise OperatorError(
            f"cannot tell which parts of {image} were rescued",
            cause=f"it has more than one map: {', '.join(paths)}",
            action="move away all but the newest",
        )
    try:
        if not os.path.isfile(paths[0]) or os.path.getsize(paths[0]) > MAP_BYTES_MAX:
            raise OSError(0, "it is too large, or is not a regular file")
        with open(paths[0], "rb") as file:
            rescue = parse_rescue_map(file.read(), paths[0])
    except OSError as error:
        raise OperatorError(
            f"cannot read {paths[0]} as a ddrescue map",
            cause=error.strerror or str(error),
            action=f"make it readable; or move it away, if it is not the map of {image}",
        ) from None
    # A map counts from the start of the source, even if ddrescue was told to copy from further on.
    if rescue.rescued.overlaps(image_bytes, 1 << 63) and not rescue.rescued.overlaps(0, 1):
        raise OperatorError(
            f"{paths[0]} does not fit {image}",
            cause="it lists data beyond the end of the image, and none at its start",
            action="if the image starts part of the way into the disk, move the map's positions "
            "to match, with: ddrescuelog --shift",
        )
    return rescue
