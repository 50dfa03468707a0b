"""The control socket of a real server, under bad input."""

import json
import os
import socket
import stat
import subprocess
from contextlib import ExitStack

import pytest

from nbdraid.errors import OperatorError
from nbdraid.service.control import client, rpc
from nbdraid.service.control.listener import CONNECTIONS_MAX
from tests.support.server import connect, make_array, serve, wait_for


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    make_array(folder)
    with serve(folder, "--control", folder / "c") as served:
        yield served
        assert served.status()["state"] == "optimal"
        assert "Traceback" not in served.log


def request(method, **fields):
    return {"jsonrpc": "2.0", "method": method, **fields}


def exchange(server, data):
    with connect(server.control) as sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        return [json.loads(line) for line in sock.makefile("rb")]


def test_socat_can_drive_it_and_only_the_owner_can_connect(server):
    line = json.dumps(request("status", id="a")).encode()  # the end of input ends the line
    command = ["socat", "-t30", "-", f"UNIX-CONNECT:{server.control}"]
    reply = json.loads(subprocess.run(command, input=line, capture_output=True, timeout=60).stdout)
    assert (reply["id"], reply["result"]["level"]) == ("a", 5)
    for path in (server.control, server.socket):
        assert stat.S_IMODE(os.stat(path).st_mode) == 0o600


def test_each_bad_line_gets_an_error_and_the_connection_lives_on(server):
    lines = [
        (b"\x00\xff not json\n", rpc.PARSE_ERROR),
        (b"x" * (8 << 20) + b"\n", rpc.INVALID_REQUEST),
        (rpc.encode(request("_bring_in", id=1)), rpc.METHOD_NOT_FOUND),
        (rpc.encode(request("fail", id=2, params={"slot": True})), rpc.INVALID_PARAMS),
        (rpc.encode(request("fail", id=3, params={"slot": -1})), rpc.INVALID_PARAMS),
        (rpc.encode(request("fail", id=4, params={"slot": 4})), rpc.REFUSED),
        (rpc.encode(request("remove", id=5)), rpc.REFUSED),
        (rpc.encode(request("add", id=6, params={"member": "relative"})), rpc.REFUSED),
        (rpc.encode(request("add", id=7, params={"member": "nbd+unix://"})), rpc.REFUSED),
        (rpc.encode(request("inject", id=8, params={"slot": 0, "kind": "x"})), rpc.REFUSED),
    ]
    data = b"".join(line for line, _ in lines) + rpc.encode(request("status", id=9))
    *errors, last = exchange(server, data)
    assert [reply["error"]["code"] for reply in errors] == [code for _, code in lines]
    assert [member["state"] for member in last["result"]["members"]] == ["active"] * 4


def test_notifications_run_unanswered_and_batches_answer_in_order(server):
    notify = request("rate_limit", params={"bytes_per_second": 12345})
    batch = [request("status", id=1), request("nonsense"), 7, request("scrub_cancel", id=None)]
    (replies,) = exchange(server, b"".join(map(rpc.encode, (notify, [notify], batch))))
    status, invalid, cancel = replies
    assert status["result"]["rate_limit"] == 12345
    assert invalid["error"]["code"] == rpc.INVALID_REQUEST
    assert cancel == {"jsonrpc": "2.0", "id": None, "result": {"cancelled": False}}


def test_a_call_is_carried_out_even_if_its_client_leaves(server):
    with connect(server.control) as sock:
        sock.sendall(rpc.encode(request("add", id=1)))
    assert wait_for(lambda: server.status()["members"][4:])[0]["state"] == "spare"
    server.call("remove", member=server.status()["members"][4]["path"])


def test_idle_and_deaf_clients_lock_nobody_out(server):
    with ExitStack() as stack:
        for _ in range(CONNECTIONS_MAX + 10):
            sock = stack.enter_context(connect(server.control))
            sock.sendall(rpc.encode(request("scrub_cancel", id=1)) + b'{"half')
            assert sock.recv(1) == b"{"
        deaf = stack.enter_context(connect(server.control))
        deaf.settimeout(0.5)
        with pytest.raises(TimeoutError):  # the server stops reading, and so buffers nothing
            deaf.sendall(rpc.encode(request("status", id=1)) * 200_000)
        assert server.status()["state"] == "optimal"


def test_the_nbd_socket_is_not_mistaken_for_it(server):
    with pytest.raises(OperatorError, match="not a control socket"):
        client.call(server.socket, "status", timeout_seconds=60)
