"""`nbdraid grow`, on a real server."""

import json
import os
import random

import pytest

from tests.support.nbd_client import RawClient
from tests.support.server import attached, make_array, run, serve, snapshot, wait_for

MIB = 1 << 20
DATA = random.Random(1).randbytes(3 * MIB)


async def fill(server):
    async with attached(server) as client:
        await client.write(0, [DATA])
        await client.flush()


async def assert_holds(server, size_bytes):
    async with attached(server) as client:
        assert client.session.size_bytes == size_bytes
        assert await client.read(0, size_bytes) == DATA.ljust(size_bytes, b"\0")


@pytest.mark.parametrize(
    ("level", "members", "options", "grown"),
    [
        (5, 3, ["--members", 5], (5, 5, 6)),
        (5, 4, ["--level", "raid6", "--size", "12M"], (6, 5, 12)),
        (1, 2, ["-l", 5, "-n", 3], (5, 3, 6)),
        ("triple", 5, ["--members", 6, "--size", "9M"], ("triple", 6, 9)),
    ],
)
async def test_a_folder_gets_the_images_that_it_needs(tmp_path, level, members, options, grown):
    run("create", tmp_path, "--level", level, "--members", members, "--size", "3M")
    with serve(tmp_path) as server:
        await fill(server)
        output = server.run("grow", *options, "--wait").stdout
        assert (
            output.index(f"to {grown[2]} MiB") < output.index("Added") < output.index("has grown")
        )
    with serve(tmp_path) as server:
        status = server.status()
        assert (status["level"], status["raid_members"], status["state"]) == (*grown[:2], "optimal")
        assert status["checksums"] and not status["unverified_bytes"]
        await assert_holds(server, grown[2] * MIB)


def test_a_connection_may_use_the_new_space(tmp_path):
    make_array(tmp_path, 1, 2)
    with serve(tmp_path) as server:
        with RawClient(server.socket).go() as client:
            server.run("grow", "--size", "5M", "--wait")
            client.write(4 * MIB, b"new")
            assert client.read(4 * MIB, 4) == b"new\0"
        assert "grow-finished" in server.run("events", "--json").stdout


async def test_status_mentions_unused_space_and_shows_the_task(tmp_path):
    images = make_array(tmp_path, 5, 4)
    for image in images:
        os.truncate(image, image.stat().st_size + 2 * MIB)
    with serve(tmp_path, "--rate-limit", "16K") as server:
        await fill(server)
        size_bytes = 3 * MIB + server.status()["unused_bytes"]
        assert size_bytes > 8 * MIB and "--size max" in server.run("status").stdout
        server.run("grow", "--size", "max", "--members", 5)
        assert wait_for(lambda: server.status()["task"])["kind"] == "grow"
        assert "growing to: RAID 5 on 5 members" in server.run("status").stdout
        assert "growing" in server.run("set", "--no-checksums", check=False).stderr
        server.kill()
    assert json.loads(run("status", tmp_path, "--json").stdout)["state"] == "optimal"
    with serve(tmp_path) as server:
        wait_for(lambda: not server.status()["growth"])
        assert "unused:" not in server.run("status").stdout
        await assert_holds(server, size_bytes // 3 * 4)


def test_named_members_are_used_and_a_hot_spare_stays(tmp_path):
    images = make_array(tmp_path / "array", 5, 3, spares=1)
    with serve(*images) as server:
        assert "name them" in server.run("grow", "--members", 5, check=False).stderr
        server.run("grow", tmp_path / "new.img", "--wait")
        members = [(m["path"], m["state"]) for m in server.status()["members"][3:]]
        assert members == [(str(tmp_path / "new.img"), "active"), (str(images[3]), "spare")]


def test_a_refusal_or_a_dry_run_changes_nothing(tmp_path):
    folder, used = tmp_path / "array", tmp_path / "used.img"
    images = make_array(folder, 5, 4)
    with serve(folder) as server:
        before = snapshot(folder)
        assert "make 2 new images" in server.run("grow", "-n", 6, "--dry-run").stdout
        for options, words in [
            ([], "give a larger --size"),
            (["--members", 3], "nbdcopy"),
            (["--members", 0], "cannot shrink"),
            (["--level", 6, "--members", 4], "one more member"),
            (["--level", 10], "nbdcopy"),
            (["--size", "1M"], "cannot shrink"),
            (["--size", "max"], "no unused space"),
            ([images[0]], "a member already"),
            ([used, used], "twice"),
            ([used, tmp_path / "other.img", "-n", 5], "2 were named"),
        ]:
            assert words in server.run("grow", *options, check=False).stderr, options
        assert snapshot(folder) == before
        used.write_bytes(make_array(tmp_path / "other", 5, 4)[0].read_bytes())
        assert "--force" in server.run("grow", tmp_path / "new.img", used, check=False).stderr
        assert len(server.status()["members"]) == 4 and not (tmp_path / "new.img").exists()
