"""The array that a trace sees: numbered blocks that each hold one value.

Invariant: a block reads as the last value written to it, or as None. The one exception is
level 0, where a recovered disk holds zeroes.
"""

from collections.abc import AsyncIterator, Callable

from nbdraid.sim.disk import CountingDisk, DiskAccess
from nbdraid.sim.section import REQUEST_BLOCKS, Section
from nbdraid.sim.shape import SimGeometry


class SimulatedArray:
    """The array that raidsim replays a trace on. It counts each disk's accesses."""

    def __init__(self, shape: SimGeometry, log: Callable[[str], object] | None = None) -> None:
        """`log` is given a line for each thing that happens to a disk."""
        self.shape = shape
        self.unreadable_blocks = self.failed_writes = 0
        self._log = log
        # Logged outside the engine, which would blame a disk for a closed pipe.
        self._accesses: list[DiskAccess] | None = [] if log else None
        self.disks = [self._new_disk(number) for number in range(shape.disks)]
        rows, rest = divmod(shape.disk_blocks, shape.strip_blocks)
        self._sections = [Section(shape, self.disks, shape.strip_blocks, range(rows))]
        if rest:
            self._sections.append(Section(shape, self.disks, rest, range(rows, rows + 1)))
        self.blocks = self._sections[-1].blocks.stop

    async def read(self, first: int, count: int) -> AsyncIterator[list[int | None]]:
        """Yield the values in order, some at a time."""
        end = first + count
        for section in self._sections:
            for blocks in section.requests(range(first, end)):
                values = await section.read(blocks)
                self._log_accesses()
                self.unreadable_blocks += values.count(None)
                for at in range(0, len(values), REQUEST_BLOCKS):
                    yield values[at : at + REQUEST_BLOCKS]
        for at in range(max(first, self.blocks), end, REQUEST_BLOCKS):
            beyond = min(REQUEST_BLOCKS, end - at)
            self.unreadable_blocks += beyond
            yield [None] * beyond

    async def write(self, first: int, count: int, value: int) -> bool:
        """Store each block that can be stored. Returns whether that was all of them."""
        is_whole = count == 0 or first + count <= self.blocks
        for section in self._sections:
            for blocks in section.requests(range(first, first + count)):
                is_whole &= await section.write(blocks, value)
                self._log_accesses()
        self.failed_writes += not is_whole
        return is_whole

    async def fail(self, number: int) -> None:
        if not self.disks[number].is_working:
            return
        if self._log:
            self._log(f"FAIL DISK {number}")
        self.disks[number].is_working = False
        for section in self._sections:
            await section.fail(number)

    async def recover(self, number: int) -> None:
        if self.disks[number].is_working:
            return
        if self._log:
            self._log(f"RECOVER DISK {number}")
        self.disks[number] = self._new_disk(number)
        for section in self._sections:
            await section.recover(number, every_row=bool(self._log), after_step=self._log_accesses)

    def _new_disk(self, number: int) -> CountingDisk:
        return CountingDisk(number, self.shape.disk_blocks, self._accesses)

    def _log_accesses(self) -> None:
        if self._log and self._accesses:
            for verb, disk, blocks in self._accesses:
                for block in blocks:
                    self._log(f"{verb} DISK {disk} BLOCK {block}")
            self._accesses.clear()
