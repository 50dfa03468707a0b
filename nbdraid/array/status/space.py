"""What `status` says of members that have run out of space."""

from nbdraid.array.state.member import Member
from nbdraid.array.state.member_table import MemberTable


def _name(member: Member, table: MemberTable) -> str:
    return f"slot {member.slot}" if member in table.slots else member.disk.name


def space_advice(table: MemberTable) -> tuple[str, str, str] | None:
    """Cause, consequence and action, or None if no member is known to be full."""
    full = [member for member in table.all_members() if member.is_full]
    if not full and not table.waits_for_room:
        return None
    cause = f"there is no room on {', '.join(_name(m, table) for m in full) or 'a member'}"
    effect = "reads are served, and writes that need room get ENOSPC"
    if table.waits_for_room:
        effect = "reads are served, and writes and flushes get ENOSPC"
    if owed_bytes := sum(member.owed.size_bytes for member in table.data_members()):
        effect += f"; {owed_bytes:,} bytes of earlier writes are waiting to land"
    return cause, effect, "free some space there; writes then resume by themselves"
