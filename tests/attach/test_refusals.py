"""What `attach` and `detach` say before they reach the kernel."""

import subprocess

import pytest
from typer.testing import CliRunner

from nbdraid.cli.main import app
from nbdraid.errors import OperatorError
from tests.support.server import COMMAND, environment


def test_a_missing_privilege_is_named(short_tmp):
    without = ["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"]
    command = [*without, *COMMAND, "attach", f"nbd+unix:///?socket={short_tmp}/none"]
    result = subprocess.run(command, capture_output=True, text=True, env=environment())
    assert (result.returncode, result.stdout) == (1, "")
    assert "CAP_SYS_ADMIN" in result.stderr and "sudo" in result.stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["attach", "nbd+unix://"], "not an NBD URI"),
        (["attach", "{}"], "not being served"),
        (["attach", "{}", "/dev/nbd0p1"], "not an NBD device"),
        (["attach", "{}", "--reconnect-timeout", "soon"], "not a usable timeout"),
        (["detach", "{}"], "not an NBD device"),
        (["detach", "/dev/nbd999999"], "cannot detach"),
    ],
)
def test_bad_arguments(tmp_path, words, complaint):
    error = CliRunner().invoke(app, [word.format(tmp_path) for word in words]).exception
    assert isinstance(error, OperatorError) and complaint in error.summary
