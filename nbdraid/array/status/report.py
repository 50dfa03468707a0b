"""An array's status as plain data: its state, the cause, the consequence, and what to do next."""

from dataclasses import dataclass
from math import inf
from statistics import median_low
from typing import Self
from uuid import UUID

from nbdraid import checksum, parity
from nbdraid.array.state.jobs import bytes_in
from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable
from nbdraid.array.state.transitions import State
from nbdraid.array.status import integrity
from nbdraid.array.status.coverage import RANGES_SHOWN_MAX, loss_to_bad_ranges
from nbdraid.array.status.space import space_advice
from nbdraid.layout import tolerance
from nbdraid.ondisk.superblock import Superblock
from nbdraid.ranges import RangeSet

SLOW_FACTOR = 10
SLOW_SECONDS_MIN = 0.005
SLOW_SAMPLES = 16


@dataclass(frozen=True)
class Identity:
    """The facts about an array that the member table does not hold."""

    name: str
    uuid: bytes
    chunk_bytes: int | None
    member_bytes: int
    consistency: str
    read_only: bool

    @classmethod
    def of(cls, newest: Superblock, policy: str, *, has_bitmap: bool, read_only: bool) -> Self:
        if policy == "bitmap" and not has_bitmap:
            policy = "resync"
        return cls(
            name=newest.printable_name,
            uuid=newest.array_uuid,
            chunk_bytes=None if newest.level == 1 else newest.chunk_bytes or None,
            member_bytes=newest.size_bytes or newest.data_size_bytes,
            consistency=policy if newest.level > 0 else "none",
            read_only=read_only,
        )


def at_risk_ranges(table: MemberTable) -> RangeSet:
    """Array bytes in which the members differ in age, or data depends on unsynced parity."""
    stripes = [*table.in_doubt, *(table.unsynced if table.lacks_data else ())]
    return bytes_in(table.layout, RangeSet(stripes))


def describe_ranges(ranges: RangeSet, shown: int = 20) -> str:
    spans = [f"{start}-{end - 1}" for start, end in ranges]
    rest = f", and {len(spans) - shown} more" if len(spans) > shown else ""
    return f"{', '.join(spans[:shown])}{rest} ({ranges.total():,} bytes in all)"


def listed(ranges: RangeSet) -> list[dict[str, int]]:
    return [{"offset": start, "length": end - start} for start, end in ranges][:RANGES_SHOWN_MAX]


def slow_members(table: MemberTable) -> list[Member]:
    """Those that take far longer than the median of their peers to answer."""
    members, found = [m for m in table.data_members() if m.reads + m.writes >= SLOW_SAMPLES], []
    for member in members:
        peers = [peer.typical_seconds for peer in members if peer is not member]
        limit = max(median_low(peers) * SLOW_FACTOR, SLOW_SECONDS_MIN) if peers else inf
        if member.waits >= SLOW_SAMPLES and member.typical_seconds > limit:
            found.append(member)
    return found


def _unverified_bytes(member: Member) -> int | None:
    """Where its checksums cannot be relied on yet. None if it has no table."""
    return member.checksums.table.unverified.total() if member.checksums else None


def _member(member: Member, *, is_slow: bool = False) -> dict[str, object]:
    return {
        "slot": member.slot,
        "path": member.disk.name or None,
        "state": member.state.value,
        "reason": member.reason or None,
        "forced": member.is_forced,
        "write_mostly": member.is_write_mostly,
        "reads": member.reads,
        "writes": member.writes,
        "errors": member.errors,
        "checksum_errors": member.checksum_errors,
        "unverified_bytes": _unverified_bytes(member),
        "latency_seconds": member.latency_seconds,
        "slow": is_slow,
        "queued": len(member.queue),
        "waits": member.waits,
        "wait_seconds": member.wait_seconds,
        "full": member.is_full,
        "owed_bytes": member.owed.size_bytes if member.is_live else 0,
        "bad_ranges": listed(member.bad),
        "faults": getattr(member.disk, "faults", []),
    }


def state_of(table: MemberTable) -> str:
    if not table.survives:
        return "failed"
    if table.donors or (table.is_rebuilding and not table.is_dirty_degraded):
        return "rebuilding"
    return "degraded" if table.lost_slots or (table.in_doubt and table.unsynced) else "optimal"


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
        options = "--read-only --force" if read_only else "--force"
        if table.has_all_donors and not read_only:
            return cause, f"until that ends, {effect}", "nbdraid status ARRAY --watch"
        action = "bring back the member, which alone has that data. If it is gone for good, accept "
        return cause, effect, f"{action}the parity by a restart with: nbdraid serve ARRAY {options}"
    if lost:
        unreadable = "some sectors could be neither read nor reconstructed"
        cause = f"{cause}; {unreadable}" if cause else unreadable
        extent = "at least " if len(lost) > RANGES_SHOWN_MAX else ""
        effect = f"reads give EIO in {extent}bytes {describe_ranges(lost, 5)}"
        return (
            cause,
            effect,
            "restore the affected files from a backup; overwriting heals the sectors",
        )
    if table.in_doubt and (read_only or not (absent or table.is_rebuilding)):
        forced = [f"slot {m.slot} was {m.reason}" for m in table.slots if m.is_forced and m.is_live]
        cause = "; ".join(filter(None, [cause, *(forced or ["the members differ in age"])]))
        effect = f"data may be old or wrong in bytes {describe_ranges(at_risk_ranges(table), 5)}"
        return cause, effect, "check the filesystem and its files before you rely on them"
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
        return (
            "a member has bad ranges",
            effect,
            ("copy the data off" if read_only else "nbdraid scrub ARRAY --repair --wait"),
        )
    return integrity.missing_table_advice(table, read_only) or (None, None, None)


def report(
    table: MemberTable, identity: Identity, *, has_checksum_loss: bool = False
) -> dict[str, object]:
    layout, lost = table.layout, loss_to_bad_ranges(table).ranges
    cause, consequence, action = _advice(table, lost, identity.read_only)
    if has_checksum_loss and table.survives:
        loss, consequence, restore = integrity.loss_advice()
        cause = f"{cause}; {loss}" if cause else loss
        action = action if table.lost_slots else restore  # redundancy comes first
    if (space := space_advice(table)) and table.survives:  # nothing else can be mended before it
        both = zip(space[:2], (cause, consequence), strict=True)
        cause, consequence = ("; ".join(filter(None, texts)) for texts in both)
        action = space[2]
    slow, returning = slow_members(table), {"state": State.REBUILDING.value}
    spares = [member for member in table.others if member.state is State.SPARE]
    return {
        "state": state_of(table),
        "suspended": False,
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
        "checksums": table.has_checksums,
        "checksum_loss": has_checksum_loss,
        "unverified_bytes": integrity.unverified_bytes(table),
        "checksum_backend": checksum.BACKEND,
        "tolerates": max(tolerance(layout, table.lost_slots), 0),
        "unsynced_bytes": bytes_in(layout, table.unsynced).total(),
        "at_risk": listed(at_risk_ranges(table)),
        "lost": listed(lost),
        "task": None,
        "growth": None,
        "unused_bytes": 0,
        "scrub": None,
        "members": [
            _member(m, is_slow=m in slow) | (returning if m in table.donors.values() else {})
            for m in (*table.slots, *table.replacements.values(), *spares)
        ],
        "left_out": [_member(member) for member in table.others if not member.is_live],
    }
