"""More nodes go away than the array can spare. It holds requests, and carries on by itself."""

import asyncio
import errno

import pytest

from tests.remote.helpers import assert_consistent, create, head, io, until_state
from tests.support.server import attached, wait_for

OLD, NEW = b"o" * 4096, b"n" * 4096


async def until_suspended(server):
    status = await asyncio.to_thread(wait_for, lambda: (s := server.status())["suspended"] and s)
    assert status["state"] == "failed" and "by itself" in status["action"]


async def test_requests_are_held_while_two_nodes_restart(node):
    nodes = await asyncio.to_thread(create, [node() for _ in range(3)], 5)
    with head(nodes) as server:
        async with attached(server) as client:
            await client.write(0, [OLD * 64])
            await client.flush()
            nodes[0].kill()
            nodes[1].kill()
            await until_suspended(server)
            held = asyncio.gather(client.write(0, [NEW]), client.read(4096, 63 * 4096))
            nodes[1].start()
            nodes[0].start()
            assert (await held)[1] == OLD * 63
            await client.flush()
            assert await client.read(0, 4096) == NEW
        assert not until_state(server, "optimal")["suspended"]
        server.wait_until_idle()
        events = server.call("events")["events"]
        kinds = [event["kind"] for event in events]
        assert kinds.index("array-suspended") < kinds.index("array-resumed")
        assert {event["slot"] for event in events if event["kind"] == "member-failed"} == {0, 1}
        assert_consistent(server)


async def test_no_flush_vouches_for_writes_that_went_with_the_nodes(node):
    nodes = await asyncio.to_thread(
        create, [node("--filter=cache", "cache=writeback") for _ in range(2)], 1
    )
    with head(nodes) as server:
        async with attached(server) as writer, attached(server) as other:
            await writer.write(0, [OLD])
            await writer.flush()
            await writer.write(0, [NEW])
            for each in nodes:
                each.kill()
            await until_suspended(server)
            flushing = writer.flush()
            for each in nodes:
                each.start()
            with pytest.raises(OSError):
                await flushing
            assert not writer.is_connected
            assert await other.read(0, 4096) in (OLD, NEW)
            with pytest.raises(OSError):  # it may be the same client's second connection
                await other.flush()
        assert io(server, "write -P 1 0 4k", "flush", "read -P 1 0 4k")


async def test_nodes_that_outsleep_the_lease_lose_nothing_and_cost_no_connection(node):
    nodes = await asyncio.to_thread(create, [node() for _ in range(3)], 5)
    with head(nodes) as server:
        async with attached(server) as client:
            await client.write(0, [NEW])
            for each in nodes:
                each.freeze()
            await asyncio.to_thread(wait_for, lambda: "claim lost" in server.log)
            flushing = client.flush()
            for each in nodes:
                each.thaw()
            await flushing
            assert await client.read(0, 4096) == NEW
        assert until_state(server, "optimal")["claim"] == {
            "state": "held",
            "term": 3,
            "lease_seconds": 3,
        }


async def test_after_the_timeout_requests_fail_and_it_still_resumes(node):
    nodes = await asyncio.to_thread(create, [node(), node(), node()], 5)
    with head(nodes, "--outage-timeout", 0.5) as server:
        async with attached(server) as client:
            nodes[0].kill()
            nodes[2].kill()
            with pytest.raises(OSError) as error:
                await client.read(0, 1 << 20)
            assert error.value.errno == errno.EIO and server.status()["suspended"]
            nodes[0].start()
            nodes[2].start()
            await asyncio.to_thread(until_state, server, "optimal")
            await client.write(0, [NEW])
            await client.flush()


async def test_the_operator_can_end_the_wait_and_a_suspended_server_stops(node):
    nodes = await asyncio.to_thread(create, [node(), node()], 1)
    with head(nodes) as server:
        async with attached(server) as client:
            for each in nodes:
                each.kill()
            await until_suspended(server)
            reading = client.read(0, 4096)
            server.call("fail", slot=0, force=True)
            with pytest.raises(OSError) as error:
                await reading
            assert error.value.errno == errno.EIO
        assert server.stop() == 1 and "did not finish" not in server.log
