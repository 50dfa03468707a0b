"""Graphs are run on real bytes, for every pattern of loss, also beyond what the level tolerates."""

import random
from itertools import combinations, product

import pytest

from nbdraid.layout import build_layout, recoverable
from nbdraid.layout.algebra import LinearSpan, pack
from nbdraid.parity import combine
from nbdraid.plan import (
    Commit,
    Compute,
    Graph,
    Read,
    Write,
    flatten,
    plan_check,
    plan_read,
    plan_restore,
    plan_write,
    restorable,
)

NONE = frozenset()


def code_of(level, members, name="", stripe=0):
    layout = build_layout(level, members, chunk_bytes=1, member_bytes=64, name=name)
    return layout.placements[stripe].code


CODES = {
    "plain": code_of("0", 2),
    "mirror": code_of("1", 3),
    "raid5-2": code_of("5", 2),
    "raid5-5": code_of("5", 5),
    "raid6-4": code_of("6", 4),
    "raid6-5-ddf": code_of("6", 5, "ddf-N-continue", 2),
    "sspiral": code_of("sspiral", 6),
}
every_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)


def subsets(items):
    items = list(items)
    return [frozenset(s) for size in range(len(items) + 1) for s in combinations(items, size)]


def mix(sources, coefficients):
    out = bytearray(8)
    combine(memoryview(out), [memoryview(source) for source in sources], bytes(coefficients))
    return bytes(out)


def units_of(code, seed):
    generator = random.Random(seed)
    return [generator.randbytes(8) for _ in code[0]]


def cells_of(code, units, erased=NONE):
    return {cell: mix(units, row) for cell, row in enumerate(code) if cell not in erased}


def run(graph, cells, registers):
    program = flatten(graph)
    for cell, register in program.reads:
        registers[register] = cells[cell]
    for register, sources, coefficients in program.computes:
        registers[register] = mix([registers[source] for source in sources], coefficients)
    for cell, register in program.writes:
        cells[cell] = registers[register]
    return program


def fewest_reads(code, targets, erased):
    for cells in subsets(set(range(len(code))) - erased):
        span = LinearSpan((cell, pack(code[cell])) for cell in cells)
        if all(pack(target) in span for target in targets):
            return len(cells)
    return None


@every_code
def test_reads_are_right_and_fewest(code):
    data = units_of(code, 1)
    for units, erased in product(subsets(range(len(data)))[1:], subsets(range(len(code)))):
        graph = plan_read(code, units, erased)
        fewest = fewest_reads(code, [code[unit] for unit in units], erased)
        assert (graph is None) == (fewest is None)
        if graph:
            registers = {}
            assert len(run(graph, cells_of(code, data, erased), registers).reads) == fewest
            results = {at: value for at, value in registers.items() if at < len(data)}
            assert results == {unit: data[unit] for unit in units}


@every_code
def test_restores_are_right_and_fewest(code):
    data = units_of(code, 2)
    for erased in subsets(range(len(code))):
        for targets in subsets(erased)[1:]:
            graph = plan_restore(code, targets, erased)
            fewest = fewest_reads(code, [code[cell] for cell in targets], erased)
            assert (graph is None) == (fewest is None)
            assert (graph is None) == (restorable(code, targets, erased) != targets)
            if graph:
                cells = cells_of(code, data, erased)
                assert len(run(graph, cells, {}).reads) == fewest
                assert cells == cells_of(code, data, erased - targets)


@every_code
def test_writes_keep_every_usable_cell_right_and_lose_nothing(code):
    old, new = units_of(code, 3), units_of(code, 4)
    for units, erased in product(subsets(range(len(old)))[1:], subsets(range(len(code)))):
        for failed in subsets(erased):
            graph = plan_write(code, units, failed, erased - failed)
            if graph is None:
                assert not units <= recoverable(code, erased) and failed
                continue
            cells = cells_of(code, old, erased)
            program = run(graph, cells, {unit: new[unit] for unit in units})
            lost = (erased - {write.cell for write in program.writes}) | graph.abandons
            after = [new[unit] if unit in units else old[unit] for unit in range(len(old))]
            usable = {cell: value for cell, value in cells.items() if cell not in graph.abandons}
            assert usable == cells_of(code, after, lost)
            assert failed <= lost
            assert units | recoverable(code, erased) <= recoverable(code, lost)
            assert not graph.abandons or len(recoverable(code, erased)) < len(old)
            assert all(register == cell for cell, register in program.writes if cell < len(old))


@every_code
def test_check_notices_any_one_wrong_cell_that_others_determine(code):
    data = units_of(code, 5)
    for erased in subsets(range(len(code))):
        for wrong in [None, *set(range(len(code))) - erased]:
            cells, registers = cells_of(code, data, erased), {}
            if wrong is not None:
                cells[wrong] = bytes(8)
            program = run(plan_check(code, erased), cells, registers)
            assert program.reads == tuple(Read(cell, len(data) + cell) for cell in cells)
            is_noticed = any(any(registers[compute.register]) for compute in program.computes)
            can_be = wrong is not None and bool(restorable(code, frozenset({wrong}), erased))
            assert is_noticed == can_be


@pytest.mark.parametrize(
    ("level", "members", "units", "failed", "name", "reads", "writes"),
    [
        ("5", 5, {1}, (), "small write", [1, 4], [1, 4]),
        ("5", 4, {0}, (), "small write", [0, 3], [0, 3]),  # a tie
        ("5", 5, {0, 1, 2}, (), "large write", [3], [0, 1, 2, 4]),
        ("5", 4, {0, 1, 2}, (), "large write", [], [0, 1, 2, 3]),
        ("5", 5, {0, 1, 2}, {3}, "small write", [0, 1, 2, 4], [0, 1, 2, 4]),
        ("5", 5, {0}, {0}, "large write with a failed data member", [1, 2, 3], [4]),
        ("5", 5, {0}, {4}, "write with failed parity", [], [0]),
        ("6", 8, {2}, (), "small write", [2, 6, 7], [2, 6, 7]),
        ("6", 6, {0}, {0, 1}, "reconstructing write", [2, 3, 4, 5], [4, 5]),
        ("sspiral", 6, {0}, (), "large write", [1, 2], [0, 3, 5]),
        ("1", 3, {0}, {1}, "mirrored write", [], [0, 2]),
    ],
)
def test_textbook_counts(level, members, units, failed, name, reads, writes):
    graph = plan_write(code_of(level, members), frozenset(units), frozenset(failed), NONE)
    program = flatten(graph)
    assert graph.name == name
    assert [read.cell for read in program.reads] == reads
    assert [write.cell for write in program.writes] == writes


def test_cheap_sources_are_preferred():
    def program(code, erased):
        return flatten(plan_read(code, frozenset({0}), frozenset(erased)))

    assert [read.cell for read in program(code_of("6", 5), {0}).reads] == [1, 2, 3]
    assert program(CODES["mirror"], {0})[:2] == ((Read(1, 0),), ())
    assert not flatten(plan_restore(CODES["mirror"], frozenset({2}), frozenset({2}))).computes


SUM = Compute(3, (2, 0), b"\1\1")


@pytest.mark.parametrize(
    ("steps", "edges", "complaint"),
    [
        ([Write(0, 0)], [], "one commit"),
        ([Commit(), Write(0, 0)], [], "before the commit"),
        ([Read(0, 2), Commit(), Write(0, 0)], [(1, 2)], "after the commit"),
        ([Read(0, 2), Read(1, 3)], [(0, 1)], "cannot run"),
        ([Commit(), Write(0, 0), Write(1, 0)], [(0, 1), (1, 2)], "cannot run"),
        ([Read(0, 2), SUM], [], "before register 2 is set"),
        ([Read(0, 2), Read(1, 2)], [], "assigned twice"),
        ([Read(0, 2)], [(0, 1)], "names no step"),
    ],
)
def test_flatten_refuses_what_the_executor_cannot_run(steps, edges, complaint):
    with pytest.raises(ValueError, match=complaint):
        flatten(Graph("bad", tuple(steps), frozenset(edges)))
