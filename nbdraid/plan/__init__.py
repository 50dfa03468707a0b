"""Graphs, and which one to run for a request and a set of failures. Pure."""

from nbdraid.plan.graph import Commit, Compute, Graph, Program, Read, Step, Write
from nbdraid.plan.planner import plan_check, plan_read, plan_restore, plan_write, restorable
from nbdraid.plan.program import flatten
from nbdraid.plan.rules import Fault, Operation, Reaction, is_exclusive, locks_conflict, react

__all__ = [
    "Commit",
    "Compute",
    "Fault",
    "Graph",
    "Operation",
    "Program",
    "Reaction",
    "Read",
    "Step",
    "Write",
    "flatten",
    "is_exclusive",
    "locks_conflict",
    "plan_check",
    "plan_read",
    "plan_restore",
    "plan_write",
    "react",
    "restorable",
]
