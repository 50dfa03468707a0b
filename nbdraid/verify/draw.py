"""Draw a graph as Graphviz or Mermaid text. Names are escaped, so they never become markup."""

from nbdraid.layout import Code
from nbdraid.plan import Commit, Compute, Graph, Read, Write
from nbdraid.verify.design import cell_names, check_well_formed


def graphviz(graph: Graph, code: Code) -> str:
    def quoted(text: str) -> str:
        printable = "".join(char if char.isprintable() else " " for char in text)
        return '"' + printable.replace("\\", "\\\\").replace('"', '\\"') + '"'

    shapes = {Read: "box", Compute: "ellipse", Commit: "hexagon", Write: "box"}
    lines = ["digraph {", f"  label={quoted(graph.name)};", "  rankdir=LR;"]
    for index, (step, label) in enumerate(zip(graph.steps, _labels(graph, code), strict=True)):
        lines.append(f"  s{index} [label={quoted(label)}, shape={shapes[type(step)]}];")
    lines += [f"  s{before} -> s{after};" for before, after in sorted(graph.edges)]
    return "\n".join([*lines, "}"])


def mermaid(graph: Graph, code: Code) -> str:
    brackets = {Read: "[]", Compute: "([])", Commit: "{{}}", Write: "[]"}
    title = "".join(char if char.isalnum() else " " for char in graph.name.replace("-", " "))
    lines = ["flowchart LR", f"  accTitle: {title}"]
    for index, (step, label) in enumerate(zip(graph.steps, _labels(graph, code), strict=True)):
        pair = brackets[type(step)]
        lines.append(f'  s{index}{pair[: len(pair) // 2]}"{label}"{pair[len(pair) // 2 :]}')
    lines += [f"  s{before} --> s{after}" for before, after in sorted(graph.edges)]
    return "\n".join(lines)


def _labels(graph: Graph, code: Code) -> list[str]:
    check_well_formed(graph, code)
    names = cell_names(code)
    registers = {unit: f"new D{unit}" for unit in range(len(code[0]))}
    for step in graph.steps:
        if isinstance(step, Compute):
            registers[step.register] = (
                f"D{step.register}" if step.register < len(code[0]) else f"r{step.register}"
            )
    for step in graph.steps:
        if isinstance(step, Write) and step.register >= len(code[0]):
            registers[step.register] = f"new {names[step.cell]}"
    registers |= {step.register: names[step.cell] for step in graph.steps if isinstance(step, Read)}

    def formula(step: Compute) -> str:
        parts = [
            (f"{factor}·" if factor != 1 else "") + registers.get(source, f"r{source}")
            for source, factor in zip(step.sources, step.coefficients, strict=True)
        ]
        return f"{registers[step.register]} = {' ⊕ '.join(parts)}"

    return [
        formula(step)
        if isinstance(step, Compute)
        else "commit"
        if isinstance(step, Commit)
        else f"{'read' if isinstance(step, Read) else 'write'} {names[step.cell]}"
        for step in graph.steps
    ]
