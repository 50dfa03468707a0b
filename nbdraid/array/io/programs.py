"""Translate a shape for the C runner, which does in one call what a `Run` does in many."""

import os
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from nbdraid import checksum
from nbdraid.array.state.member import Member
from nbdraid.disk.backlog import Dirty
from nbdraid.disk.file_handle import BEYOND_ALL_PAGES, FOLIO_BYTES, FileHandle
from nbdraid.disk.granules import GRANULE_SHIFT, Groups
from nbdraid.disk.local.pace import STALL_SECONDS
from nbdraid.parity import KERNEL
from nbdraid.plan import Compute

try:
    from nbdraid.array.io._runner import SPANS_MAX, NativeProgram
except ImportError:  # installed without a C compiler
    SPANS_MAX = 0

READ, COMPUTE, WRITE = range(3)

OnFailedWrite = Callable[[Member, int, int, OSError], object]  # given its offset and length


class Extent(NamedTuple):
    """Where a register lies in memory."""

    is_client: bool  # it lies in the client's buffer, and otherwise in scratch memory
    at: int
    length: int


class Transfer(NamedTuple):
    """One contiguous read or write of one member."""

    member: Member
    offset: int  # on the disk, less the first job's base and first row
    length: int
    register: int
    more: tuple[int, ...]  # further registers, end to end


class Entries(NamedTuple):
    """A checksum table's cache, for one access."""

    kernel: object
    pages: checksum.Pages
    dirty: set[int]
    block_bytes: int
    data_offset: int


class Step(NamedTuple):
    """One system call, or one pass of a parity kernel."""

    action: int
    spans: tuple[Extent, ...]
    fd: int = -1
    flags: int = 0
    offset: int = 0
    size_bytes: int = 0
    reserved: Groups | None = None
    outputs: int = 0
    coefficients: bytes = b""
    watch_fd: int = -1
    watch_offset: int = BEYOND_ALL_PAGES
    dirty: Dirty | None = None  # this and `tally` are a Backlog's
    tally: "array[int] | None" = None
    entries: "Entries | None" = None


class Compiled(NamedTuple):
    """A native program, and what is needed to account for a run of it."""

    program: "NativeProgram"
    # The reads and writes that a run makes, and their bytes.
    tallies: tuple[tuple[Member, int, int, int, int], ...]
    accesses: dict[int, tuple[Member, FileHandle, Step]]  # by the index of the step
    scratch: memoryview

    def run(self, origin: int, data: memoryview, on_failed_write: OnFailedWrite) -> bool | None:
        """Returns whether all was done; or None, with nothing done, if a guard does not hold."""
        errors_and_stalls = self.program.run(origin, data)
        if errors_and_stalls is None or errors_and_stalls is False:
            return errors_and_stalls
        if errors_and_stalls:
            _, handle, step = self.accesses[errors_and_stalls[0][0]]
            if step.action == READ:
                handle.note_lost_write_back()
                return False
        for member, reads, writes, read_bytes, written_bytes in self.tallies:
            member.note_inline(reads, writes, read_bytes, written_bytes)
        is_whole = True
        for index, number, started_at, ended_at in errors_and_stalls:
            member, handle, step = self.accesses[index]
            parts = [
                (data if s.is_client else self.scratch)[s.at :][: s.length] for s in step.spans
            ]
            offset, length = origin + step.offset, sum(map(len, parts))
            handle.note_stall(started_at, ended_at, length)
            try:
                if number:
                    handle.recover_write(OSError(number, os.strerror(number)), offset, parts)
            except OSError as error:
                member.note_error(error, "write")
                on_failed_write(member, offset - member.data_offset, length, error)
                is_whole = False
        return is_whole


def compile_shape(
    scratch: memoryview,
    spans: list[Extent],
    reads: Sequence[Transfer],
    computes: Sequence[Compute],
    writes: Sequence[Transfer],
) -> Compiled | None:
    """`spans` places each register. None without the C extension, or unless all are files."""
    members = dict.fromkeys(transfer.member for transfer in (*reads, *writes))
    handles = {member: handle for member in members if (handle := member.disk.file_handle())}
    if not SPANS_MAX or None in (KERNEL, checksum.KERNEL) or len(handles) < len(members):
        return None
    steps: list[Step] = []
    accesses = {}

    def add(action: int, transfer: Transfer, size_bytes: int) -> None:
        handle, entries = handles[transfer.member], _entries(transfer.member)
        for offset, parts in _calls(transfer, spans, size_bytes):
            step = _access(action, parts, handle, offset)._replace(entries=entries)
            accesses[len(steps)] = transfer.member, handle, step
            steps.append(step)

    for read in reads:
        add(READ, read, read.length)
    steps.extend(_passes(computes, spans))
    for write in writes:
        add(WRITE, write, FOLIO_BYTES)
    if any(len(step.spans) > SPANS_MAX for step in steps):
        return None
    read_counts, write_counts = (Counter(t.member for t in each) for each in (reads, writes))
    guards = [guard for member in read_counts for guard in handles[member].read_guards]
    guards += [guard for member in write_counts for guard in handles[member].write_guards]
    client_bytes = max((span.at + span.length for span in spans if span.is_client), default=0)
    settings = KERNEL, scratch, client_bytes, GRANULE_SHIFT, STALL_SECONDS
    return Compiled(
        NativeProgram(*settings, tuple(guards), tuple(steps)),
        tuple(
            (m, read_counts[m], write_counts[m], _bytes_of(m, reads), _bytes_of(m, writes))
            for m in members
        ),
        accesses,
        scratch,
    )


def _bytes_of(member: Member, transfers: Sequence[Transfer]) -> int:
    return sum(transfer.length for transfer in transfers if transfer.member is member)


def _entries(member: Member) -> Entries | None:
    if member.checksums is None:
        return None
    table = member.checksums.table
    return Entries(checksum.KERNEL, table.pages, table.dirty, table.block_bytes, member.data_offset)


def _access(action: int, parts: tuple[Extent, ...], handle: FileHandle, offset: int) -> Step:
    step = Step(action, parts, handle.fd, offset=offset, size_bytes=handle.size_bytes)
    if action == READ:
        return step._replace(flags=handle.read_flags, watch_fd=handle.watch_fd)
    if handle.backlog is not None:
        step = step._replace(dirty=handle.backlog.dirty, tally=handle.backlog.tally)
    return step._replace(reserved=handle.reserved)


def _calls(
    transfer: Transfer, spans: list[Extent], size_bytes: int
) -> Iterator[tuple[int, tuple[Extent, ...]]]:
    """The offset and spans of each system call, of about `size_bytes` at most."""
    parts = tuple(spans[register] for register in (transfer.register, *transfer.more))
    offset, count = transfer.offset, len(parts)
    if transfer.length > size_bytes:
        count = max(size_bytes // max(part.length for part in parts), 1)
    for index in range(0, len(parts), count):
        yield offset, parts[index : index + count]
        offset += sum(part.length for part in parts[index : index + count])


def _passes(computes: Sequence[Compute], spans: list[Extent]) -> Iterator[Step]:
    """Two sums of the same sources, such as P and Q, take one pass."""
    for sources, group in groupby(computes, key=lambda compute: compute.sources):
        alike = list(group)
        for pair in (alike[index : index + 2] for index in range(0, len(alike), 2)):
            registers = (*(compute.register for compute in pair), *sources)
            rows = b"".join(compute.coefficients for compute in pair)
            parts = tuple(spans[register] for register in registers)
            yield Step(COMPUTE, parts, outputs=len(pair), coefficients=rows)
