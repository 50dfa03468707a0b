"""Hand the tickets of attached devices from one server to the next, in a small file.

Invariant: a ticket is honoured only if the members show that the server which saved it was the
last to write to them, and if every write that it acknowledged must still be there. The file alone
proves nothing, so losing it, or finding an old copy, can only make a device fail.
"""

import asyncio
import hashlib
import json
import os
import stat
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import structlog

from nbdraid.array.array import Array
from nbdraid.errors import OperatorError
from nbdraid.layout import survives
from nbdraid.nbd.server.attachments import Attachments, Ticket
from nbdraid.nbd.uri import is_uri
from nbdraid.service import sockets

log = structlog.get_logger()

RECORD_NAME = ".attached.json"
BOOT_ID_PATH = "/proc/sys/kernel/random/boot_id"
_OPENED_BY_ANOTHER = "Linux md or another server has had the array meanwhile"


@dataclass
class Record:
    """What a server leaves for the next."""

    array: str
    run: str
    boot_id: str
    places: dict[str, str]  # by each member's UUID, the file or disk whose cache has its writes
    is_clean: bool = False
    has_owed: bool = False  # an acknowledged write has been in the server's memory only
    events: int = 0  # at the clean stop
    change_times: list[int] = field(default_factory=list)  # likewise, for levels with no events
    tickets: dict[str, Ticket] = field(default_factory=dict)


class Continuity:
    """Decides at the start which devices may resume, and keeps the record from then on."""

    def __init__(self, array: Array, folder: str | None, *, force: bool) -> None:
        self._array, self._folder, self._force = array, folder, force
        self._names = [member.disk.name for member in array.table.slots if member.is_live]
        self.attachments = Attachments(array.identity.uuid.hex())
        self._record: Record | None = None
        self._path = ""

    async def start(self, state: bytes) -> None:
        """`state` is a digest of the superblocks, which any writer to a redundant array changes."""
        attachments, metadata = self.attachments, self._array.metadata
        if metadata is None:
            table = self._array.table
            if any(state) and survives(table.layout, frozenset({0})) and not table.unsynced:
                attachments.run, attachments.is_unchanging = state.hex(), True
            return
        try:
            self._path = self._record_path()
        except OperatorError:
            return
        attachments.run, attachments.save = _run_name(metadata.start_id), self._save
        earlier = await asyncio.to_thread(_load, self._path)
        places = await asyncio.to_thread(self._places)
        self._record = Record(attachments.export_id, attachments.run, _boot_id(), places)
        self._array.table.refreshed.append(self._note_owing)
        self._note_owing()
        if earlier is None or earlier.array != attachments.export_id:
            return
        attachments.tickets = earlier.tickets
        if reason := await asyncio.to_thread(self._why_broken, earlier, self._record):
            attachments.revoke(reason)
        else:
            with suppress(OSError):  # the earlier record is then found to be of another run
                self._save()

    def follow(self, array: Array) -> None:
        """The array has been assembled again, which the members show as another start."""
        self._array = array
        if self._record and array.metadata:
            if _run_name(array.metadata.previous_start_id) != self._record.run:
                self.attachments.revoke("the array may have been used elsewhere during an outage")
            self._record.run = _run_name(array.metadata.start_id)
            array.table.refreshed.append(self._note_owing)
            self._note_owing()
            with suppress(OSError):
                self._save()

    def stop(self, *, is_clean: bool) -> None:
        """Call it once the members are closed."""
        record, metadata = self._record, self._array.metadata
        if record is None or metadata is None or not self.attachments.tickets:
            return
        with suppress(OSError):
            if not is_clean:
                self.attachments.revoke("the last server could not flush the members as it stopped")
                return
            record.is_clean, record.events = True, metadata.newest.events
            if metadata.newest.level <= 0:
                record.change_times = self._change_times()
            self._save()

    def _note_owing(self) -> None:
        if self._array.table.owes and self._record and not self._record.has_owed:
            self._record.has_owed = True
            with suppress(OSError):
                self._save()

    def _why_broken(self, earlier: Record, now: Record) -> str:
        table, metadata = self._array.table, self._array.metadata
        assert metadata
        if metadata.newest.level <= 0:  # such an array's metadata does not show who has opened it
            if not earlier.is_clean or not earlier.change_times:
                return "RAID 0 and linear arrays resume only on images, and after a clean stop"
            return "" if earlier.change_times == self._change_times() else _OPENED_BY_ANOTHER
        if _run_name(metadata.previous_start_id) != earlier.run:
            return f"{_OPENED_BY_ANOTHER}, or a stale member was taken by force"
        if earlier.is_clean:
            is_current = metadata.found_superblock.events >= earlier.events
            return "" if is_current else "these members had left the array before it was stopped"
        killed = "the server did not stop cleanly, and "
        if not now.boot_id or earlier.boot_id != now.boot_id:
            return killed + "its host has rebooted or is another one"
        if earlier.has_owed:
            return killed + "it had kept writes in memory, for lack of room on a member"
        if any(map(is_uri, self._names)):
            return killed + "remote members may have lost writes that were not flushed"
        if any(earlier.places.get(uuid, place) != place for uuid, place in now.places.items()):
            return killed + "a member has been copied, moved or plugged in again"
        if self._force and table.lacks_data:
            return killed + "the array was started by force without a member"
        # Present members cannot know of their own failure, so they may be the stale side.
        slots = frozenset(range(table.layout.members))
        vanished = table.lost_slots.intersection(metadata.found_superblock.roles)
        if vanished and survives(table.layout, slots - vanished):
            return killed + "the members that are missing may hold newer data"
        return ""

    def _record_path(self) -> str:
        if self._folder and os.access(self._folder, os.W_OK):
            return os.path.join(os.path.abspath(self._folder), RECORD_NAME)
        return sockets.runtime_path([self.attachments.export_id], ".json")

    def _places(self) -> dict[str, str]:
        assert self._array.metadata
        return {
            stored.superblock.device_uuid.hex(): _place(member.disk.name)
            for member, stored in list(self._array.metadata.stored.items())
            if member.is_live
        }

    def _change_times(self) -> list[int]:
        """Empty unless every member is an image file."""
        try:
            found = [os.stat(member.disk.name) for member in self._array.table.slots]
        except OSError:
            return []
        are_files = all(stat.S_ISREG(each.st_mode) for each in found)
        return [each.st_ctime_ns for each in found] if are_files else []

    def _save(self) -> None:
        """Only a clean stop's record need be durable: no other is believed after a reboot."""
        record, draft = self._record, Path(self._path + ".new")
        assert record
        record.tickets = self.attachments.tickets
        try:
            if record.tickets:
                draft.unlink(missing_ok=True)
                with open(draft, "x", opener=lambda name, how: os.open(name, how, 0o600)) as file:
                    json.dump(asdict(record), file)
                    file.flush()
                    if record.is_clean:
                        os.fsync(file.fileno())
                os.replace(draft, self._path)
                return
        except OSError as error:
            log.warning("attached devices will not outlive a restart", cause=str(error))
            with suppress(OSError):
                draft.unlink()
        if os.path.lexists(self._path):
            os.unlink(self._path)


def _load(path: str) -> Record | None:
    try:
        found = json.loads(Path(path).read_bytes())
        tickets = {key: Ticket(**ticket) for key, ticket in found["tickets"].items()}
        return Record(**found | {"tickets": tickets})
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def _run_name(start_id: bytes) -> str:
    """Clients are told it, and must not learn a part of the journal's epoch."""
    return hashlib.sha256(start_id).hexdigest()[:16]


def _boot_id() -> str:
    with suppress(OSError):
        return Path(BOOT_ID_PATH).read_text().strip()
    return ""


def _place(name: str) -> str:
    """Changes when the member is another file, or a disk that has been away."""
    try:
        found = os.stat(name)
    except (OSError, ValueError):
        return name
    if not stat.S_ISBLK(found.st_mode):
        return f"inode {found.st_ino}"
    number = f"{os.major(found.st_rdev)}:{os.minor(found.st_rdev)}"
    for disk in (".", ".."):  # a partition's is its parent's; Linux has it from 5.15
        with suppress(OSError):
            sequence = Path(f"/sys/dev/block/{number}/{disk}/diskseq").read_text().strip()
            return f"device {number}, sequence {sequence}"
    return f"device {number}"
