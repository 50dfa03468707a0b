"""Save what a forced `create` is about to destroy: both ends of each disk, where metadata lives."""

import io
import os
import tarfile
import tempfile
import time
from collections.abc import Callable

from nbdraid.array.scan.probe import ends_of, probe
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.disk.base import Disk
from nbdraid.disk.local.file import sync_folder
from nbdraid.errors import OperatorError
from nbdraid.ondisk.superblock import ROLE_MAX, Superblock
from nbdraid.service.text import printable


class Backup:
    """An archive of overwritten metadata. It is compressed, so it never looks like a member."""

    def __init__(self, folder: str, tell: Callable[[str], None]) -> None:
        self.path: str | None = None
        self._folder, self._tell = folder, tell
        self._notes: list[str] = []
        self._files: dict[str, bytes] = {}

    async def save(self, disk: Disk, contents: str) -> None:
        """On return, the disk's ends are durably in the archive."""
        number, sb = len(self._notes), (await probe(disk)).superblock
        note = f"{disk.name} holds {contents}" + (f": {_geometry(sb)}" if sb else "")
        try:
            head, tail = await ends_of(disk)
        except OSError:
            note += "; it cannot be read, so nothing of it is saved"
        else:
            self._files[f"disk{number}.at-0"] = head
            self._files[f"disk{number}.at-{disk.size_bytes - len(tail)}"] = tail
        self._notes.append(f"disk{number}: {printable(note)}\n")
        try:
            self._write()
        except OSError as error:
            raise OperatorError(
                f"cannot save the old metadata in {self._folder}",
                cause=error.strerror or str(error),
                effect=UNCHANGED,
                action="make room there, or name another folder with --backup-dir",
            ) from None
        self._tell(f"Overwriting: {note}")

    def _write(self) -> None:
        os.makedirs(self._folder, 0o700, exist_ok=True)
        prefix = time.strftime("superblocks-backup-%Y%m%d-%H%M%S-")
        fd, written = tempfile.mkstemp(".tar.gz", prefix, self._folder)
        try:
            with open(fd, "wb") as file:
                with tarfile.open(fileobj=file, mode="w:gz", compresslevel=1) as archive:
                    index = "".join(self._notes).encode()
                    for name, data in {"index.txt": index, **self._files}.items():
                        entry = tarfile.TarInfo(name)
                        entry.size, entry.mode, entry.mtime = len(data), 0o600, int(time.time())
                        archive.addfile(entry, io.BytesIO(data))
                file.flush()
                os.fsync(fd)
        except BaseException:
            os.unlink(written)
            raise
        self.path = self.path or written
        os.replace(written, self.path)
        sync_folder(self._folder)


def _geometry(sb: Superblock) -> str:
    role = f"slot {sb.role}" if sb.role < ROLE_MAX else "no slot"
    return (
        f"{role} of {sb.raid_disks}, level {sb.level}, layout {sb.layout}, "
        f"chunk {sb.chunk_bytes}, data offset {sb.data_offset_bytes}, events {sb.events}"
    )
