"""The routes of a request's jobs, made ready to run inline as one.

A shape is tied to members, to scratch memory and to a length, but not to a place: its offsets
count from its first job's. Accesses that are neighbours on a member become one vectored call.
"""

import mmap
from collections import defaultdict
from typing import NamedTuple

from nbdraid.array.executor import Piece, neighbours
from nbdraid.array.geometry import NO_DATA, Job
from nbdraid.array.member import Member
from nbdraid.array.roster import Roster
from nbdraid.array.routes import Route
from nbdraid.plan import Compute

_ALIGNMENT_BYTES = 64


class Transfer(NamedTuple):
    member: Member
    offset: int  # on the disk, less the first job's base and first row
    length: int
    register: int
    more: tuple[int, ...]  # further registers, end to end


class Shape(NamedTuple):
    registers: list[memoryview]  # scratch; a run copies the list and fills in `client`
    client: tuple[tuple[int, slice], ...]  # a register, and its part of the client's buffer
    reads: tuple[Transfer, ...]
    computes: tuple[Compute, ...]
    writes: tuple[Transfer, ...]


class Shaper:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._scratch = NO_DATA  # shared by all shapes, since only one runs at a time

    def shape(self, routed: list[tuple[Job, Route]]) -> Shape:
        """The client's buffer starts with the lowest byte that any of the jobs touches."""
        layout, origin = self._roster.layout, routed[0][0].base + routed[0][0].start
        lengths: list[int] = []
        client: dict[int, int] = {}
        computes: list[Compute] = []
        reads: dict[int, list[Piece[int]]] = defaultdict(list)
        writes: dict[int, list[Piece[int]]] = defaultdict(list)
        for job, route in routed:
            shift, length, at = len(lengths), job.end - job.start, job.base + job.start - origin
            used = {read.register for read in route.reads} | {c.register for c in route.computes}
            lengths += [length * (register in used) for register in range(route.registers)]
            for unit in range(job.first, job.last + 1):
                start = job.stripe * layout.stripe_bytes + unit * layout.unit_bytes + job.start
                client[shift + unit], lengths[shift + unit] = start, length
            for accesses, pieces in ((route.reads, reads), (route.writes, writes)):
                for slot, offset, register, _ in accesses:
                    pieces[slot].append((at + offset, length, shift + register))
            computes += [
                Compute(shift + register, tuple(shift + source for source in sources), coefficients)
                for register, sources, coefficients in route.computes
            ]
        lowest = min(client.values())
        return Shape(
            self._allot([0 if index in client else size for index, size in enumerate(lengths)]),
            tuple((r, slice(at - lowest, at - lowest + lengths[r])) for r, at in client.items()),
            self._transfers(reads),
            tuple(computes),
            self._transfers(writes),
        )

    def _allot(self, lengths: list[int]) -> list[memoryview]:
        sizes = [length + -length % _ALIGNMENT_BYTES for length in lengths]
        if sum(sizes) > len(self._scratch):  # it takes no memory until it is touched
            self._scratch = memoryview(mmap.mmap(-1, 2 * sum(sizes), mmap.MAP_PRIVATE))
        views, at = [], 0
        for length, size in zip(lengths, sizes, strict=True):
            views.append(self._scratch[at : at + length] if length else NO_DATA)
            at += size
        return views

    def _transfers(self, by_slot: dict[int, list[Piece[int]]]) -> tuple[Transfer, ...]:
        found = []
        for slot, pieces in by_slot.items():
            member = self._roster.slots[slot]
            for group in neighbours(pieces):
                offset, length = member.data_offset + group[0][0], sum(piece[1] for piece in group)
                first, *more = (piece[2] for piece in group)
                found.append(Transfer(member, offset, length, first, tuple(more)))
        return tuple(found)
