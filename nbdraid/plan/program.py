"""Flatten a graph into the one order in which the executor runs it.

Invariant: a Program's order is one that its graph allows, so what holds for every order of the
graph holds for the Program.
"""

from nbdraid.plan.graph import Commit, Compute, Graph, Program, Read, Write

_PHASES = {Read: 0, Compute: 1, Commit: 2, Write: 3}


def flatten(graph: Graph) -> Program:
    """Raise ValueError if the graph breaks the commit invariant, or cannot run in this order."""
    steps = graph.steps
    for before, after in graph.edges:
        if not (0 <= before < len(steps) and 0 <= after < len(steps)):
            raise ValueError(f"{graph.name}: edge {before} -> {after} names no step")
        phases = _PHASES[type(steps[before])], _PHASES[type(steps[after])]
        if phases[0] >= phases[1] and not (phases == (1, 1) and before < after):
            raise ValueError(f"{graph.name}: cannot run {steps[before]} before {steps[after]}")
    ancestors = _ancestors(graph)
    _check_commit(graph, ancestors)
    _check_registers(graph, ancestors)
    computes = tuple(step for step in steps if isinstance(step, Compute))
    registers = [step.register for step in steps if not isinstance(step, Commit)]
    registers += [source for compute in computes for source in compute.sources]
    return Program(
        tuple(step for step in steps if isinstance(step, Read)),
        computes,
        tuple(step for step in steps if isinstance(step, Write)),
        max(registers, default=-1) + 1,
        graph.abandons,
    )


def _ancestors(graph: Graph) -> list[int]:
    """For each step, a bit mask of the steps that must end before it starts."""
    ancestors = [0] * len(graph.steps)
    edges = sorted(graph.edges, key=lambda edge: (_PHASES[type(graph.steps[edge[1]])], edge[1]))
    for before, after in edges:
        ancestors[after] |= ancestors[before] | 1 << before
    return ancestors


def _check_commit(graph: Graph, ancestors: list[int]) -> None:
    commits = [index for index, step in enumerate(graph.steps) if isinstance(step, Commit)]
    if not commits and not any(isinstance(step, Write) for step in graph.steps):
        return
    if len(commits) != 1:
        raise ValueError(f"{graph.name}: it needs one commit, and has {len(commits)}")
    for index, step in enumerate(graph.steps):
        if isinstance(step, Write) and not ancestors[index] >> commits[0] & 1:
            raise ValueError(f"{graph.name}: {step} may start before the commit")
        if isinstance(step, Read | Compute) and not ancestors[commits[0]] >> index & 1:
            raise ValueError(f"{graph.name}: {step} may end after the commit")


def _check_registers(graph: Graph, ancestors: list[int]) -> None:
    producers: dict[int, int] = {}
    for index, step in enumerate(graph.steps):
        if isinstance(step, Read | Compute) and producers.setdefault(step.register, index) != index:
            raise ValueError(f"{graph.name}: register {step.register} is assigned twice")
    for index, step in enumerate(graph.steps):
        if not isinstance(step, Compute):
            continue
        for source in step.sources:
            if source in producers and not ancestors[index] >> producers[source] & 1:
                raise ValueError(f"{graph.name}: {step} may start before register {source} is set")
