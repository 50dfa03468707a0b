"""What one server knows of its own earlier assemblies of an array.

Invariant: the array is assembled again only as this server left it. Its clients keep their caches,
so it must be neither newer, as after another server, nor older, as is a stale half of a mirror.
"""

from nbdraid.array.metadata.load import LoadedArray
from nbdraid.array.metadata.writer import START_ID_BYTES, MetadataWriter
from nbdraid.array.scan.probe import title_of
from nbdraid.errors import OperatorError
from nbdraid.ondisk.superblock import Superblock

_TAKEN = "Linux md or another server has had it meanwhile"


class TakenError(OperatorError):
    """Somebody else has had the array since this server last did."""

    def __init__(self, cause: str) -> None:
        action = "restart this server; it is refused if another now owns the array"
        super().__init__("cannot resume the array", cause=cause, action=action)


class Lineage:
    """The event counts, tags and starts that this server can account for."""

    def __init__(self) -> None:
        self._found_events: int | None = None  # at the first assembly
        self._settled_events = self._highest_events = 0
        self._writer: MetadataWriter | None = None
        self._has_updated = False  # the superblocks, so that current members bear its tag
        self._tags: set[int] = set()
        self._start_ids: set[bytes] = set()

    def check(self, newest: Superblock) -> None:
        """Raise OperatorError unless an assembly may go on from this superblock."""
        if self._found_events is None:
            self._found_events = self._highest_events = newest.events
            self._settled_events = newest.events - 1
        if writer := self._writer:
            self._settled_events = max(self._settled_events, writer.settled_events)
            self._highest_events = max(self._highest_events, writer.highest_events)
            self._has_updated |= bool(writer.settled_events)
            self._tags.add(writer.control.tag)
        if newest.events > self._highest_events:
            raise TakenError(_TAKEN)
        if newest.events < self._settled_events:
            raise OperatorError(
                f"array {title_of(newest)} has too few members to start",
                cause="those that answer are out of date",
                action="bring back the others",
            )

    def check_last_writer(self, loaded: LoadedArray) -> None:
        """After `check`. Half of a mirror that ran elsewhere can reach our event count too."""
        if not self._has_updated or loaded.newest.level <= 0:
            return
        controls = filter(None, (loaded.stored[m].control for m in loaded.table.data_members()))
        last = max(controls, key=lambda control: control.generation, default=None)
        is_another_start = last and last.epoch[:START_ID_BYTES] not in self._start_ids
        if is_another_start or loaded.newest.tag not in self._tags:
            raise TakenError(_TAKEN)

    def follow(self, writer: MetadataWriter) -> None:
        """Call it before the writer writes anything."""
        self._writer = writer
        self._start_ids |= {writer.previous_start_id, writer.start_id}
