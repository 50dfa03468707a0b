"""A served array whose members go past the page cache, on disks that fail below the kernel."""

import asyncio
import json
import random
import re
from contextlib import ExitStack

import pytest

from tests.support.mounts import frozen, loop_device, small_ramfs, small_tmpfs
from tests.support.server import attached, make_array, run, serve
from tests.system.direct import (
    KIB,
    MIB,
    assert_scrub_is_clean,
    backend_variables,
    fill,
    raid5,
    scribble,
    states,
)
from tests.system.members import blank

pytestmark = pytest.mark.slow

UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@pytest.mark.parametrize("backend", ["io_uring", "threads", "no compiler"])
async def test_an_array_agrees_with_a_bytearray(short_tmp, backend):
    env, rng = backend_variables(backend, short_tmp), random.Random(2)
    members = make_array(short_tmp / "array", level=6, members=4, size_bytes=MIB)
    with ExitStack() as stack:
        members[0] = stack.enter_context(loop_device(members[0], sector_bytes=4096))
        members[1] = stack.enter_context(loop_device(members[1]))
        with serve(*members, env=env) as server:
            status = server.status()
            assert status["cache"] == "none" and "block device" in status["cache_reason"]
            assert status["direct_io"] == ("io_uring" if backend == "io_uring" else "threads")
            assert (status["parity_backend"] == "python") == (backend == "no compiler")
            async with attached(server) as nbd:
                model = await fill(nbd, MIB)
                for slot in (0, 2, None):
                    await scribble(nbd, model, rng, 40)
                    assert await nbd.read(0, MIB) == model
                    if slot is not None:
                        server.call("fail", slot=slot)
                for slot in (0, 2):
                    server.call("add", member=str(members[slot]))
                    await scribble(nbd, model, rng, 40)
                assert_scrub_is_clean(server)
                await nbd.flush()
                server.kill()
        with serve(members[0], members[2], "--read-only", "--force", env=env) as server:
            async with attached(server) as nbd:
                assert await nbd.read(0, MIB) == model


@pytest.mark.parametrize("filesystem", [None, "ext4"])
async def test_a_bad_sector_in_a_rebuild_loses_only_its_row(sick_disk, short_tmp, filesystem):
    sick = sick_disk(16 * MIB, filesystem=filesystem)
    members = raid5(short_tmp, sick.member(16 * MIB))
    with serve(*members) as server:
        async with attached(server) as nbd:
            model = await fill(nbd)
            server.call("fail", slot=2)
            page = model[3 * 128 * KIB + 20 * KIB :][:4096]  # on slot 0, beside data on slot 1
            sick.spoil(members[0], members[0].read_bytes().index(page), 4096)
            server.call("add", member=str(blank(short_tmp / "new", 16 * MIB)))
            server.wait_until_idle()
            pages = range(0, len(model), 4096)
            reads = await asyncio.gather(
                *(nbd.read(at, 4096) for at in pages), return_exceptions=True
            )
    lost = [at for at, found in zip(pages, reads, strict=True) if found != model[at : at + 4096]]
    assert lost == [3 * 128 * KIB + 20 * KIB]
    assert isinstance(reads[lost[0] // 4096], OSError)


async def test_a_member_from_elsewhere_takes_the_array_out_of_the_cache(sick_disk, short_tmp):
    sick = sick_disk(32 * MIB, filesystem="ext4")
    make_array(sick.folder / "array", level=1, members=2, size_bytes=MIB)
    control = short_tmp / "control.sock"
    with serve(sick.folder / "array", "--control", control, "--member-timeout", 2) as server:
        async with attached(server) as nbd, asyncio.timeout(60):
            model = await fill(nbd, MIB)
            server.call("add")
            server.call("remove", member=server.status()["members"][2]["path"])
            assert (server.status()["cache"], server.status()["direct_io"]) == ("host", None)
            assert "host: all members are images on one" in server.run("status").stdout
            server.call("replace", slot=1, member=str(blank(short_tmp / "new", 16 * MIB)))
            await scribble(nbd, model, random.Random(1), 40)
            assert_scrub_is_clean(server)
            status = server.status()
            assert status["cache"] == "none" and "different filesystems" in status["cache_reason"]
            with frozen(sick.folder):
                await scribble(nbd, model, random.Random(2), 40)
                assert await nbd.read(0, MIB) == model
                assert states(server) == ["failed", "active"]


async def test_the_option_overrides_the_choice_and_a_refusal_is_named(short_tmp):
    with small_ramfs() as ramfs, small_tmpfs(16 * MIB) as tmpfs:
        members = raid5(short_tmp, blank(ramfs / "a", 0))
        with serve(*members) as server:
            async with attached(server) as nbd:
                model = await fill(nbd)
            status = json.loads(server.run("status", "--json").stdout)
            assert status["cache"] == "none"
            assert f"{members[0]} refuses direct I/O" in status["cache_reason"]
        with serve(*members, "--cache", "host") as server:
            assert server.status()["cache"] == "host"
        for member in members:
            (tmpfs / member.name).write_bytes(member.read_bytes())
        with serve(tmpfs, env={"NBDRAID_CACHE": "none"}) as server:
            assert server.status()["cache_reason"].startswith("--cache none")
            async with attached(server) as nbd:
                assert await nbd.read(0, len(model)) == model
    assert "auto" in run("serve", short_tmp, "--cache", "all", check=False).stderr


def test_examine_sees_the_disk_and_not_a_stale_cache(short_tmp):
    old, new = (make_array(short_tmp / name, level=1, members=2)[0] for name in "ab")
    with loop_device(old) as device, open(device, "rb") as holder:
        holder.read(MIB)
        with open(old, "r+b") as medium:
            medium.write(new.read_bytes())
        here, there = (UUID.findall(run("examine", x, "--json").stdout) for x in (device, new))
    assert here and here == there
