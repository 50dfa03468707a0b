"""The options that `nbdraid attach` adds, and the tickets behind them."""

import json

import pytest

from nbdraid.nbd import Limits, wire
from nbdraid.nbd.server.attachments import TICKETS_MAX, Attachments
from nbdraid.nbd.wire import Option, OptionReply
from tests.support.nbd_server import MemoryExport, wait_until


def hello(key="k", run=""):
    return json.dumps({"key": key, "run": run, "device": "/dev/nbd0"}).encode()


def ask(client, **fields):
    ((kind, data),) = client.option(Option.ATTACH, hello(**fields))
    assert (kind, client.option_replies(Option.ATTACH)) == (
        OptionReply.JSON,
        [(OptionReply.ACK, b"")],
    )
    return json.loads(data)


def attach(running, connect):
    device = connect(running)
    run = ask(device)["run"]
    device.go()
    return device, run


def verdict_once_gone(running, connect, device, run):
    device.close()
    wait_until(lambda: running.call(lambda: not running.server.devices.clients()))
    client, answer = connect(running), {"verdict": "wait"}
    while answer["verdict"] == "wait":
        answer = ask(client, run=run)
    return answer


@pytest.mark.parametrize("inline", [True, False])
@pytest.mark.parametrize("command", [wire.WRITE, wire.TRIM, wire.WRITE_ZEROES, wire.READ])
def test_any_change_by_a_client_that_wrote_before_revokes_a_later_device(
    serve, connect, command, inline
):
    running = serve(MemoryExport(inline=inline))
    with connect(running) as other:
        other.go()
        other.write(0, b"before")
        device, run = attach(running, connect)
        device.write(0, b"its own")
        other.call(command, 0, 512, data=bytes(512) if command == wire.WRITE else None)
    expected = "go" if command == wire.READ else "refuse"
    assert verdict_once_gone(running, connect, device, run)["verdict"] == expected


def test_a_device_waits_for_the_requests_of_its_last_connection(serve, connect):
    running = serve(MemoryExport(inline=False))
    device, run = attach(running, connect)
    running.hold()
    device.send(wire.WRITE, 0, 4, data=b"late")
    wait_until(lambda: running.export.running)
    assert ask(connect(running), run=run) == {"verdict": "wait"}
    running.release()
    assert verdict_once_gone(running, connect, device, run)["verdict"] == "go"


def test_a_revoked_device_is_told_why(serve, connect):
    running = serve()
    device, run = attach(running, connect)
    running.call(lambda: running.server.attachments.revoke("writes were lost"))
    assert verdict_once_gone(running, connect, device, run)["reason"] == "writes were lost"


def test_a_write_fails_if_the_revocation_cannot_be_saved(serve, connect):
    def save():
        raise OSError(5, "cannot save")

    running = serve(attachments=Attachments(save=save))
    attach(running, connect)
    other = connect(running)
    other.go()
    assert other.call(wire.WRITE, 0, 4, data=b"data").error == wire.Error.EIO
    assert running.export.contents(0, 4) == bytes(4)


def test_a_watcher_outlasts_the_handshake_limit_and_is_no_client(serve, connect):
    running = serve(limits=Limits(handshake_seconds=0.4))
    ticket = {"key": "k", "run": "", "host": ""}
    running.call(lambda: running.server.attachments.admit(ticket))
    watcher = connect(running)
    watcher.sock.sendall(wire.OPTION.pack(wire.OPTION_MAGIC, Option.WATCH, len(hello())) + hello())

    def size():
        *_, length = wire.OPTION_REPLY.unpack(watcher.receive(wire.OPTION_REPLY.size))
        return json.loads(watcher.receive(length))["size"]

    assert size() == running.export.size_bytes
    running.export.size_bytes *= 2
    assert size() == running.export.size_bytes
    assert running.connections == 0


@pytest.mark.parametrize("option", [Option.ATTACH, Option.WATCH])
@pytest.mark.parametrize(
    "data", [b"", b"[]", b"{}", b"\xff", b"[" * 9000, b'{"key": 1}', b'{"key": "\\u001b"}'], ids=len
)
def test_a_malformed_hello_is_refused_and_the_handshake_goes_on(serve, connect, option, data):
    client = connect(serve())
    assert client.option(option, data)[-1][0] == OptionReply.ERR_INVALID
    client.go()


def test_tickets_are_bounded():
    attachments = Attachments()
    for number in range(3 * TICKETS_MAX):
        attachments.admit({"key": str(number), "run": "", "host": ""})
    assert len(attachments.tickets) == TICKETS_MAX
