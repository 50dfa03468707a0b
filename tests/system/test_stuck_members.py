"""A direct member that is hung, frozen or throttled holds up only the requests that need it."""

import asyncio
import random
import time
from contextlib import contextmanager

import pytest

from nbdraid.array.state.io_queue import TICKS_PER_TIMEOUT
from nbdraid.disk.local.file import DiskBusyError, open_file
from nbdraid.errors import OperatorError
from tests.support.mounts import frozen
from tests.support.server import DEADLINE_SECONDS, attached, make_array, serve, wait_for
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

pytestmark = pytest.mark.slow

TIMEOUT_SECONDS = 2


@contextmanager
def hanging(sick):
    sick.hang = 1
    try:
        yield
    finally:
        sick.hang = 0


@contextmanager
def throttled(sick):
    """So hard that each request takes longer than the member timeout."""
    sick.delay_us = (TIMEOUT_SECONDS + 1) * 1_000_000
    try:
        yield
    finally:
        sick.delay_us = 0


async def beside_status(server, work):
    """The seconds that the work took, and the longest that the control socket took meanwhile."""

    async def timed(awaitable):
        began = time.monotonic()
        await awaitable
        return time.monotonic() - began

    working, longest = asyncio.create_task(timed(work)), 0
    while not working.done():
        longest = max(longest, await timed(asyncio.to_thread(server.status)))
        await asyncio.wait([working], timeout=0.05)
    return await working, longest


@pytest.mark.parametrize(
    ("trouble", "backend"),
    [
        *(("hung device", "io_uring"), ("hung ext4", "threads"), ("hung FUSE", "io_uring")),
        *(("frozen ext4", "io_uring"), ("frozen xfs", "no compiler")),
        ("throttled device", "threads"),
    ],
)
async def test_a_stuck_member_is_failed_and_all_else_goes_on(
    sick_disk, short_tmp, trouble, backend
):
    """The member stays stuck throughout, so each answer shows that nothing waited for it.

    The bound on the wait grows with the host's load, which the same work shows before and after.
    """
    how, kind = trouble.split()
    sick = sick_disk(16 * MIB, filesystem=kind if kind in ("ext4", "xfs") else None)
    members = raid5(short_tmp, sick.file if kind == "FUSE" else sick.member(16 * MIB))
    env, rng = backend_variables(backend, short_tmp), random.Random(1)
    stuck = {"hung": hanging, "throttled": throttled, "frozen": lambda _: frozen(sick.folder)}[how]

    async def work():
        reads = (nbd.read(at, 4096) for at in range(0, 2 * MIB, 16384))
        await asyncio.gather(*reads, scribble(nbd, memoryview(model)[: 2 * MIB], rng, 30))
        await nbd.flush()

    with serve(*members, "--member-timeout", TIMEOUT_SECONDS, env=env) as server:
        async with attached(server) as nbd, asyncio.timeout(90):  # a hang ends by itself in 120 s
            model = await fill(nbd)
            before = await beside_status(server, work())
            assert states(server) == ["active"] * 3
            with stuck(sick):
                waited, status_waited = await beside_status(server, work())
                assert states(server) == ["failed", "active", "active"]
                after = await beside_status(server, work())
                assert await nbd.read(0, len(model)) == model
                server.process.terminate()
                wait_for(lambda: '"stopped"' in server.log, 60)
                assert server.events()[-1]["clean"]
        assert server.process.wait(DEADLINE_SECONDS) == 0
    slack = 1 + 5 * max(*before, *after)
    assert status_waited < slack
    assert waited < TIMEOUT_SECONDS * (1 + 1 / TICKS_PER_TIMEOUT) + slack


async def test_closing_and_opening_a_hung_member_hold_up_nothing(sick_disk, short_tmp):
    old, new = sick_disk(16 * MIB), sick_disk(16 * MIB)

    async def assert_all_else_goes_on():
        await scribble(nbd, model, random.Random(1), 10)
        await nbd.flush()
        assert await nbd.read(0, len(model)) == model
        assert (await asyncio.to_thread(server.status))["state"] == "degraded"

    with serve(*raid5(short_tmp, old.device), "--member-timeout", TIMEOUT_SECONDS) as server:
        async with attached(server) as nbd, asyncio.timeout(90):
            model = await fill(nbd)
            with hanging(old):
                with hanging(new):
                    await nbd.write(0, [model[: 128 * KIB]])
                    adding = asyncio.create_task(
                        asyncio.to_thread(server.call, "add", member=str(new.file))
                    )
                    while not new.held:
                        await asyncio.sleep(0.005)
                    with pytest.raises(OperatorError, match="yet"):  # it cannot be closed
                        await asyncio.to_thread(server.call, "add", member=str(old.device))
                    await assert_all_else_goes_on()
                    assert not adding.done()
                await adding
                assert_scrub_is_clean(server)
                assert await nbd.read(0, len(model)) == model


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
    with serve(*images, "--member-timeout", TIMEOUT_SECONDS) as server:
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
