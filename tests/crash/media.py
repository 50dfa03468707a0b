"""Disks that know, at every moment, what a power cut would be free to lose.

A change is volatile from when it starts. It becomes durable when it completes with FUA, or when
a flush completes that started after it had completed. Nothing else makes anything durable.
"""

import asyncio
import errno
from itertools import count, pairwise
from typing import NamedTuple

from nbdraid.disk.base import Disk
from nbdraid.disk.common import InFlight, failed
from nbdraid.disk.memory import PAGE_BYTES, MemoryDisk

SECTOR = 512
_serials = count()


class Change(NamedTuple):
    serial: int
    start: int
    end: int
    data: bytes | None  # None: a hole

    def part(self, start, end):
        data = self.data and self.data[start - self.start : end - self.start]
        return Change(self.serial, start, end, data)

    def without(self, other):
        if other.end <= self.start or self.end <= other.start:
            return [self]
        spans = (self.start, other.start), (other.end, self.end)
        return [self.part(start, end) for start, end in spans if start < end]

    def torn(self, random):
        """The part of this change that a torn write leaves: some of its sectors."""
        inner = range(self.start // SECTOR * SECTOR + SECTOR, self.end, SECTOR)
        edges = [self.start, *sorted(random.sample(inner, min(len(inner), 3))), self.end]
        return [self.part(*span) for span in pairwise(edges) if random.random() < 0.5]


class Image(MemoryDisk):
    """A disk's contents. An unreadable sector stays so until it is written."""

    unreadable = frozenset()
    changes = 0

    def copy(self):
        twin = Image(self.size_bytes, self.name)
        twin._pages, twin.unreadable = self._pages.copy(), self.unreadable
        return twin

    def after(self, changes):
        twin = self.copy()
        for change in changes:
            twin.land(change)
        return twin

    def land(self, change):
        _, start, end, data = change
        self.poke(start, data or bytes(end - start))
        if data is None:
            for page in range(-(-start // PAGE_BYTES), end // PAGE_BYTES):
                del self._pages[page]

    def poke(self, offset, data):
        self._note_change(offset, len(data))
        super().poke(offset, data)

    def zero(self, offset, length, *, allocate=False):
        self._note_change(offset, length)
        return super().zero(offset, length, allocate=allocate)

    def is_readable(self, offset, length):
        return not any(offset - SECTOR < at < offset + length for at in self.unreadable)

    def try_read(self, offset, into):
        return self.is_readable(offset, len(into)) and super().try_read(offset, into)

    def read(self, offset, length, *, uncached=False):
        if self.unreadable and not self.is_readable(offset, length):
            return failed(OSError(errno.EIO, "unreadable sector"))
        return super().read(offset, length)

    def _note_change(self, offset, length):
        self.changes += 1
        if self.unreadable:
            self.unreadable -= {a for a in self.unreadable if offset - SECTOR < a < offset + length}


class Frozen(NamedTuple):
    """A disk at one moment."""

    durable: Image
    cached: tuple = ()  # completed, in order
    flying: tuple = ()

    def after_power_cut(self, random):
        volatile, fate = [*self.cached, *self.flying], random.choice("DKMMT")
        if fate == "D" or not volatile:  # all dropped
            return Frozen(self.durable)
        if fate == "M":  # mixed
            volatile = [change for change in volatile if random.random() < 0.5]
        if fate == "T":  # torn
            volatile = [part for change in volatile for part in change.torn(random)]
        if fate != "K" or random.random() < 0.3:  # otherwise all kept, in order
            random.shuffle(volatile)
        return Frozen(self.durable.after(volatile))

    def after_kill(self, random):
        """The cache outlives the process, and is no more durable than it was."""
        landed = [change for change in self.flying if random.random() < 0.5]
        return Frozen(self.durable, (*self.cached, *landed))

    def visible(self):
        return self.durable.after(self.cached)


class Shortage(NamedTuple):
    """Storage that is full from `start` on. Each change there is refused with these odds."""

    start: int
    odds: float
    in_reserve: bool  # a reservation notices too, and so it shows before commit
    in_punch: bool  # even a hole needs room, as on copy-on-write storage


class RecordingDisk(Disk):
    """Each operation takes a seeded time. `witness` hears before anything becomes durable."""

    zeroes_quickly = True

    def __init__(self, frozen, random, witness, *, inline=False):
        self.name, self.size_bytes = frozen.durable.name, frozen.durable.size_bytes
        self._random, self._witness, self._inline = random, witness, inline
        self._running = InFlight()
        self.shortage = None
        self._adopt(frozen)

    def _adopt(self, frozen):
        self._durable, self._cache = frozen.durable, frozen.visible()
        self._cached, self._flying = list(frozen.cached), []
        self.is_broken = False

    @property
    def on_no_space(self):
        return self.shortage

    def freeze(self):
        return Frozen(self._durable, tuple(self._cached), tuple(map(self._widen, self._flying)))

    def replug(self):
        """The disk works again, but has lost some of its cached writes."""
        self._adopt(self.freeze().after_power_cut(self._random))

    def spoil(self, offset):
        self._durable = self._durable.copy()
        self._durable.unreadable |= {offset}
        self._cache.unreadable |= {offset}

    def try_read(self, offset, into):
        return self._inline and not self.is_broken and self._cache.try_read(offset, into)

    def try_reserve(self, offset, length):
        return self._inline and self._random.random() < 0.9

    def write_now(self, offset, data):
        self._complete(self._begin(offset, len(data), bytes(data)), fua=False)

    def read(self, offset, length, *, uncached=False):
        def read():
            self._require_working()
            if not self._cache.is_readable(offset, length):
                raise OSError(errno.EIO, "unreadable sector")
            return self._cache.peek(offset, length)

        return self._later(read)

    def reserve(self, offset, length):
        def reserve():
            self._require_working()
            if self.shortage and self.shortage.in_reserve and self._is_short(offset):
                raise OSError(errno.ENOSPC, "no space left")

        return self._later(reserve)

    def write(self, offset, parts, *, fua=False):
        data = b"".join(parts)
        change = self._begin(offset, len(data), data)
        return self._later(lambda: self._complete(change, fua=fua))

    def zero(self, offset, length, *, allocate=False):
        change = self._begin(offset, length, bytes(length) if allocate else None)
        return self._later(lambda: self._complete(change, fua=False))

    def flush(self):
        covered = {change.serial for change in self._cached}

        def finish():
            self._require_working()
            if flushed := [change for change in self._cached if change.serial in covered]:
                self._witness()
                self._durable = self._durable.after(flushed)
                self._cached = [change for change in self._cached if change.serial not in covered]

        return self._later(finish)

    def data_ranges(self, offset, length):
        return self._later(lambda: self._cache.data_ranges(offset, length).result())

    def close(self):
        return asyncio.ensure_future(self._running.wait())

    def _begin(self, offset, length, data):
        assert 0 <= offset < offset + length <= self.size_bytes
        self._flying.append(Change(next(_serials), offset, offset + length, data))
        return self._flying[-1]

    def _complete(self, change, *, fua):
        self._require_working()  # a failed write may still have landed, so it stays in flight
        is_refused = self._is_short(change.start) and (change.data or self.shortage.in_punch)
        if fua and not is_refused:
            self._witness()
        self._flying.remove(change)
        change = self._widen(change)
        landed = change.torn(self._random) if is_refused else [change]
        for part in landed:
            self._cache.land(part)
        if fua and not is_refused:
            self._durable = self._durable.after(landed)
            self._cached = [part for older in self._cached for part in older.without(change)]
        else:
            self._cached += landed
        if is_refused:
            raise OSError(errno.ENOSPC, "no space left")

    def _is_short(self, offset):
        shortage = self.shortage
        return shortage and offset >= shortage.start and self._random.random() < shortage.odds

    def _widen(self, change):
        """A medium takes whole sectors, so the cache supplies the rest of one."""
        serial, start, end, data = change
        lead, tail = start % SECTOR, -end % SECTOR
        if not lead and not tail:
            return change
        before, behind = self._cache.peek(start - lead, lead), self._cache.peek(end, tail)
        data = before + (data or bytes(end - start)) + behind
        return Change(serial, start - lead, end + tail, data)

    def _require_working(self):
        if self.is_broken:
            raise OSError(errno.ENODEV, "the disk has gone")

    def _later(self, finish):
        loop = asyncio.get_running_loop()
        future = loop.create_future()

        def complete():
            try:
                future.set_result(finish())
            except OSError as error:
                future.set_exception(error)

        slowness = self._random.choice((0.0001, 0.001, 0.001, 0.002, 0.01))
        loop.call_later(slowness * self._random.random(), self._when_due, complete)
        return self._running.track(future)

    def _when_due(self, complete):
        complete()
