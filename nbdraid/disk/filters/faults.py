"""Make a disk misbehave on request, so that failures can be rehearsed.

Invariant: a fault shows only through the Disk interface, as the real one would. So a hung write
lands late, and a flush that has failed keeps failing, even after `clear`, until the disk is closed.
"""

import asyncio
import errno
import random
import zlib
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from nbdraid.disk.base import Buffer, Disk
from nbdraid.disk.common import DestroyedError, InFlight, mapped, with_ranges
from nbdraid.disk.filters.base import Filter
from nbdraid.ranges import Range, RangeSet

T = TypeVar("T")

DAMAGING_KINDS = ("corrupt", "lost-write", "misdirected-write")
_RANGED_KINDS = ("read-error", "write-error", *DAMAGING_KINDS)
KINDS = (*_RANGED_KINDS, "delay", "hang", "dead", "clear")
CORRUPT_BYTES_DEFAULT = 4096
DELAY_MS_MAX = 86_400_000
_BLOCK_BYTES = 4096
_CORRUPT_STEP_BYTES = 1 << 20


class FaultyDisk(Filter):
    """A disk with injected faults. It is wrapped round a member only while it has some."""

    def __init__(
        self, inner: Disk, data_offset_bytes: int = 0, data_bytes: int | None = None
    ) -> None:
        """Only writes to the `data_bytes` from `data_offset_bytes` on go astray by default."""
        super().__init__(inner)
        self._data_bytes = data_bytes or inner.size_bytes - data_offset_bytes
        self._lost, self._misdirected = RangeSet(), RangeSet()
        self.data_offset_bytes = data_offset_bytes
        self._unreadable = RangeSet()
        self._unwritable = RangeSet()
        self._delay_ms: float = 0
        self._hung = False
        self._dead = False
        self._flush_failed = False
        self._delayed_count = 0  # operations that have not yet reached `inner`
        self._cleared = asyncio.Event()  # replaced by each `clear`
        self._held = InFlight()

    @property
    def faults(self) -> list[str]:
        """The kinds in force. Corruption is silent, so it is never listed."""
        in_force = {
            "read-error": self._unreadable,
            "write-error": self._unwritable,
            "lost-write": self._lost,
            "misdirected-write": self._misdirected,
            "delay": self._delay_ms,
            "hang": self._hung,
            "dead": self._dead,
        }
        return [kind for kind, state in in_force.items() if state]

    async def inject(
        self, kind: str, *, offset: int = 0, length: int | None = None, ms: float | None = None
    ) -> None:
        """Add a fault to those in force. `offset` counts from `data_offset_bytes`."""
        _check_arguments(kind, offset, length, ms)
        if kind == "read-error":
            self._unreadable.add(*self._range(offset, length))
        elif kind == "write-error":
            whole = offset == 0 and length is None
            self._unwritable.add(*((0, self.size_bytes) if whole else self._range(offset, length)))
        elif kind == "corrupt":
            start, end = self._range(offset, length)
            if length is None:
                end = min(end, start + CORRUPT_BYTES_DEFAULT)
            await self._corrupt(start, end)
        elif kind in ("lost-write", "misdirected-write"):
            ranges = self._lost if kind == "lost-write" else self._misdirected
            ranges.add(*self._range(offset, length or max(self._data_bytes - offset, 0)))
        elif kind == "delay":
            self._delay_ms = ms or 0
        elif kind == "hang":
            self._hung = True
        elif kind == "dead":
            self._dead = True
        else:
            self._unreadable, self._unwritable = RangeSet(), RangeSet()
            self._lost, self._misdirected = RangeSet(), RangeSet()
            self._delay_ms, self._hung, self._dead = 0, False, False
            self._cleared.set()
            self._cleared = asyncio.Event()

    async def can_be_removed(self) -> bool:
        """Whether `inner` can take its place. Operations that `clear` released go first."""
        while self._delayed_count and not self.faults:
            await asyncio.sleep(0)
        return not self.faults and not self._flush_failed

    def passes(self, offset: int, length: int, *, is_change: bool) -> bool:
        affects = self._affects_change if is_change else self._affects_read
        return not affects(offset, length)

    def read(self, offset: int, length: int, *, uncached: bool = False) -> Awaitable[Buffer]:
        def start() -> Awaitable[Buffer]:
            if self._unreadable.overlaps(offset, offset + length):
                raise OSError(errno.EIO, "injected read error")
            return self.inner.read(offset, length, uncached=uncached)

        return self._hold(start) if self._affects_read(offset, length) else start()

    def reserve(self, offset: int, length: int) -> Awaitable[None]:
        # Reserving is bookkeeping in the host's memory: a delay here would count twice per write.
        if self._hung or self._dead:
            return self._hold(lambda: self.inner.reserve(offset, length))
        return self.inner.reserve(offset, length)

    def write(self, offset: int, parts: Sequence[Buffer], *, fua: bool = False) -> Awaitable[None]:
        length = sum(map(len, parts))
        if not self._affects_change(offset, length):
            return self.inner.write(offset, parts, fua=fua)
        data = b"".join(parts)

        def land(at: int, start: int, end: int) -> Awaitable[None]:
            return self.inner.write(at, [data[start - offset : end - offset]], fua=fua)

        return self._hold_change(offset, length, land)

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Awaitable[None]:
        def land(at: int, start: int, end: int) -> Awaitable[None]:
            return self.inner.zero(at, end - start, allocate=allocate)

        if self._affects_change(offset, length):
            return self._hold_change(offset, length, land)
        return land(offset, offset, offset + length)

    async def enlarge(self, size_bytes: int) -> None:
        enlarge = partial(super().enlarge, size_bytes)
        await (self._hold(enlarge) if self._affects_all() else enlarge())

    def flush(self) -> Awaitable[None]:
        def start() -> Awaitable[None]:
            if self._flush_failed:
                raise OSError(errno.EIO, "an earlier flush failed")
            return self.inner.flush()

        if self._affects_all() or self._flush_failed:
            return self._hold(start, is_flush=True)
        return start()

    def data_ranges(self, offset: int, length: int) -> Awaitable[list[Range]]:
        end = offset + length

        def start() -> Awaitable[list[Range]]:
            unreadable = self._unreadable.within(offset, end)
            stored = self.inner.data_ranges(offset, length)
            return mapped(stored, lambda ranges: with_ranges(ranges, unreadable, end))

        return self._hold(start) if self._affects_all() else start()

    def close(self) -> Awaitable[None]:
        async def close() -> None:
            await self._held.wait()
            self._flush_failed = False
            await self.inner.close()

        return asyncio.shield(close())

    def _affects_all(self) -> bool:
        return self._hung or self._dead or self._delay_ms > 0

    def _affects_read(self, offset: int, length: int) -> bool:
        return self._affects_all() or self._unreadable.overlaps(offset, offset + length)

    def _affects_change(self, offset: int, length: int) -> bool:
        return self._affects_read(offset, length) or any(
            ranges.overlaps(offset, offset + length)
            for ranges in (self._unwritable, self._lost, self._misdirected)
        )

    def _hold(self, start: Callable[[], Awaitable[T]], *, is_flush: bool = False) -> Awaitable[T]:
        """Start an operation once the faults let it, whether or not anyone still waits for it."""

        async def run() -> T:
            if self._delay_ms:
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._delay_ms / 1000):
                        await self._cleared.wait()
            while self._hung:
                await self._cleared.wait()
            self._delayed_count -= 1
            if self._dead:
                self._flush_failed |= is_flush
                raise DestroyedError(errno.ENODEV, "injected loss of the disk")
            return await start()

        self._delayed_count += 1
        return self._held.track(run())

    def _hold_change(
        self, offset: int, length: int, land: Callable[[int, int, int], Awaitable[None]]
    ) -> Awaitable[None]:
        """`land` is given a place, and the part of the change that is to be made there."""

        async def change() -> None:
            if self._unwritable.overlaps(offset, offset + length):
                raise OSError(errno.EIO, "injected write error")
            for at, start, end in self._landings(offset, offset + length):
                await land(at, start, end)
                self._unreadable.remove(at, at + end - start)

        return self._hold(change)

    def _landings(self, offset: int, end: int) -> list[tuple[int, int, int]]:
        """A misdirected part lands half of the data further on, wrapping round at its end."""
        aimed, astray = RangeSet([(offset, end)]), RangeSet(self._misdirected.within(offset, end))
        for span in self._lost.within(offset, end):
            aimed.remove(*span)
            astray.remove(*span)
        for span in astray:
            aimed.remove(*span)
        landings = [(start, start, beyond) for start, beyond in aimed]
        first, size = self.data_offset_bytes, self._data_bytes
        shift = max(size // 2 // _BLOCK_BYTES, 1) * _BLOCK_BYTES
        for start, beyond in astray:
            while start < beyond:
                at = (start - first + shift) % size
                count = min(beyond - start, size - at)
                landings.append((first + at, start, start + count))
                start += count
        return landings or ([(offset, offset, end)] if offset == end else [])

    def _range(self, offset: int, length: int | None) -> Range:
        start = self.data_offset_bytes + offset
        end = self.size_bytes if length is None else start + length
        if not start < end <= self.size_bytes:
            data_bytes = self.size_bytes - self.data_offset_bytes
            raise ValueError(f"the range runs past the member's {data_bytes:,} bytes of data")
        return start, end

    async def _corrupt(self, start: int, end: int) -> None:
        """Change every byte, by a mask that a repeat or another member's will not cancel."""
        for offset in range(start, end, _CORRUPT_STEP_BYTES):
            length = min(_CORRUPT_STEP_BYTES, end - offset)
            old = await self.inner.read(offset, length)
            noise = random.Random(f"{self.name!r} {offset} {zlib.crc32(old)}")
            mask = int.from_bytes(noise.randbytes(length).replace(b"\0", b"\xff"))
            stored = int.from_bytes(old)
            await self.inner.write(offset, [(stored ^ mask).to_bytes(length)])
            await asyncio.sleep(0)  # those two may never have yielded


def _check_arguments(kind: object, offset: object, length: object, ms: object) -> None:
    """The values come from the control socket, so their types are checked too."""
    if kind not in KINDS:
        raise ValueError(f"unknown fault {kind!r}; choose from {', '.join(KINDS)}")
    if type(offset) is not int or offset < 0:
        raise ValueError("the offset must be a whole number of bytes, 0 or more")
    if length is not None and (type(length) is not int or length < 1):
        raise ValueError("the length must be a whole number of bytes, 1 or more")
    if kind not in _RANGED_KINDS and (offset or length is not None):
        raise ValueError(f"{kind} applies to the whole member and takes no offset or length")
    if kind != "delay":
        if ms is not None:
            raise ValueError(f"only delay takes a time in ms, and {kind} does not")
    elif isinstance(ms, bool) or not isinstance(ms, int | float) or not 0 <= ms <= DELAY_MS_MAX:
        raise ValueError(f"delay needs a time in ms, from 0 to {DELAY_MS_MAX:,}")
