import pytest

from tests.support.terminal import Terminal


@pytest.fixture
def terminal(short_tmp, pytestconfig):
    if pytestconfig.getoption("quick"):
        pytest.skip("--quick leaves out tests that start a process")
    user = Terminal(short_tmp)
    yield user
    user.close()
