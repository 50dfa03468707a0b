"""Starting, stopping, and being killed."""

import asyncio
import json
import os
import random
import shlex
import signal
import socket
import stat
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from nbdraid.service.sockets import TcpEndpoint, is_live
from tests.support.server import attached, make_array, run, serve, snapshot, wait_for

DATA = random.Random(1).randbytes(1 << 20)
EXIT_SECONDS = 10


def states(status):
    return [member["state"] for member in status["members"]]


def terminate(server):
    server.process.send_signal(signal.SIGTERM)
    return server.process.wait(EXIT_SECONDS)


async def test_sigterm_with_a_client_attached_leaves_a_clean_array(short_tmp):
    folder, notices = short_tmp / "a", socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    notices.bind(str(short_tmp / "notify"))
    notices.settimeout(60)
    make_array(folder)
    with notices, serve(folder, env={"NOTIFY_SOCKET": short_tmp / "notify"}) as server:
        assert notices.recv(99) == b"READY=1"
        assert "numpy" not in Path(f"/proc/{server.pid}/maps").read_text()
        async with attached(server) as nbd:
            await nbd.write(4096, [DATA])
            assert terminate(server) == 0
        assert notices.recv(99) == b"STOPPING=1"
        assert not os.path.exists(server.socket) and not (folder / "control.sock").exists()
    status = json.loads(run("status", folder, "--json").stdout)
    assert (status["state"], status["serving"], status["unsynced_bytes"]) == ("optimal", False, 0)
    assert run("status", folder, "--check", check=False).returncode == 2


async def test_a_restart_after_sigkill_needs_no_cleaning_up(short_tmp):
    folder, path = short_tmp / "a", short_tmp / "a/nbd.sock"
    arguments = (folder, "--create", "--size", "3M", "--socket", path)
    with serve(*arguments) as server:
        async with attached(server) as nbd:
            await nbd.write(0, [DATA], fua=True)
            server.kill()
    assert path.is_socket() and (folder / "control.sock").is_socket()
    with serve(*arguments) as server:
        async with attached(server) as nbd:
            assert await nbd.read(0, len(DATA)) == DATA
        result = json.loads(server.run("scrub", "--wait", "--json").stdout)
        assert (result["mismatches"], result["finished"]) == (0, True)
        assert server.stop(signal.SIGINT) == 0


async def test_a_hung_member_holds_up_neither_control_nor_shutdown(short_tmp):
    make_array(short_tmp)
    with serve(short_tmp, "--member-timeout", 300) as server:
        async with attached(server) as nbd:
            server.call("inject", slot=1, kind="hang")
            write = nbd.write(0, [DATA])
            assert not (await asyncio.wait([write], timeout=0.2))[0]
            assert server.status()["members"][1]["faults"] == ["hang"]
            assert terminate(server) == 0
            await write
    with serve(short_tmp) as server:
        assert states(server.status()) == ["active", "stale", "active", "active"]
        async with attached(server) as nbd:
            assert await nbd.read(0, len(DATA)) == DATA
            server.call("add", member=str(short_tmp / "member1.img"))
            assert server.wait_until_idle()["state"] == "optimal"
            server.call("inject", slot=2, kind="hang")
            read = nbd.read(0, len(DATA))
            assert not (await asyncio.wait([read], timeout=0.2))[0]
            server.call("fail", slot=2)
            assert await read == DATA


async def test_a_hung_member_that_the_array_needs_is_not_failed_at_shutdown(short_tmp):
    make_array(short_tmp, level=1, members=2)
    with serve(short_tmp, "--member-timeout", 300) as server:
        server.call("fail", slot=0)
        async with attached(server) as nbd:
            await nbd.write(0, [DATA], fua=True)
            server.call("inject", slot=1, kind="hang")
            write = nbd.write(len(DATA), [DATA])
            await asyncio.wait([write], timeout=0.2)
            assert terminate(server) == 1
            with pytest.raises(OSError):
                await write
    with serve(short_tmp) as server:
        async with attached(server) as nbd:
            assert await nbd.read(0, len(DATA)) == DATA


async def test_remote_members_are_linked_into_the_folder_and_may_be_away(short_tmp):
    folder, image, path = short_tmp / "a", short_tmp / "far.img", short_tmp / "far.sock"
    make_array(folder, level=1, members=2)
    image.write_bytes(bytes(5 << 20))
    with ExitStack() as stack:
        far = subprocess.Popen(["nbdkit", "-f", "-U", path, "file", image])
        stack.callback(far.wait)
        stack.callback(far.kill)
        wait_for(lambda: is_live(str(path)))
        with serve(folder) as server:
            server.run("replace", 0, "nbd+unix:///?socket=far.sock", "--wait", cwd=short_tmp)
        with serve(folder, "--member-timeout", 300) as server:
            status = server.status()
            assert status["members"][0]["path"] == f"nbd+unix:///?socket={path}"
            assert status["state"] == "optimal"
            async with attached(server) as nbd:
                await nbd.write(0, [DATA])
            far.send_signal(signal.SIGSTOP)
            assert terminate(server) == 0
    with serve(folder) as server:
        assert server.status()["state"] == "degraded"
        assert "cannot connect" in server.log
        async with attached(server) as nbd:
            assert await nbd.read(0, len(DATA)) == DATA


def test_read_only_writes_nothing_and_is_still_found_by_its_folder(short_tmp):
    make_array(short_tmp)
    before, modified = snapshot(short_tmp), short_tmp.stat().st_mtime_ns
    with serve(short_tmp, "--read-only") as server:
        status = server.status()
        assert status["serving"] and status["read_only"]
        assert "read-only" in server.run("add", check=False).stderr
    assert (snapshot(short_tmp), short_tmp.stat().st_mtime_ns) == (before, modified)


def test_a_deep_folder_works_and_other_files_are_passed_over(short_tmp):
    folder = short_tmp / ("d" * 120)
    images = make_array(folder)
    images[0].rename(folder / "z")
    images[1].rename(short_tmp / "outside")
    (folder / "link").symlink_to(short_tmp / "outside")
    (folder / "dangling").symlink_to("nowhere")
    (folder / "notes.txt").write_text("hello")
    (folder / "empty").touch()
    (folder / "zeroes.img").write_bytes(bytes(1 << 20))
    (folder / "sub").mkdir()
    os.mkfifo(folder / "fifo")
    with serve(folder) as server:
        status = server.status()
        assert (folder / "control.sock").is_socket()
    expected = [folder / "z", short_tmp / "outside", *images[2:]]
    assert [member["path"] for member in status["members"]] == list(map(str, expected))
    assert (status["state"], status["left_out"]) == ("optimal", [])


def test_options_come_from_the_environment(short_tmp):
    variables = {"CREATE": 1, "LEVEL": "raid6", "SIZE": "2m", "NAME": "tank", "PORT": 1}
    variables |= {"SCRUB_INTERVAL": "0.05", "RATE_LIMIT": "1G", "PARITY": "python"}
    env = {f"NBDRAID_{name}": value for name, value in variables.items()}
    path = short_tmp / "it's a $socket"
    with serve(short_tmp, "--socket", path, env=env) as server:
        status = wait_for(lambda: (s := server.status())["scrub"] and s)
        size = subprocess.check_output(["nbdinfo", "--size", server.uri], timeout=60)
        attach = server.output.partition("Attach:")[2].splitlines()[0]
        assert shlex.split(attach) == ["nbdraid", "attach", server.uri]
        other_way = server.output.partition(" or:")[2].splitlines()[0]
        assert shlex.split(other_way) == ["nbd-client", "-unix", str(path)]
        assert any("slow path" in event["event"] for event in server.events())
    assert (status["level"], status["name"], status["rate_limit"]) == (6, "tank", 1 << 30)
    assert int(size) == status["size"] == 2 << 20


def test_members_on_tcp_get_a_private_control_socket(short_tmp):
    images = make_array(short_tmp, level=1, members=2)
    with serve(
        *reversed(images), "--port", 0, env={"NBDRAID_LOG_LEVEL": "INFO"}, control=False
    ) as server:
        control = Path(server.control)
        assert stat.S_IMODE(control.parent.stat().st_mode) == 0o700
        assert server.uri.startswith("nbd://127.0.0.1:")
        subprocess.run(["nbdinfo", f"{server.uri}/nbdraid"], check=True, timeout=60)
        assert "without TLS" not in server.log
        assert "name the new MEMBER" in server.run("add", check=False).stderr
    assert not control.exists()


def test_a_claimed_port_refuses_both_clients_and_rivals_until_it_listens():
    endpoint = TcpEndpoint("127.0.0.1", 0)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", endpoint.port))
    with pytest.raises(OSError, match="in use"):
        socket.create_server(("127.0.0.1", endpoint.port))
    with endpoint.listen():
        socket.create_connection(("127.0.0.1", endpoint.port)).close()
    endpoint.close()


def test_listening_beyond_loopback_without_tls_is_warned_of(short_tmp):
    make_array(short_tmp)
    own_network = ("unshare", "--map-root-user", "--net")
    with serve(short_tmp, "--port", 0, "--bind", "0.0.0.0", prefix=own_network) as server:
        assert "without TLS" in server.log
