"""The `slot` parameter of the control methods: a number, or a member's path or URI."""

from functools import partial

from nbdraid.array.membership import refusal
from nbdraid.array.state.member_table import MemberTable
from nbdraid.disk.local.workers import on_own_thread
from nbdraid.service.control.rpc import Param
from nbdraid.service.members.names import canonical_name

SLOT = {"slot": Param(int, required=True, takes_name=True)}


async def slot_number(table: MemberTable, slot: int | str) -> int:
    """A name counts only while its member holds the slot, so it never reaches a successor."""
    if isinstance(slot, int):
        return slot
    name = await on_own_thread(partial(canonical_name, slot))
    for number, member in enumerate(table.slots):
        if member.disk.name == name:
            return number
    cause = "the array has no member of that name"
    if any(member.disk.name == name for member in table.all_members()):
        cause = "it is a spare, a replacement that is being filled, or a former member"
    raise refusal(f"{slot} holds no slot", cause, "see the slots with: nbdraid status ARRAY")
