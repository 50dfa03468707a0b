"""Storage that cannot set space aside fills up, so writes find no room after their commit point."""

import os
from contextlib import ExitStack, contextmanager

import pytest

from tests.remote.helpers import uris
from tests.support.mounts import fill, small_btrfs, small_tmpfs, small_xfs
from tests.support.nbd_client import ENOSPC, FLUSH, WRITE
from tests.support.nodes import cluster
from tests.support.server import run
from tests.system.subject import KIB, MIB, Subject, tool

BLOCK = 4 * KIB


class Writer:
    """Writes scattered blocks. One that was refused, or not flushed, may hold either value."""

    def __init__(self, array):
        self.array, self.choices = array, {}

    def write(self, count):
        """Returns the errors."""
        array, errors = self.array, set()
        with array.connect() as client:
            for _ in range(count):
                at = array.random.randrange(len(array.model) // BLOCK) * BLOCK
                data = array.random.randbytes(BLOCK)
                if error := client.call(WRITE, at, data=data).error or client.call(FLUSH).error:
                    self.choices.setdefault(at, [array.model[at : at + BLOCK]]).append(data)
                    errors.add(error)
                else:
                    self.choices.pop(at, None)
                    array.model[at : at + BLOCK] = data
        return errors

    def check(self):
        found = self.array.content()
        for at, values in self.choices.items():
            assert found[at : at + BLOCK] in values
            self.array.model[at : at + BLOCK] = found[at : at + BLOCK]
        self.array.check()


def active(array):
    return [state == "active" for state in array.member_states()]


def fill_up_and_recover(array, hosts, serve, state):
    """It is full twice: it is killed while it is, and then it finds room while it runs."""
    writer, members = Writer(array), active(array)

    def refuses_writes():
        assert writer.write(40) == {ENOSPC}
        status = array.status()
        assert (status["state"], active(array)) == (state, members)
        assert "no room" in status["cause"] and not status["lost"]
        assert not any(member["bad_ranges"] for member in status["members"])
        writer.check()

    ballasts = [fill(host) for host in hosts]
    refuses_writes()
    array.kill()
    serve()
    writer.check()
    for host in hosts:
        fill(host)
    refuses_writes()

    for ballast in ballasts:
        ballast.unlink()
        tool("sync", "--file-system", ballast.parent)  # Btrfs frees it only then
    array.wait(lambda status: not any(member["owed_bytes"] for member in status["members"]))
    assert not writer.write(20)
    assert "no room" not in (array.settle()["cause"] or "")
    return writer


def require_whole(array, writer):
    array.wait(lambda status: status["state"] == "optimal" and not status["task"])
    array.check_redundancy()
    writer.check()


@pytest.mark.parametrize(
    ("filesystem", "policy", "state"),
    [
        (small_btrfs, "bitmap", "degraded"),
        (small_btrfs, "journal", "optimal"),
        (small_xfs, "bitmap", "optimal"),
    ],
)
def test_a_copy_on_write_filesystem_fills_up(short_tmp, filesystem, policy, state):
    with filesystem() as host, Subject(short_tmp, host / "array") as array:
        array.create(5, 3, "8M", "--consistency", policy)
        array.scribble(0, 4 * MIB)
        if state == "degraded":
            array.call("fail", slot=0)
        array.scribble(0, BLOCK)
        for image in array.members:
            tool("cp", "--reflink=always", image, host)

        writer = fill_up_and_recover(array, [host], array.serve, state)
        if state == "degraded":
            array.add()
        require_whole(array, writer)


@contextmanager
def thin_nodes(count):
    """Yield nodes that each have a filesystem of their own."""
    with ExitStack() as stack:
        hosts = [stack.enter_context(small_tmpfs(8 * MIB)) for _ in range(count)]
        yield [stack.enter_context(cluster(host))(size=6 * MIB) for host in hosts]


@pytest.mark.parametrize(("policy", "state"), [("bitmap", "optimal"), ("journal", "degraded")])
def test_thin_nodes_fill_up(short_tmp, monkeypatch, policy, state):
    monkeypatch.setenv("XDG_STATE_HOME", str(short_tmp))  # for create's backups
    with thin_nodes(3) as nodes, Subject(short_tmp) as array:

        def serve():
            array.serve("--member-timeout", 2, members=uris(nodes))

        run("create", *uris(nodes), "--level", 5, "--consistency", policy)
        serve()
        array.model = bytearray(array.status()["size"])
        for _ in range(4):  # so that the journal has its space, and writes get past it
            array.scribble(0, MIB)
        if state == "degraded":
            array.call("fail", slot=0)

        writer = fill_up_and_recover(array, [node.image.parent for node in nodes], serve, state)
        if state == "degraded":
            array.call("add", member=nodes[0].uri)
        require_whole(array, writer)


def test_a_rebuild_fills_its_thin_node(short_tmp):
    with thin_nodes(1) as (node,), Subject(short_tmp) as array:
        array.create(5, 3, "8M").scribble()
        array.call("fail", slot=0)
        ballast = fill(node.image.parent)
        os.truncate(ballast, ballast.stat().st_size - 2 * MIB)  # room for part of the rebuild
        array.call("add", member=node.uri)
        array.wait(lambda status: status["task"]["waiting_for"])

        writer = Writer(array)
        assert writer.write(40) <= {ENOSPC}
        writer.check()
        assert array.member_states() == ["rebuilding", "active", "active"]
        ballast.unlink()
        require_whole(array, writer)
