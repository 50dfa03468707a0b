"""Recognise the pieces of a split raw image.

Names alone prove nothing, because disk.001 and disk.002 can as well be two members. Pieces are
joined only if what they hold shows that the first is not a whole disk.
"""

import asyncio
import os
import re
from contextlib import suppress

from nbdraid.array.scan.discover import Image, search
from nbdraid.disk.local.file import open_file
from nbdraid.disk.local.split_image import Pieces, SplitImage
from nbdraid.errors import OperatorError

# Forensic imagers count from 001 or 000, and split(1) from aa or 00.
_FIRST = re.compile(r"(.*[._-](?:part)?)(0+[01]|a{2,})", re.DOTALL)


def pieces_named_after(first: str) -> Pieces | None:
    """The files that would follow `first`, if it has the name of a first piece."""
    folder, name = os.path.split(os.path.abspath(first))
    if not (match := _FIRST.fullmatch(name)) or not os.path.isfile(first):
        return None
    prefix, start = match.groups()
    counter = f"[0-9]{{{len(start)},9}}" if start.isdigit() else f"[a-z]{{{len(start)}}}"
    with suppress(OSError):
        paths = {
            _number(later[1]) - _number(start): os.path.join(folder, entry)
            for entry in os.listdir(folder)
            if (later := re.fullmatch(f"{re.escape(prefix)}({counter})", entry))
        }
        if not start.isdigit():  # disk.gz and disk.xz are not pieces that follow disk.aa
            end = next(
                place for place in range(len(paths) + 3) if not {place, place + 1} & {*paths}
            )
            paths = {place: path for place, path in paths.items() if place < end}
        if len(paths) > 1 and min(paths) == 0 and (piece_bytes := os.path.getsize(first)):
            last = max(paths)
            last_bytes = min(os.path.getsize(paths[last]), piece_bytes)
            return Pieces(dict(sorted(paths.items())), piece_bytes, last * piece_bytes + last_bytes)
    return None


def _number(counter: str) -> int:
    if counter.isdigit():
        return int(counter)
    return sum((ord(char) - ord("a")) * 26**power for power, char in enumerate(counter[::-1]))


def misfit(pieces: Pieces) -> str | None:
    """A piece of the wrong size. It leaves the place of the later ones unknown."""
    for place, path in pieces.paths.items():
        size_bytes = min(pieces.piece_bytes, pieces.size_bytes - place * pieces.piece_bytes)
        if not os.path.isfile(path) or os.path.getsize(path) != size_bytes:
            return path
    return None


async def is_one_disk(pieces: Pieces, timeout_seconds: float, *, by_default: bool) -> bool:
    """`by_default` is the answer for pieces in which no member is to be found."""
    first, second, *_ = pieces.paths.values()
    try:
        alone = await _scanned(first, None, timeout_seconds)
        later = await _scanned(second, None, timeout_seconds)
        joined = await _scanned(first, pieces, timeout_seconds)
    except OperatorError:
        return False  # opening it as a member will say what is wrong
    # A partition can start exactly where the second piece does.
    has_table = len(alone.volumes) > 1
    if any(volume.partition or not has_table for volume in later.members):
        return False
    if not joined.members:
        return by_default
    return len(joined.members) > len(alone.members) or any(v.gaps() for v in alone.members)


async def _scanned(path: str, pieces: Pieces | None, timeout_seconds: float) -> Image:
    disk = await asyncio.to_thread(open_file, path, read_only=True, lock=False)
    try:
        return await search(SplitImage(disk, pieces) if pieces else disk, None, timeout_seconds)
    finally:
        await asyncio.wait([asyncio.ensure_future(disk.close())], timeout=timeout_seconds)
