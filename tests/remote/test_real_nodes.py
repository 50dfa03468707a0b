"""Nodes as they are: slow, short of features, with large blocks, or up without their disk."""

import asyncio
import errno
import os
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.metadata.create import Spec
from nbdraid.array.metadata.create import create as format_members
from nbdraid.array.ownership import election
from nbdraid.disk.remote import open_remote
from nbdraid.ondisk.heartbeat import BID_OFFSET, OWNER_OFFSET, Heartbeat, encode_heartbeat
from tests.remote.helpers import create, head, io, refused, states, until_state, uris
from tests.support.arrays import MANUAL
from tests.support.nodes import MIB
from tests.support.server import attached


@asynccontextmanager
async def opened(node):
    disk = await open_remote(node.uri, read_only=False, force=False, timeout_seconds=30)
    try:
        yield disk
    finally:
        disk.abort()


async def test_nbd_server_zeroes_all_of_a_long_range(node):
    server = node(kind="nbd-server", size=70 * MIB)
    async with opened(server) as disk:
        await disk.write(69 * MIB, [b"old"])
        await disk.zero(0, 70 * MIB)
        assert await disk.read(69 * MIB, 3) == bytes(3)


def used_bytes(node):
    return node.image.stat().st_blocks * 512


@asynccontextmanager
async def mirror(nodes):
    """On one connection to each node, which is all that nbd-server takes here."""
    async with opened(nodes[0]) as first, opened(nodes[1]) as second:
        await format_members([first, second], Spec("1", 2))
        array = await assemble([first, second], MANUAL)
        yield array
        await array.close()


NOZERO = ("--filter=nozero", "zeromode=emulate")
ZEROING = {
    "nbdkit": ((), "nbdkit", True),
    "qemu-nbd": ((), "qemu", True),
    "nbd-server": ((), "nbd-server", False),
    "refuses FAST_ZERO": ((*NOZERO, "fastzeromode=slow"), "nbdkit", False),
    "zeroes by writing": ((*NOZERO, "fastzeromode=none"), "nbdkit", False),
}


@pytest.mark.parametrize(("arguments", "kind", "is_quick"), ZEROING.values(), ids=ZEROING)
async def test_trim_never_fills_a_node_and_fast_zero_is_fast_or_refused(
    node, arguments, kind, is_quick
):
    first = node(*arguments, kind=kind)
    async with mirror([first, node()]) as array:
        await array.write(MIB, b"x" * 4 * MIB)
        before = used_bytes(first)
        await array.trim(0, array.size_bytes)
        assert used_bytes(first) < before + (-3 if is_quick else 1) * MIB
        await array.write(MIB, b"y")
        if is_quick:
            await array.zero(0, 8 * MIB, fast=True)
        else:
            with pytest.raises(OSError) as raised:
                await array.zero(0, 8 * MIB, fast=True)
            assert raised.value.errno == errno.ENOTSUP
        assert await array.read(MIB, 1) == (b"\0" if is_quick else b"y")


@pytest.mark.parametrize("kind", ["nbdkit", "qemu"])
async def test_reserving_fills_the_holes_and_keeps_the_data(node, kind):
    server = node(kind=kind)
    async with opened(server) as disk:
        writing = disk.write(5 * MIB + 1, [b"kept"])
        await asyncio.gather(disk.reserve(MIB, 9 * MIB), writing)
        assert await disk.read(5 * MIB, 6) == b"\0kept\0"
    assert 9 * MIB <= used_bytes(server) < 10 * MIB


def test_nodes_with_large_blocks_keep_their_owner_and_pass_to_the_next(node, short_tmp):
    def strict(block):
        sizes = [f"blocksize-{name}={block}" for name in ("minimum", "preferred")]
        return node("--filter=blocksize-policy", *sizes, "blocksize-error-policy=error")

    nodes = create([strict("16K"), strict("64K")], 1)
    with head(nodes) as server:
        assert io(server, "write -P 7 1000 100k", "flush")
        assert str(server.pid) in refused(short_tmp, *uris(nodes))
        assert server.status()["claim"]["state"] == "held"
    with head(nodes) as server:
        assert io(server, "read -P 7 1000 100k") and states(server) == ["active"] * 2


async def test_slow_nodes_are_never_failed_and_the_lease_holds(node):
    """The writes take longer than both the member timeout and the lease."""
    nodes = [node("--filter=rate", "rate=64M", "burstiness=0.1", size=38 * MIB) for _ in range(2)]
    await asyncio.to_thread(create, nodes, 1)
    with head(nodes) as server:
        async with attached(server) as client:
            await asyncio.gather(*(client.write(n * 8 * MIB, [bytes(8 * MIB)]) for n in range(4)))
            await client.flush()
        assert states(server) == ["active"] * 2 and server.status()["claim"]["state"] == "held"
        assert "member failed" not in server.log


def test_nodes_that_cannot_serve_are_left_out_and_retried(node):
    nodes = create([node() for _ in range(4)], 1)
    nodes[1].image.rename(hidden := nodes[1].image.with_suffix(".gone"))
    refusals = {2: ("-r",), 3: ("--filter=exportname", "exportname-strict=true", "exportname=b")}
    for number, arguments in refusals.items():
        nodes[number].kill()
        nodes[number].arguments = arguments
        nodes[number].start()
    with head(nodes) as server:
        reasons = {each["path"]: each["reason"] for each in server.status()["left_out"]}
        assert reasons.keys() == {each.uri for each in nodes[1:]}
        assert "read-only" in reasons[nodes[2].uri] and io(server, "write -P 1 0 1M")
        hidden.rename(nodes[1].image)
        for number in refusals:
            nodes[number].kill()
            nodes[number].arguments = ()
            nodes[number].start()
        until_state(server, "optimal")


async def contend_as_released(reading, record, _):
    """The election of release 0.1, which writes one page at a time on any node."""
    disk, page = reading.disk, encode_heartbeat(record)
    await disk.write(BID_OFFSET, [page])
    if await disk.read(OWNER_OFFSET, len(page)) != reading.page:
        return False
    await disk.write(OWNER_OFFSET, [page], fua=True)
    return await disk.read(BID_OFFSET, len(page)) == page


@pytest.mark.parametrize("block", ["8K", "64K"])
@pytest.mark.parametrize("rival", [election.contend, contend_as_released])
async def test_a_late_bid_for_a_large_block_makes_no_second_winner(node, monkeypatch, block, rival):
    monkeypatch.setattr(election, "PROMPT_BID_SECONDS", 0.1)
    sizes = [f"blocksize-{name}={block}" for name in ("minimum", "preferred")]
    server = node("--filter=blocksize-policy", *sizes, "blocksize-error-policy=error")
    ours = Heartbeat(owner=os.urandom(16), term=1, beat=0, lease_ms=1000, pid=1, host="")
    async with opened(server) as first, opened(server) as second:
        readings = [await election.read_heartbeat(disk, 30) for disk in (first, second)]
        has_read, may_write, write = asyncio.Event(), asyncio.Event(), second._client.write

        async def late_write(*arguments, **options):
            has_read.set()
            await may_write.wait()
            await write(*arguments, **options)

        monkeypatch.setattr(second._client, "write", late_write)
        theirs = asyncio.create_task(rival(readings[1], replace(ours, owner=os.urandom(16)), 30))
        await has_read.wait()
        winning = asyncio.create_task(election.contend(readings[0], ours, 30))
        while (await election.read_heartbeat(first, 30)).heartbeat != ours:
            assert not winning.done()
        await asyncio.sleep(0.05)
        may_write.set()
        assert (await winning, await theirs) == (False, True)
