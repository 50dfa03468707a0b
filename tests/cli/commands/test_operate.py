"""An operator's commands against a real server."""

import json
import os
import pty
import random
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest

from nbdraid.errors import OperatorError
from tests.support.server import COMMAND, attached, environment, make_array, serve, wait_for

DATA = random.Random(2).randbytes(12 << 20)


@contextmanager
def running(*arguments, stderr=subprocess.PIPE):
    command, env = [*COMMAND, *map(str, arguments)], environment({"TERM": "xterm"})
    command = ["env", "--default-signal=INT", *command]  # a background job inherits it ignored
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def folder(short_tmp):
    make_array(short_tmp / "a", size_bytes=len(DATA))
    return short_tmp / "a"


async def fill(server):
    async with attached(server) as nbd:
        await nbd.write(0, [DATA])


async def is_intact(server):
    async with attached(server) as nbd:
        return await nbd.read(0, len(DATA)) == DATA


async def test_fail_remove_add_and_what_status_says(folder):
    with serve(folder) as server:
        await fill(server)
        assert server.run("status", "--check").returncode == 0
        server.run("fail", 1)
        result = server.run("status", "--check", check=False)
        assert result.returncode == 1
        assert f"nbdraid add {folder} " in result.stdout and "slot 1 is failed" in result.stdout
        assert "--force" in server.run("fail", 2, check=False).stderr
        server.run("remove", 1)
        assert "optimal" in server.run("add", "--wait").stdout
        assert server.status()["members"][1]["path"] == str(folder / "member4.img")
        server.call("fail", slot=0)
        assert await is_intact(server)
        server.run("fail", 2, "--force")
        assert server.run("status", "--check", check=False).returncode == 2
        before = set(folder.iterdir())
        with pytest.raises(OperatorError, match="too many members"):
            server.call("add")
        assert set(folder.iterdir()) == before


async def test_a_member_from_outside_is_found_at_the_next_start(folder, short_tmp):
    outside, small = short_tmp / "outside.img", short_tmp / "small.img"
    outside.write_bytes(bytes(6 << 20))
    small.write_bytes(bytes(1 << 20))
    with serve(folder) as server:
        await fill(server)
        before = set(folder.iterdir())
        for member, cause in ((small, "too small"), (folder / "member0.img", "member already")):
            with pytest.raises(OperatorError, match=cause):
                server.call("add", member=str(member))
        assert set(folder.iterdir()) == before
        assert "spare" in server.run("add", outside.name, "--wait", cwd=short_tmp).stdout
        server.run("replace", 3, "--wait")
        assert set(folder.iterdir()) == before | {folder / "member4.link"}
    with serve(folder) as server:
        status = server.status()
        assert (status["state"], status["members"][3]["path"]) == ("optimal", str(outside))
        assert await is_intact(server)
        server.call("fail", slot=3)
        assert server.call("add", member=str(folder / "member4.link"))["slot"] == 3
        assert server.wait_until_idle()["state"] == "optimal"
        server.call("fail", slot=3)
        server.call("remove", slot=3)
        assert set(folder.iterdir()) == before and outside.exists()


async def test_wait_shows_a_bar_and_fails_if_the_rebuild_does(folder):
    with serve(folder) as server:
        await fill(server)
        assert "1 KiB/s" in server.run("rate-limit", "1k").stdout
        server.call("fail", slot=0)
        terminal, slave = pty.openpty()
        with running("add", folder, "--wait", stderr=slave) as process:
            os.close(slave)
            shown = b""
            while b" left" not in shown:
                shown += os.read(terminal, 4096)
            assert b"rebuild" in shown and b"/s" in shown
            server.call("fail", slot=0)
            with suppress(OSError):  # which is how a terminal ends
                while data := os.read(terminal, 4096):
                    shown += data
            assert process.wait(60) == 1
        os.close(terminal)
        assert b"member4.img failed" in shown


async def test_scrub_gives_offsets_repairs_and_can_be_cancelled(folder):
    with serve(folder) as server:
        await fill(server)
        server.run("inject", 3, "corrupt", "--offset", "8K", "--length", 512)  # parity
        text = server.run("scrub", "--wait").stdout
        assert "member offset 8192" in text and "cannot tell which member" in text
        result = json.loads(server.run("scrub", "--repair", "--wait", "--json").stdout)
        assert [result[key] for key in ("mismatches", "repaired", "unrecoverable")] == [1, 1, 0]
        server.call("rate_limit", bytes_per_second=1)
        with running("scrub", folder, "--wait") as process:
            wait_for(lambda: server.status()["task"])
            assert "cancelled" in server.run("scrub", "--cancel").stdout
            assert b"did not finish" in process.communicate(timeout=60)[1]
            assert process.returncode == 1


def test_watch_follows_the_array(folder):
    with serve(folder) as server, running("status", folder, "--watch", "--json") as process:
        states = (json.loads(line)["state"] for line in process.stdout)
        assert next(states) == "optimal"
        server.call("fail", slot=0)
        assert "degraded" in states
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


def test_names_stay_text(folder):
    name = "[bold]x[red]\x1b[2J\n\x9b\udcff"
    (folder / "member1.img").rename(folder / name)
    with serve(folder) as server:
        refusal = server.run("add", folder / name, check=False).stderr
        server.call("fail", slot=1)
        for text in (refusal, server.run("status").stdout):
            assert r"[bold]x[red]\x1b[2J\n\x9b\udcff" in text
        assert server.log.replace("\n", "").isprintable()
        assert any(event.get("member") == str(folder / name) for event in server.events())
