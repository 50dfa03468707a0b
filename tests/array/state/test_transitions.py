"""A member's state has one owner, and changes only as the table allows."""

import ast
import re
from pathlib import Path

import pytest

import nbdraid
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import TRANSITIONS, State
from nbdraid.disk.memory import MemoryDisk

SOURCE = Path(nbdraid.__file__).parent
MANUAL = Path(__file__).parents[3] / "docs/architecture.md"
OWNERS = re.compile(r"(^|\.|_)(member|spare|replacement|table)$")


@pytest.mark.parametrize("state", sorted(set(State) - {State.SPARE}))
def test_an_illegal_change_is_refused_and_changes_nothing(state):
    member = Member(MemoryDisk(0), slot=1, state=state)
    with pytest.raises(AssertionError, match="cannot start rebuild"):
        member.start_rebuild(2)
    assert (member.state, member.slot) == (state, 1)


def test_the_manual_draws_the_table():
    drawn = set(re.findall(r"^ +(\w+) --> (\w+): (.+)$", MANUAL.read_text(), re.MULTILINE))
    assert drawn == {(old, new, event) for (old, event), new in TRANSITIONS.items()}


def assigned_objects(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            field = node.value if isinstance(node, ast.Subscript) else node
            if isinstance(field, ast.Attribute):
                yield node.lineno, ast.unparse(field.value)


def test_only_its_own_package_assigns_to_a_member_or_the_table():
    paths = [*(SOURCE / "array").rglob("*.py"), *(SOURCE / "service").rglob("*.py")]
    found = {
        path.relative_to(SOURCE).parent.as_posix()
        for path in paths
        for _, name in assigned_objects(path)
        if OWNERS.search(name)
    }
    assert found == {"array/state"}
