"""What the host's cache could hide, on disks that fail below the kernel: with it, and without."""

import asyncio
import errno
import os
import random

import pytest

from nbdraid.cli.common.report import status_lines
from tests.support.nodes import cluster
from tests.support.server import attached, make_array, run, serve
from tests.support.sick_disk import evict, write_back
from tests.system.members import blank, read_at, superblock

KIB, MIB, PAGE = 1 << 10, 1 << 20, 4096
CACHES = pytest.mark.parametrize("cache", ["host", "auto"])


def array_on(sick, folder, level=5, members=3, size_bytes=2 * MIB):
    """Members of a new array, the first of them on the sick disk."""
    images = make_array(folder / "array", level, members, size_bytes)
    with open(first := sick.member(images[0].stat().st_size), "r+b") as member:
        member.write(images[0].read_bytes())
        os.fsync(member.fileno())
    return [first, *images[1:]]


async def fill(nbd, size_bytes=2 * MIB):
    model = bytearray(random.Random(1).randbytes(size_bytes))
    await nbd.write(0, [bytes(model)], fua=True)
    return model


def scrub(server, *, repair=False):
    server.call("scrub", repair=repair)
    return server.wait_until_idle()["scrub"]


@CACHES
async def test_a_write_that_the_disk_refused_is_not_lost(sick_disk, short_tmp, cache):
    sick = sick_disk(16 * MIB)
    members = array_on(sick, short_tmp, members=5)
    with serve(*members, "--cache", cache) as server:
        async with attached(server) as nbd:
            model = await fill(nbd)
            sick.write_errno = errno.EIO
            await nbd.write(0, [b"b" * PAGE])
            write_back(members[0])
            evict(members[0])
            sick.heal()
            assert sick.failed and await nbd.read(0, PAGE) == b"b" * PAGE
            await nbd.write(0, [b"c" * PAGE], fua=True)
            assert await nbd.read(0, len(model)) == b"c" * PAGE + model[PAGE:]
        assert server.status()["members"][0]["state"] == "failed"


@pytest.mark.parametrize("filesystem", [None, "ext4", "xfs"])
async def test_a_bad_sector_costs_none_of_its_folio(sick_disk, short_tmp, filesystem):
    """test_direct_members.py has the same without the cache."""
    sick = sick_disk(16 * MIB, filesystem=filesystem)
    members = array_on(sick, short_tmp)
    with serve(*members, "--cache", "host") as server:
        async with attached(server) as nbd:
            model = await fill(nbd)
            server.call("fail", slot=2)
            at = 3 * 128 * KIB + 20 * KIB  # on slot 0, beside data on slot 1
            sick.spoil(members[0], members[0].read_bytes().index(model[at : at + PAGE]), PAGE)
            server.call("add", member=str(blank(short_tmp / "new", 16 * MIB)))
            assert server.wait_until_idle()["lost"] == [{"offset": at, "length": PAGE}]
            assert await nbd.read(0, at) == model[:at]
            assert await nbd.read(at + PAGE, len(model) - at - PAGE) == model[at + PAGE :]


@pytest.mark.parametrize(("cache", "level"), [("host", 1), ("host", 5), ("auto", 5), ("auto", 6)])
async def test_a_scrub_sees_and_mends_the_medium(sick_disk, short_tmp, cache, level):
    sick = sick_disk(16 * MIB)
    members = array_on(sick, short_tmp, level, {1: 2, 5: 3, 6: 4}[level])
    with serve(*members, "--cache", cache) as server:
        async with attached(server) as nbd:
            model = await fill(nbd)
            at = superblock(members[0]).data_offset_bytes + 1024
            right = read_at(sick.backing, at, 512)
            with open(sick.backing, "r+b") as medium:
                os.pwrite(medium.fileno(), b"?" * 512, at)
            assert scrub(server)["mismatches"] == 1
            repair = scrub(server, repair=True)
            assert repair["repaired"] == 1 and scrub(server)["mismatches"] == 0
            # Only the cache, or a second parity, can tell which member is wrong.
            if cache == "host" or level == 6:
                assert [(f["slots"], f["length"]) for f in repair["findings"]] == [([0], 512)]
                assert read_at(sick.backing, at, 512) == right
                evict(members[0])
                assert await nbd.read(0, len(model)) == model


async def test_a_scrub_rewrites_a_bad_sector_that_the_cache_hides(sick_disk, short_tmp):
    sick = sick_disk(16 * MIB)
    members = array_on(sick, short_tmp)
    with serve(*members, "--cache", "host") as server:
        async with attached(server) as nbd:
            await fill(nbd)
        sick.bad_start = superblock(members[0]).data_offset_bytes
        sick.bad_end = sick.bad_start + 512
        assert scrub(server)["unreadable"] == 1
        assert scrub(server)["unreadable"] == 0


async def write_apart(nbd, count):
    """No two pages are neighbours."""
    for page in range(0, 2 * count, 2):
        await nbd.write(page * PAGE, [b"x" * PAGE])


async def test_a_slow_disk_is_owed_little_and_never_failed(sick_disk, short_tmp):
    """test_direct_members.py has the same without the cache."""
    sick, count = sick_disk(16 * MIB), 800
    members = array_on(sick, short_tmp, 1, 2, 8 * MIB)
    with serve(*members, "--cache", "host", "--member-timeout", 2) as server:
        async with attached(server) as nbd:
            evict(members[0])
            sick.delay_us, sick.writes = 8000, 0
            await write_apart(nbd, count)
            assert sick.writes > count - 600  # two batches of 2 s are 500 writes at most
            await nbd.flush()
        assert server.status()["state"] == "optimal" and sick.writes >= count


async def test_a_flush_that_outlasts_the_timeout_fails_no_disk(sick_disk, short_tmp):
    """The disk was quick when its limits were set."""
    sick = sick_disk(16 * MIB)
    members = array_on(sick, short_tmp, 1, 2, 8 * MIB)
    with serve(*members, "--cache", "host", "--member-timeout", 2) as server:
        async with attached(server) as nbd:
            evict(members[0])
            await write_apart(nbd, 400)
            await nbd.flush()
            sick.delay_us = 8000
            await write_apart(nbd, 400)
            await nbd.flush()
        assert server.status()["state"] == "optimal"


async def test_a_node_is_flushed_before_it_owes_much(short_tmp):
    with cluster(short_tmp) as start:
        nodes = [start("--filter=log", f"logfile={short_tmp}/log{i}") for i in range(2)]
        uris = [node.uri for node in nodes]
        run("create", *uris, "--level", 1)
        with serve(*uris) as server:
            server.wait_until_idle()
            async with attached(server) as nbd:
                await nbd.write(0, [bytes(PAGE)])
                before = (short_tmp / "log0").read_text().count(" Flush id=")
                await write_apart(nbd, 1000)
                assert (short_tmp / "log0").read_text().count(" Flush id=") > before


async def test_status_names_a_slow_member(sick_disk, short_tmp):
    sick = sick_disk(16 * MIB)
    with serve(*array_on(sick, short_tmp, 1, 2)) as server:
        async with attached(server) as nbd, asyncio.timeout(120):
            sick.delay_us = 50_000
            while not (status := server.status())["members"][0]["slow"]:
                await write_apart(nbd, 4)
        named = [line for line in status_lines(status, "array") if "much slower" in line]
        assert len(named) == 1 and str(sick.device) in named[0]
