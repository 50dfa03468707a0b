"""The routes of a request's jobs, made ready to run as one.

A shape is tied to members and to a length, but not to a place: its offsets
count from its first job's. Accesses that are neighbours on a member become one vectored call.
"""

import mmap
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from nbdraid.array.io.executor import Segment, neighbours
from nbdraid.array.io.programs import Compiled, Extent, Transfer, compile_shape
from nbdraid.array.io.routes import Route
from nbdraid.array.state.jobs import NO_DATA, Job
from nbdraid.array.state.member_table import MemberTable
from nbdraid.disk.common import transfer_buffer
from nbdraid.plan import Compute

_ALIGNMENT_BYTES = 64


@dataclass(slots=True)
class Shape:
    """All the reads, computations and writes of one request."""

    registers: list[memoryview]  # in the shared scratch memory, apart from those of `client`
    scratch: tuple[tuple[int, slice], ...]  # a register, and its part of any scratch memory
    client: tuple[tuple[int, slice], ...]  # a register, and its part of the client's buffer
    reads: tuple[Transfer, ...]
    computes: tuple[Compute, ...]
    writes: tuple[Transfer, ...]
    compile: Callable[[], Compiled | None]
    compiled: Compiled | None = None
    runs: int = 0  # while it is not compiled

    def bind(self, data: memoryview) -> list[memoryview]:
        """Registers for a run that ends before any other starts."""
        registers = self.registers.copy()
        for register, part in self.client:
            registers[register] = data[part]
        return registers

    def bind_apart(self, data: memoryview) -> list[memoryview]:
        """Registers for a run that waits, and so needs scratch memory of its own."""
        registers = self.bind(data)
        if self.scratch:
            memory = transfer_buffer(self.scratch[-1][1].stop)
            for register, part in self.scratch:
                registers[register] = memory[part]
        return registers


def _fresh(size_bytes: int) -> memoryview:
    return memoryview(mmap.mmap(-1, size_bytes, mmap.MAP_PRIVATE))


class Shaper:
    """Makes shapes, and owns the scratch memory that their inline runs share."""

    def __init__(self, table: MemberTable) -> None:
        self._table = table
        self._scratch = _fresh(1)  # shared by all shapes, since only one runs at a time

    def shape(self, routed: list[tuple[Job, Route]]) -> Shape:
        """The client's buffer starts with the lowest byte that any of the jobs touches."""
        layout, origin = self._table.layout, routed[0][0].base + routed[0][0].start
        lengths: list[int] = []
        client: dict[int, int] = {}
        computes: list[Compute] = []
        reads: dict[int, list[Segment[int]]] = defaultdict(list)
        writes: dict[int, list[Segment[int]]] = defaultdict(list)
        for job, route in routed:
            shift, length, at = len(lengths), job.end - job.start, job.base + job.start - origin
            used = {read.register for read in route.reads} | {c.register for c in route.computes}
            lengths += [length if register in used else 0 for register in range(route.registers)]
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
        spans = self._place(lengths, client)
        steps = self._transfers(reads), tuple(computes), self._transfers(writes)
        parts = [slice(span.at, span.at + span.length) for span in spans]
        return Shape(
            [
                self._scratch[part] if span.length and not span.is_client else NO_DATA
                for span, part in zip(spans, parts, strict=True)
            ],
            tuple((r, parts[r]) for r, span in enumerate(spans) if span.length and r not in client),
            tuple((register, parts[register]) for register in client),
            *steps,
            partial(compile_shape, self._scratch, spans, *steps),
        )

    def _place(self, lengths: list[int], client: dict[int, int]) -> list[Extent]:
        spans, lowest, at = [], min(client.values(), default=0), 0
        for register, length in enumerate(lengths):
            if register in client:
                spans.append(Extent(True, client[register] - lowest, length))
            else:
                spans.append(Extent(False, at, length))
                at += length + -length % _ALIGNMENT_BYTES
        if at > len(self._scratch):  # it takes no memory until it is touched
            self._scratch = _fresh(2 * at)
        return spans

    def _transfers(self, by_slot: dict[int, list[Segment[int]]]) -> tuple[Transfer, ...]:
        found = []
        for slot, pieces in by_slot.items():
            member = self._table.slots[slot]
            for group in neighbours(pieces):
                offset, length = member.data_offset + group[0][0], sum(piece[1] for piece in group)
                first, *more = (piece[2] for piece in group)
                found.append(Transfer(member, offset, length, first, tuple(more)))
        return tuple(found)
