"""Bring the C runner under the simulator.

It makes real system calls, so each disk lends it a file in memory. The file is filled from the
disk's cache before a run. The sectors that differ afterwards are the writes that the run made.
"""

import os
import weakref

from nbdraid.array.io.programs import Compiled
from nbdraid.disk.local.file import open_file
from nbdraid.ondisk.control import DATA_OFFSET_MIN
from nbdraid.ranges import RangeSet
from tests.crash.media import SECTOR, RecordingDisk

_run = Compiled.run


class NativeDisk(RecordingDisk):
    _file = None

    def file_handle(self):
        if self._file is None:
            fd = os.memfd_create(self.name)
            os.ftruncate(fd, self.size_bytes)
            self._file = open_file(f"/proc/self/fd/{fd}", read_only=False)
            os.close(fd)
            weakref.finalize(self, self._file.medium.close)
        # Neither its space nor the speed of the host may change the course of a seeded run.
        handle = self._file.file_handle()
        return handle._replace(reserved=None, note_stall=lambda *arguments: None)

    @property
    def is_sound(self):
        return not (self.is_broken or self.on_no_space or self._cache.unreadable)

    def lend(self):
        self._lent = self._cache.peek(DATA_OFFSET_MIN, self.size_bytes - DATA_OFFSET_MIN)
        os.pwrite(self._file.fd, self._lent, DATA_OFFSET_MIN)

    def take_back(self):
        old, new = self._lent, os.pread(self._file.fd, len(self._lent), DATA_OFFSET_MIN)
        starts = [] if old == new else range(0, len(new), SECTOR)
        changed = (at for at in starts if old[at : at + SECTOR] != new[at : at + SECTOR])
        for start, end in RangeSet((at, at + SECTOR) for at in changed):
            self.write_now(DATA_OFFSET_MIN + start, new[start:end])


def run_recorded(compiled, *arguments):
    """In place of `Compiled.run`. A disk with a fault leaves the work to the Python runner."""
    disks = [member.disk for member, *_ in compiled.tallies]
    if not all(disk.is_sound for disk in disks):
        return None
    for disk in disks:
        disk.lend()
    outcome = _run(compiled, *arguments)
    for disk in disks:
        disk.take_back()
    return outcome
