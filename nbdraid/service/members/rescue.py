"""Find ddrescue's maps by their content, and tell which image each one describes.

Invariant: a map that lies beside an image, or was named with it, is applied, or belongs to another
file, or is reported. Its gaps would otherwise pass for zeroes.
"""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri
from nbdraid.ondisk import overlay
from nbdraid.ondisk.rescue_map import (
    RescueMap,
    looks_like_map,
    parse_rescue_map,
    recorded_names,
)
from nbdraid.service.members.names import canonical_name

MAP_SUFFIXES = (".map", ".mapfile")  # beside an image, such a file is its map even if unreadable
MAP_BYTES_MAX = 256 << 20

_HEAD_BYTES = 16 << 10
_USUAL_ENDINGS = (*MAP_SUFFIXES, ".log", ".logfile")
_BARE_NAMES = ("mapfile", "logfile")  # as in ddrescue's manual
_BACKUP_ENDINGS = (".bak", ".old", "~")
# Of several maps of one image, the lowest rank is applied.
_USUAL, _UNUSUAL, _BACKUP = range(3)


@dataclass
class Maps:
    """The maps of some images. The keys of `applied` and `disputed` are canonical names."""

    applied: dict[str, list[str]] = field(default_factory=dict)
    disputed: dict[str, OperatorError] = field(default_factory=dict)
    unapplied: dict[str, str] = field(default_factory=dict)  # with the reason


def _head(path: str) -> bytes:
    """Empty for all but a regular file that can be read."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(_HEAD_BYTES)
    return b""


def is_overlay(path: str) -> bool:
    return _head(path).startswith(overlay.MAGIC)


def is_map(path: str) -> bool:
    """A map reads like one, or has a map's suffix and holds text."""
    if not os.path.isfile(path) or os.path.getsize(path) > MAP_BYTES_MAX:
        return False
    head, is_named_so = _head(path), path.lower().removesuffix(".bak").endswith(MAP_SUFFIXES)
    return looks_like_map(head) or bool(is_named_so and head and 0 not in head)


def _is_blank_map(path: str) -> bool:
    name = os.path.basename(path).lower()
    return (name.endswith(_USUAL_ENDINGS) or name in _BARE_NAMES) and not any(_head(path))


def find_maps(images: Sequence[str], named_maps: Sequence[str]) -> Maps:
    """Look among `named_maps`, and beside each image: beside a link as well as its target."""
    aliases = [a for image in images for a in (image, canonical_name(image)) if not is_uri(a)]
    aliases = list(dict.fromkeys(map(os.path.abspath, aliases)))
    wanted = set(map(canonical_name, images))
    folders = {os.path.dirname(alias) for alias in aliases}
    beside = {path for path in _files_in(folders) if canonical_name(path) not in wanted}
    promised = {stem + end for alias in aliases for stem in _stems(alias) for end in MAP_SUFFIXES}
    found = set(filter(is_map, beside)) | set(map(os.path.abspath, named_maps))
    found |= {p for p in promised if os.path.lexists(p) and canonical_name(p) not in wanted}
    files = [*aliases, *(beside - found)]
    maps, ranks = Maps(), dict[str, dict[str, int]]()
    for path in sorted(found):
        owners, rank = _owners(path, files, maps)
        if not owners and rank != _BACKUP:
            maps.unapplied[path] = "neither its name nor its command line matches an image"
        for image in owners & wanted:
            ranks.setdefault(image, {})[os.path.realpath(path)] = rank
    # A crash or a failed copy can leave a map empty, and then only its name tells.
    for path in sorted(filter(_is_blank_map, beside - found)):
        owners, rank = _by_name(os.path.basename(path), aliases)
        is_unmapped = rank == _USUAL and owners - ranks.keys()
        if is_unmapped or os.path.basename(path).lower() in _BARE_NAMES:
            maps.unapplied[path] = "it is empty"
    for image, by_path in ranks.items():
        best = min(by_path.values())
        maps.applied[image] = [path for path, rank in by_path.items() if rank == best]
        for path in (path for path, rank in by_path.items() if best < rank < _BACKUP):
            maps.unapplied[path] = f"{maps.applied[image][0]} is the map of {image}"
    return maps


def _files_in(folders: Iterable[str]) -> list[str]:
    paths = []
    for folder in folders:
        with suppress(OSError):
            paths += [os.path.join(folder, name) for name in os.listdir(folder)]
    return list(filter(os.path.isfile, paths))


def _stems(path: str) -> list[str]:
    """For disk.img.001: itself, disk.img and disk."""
    stem, ending = os.path.splitext(path)
    is_wrapped = re.fullmatch(r"\.([0-9]{2,}|a{2,}|gz|xz|zst|bz2|lz4)", ending)
    return [path, *(_stems(stem) if is_wrapped else [stem])]


def _owners(path: str, files: list[str], maps: Maps) -> tuple[set[str], int]:
    """The canonical names of the files that this map may describe, and its rank as their map."""
    folder, name = os.path.split(path)
    near = [file for file in files if os.path.dirname(file) == folder]
    outputs, own_name = recorded_names(_head(path))
    named, recorded, rank = set[str](), set[str](), _UNUSUAL
    for choices in (near, files):  # folders of images often repeat each other's names
        named, rank = _by_name(name, choices)
        recorded = _by_command_line(outputs, choices)
        if named or recorded:
            break
    if name.lower().endswith(_BACKUP_ENDINGS):
        rank = _BACKUP
    elif named and recorded and named.isdisjoint(recorded) and own_name == name:
        # A map that has been renamed since goes by its name, but this one has not been.
        for image in named | recorded:
            maps.disputed[image] = OperatorError(
                f"cannot tell which image {path} describes",
                cause=f"its name says {min(named)}, and its command line {min(recorded)}",
                action="rename it to the right image's whole name, followed by .mapfile",
            )
    return (named & recorded) or named or recorded, rank


def _by_name(map_name: str, files: list[str]) -> tuple[set[str], int]:
    """The files whose name, or stem, is the longest that stands as a word in the map's name."""
    scores: dict[str, tuple[bool, int, bool]] = {}
    folded = map_name.casefold()
    for file in files:
        for stem in _stems(os.path.basename(file)):
            if (word := stem.casefold()) not in folded:
                continue
            is_usual = folded in (word + ending for ending in _USUAL_ENDINGS)
            # disk1_2.map is no map of disk1, though disk1.2.map and map-disk1 are.
            pattern = rf"(^|(map|log)(file)?[._ -]){re.escape(word)}($|\.|[_ -]\D)"
            if re.search(pattern, folded) and _may_be_image(file):
                score = is_usual, len(word), stem in map_name
                scores[file] = max(score, scores.get(file, score))
    best = max(scores.values(), default=(False, 0, False))
    owners = {canonical_name(file) for file, score in scores.items() if score == best}
    return owners, _USUAL if best[0] else _UNUSUAL


def _by_command_line(outputs: list[str], files: list[str]) -> set[str]:
    for output in outputs:
        owners = [file for file in files if output in _stems(os.path.basename(file))]
        if owners := list(filter(_may_be_image, owners)):
            return set(map(canonical_name, owners))
    return set()


def _may_be_image(path: str) -> bool:
    """Notes and checksum lists are text, and must not take a map from its image."""
    head = _head(path)
    return 0 in head or len(head) in (0, _HEAD_BYTES)


def read_maps(maps: Maps, image: str, image_bytes: int) -> RescueMap | None:
    if dispute := maps.disputed.get(canonical_name(image)):
        raise dispute
    if not (paths := maps.applied.get(canonical_name(image))):
        return None
    rescue, *others = (_read_map(path, image) for path in paths)
    if any(other != rescue for other in others):
        raise OperatorError(
            f"cannot tell which parts of {image} were rescued",
            cause=f"it has more than one map: {', '.join(paths)}",
            action="move away all but the newest",
        )
    # A map counts from the start of the source, even if ddrescue was told to copy from further on.
    if rescue.rescued.overlaps(image_bytes, 1 << 63) and not rescue.rescued.overlaps(0, 1):
        raise OperatorError(
            f"{paths[0]} does not fit {image}",
            cause="it lists data beyond the end of the image, and none at its start",
            action="if the image starts part of the way into the disk, move the map's positions "
            "to match, with: ddrescuelog --shift",
        )
    return rescue


def _read_map(path: str, image: str) -> RescueMap:
    try:
        if not os.path.isfile(path) or os.path.getsize(path) > MAP_BYTES_MAX:
            raise OSError(0, "it is too large, or is not a regular file")
        with open(path, "rb") as file:
            return parse_rescue_map(file.read(), path)
    except OSError as error:
        raise OperatorError(
            f"cannot read {path} as a ddrescue map",
            cause=error.strerror or str(error),
            action=f"make it readable; or move it away, if it is not the map of {image}",
        ) from None
