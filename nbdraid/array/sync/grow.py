"""Bring an array to the shape that its control record asks for, one stage after another.

First the level changes, then the number of members, then the size. A change of level or of a
mirror's copies moves nothing: it renames what is there, and a rebuild fills the new members.
The array journals throughout, so that a crash calls for no resync across two geometries.
"""

import errno
from collections.abc import Callable
from dataclasses import replace

import structlog

from nbdraid.array.io.engine import Engine
from nbdraid.array.metadata.writer import MetadataWriter
from nbdraid.array.scan.probe import layout_of
from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Retry
from nbdraid.array.sync.enlarge import Enlarge
from nbdraid.array.sync.restripe import Restripe
from nbdraid.array.sync.task import SyncTask
from nbdraid.layout import Layout, Reshaping, md_layout
from nbdraid.ondisk.geometry import reshape_begun
from nbdraid.ondisk.superblock import Superblock
from nbdraid.plan.rules import Operation

log = structlog.get_logger()

MIRROR_CHUNK_BYTES_MAX = 64 << 10


def at_next_level(sb: Superblock, layout: Layout) -> Superblock:
    """A two-way mirror is a RAID 5 already. A RAID 5 is a RAID 6 whose last member holds all Q."""
    if layout.level == "1":
        chunk_bytes = min(MIRROR_CHUNK_BYTES_MAX, sb.size_bytes & -sb.size_bytes)
        return replace(sb, level=5, layout=md_layout("5", ""), chunk_bytes=chunk_bytes)
    name = layout.name if layout.name == "parity-last" else f"{layout.name}-6"
    return replace(sb, level=6, layout=md_layout("6", name), raid_disks=sb.raid_disks + 1)


def with_members(sb: Superblock, layout: Layout, members: int) -> Superblock:
    if layout.level == "1":
        return replace(sb, raid_disks=members)
    name = layout.name.removesuffix("-6")  # everything moves, so Q may as well rotate
    return reshape_begun(sb, members, sb.layout if name == layout.name else md_layout("6", name))


class Grow(SyncTask):
    """Chooses the stage, and makes the changes that are only a matter of record."""

    kind = "grow"

    def __init__(self, engine: Engine, metadata: MetadataWriter) -> None:
        super().__init__(engine)
        self._metadata = metadata
        self._stage: SyncTask | None = None

    @property
    def stripes_done(self) -> int:
        if stage := self._current_stage():
            return stage.stripes_done
        return 0 if self._metadata.is_growing else self.layout.stripes

    def progress(self) -> dict[str, object]:
        if stage := self._current_stage():
            return stage.progress() | {"waiting_for": self.waiting_for or None}
        return super().progress()

    async def step(self) -> None:
        await self.engine.until_on_record()
        goal, geometry = self._metadata.control.growth, self._metadata.geometry
        if stage := self._current_stage():
            before = stage.worked_bytes
            await stage.step()
            self.worked_bytes += stage.worked_bytes - before
        elif goal and goal.level != geometry.level:
            await self._rename(at_next_level)
        elif goal and goal.members > geometry.raid_disks:
            await self._rename(lambda sb, layout: with_members(sb, layout, goal.members))
        else:
            self._metadata.set_growth(None)
            await self.engine.until_on_record()
            log.info("grow finished", size=self.layout.size_bytes, members=self.layout.members)

    def _current_stage(self) -> SyncTask | None:
        metadata, stage = self._metadata, self._stage
        goal, sb = metadata.control.growth, metadata.geometry
        if isinstance(self.layout, Reshaping):
            stage = stage if isinstance(stage, Restripe) else Restripe(self.engine, metadata)
        elif (
            not goal
            or (goal.level, goal.members) != (sb.level, sb.raid_disks)
            or goal.member_bytes <= sb.size_bytes
        ):
            stage = None
        elif not isinstance(stage, Enlarge) or stage.member_bytes != goal.member_bytes:
            stage = Enlarge(self.engine, metadata, goal.member_bytes)
        self._stage = stage
        return stage

    async def _rename(self, change: Callable[[Superblock, Layout], Superblock]) -> None:
        """Take a geometry in which every byte is where it was, and give spares the new slots."""
        engine, table, metadata = self.engine, self.engine.table, self._metadata
        goal, geometry = metadata.control.growth, change(metadata.geometry, self.layout)
        layout, first_slot = layout_of(geometry, {}), self.layout.members
        spares = [member for member in table.others if member.state is State.SPARE]
        if (lacking := layout.members - first_slot - len(spares)) > 0:
            raise OSError(errno.ENODEV, f"{lacking} more members; run: nbdraid add ARRAY")
        assert goal
        # The newest were added for this growth. Hot spares from before stay so if they can.
        spares = spares[max(len(spares) - (goal.members - first_slot), 0) :]
        spares = spares[: layout.members - first_slot]
        if isinstance(layout, Reshaping):
            await self._check_first_rows(layout, spares)
        async with engine.lock(Operation.WRITE, 0, self.layout.stripes):
            is_settled = table.is_on_record and not (table.is_rebuilding or table.replacements)
            is_settled &= all(spare.state is State.SPARE for spare in spares)
            if not is_settled or table.owes or metadata.control.growth != goal:
                raise Retry
            metadata.change_geometry(geometry)
            for slot, spare in enumerate(spares, first_slot):
                if isinstance(layout, Reshaping):
                    table.extend_onto(spare, slot)
                else:
                    table.start_rebuild(spare, slot)
                log.info("member joined", slot=slot, member=spare.disk.name)
        await engine.until_on_record()

    async def _check_first_rows(self, layout: Reshaping, spares: list[Member]) -> None:
        """Requests for them will wait until they are converted, so nothing must hold that up."""
        members = [*self.engine.table.data_members(), *spares]
        await all_done(m.reserve(0, layout.first_rows * layout.unit_bytes) for m in members)
        await all_done(member.reserve_journal() for member in members)
        end = min(layout.blocked_bytes, layout.size_bytes)
        for at in range(0, end, layout.unit_bytes):
            await self.engine.read(at, layout.unit_bytes)
