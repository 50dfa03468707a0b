"""Change a running array's consistency policy, and turn its checksums on or off.

Invariant: a table is kept up to date for as long as any member's record names it. So a table is
attached before it goes on record, as one that is still to be built, and is detached only after.
"""

import asyncio

import structlog

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.image_watch import image_of
from nbdraid.array.membership import refusal
from nbdraid.array.metadata import checksums
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.state.locks import StripeLock
from nbdraid.array.state.member import Member
from nbdraid.errors import OperatorError
from nbdraid.ondisk.control import POLICIES

log = structlog.get_logger()

_SUMMARY = "cannot change the array's settings"


class Settings:
    """The operator's changes to what `create` chose."""

    def __init__(self, engine: Engine, metadata: MetadataWriter | None) -> None:
        self._engine, self._table, self._metadata = engine, engine.table, metadata
        self.changing = asyncio.Lock()

    async def change(
        self, *, consistency: str | None = None, has_checksums: bool | None = None
    ) -> None:
        """None leaves a setting as it is. A refusal leaves both."""
        async with self.changing:
            metadata = self._ready_for(consistency, has_checksums)
            await self._put_on_record("nothing was changed")
            if has_checksums:
                await self._make_room(metadata)
            generation = metadata.control.table_generation
            if has_checksums is not None:
                generation = (generation or checksums.new_generation()) if has_checksums else 0
            policy = consistency or metadata.control.policy
            async with self._pause():
                if has_checksums:
                    self._attach_tables(metadata, generation)
                metadata.change_settings(policy=policy, table_generation=generation)
            await self._put_on_record()
            if has_checksums is False:
                async with self._pause():
                    for member in self._table.all_members():
                        member.set_checksum_table(None)
                    # Once more, for the record's other slot: version 1 readers refuse either.
                    metadata.change_settings(policy=policy, table_generation=0)
                await self._put_on_record()
            log.info("settings changed", consistency=policy, checksums=bool(generation))

    def _ready_for(self, consistency: str | None, has_checksums: bool | None) -> MetadataWriter:
        metadata, table = self._metadata, self._table
        if consistency is None and has_checksums is None:
            action = "give --consistency, --checksums or --no-checksums"
            raise refusal(_SUMMARY, "no setting was named", action)
        if consistency not in (None, *POLICIES):
            raise refusal(_SUMMARY, f"there is no policy {consistency!r}", "use bitmap or journal")
        if metadata is None:
            raise refusal(_SUMMARY, "the array is read-only", "serve it without --read-only")
        if metadata.newest.level <= 0:
            cause = "it has no redundancy to keep in step or to heal from"
            raise refusal(_SUMMARY, cause, "copy the data to an array of another level")
        if metadata.is_growing:
            action = "wait for that to end: nbdraid status ARRAY --watch"
            raise refusal(_SUMMARY, "the array is growing", action)
        if not table.survives or table.is_dirty_degraded:
            raise refusal(_SUMMARY, "the array is not whole", "see: nbdraid status ARRAY")
        return metadata

    def _pause(self) -> StripeLock:
        """No access may begin without a table and end with one, or the reverse."""
        return self._engine.locks.hold(0, self._table.layout.stripes, exclusive=True)

    def _live(self) -> list[Member]:
        return [member for member in self._table.all_members() if member.is_live]

    async def _make_room(self, metadata: MetadataWriter) -> None:
        """Images come last, so that they stay as they are if another member is too small."""
        needs = {
            member: member.disk.size_bytes + lacking
            for member in self._live()
            if (
                lacking := checksums.lacking_bytes(
                    member, self._table.layout, metadata.stored[member].superblock
                )
            )
        }
        for member in sorted(needs, key=lambda each: image_of(each) is not None):
            if error := await member.enlarge(needs[member]):
                shortfalls = [
                    f"{each.disk.name} needs {lacking:,} more bytes, {size_bytes:,} in all"
                    for each, size_bytes in needs.items()
                    if (lacking := size_bytes - each.disk.size_bytes) > 0
                ]
                raise OperatorError(
                    f"there is no room for checksums on {member.disk.name}",
                    cause="; ".join([error.strerror or str(error), *shortfalls]),
                    effect="no setting was changed",
                    action="enlarge it, or move its slot to a larger member with nbdraid replace; "
                    "then run: nbdraid set ARRAY --checksums",
                )

    def _attach_tables(self, metadata: MetadataWriter, generation: int) -> None:
        is_new = generation != metadata.control.table_generation
        for member in self._live():
            if is_new or member.checksums is None:
                superblock = metadata.stored[member].superblock
                checksums.attach_table(member, self._table.layout, superblock, generation, None)

    async def _put_on_record(
        self, effect: str = "the change is in force, and writes fail until it is on record"
    ) -> None:
        try:
            await self._engine.until_on_record()
        except OSError as error:
            raise OperatorError(
                "cannot write the array's metadata",
                cause=error.strerror or str(error),
                effect=effect,
                action="see what is wrong with: nbdraid status ARRAY",
            ) from None
