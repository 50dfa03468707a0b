"""The checker finds the published errors, and errors planted in our own graphs and rules."""

from dataclasses import replace

import pytest

from nbdraid.plan import Commit, Compute, Fault, Operation, Reaction, Read, Write
from nbdraid.verify import Design, Property, example_design, shipped_designs, verify

RAID5, RAID6 = shipped_designs("5", 4)[0].code, shipped_designs("6", 5)[0].code


def plot(counterexample):
    told = ("read", "write", "member fails", "retry")
    return [(s["event"], s["cell"]) for s in counterexample.steps() if s["event"] in told]


@pytest.mark.parametrize("members", [3, 4, 5, 6])
def test_published_raid5_holds(members):
    assert verify(example_design("raid5-published", members)).holds


def test_published_raid5_has_six_graphs():
    design, names = example_design("raid5-published"), set()
    for units in design.shapes():
        for failed in (frozenset(), *(frozenset({cell}) for cell in range(5))):
            names |= {
                design.read(units, failed).name,
                design.write(units, failed, frozenset()).name,
            }
    assert len(names) == 6


def test_unordered_large_write_loses_a_unit_that_it_was_not_writing():
    found = verify(example_design("raid5-unordered-large-write")).counterexample
    assert plot(found) == [("write", "D0"), ("member fails", "D3"), ("retry", None)]
    assert "D3, which nobody was writing, is lost" in found.story()


def test_published_raid6_small_write_fails_as_in_section_8_2():
    found = verify(example_design("raid6-published-small-write")).counterexample
    assert found.requests[0].cells == {0, 1}
    assert plot(found) == [
        *[("read", "D0"), ("write", "D0")],
        *[("member fails", "D2"), ("member fails", "D1"), ("retry", None)],
    ]
    assert "D2, which nobody was writing, is lost" in found.reason


def mutant(code, operation, mutate):
    """Our design, with every graph of one kind passed through `mutate`."""
    design = Design(code)
    planner = getattr(design, operation)
    setattr(design, operation, lambda *args: (graph := planner(*args)) and mutate(graph))
    return design


def places(graph, kind):
    return [index for index, step in enumerate(graph.steps) if isinstance(step, kind)]


def with_step(graph, index, step):
    return replace(graph, steps=(*graph.steps[:index], step, *graph.steps[index + 1 :]))


def write_before_commit(graph):
    """The first write still waits for every read and computation."""
    (commit,), write = places(graph, Commit), places(graph, Write)[0]
    edges = graph.edges - {(commit, write)} | {(step, write) for step in range(commit)}
    return replace(graph, edges=edges | {(write, commit)})


def drop_last_write(graph):
    last = len(graph.steps) - 1
    if len(places(graph, Write)) < 2:
        return graph
    edges = frozenset(edge for edge in graph.edges if last not in edge)
    return replace(graph, steps=graph.steps[:-1], edges=edges)


def wrong_coefficient(graph):
    for index in places(graph, Compute)[-1:]:
        step = graph.steps[index]
        coefficients = bytes([step.coefficients[0] ^ 2]) + step.coefficients[1:]
        return with_step(graph, index, step._replace(coefficients=coefficients))
    return graph


def compute_too_early(graph):
    edges = frozenset(edge for edge in graph.edges if edge[1] not in places(graph, Compute))
    return replace(graph, edges=edges)


def read_over_the_new_data(graph):
    for index in places(graph, Read)[:1]:
        return with_step(graph, index, graph.steps[index]._replace(register=0))
    return graph


def circular_edges(graph):
    return replace(graph, edges=graph.edges | {(len(graph.steps) - 1, places(graph, Commit)[0])})


@pytest.mark.parametrize("code", [RAID5, RAID6], ids=["raid5", "raid6"])
@pytest.mark.parametrize(
    ("operation", "mutate", "broken"),
    [
        ("write", write_before_commit, Property.REFINEMENT),
        ("write", drop_last_write, Property.CONSISTENCY),
        ("write", wrong_coefficient, Property.CONSISTENCY),
        ("read", wrong_coefficient, Property.REFINEMENT),
        ("restore", wrong_coefficient, Property.CONSISTENCY),
        ("write", compute_too_early, Property.REFINEMENT),
        ("write", read_over_the_new_data, Property.IDEMPOTENCE),
        ("write", circular_edges, Property.TERMINATION),
        ("write", lambda graph: replace(graph, abandons=frozenset({3})), Property.REFINEMENT),
        ("read", lambda graph: graph.name == "fault-free read" and graph, Property.REFINEMENT),
    ],
)
def test_a_mutated_graph_is_caught(code, operation, mutate, broken):
    assert verify(mutant(code, operation, mutate), races=False).counterexample.broken is broken


@pytest.mark.parametrize("code", [RAID5, RAID6], ids=["raid5", "raid6"])
@pytest.mark.parametrize(
    ("unlocked", "broken"),
    [
        (lambda one, other: False, None),
        (lambda one, other: one and other, Property.REFINEMENT),  # reads take no lock
        (lambda one, other: one != other, Property.CONSISTENCY),  # writes ignore each other
    ],
)
def test_a_missing_lock_is_caught_only_by_a_race(code, unlocked, broken):
    design = Design(code)
    design.locks_conflict = unlocked
    found = verify(design).counterexample
    assert len(found.requests) == 2
    assert broken in (None, found.broken)


def test_a_rebuild_needs_its_lock():
    design = Design(shipped_designs("5", 3)[0].code)
    restore = "restore"
    design.is_exclusive = lambda kind: (
        restore if kind is Operation.RESTORE else kind.value == "write"
    )
    design.locks_conflict = lambda one, other: restore not in (one, other) and (one or other)
    design.fault_kinds = (Fault.MEMBER,)
    found = verify(design).counterexample
    assert found.broken is Property.CONSISTENCY
    assert "rebuild" in found.story()


def test_starting_again_after_commit_is_caught():
    design = Design(RAID6)
    design.react = lambda fault, committed: Reaction.FAIL_AND_RETRY
    design.fault_kinds = (Fault.MEMBER,)
    assert verify(design, races=False).counterexample.broken is Property.REFINEMENT


def test_retrying_an_unreadable_sector_never_ends():
    design = Design(RAID5)
    design.react = lambda fault, committed: (
        Reaction.FAIL_AND_FINISH if committed else Reaction.FAIL_AND_RETRY
    )
    found = verify(design, races=False).counterexample
    assert found.broken is Property.TERMINATION
    assert "for ever" in found.story()
