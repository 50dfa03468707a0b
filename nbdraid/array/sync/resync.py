"""Compute the redundancy of unsynced stripes: a new array's, or those a crash may have torn."""

from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.array.sync.task import SyncTask
from nbdraid.ranges import RangeSet


def _may_hold(member: Member, stripe: int) -> bool:
    is_behind_cursor = stripe < member.rebuilt_stripes or member.rebuilt_bytes > 0
    return member.state is State.REBUILDING and is_behind_cursor


class Resync(SyncTask):
    """Works through the member table's unsynced stripes."""

    kind = "resync"

    @property
    def stripes_done(self) -> int:
        return self.layout.stripes - self.engine.table.unsynced.total()

    async def step(self) -> None:
        engine = self.engine
        start, limit = next(iter(engine.table.unsynced))
        end = await self.next_window(start, limit)

        async def sync_locked() -> None:
            if engine.table.is_dirty_degraded:
                return
            used, stop = await self.used_locked(start, end)
            holes = RangeSet([(start, stop)])
            for low, high in used:
                await engine.sync_locked(low, high)
                holes.remove(low, high)
            # A member being rebuilt was not asked about its holes, so it may differ there.
            for low, high in holes:
                if any(_may_hold(member, low) for member in engine.table.slots):
                    await engine.sync_locked(low, min(high, low + self.step_stripes))
                elif not engine.table.is_dirty_degraded:
                    engine.table.note_synced(low, high)
            self.worked_bytes += used.total() * self.layout.unit_bytes

        await engine.change(start, end, sync_locked)
