"""One owner at a time, with real servers over real nbdkit members."""

import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.remote.helpers import create, head, io, refused, states, until_state, uris
from tests.support.nodes import freeze
from tests.support.server import run, serve, wait_for


def test_a_live_owner_keeps_everyone_out_and_a_clean_stop_lets_the_next_in(node, short_tmp):
    nodes = create([node() for _ in range(3)], 5)
    run("create", short_tmp / "other", "--level", 1, "--members", 2, "--size", "8M")
    with head(nodes) as first, serve(short_tmp / "other") as other:
        assert io(first, "write -P 7 0 1M")
        for message in (
            refused(short_tmp, *uris(nodes), "--force"),
            refused(short_tmp, *(each.image for each in nodes)),
            refused(short_tmp, *uris(nodes), "--read-only"),
            run("create", "--level", 5, "--force", *uris(nodes), check=False).stderr,
            other.run("add", nodes[0].uri, "--force", check=False).stderr,
        ):
            assert "in use by another server" in message
            assert f"{socket.gethostname()!r} (process {first.pid})" in message
        assert io(first, "read -P 7 0 1M", "write -P 8 0 1M")
        assert first.status()["claim"]["state"] == "held"
        assert first.stop() == 0
    with head(nodes) as second:
        assert "waiting to see" not in second.log
        assert io(second, "read -P 8 0 1M")


def test_a_frozen_owner_is_succeeded_and_writes_nothing_when_it_thaws(node):
    nodes = create([node() for _ in range(3)], 5)
    with head(nodes) as first:
        assert io(first, "write -P 1 0 1M")  # so that it has a clean mark still to write
        freeze(first.process)
        with head(nodes) as second:
            assert "waiting to see" in second.log
            assert io(second, "read -P 1 0 1M", "write -P 2 0 1M")
        before = [each.image.read_bytes() for each in nodes]
        first.process.send_signal(signal.SIGCONT)
        assert not io(first, "write -P 3 0 1M")
        assert not io(first, "read 0 4k")
        status = first.status()
        assert (status["state"], status["claim"]["state"]) == ("failed", "lost")
        assert "lost its claim" in first.run("status").stdout
        assert "claim lost" in first.log
        assert first.stop() != 0
    assert [each.image.read_bytes() for each in nodes] == before


def test_after_a_kill_one_of_two_successors_takes_over(node):
    nodes = create([node() for _ in range(3)], 5)
    with head(nodes) as first:
        assert io(first, "write -P 1 0 1M")
        first.kill()
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        starts = [pool.submit(stack.enter_context, head(nodes)) for _ in range(2)]
        (winner,) = [start.result() for start in starts if not start.exception()]
        (refusal,) = [str(start.exception()) for start in starts if start.exception()]
        assert "in use by another server" in refusal
        assert io(winner, "read -P 1 0 1M", "write 0 1M")


def test_each_side_of_a_mirror_alone(node, short_tmp):
    low, high = nodes = create([node(), node()], 1)
    assert "slot 0 is out of reach" in refused(short_tmp, high.uri)
    with head([low]) as server:  # after a clean stop, the lowest slot breaks the tie
        assert io(server, "write 0 64k")
    with head(nodes) as server:
        until_state(server, "optimal")
        server.call("fail", slot=0)
        # The heartbeat on this side now stands still, just as if its owner had died.
        assert "slot 1 is out of reach" in refused(short_tmp, low.uri)
        assert server.status()["claim"]["state"] == "held"
        assert io(server, "write 0 64k")


def test_a_read_only_server_writes_nothing_and_notices_a_writer(node):
    nodes = create([node(), node()], 1)
    before = [each.image.read_bytes() for each in nodes]
    with head(nodes, "--read-only") as reader:
        nodes[1].kill()
        wait_for(lambda: states(reader) == ["active", "failed"])
        assert [each.image.read_bytes() for each in nodes] == before
        with head(nodes):
            wait_for(lambda: "may be out of date" in reader.status()["consequence"])
            with head(nodes, "--read-only", "--force") as forced:
                assert "reading under a writer" in forced.log


def test_a_local_array_is_claimed_once_it_has_a_remote_member(node, short_tmp):
    folder, far = short_tmp / "array", node()
    run("create", folder, "--level", 1, "--members", 2, "--size", "8M")
    with serve(folder, "--member-timeout", 1) as server:
        assert "claim" not in server.status()
        assert io(server, "write -P 5 0 1M")
        server.run("replace", 1, far.uri, "--wait")
        assert f"process {server.pid}" in refused(short_tmp, far.uri, "--force")
        assert io(server, "read -P 5 0 1M", "write -P 6 0 1M")
        assert_stops_quickly_with_frozen(server, far)


def assert_stops_quickly_with_frozen(server, far):
    far.freeze()
    started = time.monotonic()
    assert server.stop() == 0
    assert time.monotonic() - started < 10
