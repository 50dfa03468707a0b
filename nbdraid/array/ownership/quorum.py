"""Which members an owner must keep, and which a successor must see. Pure.

Invariant: whenever `may_keep` holds for one set of slots, and `may_start` for another that can run
the array, the two share a slot. There the successor sees the owner's heartbeat.
"""

from collections.abc import Callable, Mapping

from nbdraid.layout import Layout, survives

Slots = frozenset[int]


def can_run(layout: Layout, slots: Slots) -> bool:
    return survives(layout, frozenset(range(layout.members)) - slots)


def may_keep(layout: Layout, renewed: Slots, current: Slots) -> bool:
    """`current` are the slots that a successor could take for up to date."""
    return can_run(layout, renewed) or not can_run(layout, current - renewed)


def may_start(layout: Layout, seen: Slots, current: Slots, *, was_released: bool) -> bool:
    """False if the unseen members could be running the array, as half of a mirror can.

    After a clean stop the side with the lowest slot may start: only one side has that slot.
    """
    unseen = current - seen
    return not can_run(layout, unseen) or (was_released and min(current) in seen)


def renewed_at(sent_at: Mapping[int, float], suffices: Callable[[Slots], bool]) -> float | None:
    """The latest time since which enough slots have been renewed."""
    slots: Slots = frozenset()
    for slot in sorted(sent_at, key=sent_at.__getitem__, reverse=True):
        slots |= {slot}
        if suffices(slots):
            return sent_at[slot]
    return None
