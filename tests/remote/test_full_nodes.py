"""Nodes with no room even for the heartbeat, as on Btrfs or ZFS."""

import pytest

from nbdraid.ondisk.heartbeat import BID_OFFSET, PAGE_BYTES
from tests.remote.helpers import assert_consistent, create, head, io, states, until_state
from tests.support.nbd_client import EIO, ENOSPC, READ, WRITE, RawClient
from tests.support.server import wait_for

DATA = b"\x07" * 4096


@pytest.fixture
def dormant(node, short_tmp):
    """A head whose nodes have refused every write for longer than its lease."""
    full = short_tmp / "full"
    errors = ["error=ENOSPC", "error-pwrite-rate=100%", f"error-pwrite-file={full}"]
    nodes = create([node("--filter=error", *errors) for _ in range(3)], 5)
    with head(nodes, "--outage-timeout", 1) as server, RawClient(server.socket).go() as client:
        client.write(0, DATA)
        full.touch()
        assert client.call(WRITE, 4096, data=DATA).error == ENOSPC
        wait_for(lambda: server.status()["claim"].get("dormant"), 60)
        assert client.call(WRITE, 8192, data=DATA).error == ENOSPC
        assert client.read(0, 4096) == DATA
        assert states(server) == ["active"] * 3
        yield server, client, nodes, full


def test_the_head_carries_on_when_there_is_room(dormant):
    server, client, _, full = dormant
    full.unlink()
    wait_for(lambda: not client.call(WRITE, 8192, data=DATA).error, 60)
    assert io(server, "flush", "read -P 7 0 12k")
    assert until_state(server, "optimal")["claim"]["term"] == 2  # the first was that of `create`
    assert_consistent(server)


@pytest.mark.parametrize("then", ["read", "room"])
def test_a_bid_made_meanwhile_ends_the_claim(dormant, then):
    server, client, nodes, full = dormant
    for each in nodes[1:]:
        with open(each.image, "r+b") as image:
            image.seek(BID_OFFSET)
            image.write(bytes(PAGE_BYTES))
    if then == "read":
        assert client.call(READ, 0, 4096).error == EIO
    else:
        full.unlink()
    wait_for(lambda: server.status()["claim"]["state"] == "lost", 60)
