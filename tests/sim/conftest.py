import pytest
import typer
from typer.testing import CliRunner

from nbdraid.cli.analysis.sim import sim


@pytest.fixture
def raidsim():
    """Run the command in this process, with the trace on standard input."""
    app = typer.Typer()
    app.command()(sim)

    def run(trace, level=5, *more, strip=1, disks=4, size=100):
        flags = f"-level {level} -strip {strip} -disks {disks} -size {size} -trace -".split()
        result = CliRunner().invoke(app, [*flags, *more], input=trace, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run
