"""A run of equal strips down the disks, served by one engine.

An array is one section, or two when its disks end with a shorter strip. That strip is the last of
a layout of its own, so that parity goes on rotating.
"""

from collections.abc import Callable, Iterator

from nbdraid.array.io.engine import Engine
from nbdraid.array.state.jobs import cut
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.ranges import Range, RangeSet
from nbdraid.sim import salvage
from nbdraid.sim.disk import PAGE_BYTES, WORD, CountingDisk, pages_of
from nbdraid.sim.recover import SparseRebuild
from nbdraid.sim.shape import SimGeometry

REQUEST_BLOCKS = 4096  # a long command is served in requests of about this size


class _Member(Member):
    """Its lost ranges need not fit md's log, so they change in place and without limit."""

    def mark_bad(self, start: int, end: int) -> bool:
        self.bad.add(start, end)
        return True

    def mark_good(self, start: int, end: int) -> bool:
        self.bad.remove(start, end)
        return True


class Section:
    """The engine and the members for one run of strips."""

    def __init__(
        self, shape: SimGeometry, disks: list[CountingDisk], strip: int, rows: range
    ) -> None:
        """`rows` counts strips down a disk. Those above it have the shape's full length."""
        self._disks = disks
        self._layout = layout = shape.layout(strip=strip, rows=rows.stop)
        self._extent = rows.start * layout.unit_bytes, rows.stop * layout.unit_bytes
        self._data_offset = rows.start * (shape.strip_blocks - strip) * WORD.size
        self._block_bytes = shape.pieces * WORD.size
        self._written_pages: set[int] = set()  # of any member
        members = [self._member(disk, State.ACTIVE) for disk in disks]
        self._engine = Engine(MemberTable(layout, members))

        row_blocks = layout.size_bytes // rows.stop // self._block_bytes
        first = rows.start * (row_blocks // strip) * shape.strip_blocks
        self.blocks = range(first, first + len(rows) * row_blocks)  # as the trace numbers them
        self._shift_blocks = first - rows.start * row_blocks

    def requests(self, blocks: range) -> Iterator[range]:
        """This section's share of the blocks, cut only between stripes so that no count changes."""
        stripe_blocks = self._layout.stripe_bytes // self._block_bytes
        step = max(REQUEST_BLOCKS // stripe_blocks, 1) * stripe_blocks
        start, stop = max(blocks.start, self.blocks.start), min(blocks.stop, self.blocks.stop)
        while start < stop:
            end = min(start + step - (start - self.blocks.start) % step, stop)
            yield range(start, end)
            start = end

    async def read(self, blocks: range) -> list[int | None]:
        offset, size = self._offset(blocks.start), self._block_bytes
        lost: list[Range] = []
        if self._has_lost_data:
            data = memoryview(bytearray(len(blocks) * size))
            lost = await salvage.read(self._engine, offset, data, size)
        else:
            data = memoryview(await self._engine.read(offset, len(blocks) * size))
        values: list[int | None] = list(data.cast("q")[:: size // WORD.size])
        for start, end in lost:
            first, beyond = (start - offset) // size, -((offset - end) // size)
            values[first:beyond] = [None] * (beyond - first)
        return values

    async def write(self, blocks: range, value: int) -> bool:
        """Returns whether every block was stored."""
        offset = self._offset(blocks.start)
        data = memoryview(WORD.pack(value) * (len(blocks) * self._block_bytes // WORD.size))
        for job in cut(self._layout, offset, data, writing=True):
            origin = job.base + self._layout.placements[job.placement].offsets[0]
            self._written_pages.update(pages_of(origin + job.start, job.end - job.start))
        if self._has_lost_data:
            return not await salvage.write(self._engine, offset, data, self._block_bytes)
        await self._engine.write(offset, data)
        return True

    async def fail(self, slot: int) -> None:
        self._engine.table.slots[slot].fail("the trace failed it")
        await self._engine.until_on_record()

    async def recover(self, slot: int, *, every_row: bool, after_step: Callable[[], None]) -> None:
        """Give the slot its new disk, and fill it. `every_row` gives blank rows no short cut."""
        engine, table = self._engine, self._engine.table
        state = State.ACTIVE if self._layout.level == "0" else State.REBUILDING
        member = self._member(self._disks[slot], state)
        table.place(member)
        for former in list(table.others):
            table.remove(former, "")
        table.changed()
        await engine.until_on_record()
        if state is State.ACTIVE:
            return
        rows = RangeSet([self._extent] if every_row else self._written_rows())
        rebuild = SparseRebuild(engine, member, self._extent, rows)
        while rebuild.targets():
            await rebuild.step()
            after_step()
        read_bytes, written_bytes = await rebuild.finish_blank_rows()
        for disk in self._disks:
            disk.reads += read_bytes[disk.number] // WORD.size
            disk.writes += written_bytes[disk.number] // WORD.size

    @property
    def _has_lost_data(self) -> bool:
        return self._engine.table.has_bad or not self._engine.table.survives

    def _written_rows(self) -> Iterator[Range]:
        start, end = self._extent
        for page in sorted(self._written_pages):
            yield max(page * PAGE_BYTES, start), min((page + 1) * PAGE_BYTES, end)

    def _offset(self, block: int) -> int:
        return (block - self._shift_blocks) * self._block_bytes

    def _member(self, disk: CountingDisk, state: State) -> Member:
        return _Member(disk, slot=disk.number, state=state, data_offset=self._data_offset)
