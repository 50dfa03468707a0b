"""An array's status as plain data: its state, the cause, the consequence, and what to do next."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from uuid import UUID

from nbdraid import parity
from nbdraid.array.state.jobs import array_ranges, stripes_touching, whole_stripe
from nbdraid.array.state.member import Member, State
from nbdraid.array.state.member_table import MemberTable
from nbdraid.layout import recoverable, tolerance
from nbdraid.ranges import Range, RangeSet

RANGES_SHOWN_MAX = 1000


@dataclass(frozen=True)
class Identity:
    name: str
    uuid: bytes
    chunk_bytes: int | None
    member_bytes: int
    consistency: str
    read_only: bool


def at_risk_ranges(table: MemberTable) -> RangeSet:
    """Array bytes in which a missing member's data depends on unsynced parity."""
    stripe_bytes = table.layout.stripe_bytes
    stripes = table.unsynced if table.lacks_data else ()
    return RangeSet((start * stripe_bytes, end * stripe_bytes) for start, end in stripes)


def lost_ranges(table: MemberTable, without: int | None = None) -> RangeSet:
    """Array bytes that give EIO because of recorded bad ranges, or would `without` that slot.

    The search ends once it has more ranges than are shown.
    """
    layout, lost = table.layout, RangeSet()
    period = max(zone.period for zone in layout.zones)
    for start, end in _stretches(table, period):
        for stripe in range(start, end):
            if stripe == start + period:  # the rest repeats what has been seen
                low, high = start * layout.stripe_bytes, stripe * layout.stripe_bytes
                if lost.covers(low, high):
                    lost.add(low, end * layout.stripe_bytes)
                    break
                if not lost.overlaps(low, high):
                    break
            if len(lost) > RANGES_SHOWN_MAX:
                return lost
            for span in _lost_in(table, stripe, without):
                lost.add(*span)
    return lost


def _stretches(table: MemberTable, period: int) -> list[Range]:
    """The stripes with bad ranges, cut wherever what can be used of them changes."""
    layout, stripes = table.layout, RangeSet()
    edges = {zone.first_stripe for zone in layout.zones}.union(*table.unsynced)
    for slot, member in enumerate(table.slots):
        edges.add(member.rebuilt_stripes)
        for span in member.bad if member.is_live else ():
            for start, end in stripes_touching(layout, slot, [span], (0, layout.stripes)):
                stripes.add(start, end)
                edges |= {start, start + period, end - period, end}
    return [span for pair in pairwise(sorted(edges)) for span in stripes.within(*pair)]


def _lost_in(table: MemberTable, stripe: int, without: int | None) -> Iterator[Range]:
    layout, job = table.layout, whole_stripe(table.layout, stripe)
    placement = layout.placements[job.placement]
    failed = table.failed_cells(job)
    failed |= {cell for cell, slot in enumerate(placement.slots) if slot == without}
    for start, end in pairwise(sorted({job.start, job.end} | table.bad_edges(job))):
        erased = failed | table.unreadable_cells(job.part(start, end), failed, trust=False)
        for unit in set(range(layout.data_units)) - recoverable(placement.code, erased):
            yield array_ranges(layout, stripe, unit, start, end)


def describe_ranges(ranges: RangeSet, shown: int = 20) -> str:
    spans = [f"{start}-{end - 1}" for start, end in ranges]
    rest = f", and {len(spans) - shown} more" if len(spans) > shown else ""
    return f"{', '.join(spans[:shown])}{rest} ({ranges.total():,} bytes in all)"


def listed(ranges: RangeSet) -> list[dict[str, int]]:
    return [{"offset": start, "length": end - start} for start, end in ranges][:RANGES_SHOWN_MAX]


def _member(member: Member) -> dict[str, object]:
    return {
        "slot": member.slot,
        "path": member.disk.name or None,
        "state": member.state.value,
        "reason": member.reason or None,
        "reads": member.reads,
        "writes": member.writes,
        "errors": member.errors,
        "latency_seconds": member.latency_seconds,
        "waits": member.waits,
        "wait_seconds": member.wait_seconds,
        "bad_ranges": listed(member.bad),
        "faults": getattr(member.disk, "faults", []),
    }


def _state(table: MemberTable) -> str:
    if not table.survives:
        return "failed"
    if table.is_rebuilding and not table.is_dirty_degraded:
        return "rebuilding"
    return "degraded" if table.lost_slots else "optimal"


def _advice(table: MemberTable, lost: RangeSet, read_only: bool) -> tuple[str | None, ...]:
    """Cause, consequence and action. In a command, ARRAY stands for what the user calls it."""
    absent = [member for member in table.slots if not member.is_live]
    cause = "; ".join(f"slot {m.slot} is {m.state}: {m.reason}" for m in absent)
    more = tolerance(table.layout, table.lost_slots)
    margin = f"it is sure to survive {more} more" if more > 0 else "one more failure can lose data"
    if not table.survives:
        action = "bring back the member that failed last, then restart the server"
        return cause, "writes are refused, and reads of what is lost give EIO", action
    if table.is_dirty_degraded:
        effect = "the missing data is in doubt where the parity was not in step, and gives EIO"
        return cause, effect, "to accept that parity, restart with: nbdraid serve --force"
    if lost:
        cause = f"{cause}; " * bool(cause) + "some sectors could be neither read nor reconstructed"
        extent = "at least " * (len(lost) > RANGES_SHOWN_MAX)
        effect = f"reads give EIO in {extent}bytes {describe_ranges(lost, 5)}"
        return (
            cause,
            effect,
            "restore the affected files from a backup; overwriting heals the sectors",
        )
    if absent:
        action = "copy the data off" if read_only else "nbdraid add ARRAY [MEMBER] --wait"
        return cause, f"all data is being served; {margin}", action
    if table.is_rebuilding:
        slots = ", ".join(map(str, sorted(table.lost_slots)))
        effect = f"all data is being served; until the rebuild ends, {margin}"
        return f"slot {slots} is being rebuilt", effect, "nbdraid status ARRAY --watch"
    if table.unsynced:
        effect = "all data is being served; redundancy is incomplete until the resync ends"
        return "it is new, or was not stopped cleanly", effect, "nbdraid status ARRAY --watch"
    if table.has_bad:
        effect = "all data is being served, with less redundancy there"
        return "a member has bad ranges", effect, "nbdraid scrub ARRAY --repair --wait"
    return None, None, None


def report(table: MemberTable, identity: Identity) -> dict[str, object]:
    layout, lost = table.layout, lost_ranges(table)
    cause, consequence, action = _advice(table, lost, identity.read_only)
    spares = [member for member in table.others if member.state is State.SPARE]
    return {
        "state": _state(table),
        "cause": cause,
        "consequence": consequence,
        "action": action,
        "name": identity.name,
        "uuid": str(UUID(bytes=identity.uuid)),
        "level": int(layout.level) if layout.level.isdigit() else layout.level,
        "layout": layout.name,
        "raid_members": layout.members,
        "size": layout.size_bytes,
        "chunk": identity.chunk_bytes,
        "member_size": identity.member_bytes,
        "consistency": identity.consistency,
        "read_only": identity.read_only,
        "serving": True,
        "parity_backend": parity.BACKEND,
        "tolerates": max(tolerance(layout, table.lost_slots), 0),
        "unsynced_bytes": table.unsynced.total() * layout.stripe_bytes,
        "at_risk": listed(at_risk_ranges(table)),
        "lost": listed(lost),
        "task": None,
        "scrub": None,
        "members": [_member(m) for m in (*table.slots, *table.replacements.values(), *spares)],
        "left_out": [_member(member) for member in table.others if not member.is_live],
    }
