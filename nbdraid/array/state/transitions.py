"""A member's states, and the one table of legal changes between them.

To add a state, add it here with its transitions, and make each change through a method of `Member`.
docs/architecture.md draws this table, and a test keeps the two alike.
"""

from enum import StrEnum


class State(StrEnum):
    """The values appear in `status`, so they are public."""

    ACTIVE = "active"  # holds all of its slot's data
    REBUILDING = "rebuilding"  # holds its slot's data up to a cursor
    SPARE = "spare"  # in service, and holds no data
    STALE = "stale"  # sound, but the array has gone on without it
    FAILED = "failed"
    MISSING = "missing"  # stands in for a slot that has no disk


class Event(StrEnum):
    """What can happen to a member."""

    START_REBUILD = "start rebuild"
    FINISH_REBUILD = "finish rebuild"
    STAND_DOWN = "stand down"  # a replacement that holds nothing yet, and cannot be filled
    EXTEND = "extend the array"  # it takes a new slot, in which nothing lies yet
    SUPERSEDE = "supersede"
    FAIL = "fail"


LIVE = frozenset({State.ACTIVE, State.REBUILDING, State.SPARE})

# Nothing leaves STALE, FAILED or MISSING. A disk that comes back does so as a new Member.
TRANSITIONS = {
    (State.SPARE, Event.START_REBUILD): State.REBUILDING,
    (State.SPARE, Event.EXTEND): State.ACTIVE,
    (State.REBUILDING, Event.FINISH_REBUILD): State.ACTIVE,
    (State.REBUILDING, Event.STAND_DOWN): State.SPARE,
    (State.ACTIVE, Event.SUPERSEDE): State.STALE,
    (State.ACTIVE, Event.FAIL): State.FAILED,
    (State.REBUILDING, Event.FAIL): State.FAILED,
    (State.SPARE, Event.FAIL): State.FAILED,
}


def after(state: State, event: Event) -> State:
    assert (state, event) in TRANSITIONS, f"a member that is {state} cannot {event}"
    return TRANSITIONS[state, event]
