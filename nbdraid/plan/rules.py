"""The rules for locking and for I/O errors, shared by the executor and the model checker."""

from enum import Enum


class Operation(Enum):
    """What is done to a stripe. It decides which lock is taken."""

    READ = "read"
    WRITE = "write"
    RESTORE = "restore"  # rebuild, resync, or the write-back of an unreadable range


class Fault(Enum):
    """How much of a member an I/O error affects."""

    UNREADABLE = "unreadable"  # one range of a member that is otherwise well
    MEMBER = "member"


class Reaction(Enum):
    """What the executor does after a fault."""

    ERASE_AND_REPLAN = "erase and replan"  # keep the lock; plan again without reading that cell
    FAIL_AND_RETRY = "fail and retry"  # unlock; wait for the failure's record; start again
    FAIL_AND_FINISH = "fail and finish"  # do the other writes; unlock; wait for the record


def is_exclusive(operation: Operation) -> bool:
    """Every operation locks its stripes from before planning until its last step has ended."""
    return operation is not Operation.READ


def locks_conflict(one_is_exclusive: bool, other_is_exclusive: bool) -> bool:
    return one_is_exclusive or other_is_exclusive


def react(fault: Fault, *, committed: bool) -> Reaction:
    """A failed member is out of every plan from this moment, before any lock is released."""
    if committed:
        return Reaction.FAIL_AND_FINISH
    return Reaction.ERASE_AND_REPLAN if fault is Fault.UNREADABLE else Reaction.FAIL_AND_RETRY
