import subprocess
import sys

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from nbdraid.cli.common.sizes import format_size, parse_duration, parse_size
from nbdraid.cli.main import app
from nbdraid.errors import OperatorError
from tests.support.server import run

COMMANDS = get_command(app).commands


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)


def test_the_demo_runs_and_leaves_nothing(short_tmp):
    result = run("demo", env={"TMPDIR": short_tmp, "NBDRAID_READ_ONLY": 1})
    assert result.stdout.count("every byte matches") == 4
    assert "The block was healed" in result.stdout
    assert "state: degraded" in result.stdout and "state: optimal" in result.stdout
    assert not list(short_tmp.iterdir())


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_explains_every_parameter(name):
    result = CliRunner().invoke(app, [name, "--help"])
    assert result.exit_code == 0 and f"nbdraid {name}" in result.output.partition("Examples:")[2]
    assert [param.name for param in COMMANDS[name].params if not param.help] == []


def test_every_serve_option_has_a_variable():
    for param in COMMANDS["serve"].params:
        if param.opts[0].startswith("--"):
            assert param.envvar == "NBDRAID_" + param.opts[0][2:].upper().replace("-", "_")


def test_version_and_completion():
    assert CliRunner().invoke(app, ["--version"]).output.startswith("nbdraid 0.")
    words = {"_NBDRAID_COMPLETE": "complete_bash", "COMP_WORDS": "nbdraid inject a 0 de"}
    assert run(env=words | {"COMP_CWORD": 4}).stdout.split() == ["delay", "dead"]


def test_a_health_check_imports_nothing_heavy(tmp_path):
    result = python(
        "import atexit, sys; from nbdraid.cli.main import main;"
        "atexit.register(lambda: print(*sys.modules));"
        f"sys.argv[1:] = ['status', {str(tmp_path)!r}, '--check']; main()"
    )
    assert result.returncode == 2
    modules = set(result.stdout.split())
    assert "typer" in modules
    assert not modules & {"asyncio", "numpy", "rich", "structlog", "uvloop", "nbdraid.array"}


def test_readable_logs_keep_names_as_text():
    result = python(
        "import logging, structlog; from nbdraid.service.daemon import logs;"
        "logs.configure(readable=True); name = '\\x1b[2J\\nforged';"
        "structlog.get_logger().info('one', member=name, members=[name]);"
        "logging.getLogger('x').warning('two %s', name); logging.debug('hidden')"
    )
    lines = result.stderr.splitlines()
    assert len(lines) == 2 and all(line.isprintable() and "forged" in line for line in lines)


def test_sizes_and_durations():
    assert {parse_size(text) for text in ("64K", "64k", "64KiB", "64 kB", "65536")} == {65536}
    assert parse_size("1.5G") == 3 << 29
    assert parse_size("0.001K") == 2
    assert [format_size(n) for n in (0, 1000, 100 << 10, 3 << 29)] == [
        "0 B",
        "1000 B",
        "100 KiB",
        "1.5 GiB",
    ]
    assert [parse_duration(text) for text in ("0.5", "15m", "30d")] == [0.5, 900, 2592000]


@pytest.mark.parametrize("text", ["", "K", "-1", "1.5", "8E", "1e3", "nan", "1X", "\u0663"])
def test_what_is_not_a_size(text):
    with pytest.raises(OperatorError):
        parse_size(text)
