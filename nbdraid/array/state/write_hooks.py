"""What the engine asks of durable storage. The base class does nothing."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import NamedTuple

from nbdraid.array.state.member import Member
from nbdraid.disk.base import Buffer
from nbdraid.ranges import Range


class Change(NamedTuple):
    """One contiguous change to one member's data area."""

    member: Member
    offset: int
    length: int
    parts: Sequence[Buffer] | None  # None: zeroes


class Retry(Exception):
    """Nothing was changed. Unlock, wait until the array's state is on record, and start again."""


class LayoutChanged(Retry):
    """The array has grown since the stripes were worked out, so that must be done again too."""


class WriteHooks:
    """The consistency policy, as the engine sees it. `MetadataWriter` is the real one."""

    is_open_for_writes = True
    is_journalling = False
    batch_bytes = 1 << 20  # the most that one commit may change on one member

    def open_for_writes(self) -> None:
        """Have the next superblock update say that writes are under way."""

    def permits_inline(self, start: int, end: int) -> bool:
        """Whether these stripes can be written at once, with no intent or log written first."""
        return True

    def intent(self, stripes: list[Range]) -> AbstractAsyncContextManager[None]:
        """Surrounds every change to these stripes."""
        return nullcontext()

    def try_intent(self, start: int, end: int) -> bool:
        """Enter `intent` for these stripes, if that needs no wait. `end_intent` must follow."""
        return True

    def end_intent(self, start: int, end: int) -> None:
        """The change that `try_intent` allowed is over."""

    def submit_log(self, changes: list[Change], done: Callable[[Exception | None], None]) -> None:
        """While journalling: log one commit. If `done` hears None, `note_applied` must follow."""
        done(None)

    def note_applied(self) -> None:
        """The writes of a logged commit have ended."""

    def logged(self, changes: list[Change]) -> AbstractAsyncContextManager[None]:
        """Surrounds the writes of one commit. It may raise Retry or OSError on entry."""
        return nullcontext()

    async def update_superblocks(self) -> None:
        """Put the member table on record, or raise OSError. No operation runs meanwhile."""
