"""What one server knows of its own earlier assemblies of an array.

Invariant: the array is assembled again only as this server left it. Its clients keep their caches,
so it must be neither newer, as after another server, nor older, as is a stale half of a mirror.
"""

from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.scan.probe import title_of
from nbdraid.errors import OperatorError
from nbdraid.ondisk.superblock import Superblock


class TakenError(OperatorError):
    """Somebody else has had the array since this server last did."""

    def __init__(self, cause: str) -> None:
        action = "restart this server; it is refused if another now owns the array"
        super().__init__("cannot resume the array", cause=cause, action=action)


class Lineage:
    """The event counts that this server can account for."""

    def __init__(self) -> None:
        self._found_events: int | None = None  # at the first assembly
        self._settled_events = self._highest_events = 0
        self._writer: MetadataWriter | None = None

    def check(self, newest: Superblock) -> None:
        """Raise OperatorError unless an assembly may go on from this superblock."""
        if self._found_events is None:
            self._found_events = self._highest_events = newest.events
            self._settled_events = newest.events - 1
        if writer := self._writer:
            self._settled_events = max(self._settled_events, writer.settled_events)
            self._highest_events = max(self._highest_events, writer.highest_events)
        if newest.events > self._highest_events:
            raise TakenError("Linux md or another server has had it meanwhile")
        if newest.events < self._settled_events:
            raise OperatorError(
                f"array {title_of(newest)} has too few members to start",
                cause="those that answer are out of date",
                action="bring back the others",
            )

    def follow(self, writer: MetadataWriter) -> None:
        """Call it before the writer writes anything."""
        self._writer = writer
