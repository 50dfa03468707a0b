import pytest

pytest.register_assert_rewrite("tests.system.linux_md", "tests.system.load", "tests.system.subject")

from tests.system.subject import Subject  # noqa: E402


@pytest.fixture
def array(short_tmp):
    with Subject(short_tmp) as subject:
        yield subject
