"""fio keeps writing and verifying while members fail and are rebuilt."""

import pytest

from tests.system.load import fail_and_rebuild_under_load

# Level, members, policy, the slots that fail under load, and those that fail after the rebuild.
CASES = [
    (1, 2, "bitmap", [0], [1]),
    (3, 4, "bitmap", [1], [2]),
    (5, 4, "bitmap", [1], [3]),
    (4, 3, "journal", [0], [1]),
    (6, 5, "bitmap", [0, 3], [1, 2]),
    (10, 4, "bitmap", [0, 3], [1, 2]),
    ("sspiral", 6, "bitmap", [0, 4], [1, 2]),
]


@pytest.mark.parametrize(("level", "members", "policy", "first", "then"), CASES, ids=str)
def test_fio_verifies_through_failure_and_rebuild(array, level, members, policy, first, then):
    array.create(level, members, "9M", "--consistency", policy)
    verifier = fail_and_rebuild_under_load(array, first)
    array.check_redundancy()
    for slot in then:
        array.call("fail", slot=slot)
    verifier.verify_again()
