import json
import re
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from nbdraid.cli.analysis.verify import graph, verify
from nbdraid.errors import OperatorError
from nbdraid.plan import Graph, Read
from nbdraid.verify import graphviz, mermaid

MANUAL = (Path(__file__).parents[3] / "docs" / "verification.md").read_text()

app = typer.Typer()
app.command()(verify)
app.command()(graph)


def run(line, *more):
    return CliRunner().invoke(app, [*line.split(), *more], catch_exceptions=False)


def test_a_level_that_holds_exits_0():
    result = run("verify --level raid5 --members 3 --json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["holds"], report["counterexample"]) == (0, True, None)
    assert report["states"] > 1000


def test_a_counterexample_exits_1_with_numbered_steps():
    result = run("verify --example raid5-unordered-large-write --json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["holds"], report["property"]) == (1, False, "refinement")
    assert [step["step"] for step in report["counterexample"]] == [1, 2, 3, 4, 5, 6]


def test_the_manual_shows_what_the_commands_print():
    shown = re.findall(r"`nbdraid (graph [^`]*)`\n\n```mermaid\n(.*?)```", MANUAL, re.DOTALL)
    shown += re.findall(r"\$ nbdraid ([^\n]*)\n(.*?)```", MANUAL, re.DOTALL)
    assert len(shown) == 7
    for line, output in shown:
        assert run(line).stdout == output


def test_the_design_in_the_manual_is_checked_and_drawn(tmp_path):
    path = tmp_path / "design.py"
    path.write_text(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert "breaks consistency: Q holds" in run("verify --design", str(path)).stdout
    drawing = run("graph --write d0,1 --format graphviz --design", str(path)).stdout
    assert 's0 [label="new P = new D0 ⊕ new D1"' in drawing
    assert "s1 -> s4;" in drawing


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("1 +", "SyntaxError"),
        ("design = 1", "no design"),
        ("from nbdraid.verify import Design\ndesign = Design([[1, 1]])", "one for each unit"),
        *(
            (
                "from nbdraid.plan import *\nfrom nbdraid.verify import Design\n"
                f"design = Design([[1], [1]])\ndesign.read = lambda units, erased: {graph}",
                complaint,
            )
            for graph, complaint in [
                ("Graph('g', (Read(7, 0),), frozenset())", "cell 7"),
                ("Graph('g', (Read(0, 0),), frozenset({(0, 3)}))", "0 -> 3"),
                ("Graph('g', (Compute(0, (1, 2), b'1'),), frozenset())", "one coefficient"),
            ]
        ),
    ],
)
def test_a_bad_design_file_is_explained(tmp_path, source, complaint):
    (tmp_path / "design.py").write_text(source)
    with pytest.raises(OperatorError, match=complaint):
        run("verify --design", str(tmp_path / "design.py"))


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("verify --example nothing", "raid5-published"),
        ("verify --level 5 --members 32", "12 members or fewer"),
        ("verify --level 6 --members 3", "at least 4"),
        ("verify --members 4", "add --level"),
        ("verify --level 5 --example raid5-published", "exclude each other"),
        ("graph --level 5", "--read"),
        ("graph --level 5 --write D9", "D0, D1, D2"),
        ("graph --level 5 --read D0 --failed D0,P", "EIO"),
    ],
)
def test_bad_arguments_are_explained(line, complaint):
    with pytest.raises(OperatorError, match=complaint):
        run(line)


def test_a_name_stays_text_in_a_drawing():
    named = Graph('a"];\n<b>', (Read(0, 0),), frozenset())
    assert 'label="a\\"]; <b>";' in graphviz(named, ((1,),))
    assert mermaid(named, ((1,),)).splitlines()[1].split() == ["accTitle:", "a", "b"]
