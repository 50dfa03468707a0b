"""A served array whose members go past the page cache, on disks that fail below the kernel."""

import asyncio
import json
import os
import random
import re
from contextlib import ExitStack, contextmanager

import pytest

from nbdraid.disk.local.file import DiskBusyError, open_file
from tests.support.mounts import frozen, loop_device, small_ramfs, small_tmpfs
from tests.support.server import DEADLINE_SECONDS, attached, make_array, run, serve, wait_for
from tests.system.members import blank

KIB, MIB = 1 << 10, 1 << 20
UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
EXTENSIONS = ["nbdraid.disk.local._uring", "nbdraid.array.io._runner", "nbdraid.parity._native"]


def backend_variables(backend, folder):
    if backend != "no compiler":
        return {"NBDRAID_DIRECT_IO": backend}
    hide = f"import sys; sys.modules.update(dict.fromkeys({EXTENSIONS}))"
    (folder / "sitecustomize.py").write_text(hide)
    return {"PYTHONPATH": folder}


def raid5(folder, first):
    """Members of a new RAID 5: `first`, and two images in the folder."""
    images = make_array(folder / "array", members=3, size_bytes=4 * MIB)
    with open(first, "r+b") as member:
        member.write(images[0].read_bytes())
        os.fsync(member.fileno())
    return [first, *images[1:]]


async def fill(nbd, size_bytes=4 * MIB):
    model = bytearray(random.Random(1).randbytes(size_bytes))
    await nbd.write(0, [bytes(model)])
    await nbd.flush()
    return model


async def scribble(nbd, model, rng, count):
    """Changes of every alignment, all in flight at once, and no two on one byte."""
    edges = set()
    while len(edges) < count:
        grain = rng.choice([1, 512, 4096, 64 * KIB])
        edges.add(rng.randrange(len(model) // grain) * grain)
    edges, changes = sorted(edges), []
    for start, end in zip(edges, [*edges[1:], len(model)], strict=True):
        length = min(end - start, rng.choice([512, 4096, 5000, MIB]))
        if rng.random() < 0.15:
            model[start : start + length] = bytes(length)
            changes.append(nbd.zero(start, length))
        else:
            model[start : start + length] = data = rng.randbytes(length)
            changes.append(nbd.write(start, [data], fua=rng.random() < 0.1))
    await asyncio.gather(*changes)


def states(server):
    return [member["state"] for member in server.status()["members"]]


def assert_scrub_is_clean(server):
    server.wait_until_idle()
    server.call("scrub")
    status = server.wait_until_idle()
    assert (status["state"], status["scrub"]["mismatches"]) == ("optimal", 0)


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


@contextmanager
def hanging(sick):
    sick.hang = 1
    try:
        yield
    finally:
        sick.hang = 0


@pytest.mark.parametrize(
    ("trouble", "backend"),
    [
        *(("hung device", "io_uring"), ("hung device", "threads"), ("hung ext4", "io_uring")),
        *(("hung FUSE", "io_uring"), ("frozen ext4", "io_uring"), ("frozen xfs", "threads")),
    ],
)
async def test_a_stuck_member_is_failed_and_all_else_goes_on(
    sick_disk, short_tmp, trouble, backend
):
    """The member stays stuck throughout, so each answer shows that nothing waited for it."""
    how, kind = trouble.split()
    sick = sick_disk(16 * MIB, filesystem=kind if kind in ("ext4", "xfs") else None)
    members = raid5(short_tmp, sick.file if kind == "FUSE" else sick.member(16 * MIB))
    env = backend_variables(backend, short_tmp)
    with serve(*members, "--member-timeout", 2, env=env) as server:
        async with attached(server) as nbd, asyncio.timeout(60):  # a hang ends by itself in 120 s
            model = await fill(nbd)
            with frozen(sick.folder) if how == "frozen" else hanging(sick):
                clients = asyncio.gather(
                    *(nbd.read(at, 4096) for at in range(0, 2 * MIB, 8192)),
                    scribble(nbd, memoryview(model)[: 2 * MIB], random.Random(1), 60),
                )
                while not clients.done():
                    await asyncio.to_thread(server.status)
                    await asyncio.wait([clients], timeout=0.05)
                await clients
                await nbd.flush()
                assert await nbd.read(0, len(model)) == model
                assert states(server) == ["failed", "active", "active"]
                server.process.terminate()
                wait_for(lambda: '"stopped"' in server.log, 60)
                assert server.events()[-1]["clean"]
        assert server.process.wait(DEADLINE_SECONDS) == 0


async def test_the_lock_outlasts_a_killed_servers_writes(sick_disk, short_tmp):
    sick = sick_disk(16 * MIB)
    with serve(*raid5(short_tmp, sick.device), "--member-timeout", 100) as server:
        async with attached(server) as nbd:
            await fill(nbd)
            with hanging(sick):
                nbd.write(0, [bytes(128 * KIB)]).cancel()
                while not sick.held:
                    await asyncio.sleep(0.005)
                server.process.kill()
                wait_for(lambda: process_state(server.pid) == "Z")
                with pytest.raises(DiskBusyError):
                    open_file(sick.device, read_only=False)


def process_state(pid):
    with open(f"/proc/{pid}/stat") as file:
        return file.read().rpartition(")")[2].split()[0]


@pytest.mark.parametrize("slow_count", [1, 3])
async def test_slow_members_are_never_failed(sick_disk, short_tmp, slow_count):
    """The burst takes each slow member longer than the member timeout."""
    images = make_array(short_tmp / "array", level=1, members=3, size_bytes=4 * MIB)
    disks = [sick_disk(images[0].stat().st_size) for _ in range(slow_count)]
    for slot, sick in enumerate(disks):
        with open(sick.backing, "r+b") as medium:
            medium.write(images[slot].read_bytes())
        images[slot] = sick.device
    with serve(*images, "--member-timeout", 2) as server:
        async with attached(server) as nbd:
            for sick in disks:
                sick.delay_us = 8000
            places = range(0, 400 * 8192, 8192)
            burst = asyncio.gather(*(nbd.write(at, [b"x" * 4096]) for at in places))
            while not burst.done():
                assert (await asyncio.to_thread(server.status))["state"] == "optimal"
                await asyncio.wait([burst], timeout=0.1)
            await burst
            await nbd.flush()
        assert states(server) == ["active"] * 3
        assert all(sick.writes >= len(places) for sick in disks)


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
