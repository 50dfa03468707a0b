"""Work that would never end, or fill the memory, is refused before it starts."""

from importlib import import_module

import pytest

from nbdraid.cli.analysis.sim import sim
from nbdraid.cli.analysis.verify import graph, verify
from nbdraid.errors import OperatorError


@pytest.mark.parametrize(
    "options",
    [
        *({"level": level, "members": 1000} for level in ("0", "1", "5", "6", "10")),
        {"level": "6", "members": 13},
        {"example": "raid5-unordered-large-write", "members": 10**9},
        {"faults": 10**9},
        {"level": "5", "members": 3, "faults": 10**9},
    ],
)
def test_verify(options, monkeypatch):
    monkeypatch.setattr("nbdraid.verify.verify", lambda *_, **__: pytest.fail("it began"))
    with pytest.raises(OperatorError, match=r"cannot (verify|build)"):
        verify(**options)


def test_graph():
    with pytest.raises(OperatorError, match="cannot build"):
        graph(level="6", members=10**9, write="D0")


def test_raidsim_refuses_a_write_that_would_not_fit(terminal):
    (terminal.folder / "trace").write_text("WRITE 0 10000000 1\nEND\n")
    refusal = terminal.refused("sim -level 1 -strip 1 -disks 256 -size 10000000 -trace trace")
    assert "2,560,000,000 blocks" in refusal.stderr


def test_raidsim_counts_what_is_stored_and_not_what_was_written(tmp_path, monkeypatch):
    monkeypatch.setattr(import_module("nbdraid.sim.replay"), "STORED_BLOCKS_MAX", 1000)

    def run(starts):
        (tmp_path / "trace").write_text("".join(f"WRITE {at} 160 1\n" for at in starts))
        sim(level="1", strip=1, disks=4, size=10000, trace=str(tmp_path / "trace"))

    run([0] * 10)
    with pytest.raises(OperatorError, match="already stored"):
        run(range(0, 1600, 160))


@pytest.mark.parametrize("command", ["verify", "graph --write D0"])
def test_a_typo_in_a_design_is_the_designs(terminal, command):
    (terminal.folder / "design.py").write_text(
        "from nbdraid.verify.catalog import shipped_designs\n"
        "(design,) = shipped_designs('5', 3, '')\n"
        "def write(*arguments):\n"
        "    return grpah\n"
        "type(design).write = write\n"
    )
    refusal = terminal.refused(f"{command} --design design.py")
    assert "line 4, in write: NameError" in refusal.stderr and "internal" not in refusal.stderr
