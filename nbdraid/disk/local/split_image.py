"""A raw image that is stored in pieces, such as disk.001 and disk.002. It is only ever read.

There can be thousands of pieces, so each is open only while it is being read.
"""

import asyncio
import errno
from collections.abc import Awaitable, Mapping
from dataclasses import dataclass
from typing import Any

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import bounds_error, completed, failed
from nbdraid.ranges import Range, RangeSet


@dataclass(frozen=True)
class Pieces:
    """The files of a split image. All but the last have one size."""

    paths: Mapping[int, str]  # by place, counted from 0
    piece_bytes: int
    size_bytes: int

    def absent(self) -> RangeSet:
        """The ranges of the pieces that are missing between the first and the last."""
        gaps = RangeSet([(0, self.size_bytes)])
        for place in self.paths:
            gaps.remove(place * self.piece_bytes, (place + 1) * self.piece_bytes)
        return gaps


class SplitImage(Disk):
    """The pieces end to end. `first` is the first piece, open, and holds the image's lock."""

    def __init__(self, first: Disk, pieces: Pieces) -> None:
        self.name, self.size_bytes = first.name, pieces.size_bytes
        self._first, self._pieces = first, pieces

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        return asyncio.get_running_loop().run_in_executor(None, self._read, offset, length)

    def _read(self, offset: int, length: int) -> Buffer:
        rest = data = memoryview(bytearray(length))
        while rest:
            place, at = divmod(offset + length - len(rest), self._pieces.piece_bytes)
            if place not in self._pieces.paths:
                raise OSError(errno.EIO, "a piece of the image is missing")
            with open(self._pieces.paths[place], "rb", buffering=0) as piece:
                piece.seek(at)
                count = piece.readinto(rest[: self._pieces.piece_bytes - at])
            if not count:
                raise OSError(errno.EIO, "a piece of the image was cut short")
            rest = rest[count:]
        return data

    def _refuse(self, *args: object, **options: object) -> Awaitable[Any]:
        return failed(OSError(errno.EROFS, "a split image is read-only"))

    reserve = write = zero = _refuse

    def flush(self) -> Awaitable[None]:
        return completed(None)

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        if error := bounds_error(self, offset, length):
            return failed(error)
        return completed([(offset, offset + length)] if length else [])

    def close(self) -> Awaitable[None]:
        return self._first.close()
