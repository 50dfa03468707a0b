"""An array's status as plain data: its state, the cause, the consequence, and what to do next."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from uuid import UUID

from nbdraid import parity
from nbdraid.array.state.jobs import array_ranges, stripes_touching, whole_stripe
from nbdraid.array.state.member import Member, State
from nbdraid.array.state.member_table import Roster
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


def doubtful_ranges(roster: Roster) -> RangeSet:
    """Array bytes in which a missing member's data depends on unsynced parity."""
    stripe_bytes = roster.layout.stripe_bytes
    stripes = roster.unsynced if roster.lacks_data else ()
    return RangeSet((start * stripe_bytes, end * stripe_bytes) for start, end in stripes)


def lost_ranges(roster: Roster, without: int | None = None) -> RangeSet:
    """Array bytes that give EIO because of recorded bad ranges, or would `without` that slot.

    The search ends once it has more ranges than are shown.
    """
    layout, lost = roster.layout, RangeSet()
    period = max(zone.period for zone in layout.zones)
    for start, end in _stretches(roster, period):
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
            for span in _lost_in(roster, stripe, without):
                lost.add(*span)
    return lost


def _stretches(roster: Roster, period: int) -> list[Range]:
    """The stripes with bad ranges, cut wherever what can be used of them changes."""
    layout, stripes = roster.layout, RangeSet()
    edges = {zone.first_stripe for zone in layout.zones}.union(*roster.unsynced)
    for slot, member in enumerate(roster.slots):
        edges.add(member.rebuilt_stripes)
        for span in member.bad if member.is_live else ():
            for start, end in stripes_touching(layout, slot, [span], (0, layout.stripes)):
                stripes.add(start, end)
                edges |= {start, start + period, end - period, end}
    return [span for pair in pairwise(sorted(edges)) for span in stripes.within(*pair)]


def _lost_in(roster: Roster, stripe: int, without: int | None) -> Iterator[Range]:
    layout, job = roster.layout, whole_stripe(roster.layout, stripe)
    placement = layout.placements[job.placement]
    failed = roster.failed_cells(job)
    failed |= {cell for cell, slot in enumerate(placement.slots) if slot == without}
    for start, end in pairwise(sorted({job.start, job.end} | roster.bad_edges(job))):
        erased = failed | roster.unreadable_cells(job.part(start, end), failed, trust=False)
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


def _state(roster: Roster) -> str:
    if not roster.survives:
        return "failed"
    if roster.is_rebuilding and not roster.is_stranded:
        return "rebuilding"
    return "degraded" if roster.lost_slots else "optimal"


def _advice(roster: Roster, lost: RangeSet, read_only: bool) -> tuple[str | None, ...]:
    """Cause, consequence and action. In a command, ARRAY stands for what the user calls it."""
    absent = [member for member in roster.slots if not member.is_live]
    cause = "; ".join(f"slot {m.slot} is {m.state}: {m.reason}" for m in absent)
    more = tolerance(roster.layout, roster.lost_slots)
    margin = f"it is sure to survive {more} more" if more > 0 else "one more failure can lose data"
    if not roster.survives:
        action = "bring back the member that failed last, then restart the server"
        return cause, "writes are refused, and reads of what is lost give EIO", action
    if roster.is_stranded:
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
    if roster.is_rebuilding:
        slots = ", ".join(map(str, sorted(roster.lost_slots)))
        effect = f"all data is being served; until the rebuild ends, {margin}"
        return f"slot {slots} is being rebuilt", effect, "nbdraid status ARRAY --watch"
    if roster.unsynced:
        effect = "all data is being served; redundancy is incomplete until the resync ends"
        return "it is new, or was not stopped cleanly", effect, "nbdraid status ARRAY --watch"
    if roster.has_bad:
        effect = "all data is being served, with less redundancy there"
        return "a member has bad ranges", effect, "nbdraid scrub ARRAY --repair --wait"
    return None, None, None


def report(roster: Roster, identity: Identity) -> dict[str, object]:
    layout, lost = roster.layout, lost_ranges(roster)
    cause, consequence, action = _advice(roster, lost, identity.read_only)
    spares = [member for member in roster.others if member.state is State.SPARE]
    return {
        "state": _state(roster),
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
        "tolerates": max(tolerance(layout, roster.lost_slots), 0),
        "unsynced_bytes": roster.unsynced.total() * layout.stripe_bytes,
        "at_risk": listed(doubtful_ranges(roster)),
        "lost": listed(lost),
        "task": None,
        "scrub": None,
        "members": [_member(m) for m in (*roster.slots, *roster.replacements.values(), *spares)],
        "left_out": [_member(member) for member in roster.others if not member.is_live],
    }
