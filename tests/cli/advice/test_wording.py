"""Every command that the source spells out is one that the command line would take."""

import ast
from pathlib import Path

import pytest
import typer

import nbdraid
from nbdraid.cli.main import app
from tests.support.terminal import advised

COMMANDS = typer.main.get_command(app).commands


def texts_in(node):
    """String literals but docstrings, with VALUE for whatever is put into them."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(p.value if isinstance(p, ast.Constant) else "VALUE" for p in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def problem_with(words):
    verb, *rest = words[1:]
    if verb not in COMMANDS:
        return "there is no such command"
    params = COMMANDS[verb].params
    known = {"--", "--help", *(name for p in params for name in (*p.opts, *p.secondary_opts))}
    if unknown := [w for w in rest if w.startswith("--") and w.partition("=")[0] not in known]:
        return f"it has no option {unknown[0]}"
    needed = sum(p.required and p.param_type_name == "argument" for p in params) or verb == "serve"
    if "--help" not in rest and sum(not word.startswith("-") for word in rest) < needed:
        return "it lacks an argument"
    return None


def test_advice_names_real_commands_with_their_arguments():
    commands = [
        (path.name, words)
        for path in Path(nbdraid.__file__).parent.rglob("*.py")
        for text in texts_in(ast.parse(path.read_text()))
        for words in advised(text)
        if words[1] != "VALUE" and (words[1] in COMMANDS or f": nbdraid {words[1]}" in text)
    ]
    assert len(commands) > 30
    assert [(*each, problem) for each in commands if (problem := problem_with(each[1]))] == []


def test_the_examples_in_the_help_name_real_options():
    examples = [words for command in COMMANDS.values() for words in advised(command.epilog)]
    assert len(examples) >= len(COMMANDS)
    assert [words for words in examples if problem_with(words)] == []


@pytest.mark.parametrize(
    "text", ["run: nbdraid mend ARRAY", "run: nbdraid add ARRAY --now", "see: nbdraid status"]
)
def test_wrong_advice_is_noticed(text):
    assert problem_with(*advised(text))
