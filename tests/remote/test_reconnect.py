"""Members that are cut off come back by themselves, and no others do."""

import json
import socket
import subprocess
import threading
import time

from nbdraid.service.reconnect import delay_seconds
from tests.remote.helpers import assert_consistent, create, head, io, states, until_state
from tests.support.nodes import MIB
from tests.support.server import run, wait_for


def retries(server):
    return server.status()["retrying"]


def test_killed_frozen_and_restarted_in_turn_under_fio(node, short_tmp):
    log = short_tmp / "requests.log"
    nodes = [node(kind="qemu"), node(), node("--filter=log", f"logfile={log}"), node(kind="qemu")]
    create(nodes, 5)
    with head(nodes) as server:
        assert io(server, "write -P 9 0 45M")
    with head(nodes) as server:  # the clean stop has emptied the bitmap
        report = short_tmp / "fio.json"
        job = ["--name=job", "--ioengine=nbd", f"--uri={server.uri}", "--rw=randwrite", "--bs=16k"]
        job += ["--size=3M", "--iodepth=8", "--verify=crc32c", "--verify_backlog=64"]
        job += ["--verify_fatal=1", "--time_based", "--runtime=120", "--rate_iops=400"]
        command = ["fio", "--output-format=json", f"--output={report}", *job]
        fio = subprocess.Popen(command, cwd=short_tmp)

        def work_goes_on():
            writes = sum(member["writes"] for member in server.status()["members"])
            wait_for(lambda: sum(m["writes"] for m in server.status()["members"]) > writes + 200)

        def survive(slot, harm, heal):
            work_goes_on()
            harm()
            wait_for(lambda: states(server)[slot] == "failed")
            work_goes_on()
            heal()
            until_state(server, "optimal")

        try:
            survive(0, nodes[0].kill, nodes[0].start)
            survive(1, nodes[1].freeze, nodes[1].thaw)
            survive(3, nodes[3].freeze, nodes[3].thaw)
            survive(2, nodes[2].process.terminate, lambda: (nodes[2].kill(), nodes[2].start()))
            work_goes_on()
            assert fio.poll() is None
        finally:
            fio.terminate()
            fio.wait(30)
        text = report.read_text()
        (result,) = json.loads(text[text.index("{") :])["jobs"]
        assert result["error"] == 0 and result["read"]["total_ios"] > 0
        # fio works in the first MiB of each member's 15, which lie after 2 MiB of metadata.
        changes = [line for line in log.read_text().splitlines() if " Write id=" in line]
        offsets = [int(line.partition("offset=")[2].split()[0], 16) for line in changes]
        assert 2 * MIB <= max(offsets) < 3 * MIB
        assert server.log.count("copying only what changed") == 4
        assert io(server, "read -P 9 3M 42M")
        assert_consistent(server)


def test_unflushed_writes_count_as_lost_although_the_member_is_back_at_once(node):
    forgetful = node("--filter=cache", "cache=writeback")
    nodes = create([node(), forgetful], 1)
    with head(nodes) as server:
        job = ["--ioengine=nbd", f"--uri={server.uri}", "--rw=write", "--bs=256k", "--size=1M"]
        # More would start a flush. So does a new mark in the bitmap: a first job makes them all.
        command = ["fio", *job, "--name=marking", "--buffer_pattern=0x11", "--end_fsync=1"]
        command += ["--name=unflushed", "--stonewall", "--buffer_pattern=0x5a"]
        subprocess.run(command, check=True, capture_output=True, timeout=60)
        forgetful.kill()
        assert forgetful.image.read_bytes().count(b"\x5a" * 4096) < MIB // 4096
        forgetful.start()
        wait_for(lambda: "copying only what changed" in server.log)  # with no request to show it
        until_state(server, "optimal")
        nodes[0].kill()
        assert io(server, "read -P 0x5a 0 1M")


def test_unreachable_at_start_and_across_a_restart(node):
    nodes = create([node() for _ in range(3)], 5)
    nodes[0].kill()
    with head(nodes) as server:
        assert server.status()["state"] == "degraded"
        assert io(server, "write -P 4 0 1M")
        assert nodes[0].uri in server.run("status").stdout.partition("Being retried")[2]
        nodes[0].start()
        until_state(server, "optimal")
        nodes[1].kill()
        until_state(server, "degraded")
        assert io(server, "write -P 5 1M 1M")
    nodes[1].start()
    with head(nodes) as server:  # its heartbeat was never released, so this takes a lease
        until_state(server, "optimal")
        assert io(server, "read -P 4 0 1M", "read -P 5 1M 1M")
        assert_consistent(server)


def test_a_proxy_with_nothing_behind_it_is_an_unreachable_member(node):
    nodes = create([node(), node()], 1)
    nodes[1].kill()
    nodes[1].socket.unlink()
    with socket.create_server(str(nodes[1].socket), family=socket.AF_UNIX) as proxy:
        threading.Thread(target=lambda: proxy.accept()[0].close(), daemon=True).start()
        with head(nodes) as server:
            assert "closed the connection" in server.status()["left_out"][0]["reason"]


def test_a_member_that_the_operator_took_out_stays_out(node):
    nodes = create([node() for _ in range(4)], 1)
    with head(nodes) as server:
        server.call("fail", slot=1)
        for slot, command in ((2, "fail"), (3, "remove")):
            nodes[slot].kill()
            wait_for(lambda: retries(server))
            server.call(command, slot=slot)
            wait_for(lambda: not retries(server))
        nodes[2].start()
        nodes[3].start()
    nodes[2].kill()
    with head(nodes) as server:
        assert [each["path"] for each in retries(server)] == [nodes[2].uri]  # it could be anyone
        before = nodes[2].image.read_bytes()
        nodes[2].start()
        wait_for(lambda: "no longer retried" in server.log)
        assert states(server).count("active") == 1 and not retries(server)
        assert nodes[2].image.read_bytes() == before


def test_another_disk_at_the_same_address_is_left_alone(node, short_tmp):
    nodes = create([node(), node()], 1)
    run("create", short_tmp / "other", "--level", 1, "--members", 2, "--size", "16M")
    own, foreign = nodes[1].image, short_tmp / "other/member1.img"
    before = foreign.read_bytes()
    with head(nodes) as server:
        nodes[1].kill()
        nodes[1].image = foreign
        nodes[1].start()
        wait_for(lambda: any("not a member" in (r["problem"] or "") for r in retries(server)))
        nodes[1].kill()
        nodes[1].image = own
        nodes[1].start()
        until_state(server, "optimal")
    assert foreign.read_bytes() == before


def test_a_flapping_member_waits_longer_each_time(node):
    nodes = create([node(), node()], 1)
    with head(nodes) as server:
        for _ in range(3):
            until_state(server, "optimal")
            nodes[1].kill()
            until_state(server, "degraded")
            nodes[1].start()
        delays = [e["seconds"] for e in server.events() if e["event"] == "member will be retried"]
    assert delays == [0.5, 1, 2]
    assert delay_seconds(10**6, 0) == 300 and delay_seconds(0, 10**6) == 15


def test_shutdown_with_a_frozen_member_and_a_long_timeout(node):
    nodes = create([node() for _ in range(3)], 5)
    with head(nodes, "--member-timeout", 60) as server:
        assert io(server, "write -P 3 0 1M")
        nodes[2].freeze()
        started = time.monotonic()
        assert server.stop() == 0
        assert time.monotonic() - started < 10
    nodes[2].kill()
    with head(nodes) as server:
        assert "waiting to see" not in server.log
        assert io(server, "read -P 3 0 1M")


def test_a_spare_comes_back_and_keeps_the_slot_that_it_then_takes(node):
    nodes = create([node(), node()], 1)
    spare = node()
    with head(nodes) as server:
        server.call("add", member=spare.uri)
        spare.kill()
        wait_for(lambda: retries(server))
        spare.start()
        wait_for(lambda: states(server) == ["active", "active", "spare"])
        assert io(server, "write -P 6 0 1M")
        nodes[0].kill()
        wait_for(lambda: server.status()["members"][0]["path"] == spare.uri)
        nodes[0].start()
        wait_for(lambda: "its slot has been filled" in server.log)
        until_state(server, "optimal")
        nodes[1].kill()
        assert io(server, "read -P 6 0 1M")
