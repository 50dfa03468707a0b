"""The filesystem under sparse members fills up."""

import pytest

from tests.support.mounts import fill, small_ext4, small_tmpfs
from tests.support.nbd_client import ENOSPC, FLUSH, WRITE
from tests.system.subject import KIB, MIB, Subject

# With 192 KiB in a stripe, the first MiB ends a third of the way into one.
ATTEMPTS = [
    (8 * MIB, 4 * KIB),  # in a hole
    (9 * MIB, 768 * KIB),  # whole stripes
    (MIB - 100 * KIB, 400 * KIB),  # from old data into a hole
    (MIB + 1, 3),  # a hole that shares its parity with old data
    (MIB + 64 * KIB, 64 * KIB),
    (100, 300 * KIB),  # old data alone, which needs room only for a journal
]


def attempt_writes(array):
    """Return the errors. A refused write may land in part, but changes nothing else."""
    errors = []
    with array.connect() as client:
        for offset, length in ATTEMPTS:
            data = array.random.randbytes(length)
            errors.append(client.call(WRITE, offset, data=data).error)
            if errors[-1]:
                old, found = array.model[offset : offset + length], client.read(offset, length)
                for at in range(0, length, 512):
                    choices = zip(old[at : at + 512], data[at : at + 512], strict=True)
                    sector = found[at : at + 512]
                    assert sector == old[at : at + 512] or all(
                        map(tuple.__contains__, choices, sector)
                    )
                data = found
            array.model[offset : offset + length] = data
            array.check()
        assert client.call(FLUSH).error == 0
    return errors


@pytest.mark.parametrize(
    ("filesystem", "policy", "state"),
    [
        (small_tmpfs, "bitmap", "optimal"),
        (small_tmpfs, "journal", "degraded"),
        (small_ext4, "journal", "optimal"),
        (small_ext4, "bitmap", "degraded"),
    ],
)
def test_writes_are_refused_until_there_is_room(short_tmp, filesystem, policy, state):
    with filesystem(24 * MIB) as host, Subject(short_tmp, host / "array") as array:
        array.create(5, 4, "12M", "--consistency", policy)
        array.scribble(0, MIB)
        if state == "degraded":
            array.run("fail", 3)
        members = array.member_states()
        ballast = fill(host)

        errors = attempt_writes(array)
        assert errors[:3] == [ENOSPC] * 3
        assert set(errors) <= {0, ENOSPC}
        assert (array.status()["state"], array.member_states()) == (state, members)

        array.kill()
        array.serve()  # on a host that is still full
        array.check()
        assert attempt_writes(array)[:3] == [ENOSPC] * 3

        ballast.unlink()
        assert not any(attempt_writes(array))
        assert array.status()["state"] == state
        if state == "degraded":
            array.add()
        array.settle()
        array.check_redundancy()
