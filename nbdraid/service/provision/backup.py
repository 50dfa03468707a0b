"""Save what `--force` is about to destroy: both ends of each disk, where metadata lives."""

import asyncio
import io
import os
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence

from nbdraid.array.scan.probe import ends_of, probe
from nbdraid.array.scan.select import UNCHANGED
from nbdraid.disk.base import Disk
from nbdraid.disk.local.file import sync_folder
from nbdraid.errors import OperatorError
from nbdraid.ondisk.superblock import ROLE_MAX, Superblock
from nbdraid.service.members.names import canonical_name
from nbdraid.service.text import printable


class Backup:
    """An archive of overwritten metadata. It is compressed, so it never looks like a member."""

    def __init__(self, folders: Sequence[str], tell: Callable[[str], None]) -> None:
        """It goes into the first of the folders that takes it."""
        self.path: str | None = None
        self._folders, self._tell = list(folders), tell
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
        await asyncio.to_thread(self._store)
        self._tell(f"Overwriting: {note}")

    def _store(self) -> None:
        problems = []
        for folder in self._folders:
            try:
                self._write(folder)
            except OSError as error:
                problems.append(f"{folder}: {error.strerror or error}")
            else:
                self._folders = [folder]
                return
        raise OperatorError(
            "cannot save the old metadata",
            cause="; ".join(problems),
            effect=UNCHANGED,
            action="make room there, or name another folder with --backup-dir",
        )

    def _write(self, folder: str) -> None:
        os.makedirs(folder, 0o700, exist_ok=True)
        prefix = time.strftime("superblocks-backup-%Y%m%d-%H%M%S-")
        fd, written = tempfile.mkstemp(".tar.gz", prefix, folder)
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
        sync_folder(folder)


def default_folders(member: str) -> list[str]:
    """Beside an image; or where the user's state is kept; or, for a confined service, /var/tmp."""
    beside = [os.path.dirname(canonical_name(member))] if os.path.isfile(member) else []
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return [*beside, os.path.join(state, "nbdraid"), "/var/tmp"]


def _geometry(sb: Superblock) -> str:
    role = f"slot {sb.role}" if sb.role < ROLE_MAX else "no slot"
    return (
        f"{role} of {sb.raid_disks}, level {sb.level}, layout {sb.layout}, "
        f"chunk {sb.chunk_bytes}, data offset {sb.data_offset_bytes}, events {sb.events}"
    )
