"""`events` and `--on-event`, on real servers."""

import asyncio
import json
import random
import socketserver
import sys
import threading
from email import message_from_bytes, policy

import pytest

from nbdraid.service.monitor import program
from tests.deploy.image import DEPLOY
from tests.support import mounts
from tests.support.server import attached, make_array, run, serve, snapshot, wait_for

DATA = random.Random(0).randbytes(1 << 20)
ODD_NAME = "$(x);y"


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def kinds(events):
    return [event["kind"] for event in events]


def history(server):
    return server.call("events")["events"]


def event_of(server, kind):
    return wait_for(lambda: [e for e in history(server) if e["kind"] == kind])[-1]


def scrubbed(server, **params):
    server.wait_until_idle()
    server.call("scrub", **params)
    return server.wait_until_idle()


async def fill(server):
    async with attached(server) as nbd:
        await nbd.write(0, [DATA])
        await nbd.flush()


async def test_a_program_hears_of_a_failure_a_rebuild_and_a_mismatch(short_tmp):
    folder, heard = short_tmp / "array", short_tmp / "heard"
    odd = make_array(folder)[1].rename(folder / ODD_NAME)
    script(short_tmp / "x", f"touch {short_tmp}/ran")
    hook = script(short_tmp / "my hook", f"[ $# = 0 ] && cat >>{heard}")
    env = {"PATH": f"{short_tmp}:/usr/bin:/bin"}
    with serve(folder, "--on-event", hook, env=env) as server:
        await fill(server)
        server.call("fail", slot=1)
        added = server.call("add")["path"]
        server.wait_until_idle()
        server.call("inject", slot=0, kind="corrupt")
        scrubbed(server)
        wait_for(lambda: heard.exists() and "scrub-finished" in heard.read_text())
        events = history(server)
    told = [json.loads(line) for line in heard.read_text().splitlines()]
    assert told[: len(events)] == events
    by_kind = {event["kind"]: event for event in events}
    assert (by_kind["member-failed"]["path"], by_kind["member-failed"]["slot"]) == (str(odd), 1)
    assert by_kind["rebuild-finished"]["path"] == added
    assert by_kind["scrub-mismatch"]["mismatches"] == 1
    story = "server-started member-failed array-degraded member-added rebuild-started "
    story += "rebuild-finished array-optimal scrub-started scrub-mismatch scrub-finished"
    assert [kind for kind in kinds(events) if kind in story.split()] == story.split()
    assert not (short_tmp / "ran").exists()


async def test_a_program_that_hangs_holds_up_neither_io_nor_the_stop(short_tmp):
    make_array(folder := short_tmp / "array")
    began, release = short_tmp / "began", short_tmp / "release"
    waiting = f"touch {began}; while [ -e {began} -a ! -e {release} ]; do sleep 0.1; done"
    try:
        with serve(folder, "--on-event", script(short_tmp / "hook", waiting)) as server:
            wait_for(began.exists)
            server.call("fail", slot=1)
            await fill(server)
            assert server.stop() == 0
            assert "has missed the last events" in server.log
    finally:
        release.touch()


async def test_a_program_that_fails_or_overruns_is_logged_and_run_again(short_tmp, monkeypatch):
    problems = []
    monkeypatch.setattr(program, "RUN_SECONDS_MAX", 2)
    monkeypatch.setattr(program.log, "warning", lambda _, **said: problems.append(said["cause"]))
    text = "case $(cat) in *hang*) exec sleep 600;; esac; seq 30000 >&2; echo no mail >&2; exit 3"
    runner = program.EventProgram(str(script(short_tmp / "hook", text)))
    for number, kind in enumerate(("hang", "fail")):
        runner.tell({"id": number, "kind": kind})
    await asyncio.to_thread(wait_for, lambda: len(problems) == 2)
    assert problems[0] == "it was killed after 2 s"
    assert problems[1].startswith("its status was 3") and problems[1].endswith("30000\nno mail")
    assert len(problems[1]) < 1100


@pytest.mark.parametrize(("name", "cause"), [("hook -v", "no such"), ("hook", "not executable")])
def test_a_program_that_cannot_run_is_refused_before_anything_is_made(short_tmp, name, cause):
    (short_tmp / "hook").touch()
    words = "serve", "array", "--create", "--socket", "s", "--on-event", name
    result = run(*words, check=False, cwd=short_tmp)
    assert result.returncode == 1 and cause in result.stderr
    assert not (short_tmp / "array").exists()


def test_the_history_outlives_a_kill_a_stop_and_every_original_member(short_tmp):
    images = make_array(short_tmp, level=1, members=2)
    with serve(*images) as server:
        server.call("set", consistency="journal")
        assert event_of(server, "settings-changed")["settings"] == {"consistency": "journal"}
        offline = lambda: json.loads(run("events", copy, "--json").stdout)  # noqa: E731
        (copy := short_tmp / "copy").mkdir()
        wait_for(
            lambda: (
                (copy / "m").write_bytes(images[0].read_bytes())
                and "settings-changed" in kinds(offline())
            )
        )
        server.kill()
    with serve(short_tmp) as server:
        for slot in (0, 1):
            server.call("replace", slot=slot)
            server.wait_until_idle()
    for image in images:
        image.unlink()
    events = json.loads(run("events", short_tmp, "--json").stdout)
    assert kinds(events)[:3] == ["server-started", "settings-changed", "server-started"]
    assert kinds(events).count("replace-finished") == 2 and kinds(events)[-1] == "server-stopping"
    assert [event["id"] for event in events] == list(range(1, len(events) + 1))
    before = snapshot(short_tmp)
    with serve(short_tmp, "--read-only") as server:
        assert history(server)[:-1] == events
        assert "consistency is now journal" in server.run("events").stdout
    assert snapshot(short_tmp) == before


async def test_healing_an_interrupted_rebuild_and_a_suspension_are_events(short_tmp):
    run("create", short_tmp, "--level", 5, "--members", 3, "--size", "16M", "--checksums")
    with serve(short_tmp, "--member-timeout", 2) as server:
        async with attached(server) as nbd:
            await nbd.write(0, [DATA * 16])
            server.call("inject", slot=0, kind="corrupt")
            assert await nbd.read(0, 4096) == DATA[:4096]
            healed = event_of(server, "checksum-errors")
            assert (healed["slot"], healed["count"]) == (0, 1) and "recovered" in healed["message"]

            server.call("rate_limit", bytes_per_second=1)
            server.call("fail", slot=2)
            added = server.call("add")["path"]
            event_of(server, "rebuild-started")
            server.call("fail", slot=2)
            assert event_of(server, "rebuild-interrupted")["path"] == added

            server.call("inject", slot=1, kind="hang")
            reading = asyncio.ensure_future(nbd.read(0, len(DATA)))
            suspended = await asyncio.to_thread(event_of, server, "array-suspended")
            assert "slot 1" in suspended["message"]
            server.call("inject", slot=1, kind="clear")
            assert await reading == DATA
        event_of(server, "array-resumed")
        assert "rebuild-finished" not in kinds(history(server))


async def test_a_block_that_cannot_be_healed_is_not_called_recovered(short_tmp):
    run("create", short_tmp, "--level", 1, "--members", 2, "--size", "1M", "--checksums")
    with serve(short_tmp) as server:
        await fill(server)
        server.call("fail", slot=1)
        server.call("inject", slot=0, kind="corrupt")
        async with attached(server) as nbd:
            with pytest.raises(OSError):
                await nbd.read(0, 4096)
        assert event_of(server, "data-lost")["severity"] == "error"
        assert "recovered" not in event_of(server, "checksum-errors")["message"]


@pytest.mark.slow
async def test_full_or_frozen_storage_does_not_keep_events_from_being_told(short_tmp):
    with mounts.small_ext4(24 << 20) as host:
        images = make_array(host / "array", size_bytes=12 << 20)
        with serve(*images) as server:
            await fill(server)
            with mounts.frozen(host):
                server.call("rate_limit", bytes_per_second=1 << 20)
                event_of(server, "settings-changed")
                assert server.status()["state"] == "optimal"
            ballast = mounts.fill(host)
            async with attached(server) as nbd:
                with pytest.raises(OSError):
                    await nbd.write(8 << 20, [DATA * 3])
                assert set(event_of(server, "storage-full")["paths"]) <= set(map(str, images))
                ballast.unlink()
                await nbd.write(8 << 20, [DATA * 3])
            event_of(server, "storage-freed")
            assert server.status()["state"] == "optimal"


def test_the_example_mails_bad_news_and_keeps_a_name_out_of_the_headers(short_tmp):
    mails = []

    class Smtp(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 ready\r\n")
            for line in self.rfile:
                if line.upper().startswith(b"DATA"):
                    self.wfile.write(b"354 go on\r\n")
                    text = b"".join(iter(self.rfile.readline, b".\r\n"))
                    mails.append(message_from_bytes(text, policy=policy.default))
                self.wfile.write(b"221 bye\r\n" if line[:4].upper() == b"QUIT" else b"250 ok\r\n")

    odd = make_array(short_tmp)[0].rename(short_tmp / "a\nBcc: b@example.org")
    with socketserver.TCPServer(("127.0.0.1", 0), Smtp) as smtp:
        threading.Thread(target=smtp.serve_forever, daemon=True).start()
        env = {"MAIL_SERVER": f"127.0.0.1:{smtp.server_address[1]}", "MAIL_TO": "me@example.org"}
        env["PATH"] = sys.executable.rpartition("/")[0]
        with serve(short_tmp, "--on-event", DEPLOY / "mail-event", env=env) as server:
            server.call("fail", slot=0)
            wait_for(lambda: len(mails) == 2)
        smtp.shutdown()
    assert (mails[0]["To"], mails[0]["Bcc"]) == ("me@example.org", None)
    assert "has failed" in mails[0]["Subject"] and "degraded" in mails[1]["Subject"]
    assert json.loads(mails[0].get_content())["path"] == str(odd)
