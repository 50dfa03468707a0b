"""An array's status as plain data: its state, the cause, the consequence, and what to do next."""

from dataclasses import dataclass
from itertools import pairwise
from uuid import UUID

from nbdraid import parity
from nbdraid.array.geometry import array_ranges, stripes_touching, whole_stripe
from nbdraid.array.member import Member, State
from nbdraid.array.roster import Roster
from nbdraid.layout import recoverable, tolerance
from nbdraid.ranges import RangeSet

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


def lost_ranges(roster: Roster) -> RangeSet:
    """Array bytes that give EIO because of recorded bad ranges."""
    layout, stripes, lost = roster.layout, RangeSet(), RangeSet()
    for slot, member in enumerate(roster.slots):
        for span in member.bad if member.is_live else ():
            for touched in stripes_touching(layout, slot, [span], (0, layout.stripes)):
                stripes.add(*touched)
    for stripe in (stripe for start, end in stripes for stripe in range(start, end)):
        job = whole_stripe(layout, stripe)
        for start, end in pairwise(sorted({job.start, job.end} | roster.bad_edges(job))):
            part, code = job.part(start, end), layout.placements[job.placement].code
            failed = roster.failed_cells(part)
            kept = recoverable(code, failed | roster.unreadable_cells(part, failed, trust=False))
            for unit in set(range(layout.data_units)) - kept:
                lost.add(*array_ranges(layout, stripe, unit, start, end))
    return lost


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
        effect = f"reads give EIO in bytes {describe_ranges(lost, 5)}"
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
