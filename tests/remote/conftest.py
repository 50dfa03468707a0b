import pytest

from tests.support.nodes import cluster


@pytest.fixture
def node(short_tmp, monkeypatch):
    """Call it to start a storage node."""
    monkeypatch.setenv("XDG_STATE_HOME", str(short_tmp / "state"))  # for create's backups
    with cluster(short_tmp) as start:
        yield start
