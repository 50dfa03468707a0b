"""The server is killed under load and started again, with no clean-up and no --force.

fio writes the even blocks and a witness the odd ones, so that they share parity.
"""

import pytest

from tests.system.load import Witness, start_fio

BLOCK_BYTES = 16 << 10

# Level, members, policy, and the kills. With some, a slot is lost just before or just after.
CASES = [
    (1, 2, "bitmap", [None, ("after", 0)]),
    (5, 4, "bitmap", [None, ("before", 1), None]),
    (5, 4, "journal", [None, ("after", 2), None]),
    (6, 5, "journal", [("after", 0), ("after", 3)]),
    (3, 4, "bitmap", [None, ("before", 0)]),
    ("sspiral", 6, "journal", [None, ("after", 1)]),
]


def kill_under_load(array, seed):
    blocks = range(BLOCK_BYTES, len(array.model), 2 * BLOCK_BYTES)
    witness = Witness(array, blocks, BLOCK_BYTES, seed)
    options = [f"--bsrange=512-{BLOCK_BYTES}", f"--blockalign={2 * BLOCK_BYTES}", "--norandommap"]
    idle = array.writes()
    with start_fio(array, *options, "--time_based", "--runtime=100", f"--randseed={seed}") as load:
        try:
            array.wait(lambda _: array.writes() > idle + 50)
            witness.start()
            array.wait(lambda _: witness.acknowledged > 50 or not witness.is_alive())
            assert witness.is_alive() and load.poll() is None
            array.kill()
        finally:
            load.kill()
    return witness


@pytest.mark.parametrize(("level", "members", "policy", "losses"), CASES, ids=str)
def test_nothing_acknowledged_is_lost(array, level, members, policy, losses):
    array.create(level, members, "6M", "--chunk", BLOCK_BYTES, "--consistency", policy)
    array.scribble()
    for seed, loss in enumerate(losses, start=1):
        when, slot = loss or (None, None)
        if when == "before":
            array.call("fail", slot=slot)
        if loss or seed > 1:
            # At full speed a kill seldom falls between the writes to one stripe.
            array.call("inject", slot=members - 1, kind="delay", ms=10)
        witness = kill_under_load(array, seed)
        if when == "after":
            array.members[slot].unlink()
        array.serve()
        witness.check()
        array.settle()
        array.check()
        if array.status()["state"] == "optimal":
            array.check_redundancy()
    assert array.status()["state"] == "degraded"
