import pytest

from tests.support import shared_setup
from tests.support.shared_setup import REPORT_LINES_MAX, once_per_run


@pytest.fixture(autouse=True)
def new_run(monkeypatch, tmp_path):
    monkeypatch.setattr(shared_setup, "run_folder", tmp_path)


def test_set_up_runs_once():
    calls = []
    for _ in range(2):
        once_per_run("sample", lambda: calls.append(1))
    assert calls == [1]


@pytest.mark.parametrize("error", [OSError, pytest.fail.Exception])
def test_a_failure_is_reported_once_and_briefly(error):
    def set_up():
        raise error("first\n" + "noise\n" * 1000 + "last")

    with pytest.raises(pytest.fail.Exception, match=r"(?s)first.*last") as failure:
        once_per_run("sample", set_up)
    assert len(str(failure.value).splitlines()) == REPORT_LINES_MAX + 1
    with pytest.raises(pytest.skip.Exception, match="earlier test"):
        once_per_run("sample", set_up)
