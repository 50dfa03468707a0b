"""A writable export over a read-only one. Changes go to a scratch file, sector by sector.

Invariants:
- Nothing but a read is ever sent to the export below.
- A sector's bit reaches the file only after its data is durable. A crash can thus undo a change
  that was not flushed, and cannot put a hole in the place of the array's data.
"""

import asyncio
import errno
import os
import re
import stat
from collections.abc import Awaitable, Callable, Iterator, Sequence
from uuid import UUID

from nbdraid.array.array import Array
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.array.state.locks import StripeLocks
from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.local.file import create_image, open_file
from nbdraid.errors import OperatorError
from nbdraid.nbd.export import CoroutineExport
from nbdraid.ondisk import SECTOR_BYTES, FormatError
from nbdraid.ondisk.overlay import (
    HEADER_BYTES,
    OverlayHeader,
    decode_overlay_header,
    encode_overlay_header,
)
from nbdraid.ranges import Range, RangeSet
from nbdraid.service.members.rescue import is_overlay

MAP_STEP_BYTES = 1 << 18
_MAP_UNIT_BYTES = 8 * SECTOR_BYTES  # of the array, for each byte of the map


class Overlay(CoroutineExport):
    """A copy-on-write export: changed sectors come from the scratch file, the rest from `base`."""

    read_only = False

    def __init__(self, base: Array, scratch: Disk, header: OverlayHeader) -> None:
        self.name, self.size_bytes = base.name, base.size_bytes
        self.stripe_bytes = SECTOR_BYTES
        self._base, self._scratch, self._header = base, scratch, header
        self._origin = header.data_offset
        self._held = RangeSet()  # array bytes that the scratch file supplies, in whole sectors
        self._unsaved = RangeSet()  # those whose bits are not durable yet
        self._locks = StripeLocks()
        self._flushing = asyncio.Lock()

    async def load(self) -> None:
        at, end = HEADER_BYTES, HEADER_BYTES + self._header.map_bytes
        while at < end and (stored := await self._scratch.data_ranges(at, end - at)):
            start, beyond = stored[0]
            at = min(beyond, start + MAP_STEP_BYTES)
            origin = (start - HEADER_BYTES) * _MAP_UNIT_BYTES
            for low, high in _set_bits(bytes(await self._scratch.read(start, at - start))):
                self._held.add(origin + low * SECTOR_BYTES, origin + high * SECTOR_BYTES)

    def try_read(self, offset: int, into: memoryview) -> bool:
        end = offset + len(into)
        if self._held.covers(offset, end):
            return self._scratch.try_read(self._origin + offset, into)
        return not self._held.overlaps(offset, end) and self._base.try_read(offset, into)

    def try_write(self, offset: int, data: memoryview) -> bool:
        return False

    async def read(self, offset: int, length: int) -> Buffer:
        result = bytearray(length)
        for start, end, is_held in self._parts(offset, offset + length):
            result[start - offset : end - offset] = await (
                self._scratch.read(self._origin + start, end - start)
                if is_held
                else self._base.read(start, end - start)
            )
        return result

    async def write(self, offset: int, data: Buffer) -> None:
        at = self._origin + offset
        await self._change(offset, len(data), lambda: self._scratch.write(at, [data]))

    async def zero(self, offset: int, length: int, *, allocate: bool, fast: bool) -> None:
        if fast and (allocate or not self._scratch.zeroes_quickly):
            raise OSError(errno.ENOTSUP, "zeroing is no faster than writing here")
        at = self._origin + offset
        await self._change(
            offset, length, lambda: self._scratch.zero(at, length, allocate=allocate)
        )

    async def trim(self, offset: int, length: int) -> None:
        """A hint, and dropped: what a repair tool discards may be what is being looked for."""

    async def prefetch(self, offset: int, length: int) -> None:
        await self._base.prefetch(offset, length)

    async def extents(self, offset: int, length: int) -> list[tuple[int, bool]]:
        start, end, is_held = self._parts(offset, offset + length)[0]
        return [(end - start, False)] if is_held else await self._base.extents(start, end - start)

    async def flush(self) -> None:
        async with self._flushing:
            unsaved, self._unsaved = self._unsaved, RangeSet()
            # Taken now: a sector that is written from here on is not covered by this flush.
            steps = [
                (start, end, self._held.within(start * _MAP_UNIT_BYTES, end * _MAP_UNIT_BYTES))
                for start, end in _map_steps(unsaved)
            ]
            try:
                await self._scratch.flush()
                for start, end, held in steps:
                    await self._scratch.write(HEADER_BYTES + start, [_bits(held, start, end)])
                if steps:
                    await self._scratch.flush()
            except OSError:
                for span in unsaved:
                    self._unsaved.add(*span)
                raise

    async def close(self) -> None:
        """Flush, and give up the scratch file. The export below stays open."""
        try:
            await self.flush()
        finally:
            await self._scratch.close()

    async def _change(self, offset: int, length: int, apply: Callable[[], Awaitable[None]]) -> None:
        end = offset + length
        low, high = offset - offset % SECTOR_BYTES, min(end + -end % SECTOR_BYTES, self.size_bytes)
        async with self._locks.hold(low, high, exclusive=True):
            for start, beyond in ((low, offset), (end, high)):
                if not self._held.covers(start, beyond):
                    rest = await self._base.read(start, beyond - start)
                    await self._scratch.write(self._origin + start, [rest])
            await apply()
            if not self._held.covers(low, high):
                self._held.add(low, high)
                self._unsaved.add(low, high)

    def _parts(self, start: int, end: int) -> list[tuple[int, int, bool]]:
        parts = []
        for low, high in self._held.within(start, end):
            parts += [(start, low, False), (low, high, True)]
            start = high
        return [part for part in [*parts, (start, end, False)] if part[0] < part[1]]


def _map_steps(changed: RangeSet) -> Iterator[Range]:
    """The bytes of the map that describe these array bytes, in pieces of bounded size."""
    spans = RangeSet((low // _MAP_UNIT_BYTES, -(-high // _MAP_UNIT_BYTES)) for low, high in changed)
    for start, end in spans:
        for at in range(start, end, MAP_STEP_BYTES):
            yield at, min(at + MAP_STEP_BYTES, end)


def _bits(held: list[Range], start: int, end: int) -> bytes:
    """Bytes [start, end) of the map, from the array bytes that are held there."""
    digits, origin = bytearray(b"0") * ((end - start) * 8), start * 8
    for low, high in held:
        first, beyond = low // SECTOR_BYTES - origin, -(-high // SECTOR_BYTES) - origin
        digits[first:beyond] = b"1" * (beyond - first)
    return int(digits[::-1], 2).to_bytes(end - start, "little")


def _set_bits(data: bytes) -> Iterator[Range]:
    digits = f"{int.from_bytes(data, 'little'):b}"[::-1]
    return (match.span() for match in re.finditer("1+", digits))


async def open_overlay(
    path: str, base: Array, header: OverlayHeader, members: Sequence[str]
) -> Overlay:
    """Make the file, or go on with one that was made for this array in this state."""
    is_new = _prepare_file(path, header, members)
    scratch = open_file(path, read_only=False)
    try:
        if is_new:
            await scratch.write(0, [encode_overlay_header(header)])
            await scratch.flush()
        elif scratch.size_bytes < header.file_bytes:
            raise _refusal(path, "it has been cut short")
        overlay = Overlay(base, scratch, header)
        await overlay.load()
    except BaseException:
        await scratch.close()
        raise
    return overlay


def _prepare_file(path: str, header: OverlayHeader, members: Sequence[str]) -> bool:
    """Returns whether it is new. A file is opened for writing only if it is empty, or ours."""
    if not os.path.exists(path):
        create_image(path, header.file_bytes)
        return True
    is_named = any(os.path.exists(each) and os.path.samefile(path, each) for each in members)
    if is_named and not is_overlay(path):  # a glob picks up the overlay of an earlier run
        raise _refusal(path, "it is one of the members")
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise _refusal(path, "it is not a regular file")
    if not status.st_size:  # as mktemp leaves it
        os.chmod(path, 0o600)
        os.truncate(path, header.file_bytes)
        return True
    try:
        with open(path, "rb") as file:
            found = decode_overlay_header(file.read(HEADER_BYTES))
    except FormatError as error:
        raise _refusal(path, str(error)) from None
    if found.array_uuid != header.array_uuid:
        owner = UUID(bytes=found.array_uuid)
        raise _refusal(path, f"it belongs to another array, or another stated geometry ({owner})")
    if found != header:
        raise _refusal(path, "the array has changed since the overlay was made")
    return False


def _refusal(path: str, cause: str) -> OperatorError:
    return OperatorError(
        f"cannot use {path} as the overlay",
        cause=cause,
        effect=UNCHANGED,
        action="name a file that does not exist yet",
    )
