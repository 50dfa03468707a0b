"""Limits, clients that stall or vanish, and shutdown."""

import asyncio
import contextlib
import os
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nbdraid.nbd import Limits
from tests.support import nbd_client as nbd
from tests.support.nbd_server import MemoryExport, wait_until

KIB, MIB = 1 << 10, 1 << 20
TIGHT = {"shared_bytes": 32 * MIB, "bytes_per_connection": 32 * MIB}


class Sink(MemoryExport):
    """Keeps no data, so that large requests are cheap."""

    def store(self, offset, data):
        pass

    def contents(self, offset, length):
        return bytes(length)


def settle(running):
    """Let the server do all that it can with what has been sent."""

    async def spin():
        for _ in range(200):
            await asyncio.sleep(0)

    running.submit(spin()).result()


def budget(running):
    return running.server._budget


@pytest.mark.parametrize("bad", [{"shared_bytes": MIB}, {"tasks": 0}, {"stall_seconds": 0}])
def test_limits_that_could_not_work_are_rejected(bad):
    with pytest.raises(ValueError, match="must"):
        Limits(**bad)


def test_connections(serve, connect, loop_name):
    running = serve(limits=Limits(connections=2), loop=loop_name)
    first, second = connect(running).go(), connect(running, tcp=True)
    with pytest.raises(EOFError):
        connect(running)
    assert running.connections == 2
    second.close()
    wait_until(lambda: running.connections == 1)
    assert connect(running).go().read(0, 4) == first.read(0, 4)


def test_handshake_time(serve, connect, server_tls, client_tls):
    running = serve(limits=Limits(handshake_seconds=1), tls=server_tls)
    prompt = connect(running).start_tls(client_tls).go()
    silent, halfway = connect(running), connect(running)
    halfway.option(nbd.OPT_STARTTLS)
    assert silent.has_ended() and halfway.has_ended()
    assert prompt.read(0, 4) == bytes(4)


def test_option_count(serve, connect):
    client = connect(serve(limits=Limits(options=3)))
    for _ in range(3):
        client.option(nbd.OPT_LIST)
    with pytest.raises(EOFError):
        client.option(nbd.OPT_LIST)


def test_option_size_is_judged_from_the_header(serve, connect):
    client = connect(serve())
    client.sock.sendall(struct.pack(">8sII", b"IHAVEOPT", nbd.OPT_GO, 64 * KIB + 1))
    assert client.option_replies(nbd.OPT_GO)[0][0] == nbd.ERR_TOO_BIG
    assert client.has_ended()


def test_tasks(serve, connect, loop_name):
    running = serve(MemoryExport(inline=False), loop=loop_name)
    running.hold()
    clients = [connect(running).go() for _ in range(6)]
    for client, in_flight in zip(clients, (128, 256, 384, 512, 513, 514), strict=True):
        client.sock.sendall(b"".join(client.encode(nbd.READ, 0, 512)[1] for _ in range(300)))
        settle(running)
        assert running.export.running == in_flight
    running.release()
    for client in clients:
        assert all(client.reply().data == bytes(512) for _ in range(300))


@pytest.mark.parametrize("length", [128 * KIB, 8 * MIB])
@pytest.mark.parametrize("command", [nbd.READ, nbd.WRITE])
def test_bytes_in_flight(serve, connect, command, length):
    running = serve(Sink(inline=False), limits=Limits(**TIGHT))
    running.hold()
    count, data = min(128, 48 * MIB // length), bytes(length) if command == nbd.WRITE else None

    def offer(client):
        for _ in range(count):
            client.send(command, 0, length, data=data)
        return [client.reply().error for _ in range(count)]

    with ThreadPoolExecutor(4) as pool:
        outcomes = pool.map(offer, [connect(running).go() for _ in range(4)])
        wait_until(lambda: running.export.running * length >= 32 * MIB)
        settle(running)
        held_bytes = running.export.running * length
        running.release()
        assert list(outcomes) == [[0] * count] * 4
    assert held_bytes <= 32 * MIB + 4 * (MIB + 128 * KIB)


@pytest.mark.parametrize("use_tls", [False, True])
@pytest.mark.parametrize("length", [4 * KIB, MIB])
def test_a_client_that_never_reads_is_not_served_further(
    serve, connect, loop_name, length, use_tls, server_tls, client_tls
):
    class Counting(Sink):
        read_bytes = 0

        def try_read(self, offset, into):
            self.read_bytes += len(into)
            return True

    running = serve(Counting(), loop=loop_name, tls=server_tls if use_tls else None)
    deaf, other = (
        (client.start_tls(client_tls) if use_tls else client).go()
        for client in (connect(running), connect(running))
    )
    deaf.sock.sendall(deaf.encode(nbd.READ, 0, length)[1] * 5000)
    settle(running)
    assert 0 < running.export.read_bytes <= 6 * MIB  # the socket's buffer holds up to 2 MiB
    assert len(other.read(0, 8 * MIB)) == 8 * MIB


def stall_writing(client):
    client.sock.sendall(client.encode(nbd.WRITE, 0, 32 * MIB)[1] + bytes(MIB))


def stall_reading(client):
    client.send(nbd.READ, 0, 32 * MIB)


@pytest.mark.parametrize("stall", [stall_writing, stall_reading])
def test_a_stalled_client_is_dropped_once_others_need_its_memory(serve, connect, loop_name, stall):
    running = serve(Sink(), limits=Limits(**TIGHT, stall_seconds=0.1), loop=loop_name)
    staller, other = connect(running).go(), connect(running).go()
    stall(staller)
    wait_until(lambda: budget(running).shared_bytes)
    running.submit(asyncio.sleep(0.2)).result()
    other.write(0, bytes(MIB))  # within its reserve
    assert running.connections == 2
    other.write(0, bytes(4 * MIB))
    assert running.connections == 1


def test_paused_clients_are_kept_and_hold_nobody_up_while_their_memory_is_bounded(
    serve, connect, monkeypatch
):
    monkeypatch.setattr("nbdraid.nbd.server.connection.PAUSE_SECONDS", 0.05)
    running = serve(Sink(), limits=Limits(**TIGHT, paused_bytes=32 * MIB))
    reader, writer, other = (connect(running).go() for _ in range(3))
    stall_reading(reader)
    wait_until(lambda: budget(running).shared_bytes or budget(running).paused_bytes)
    assert len(other.read(0, 32 * MIB)) == 32 * MIB
    stall_writing(writer)
    wait_until(lambda: budget(running).shared_bytes and budget(running).paused_bytes == 32 * MIB)
    other.send(nbd.READ, 0, 32 * MIB)  # both allowances are used up, so it has to wait
    wait_until(lambda: budget(running).queue)
    assert len(reader.reply().data) == len(other.reply().data) == 32 * MIB
    writer.sock.sendall(bytes(31 * MIB))
    assert writer.reply().error == 0 and running.connections == 3
    wait_until(lambda: budget(running).shared_bytes == budget(running).paused_bytes == 0)


@pytest.mark.parametrize("seconds", [Limits().stall_seconds, 86400])
def test_tcp_keeps_a_client_that_is_cut_off_for_the_whole_timeout(serve, connect, seconds):
    running = serve(limits=Limits(stall_seconds=seconds))
    connect(running, tcp=True).go().read(0, 1)
    (connection,) = running.server._connections
    sock = connection._link.get_extra_info("socket")
    names = (socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
    step, probes = (sock.getsockopt(socket.IPPROTO_TCP, name) for name in names)
    assert 300 < seconds <= step * probes < 1.1 * seconds


def test_one_extent_costs_no_search_of_the_rest(serve, connect):
    running = serve(MemoryExport(1 << 30))
    client = connect(running).go("structured", allocation=True)
    client.write(3 * MIB, b"x")
    assert client.call(nbd.BLOCK_STATUS, 0, 1 << 30, flags=nbd.REQ_ONE).extents == [(3 * MIB, 3)]
    assert sum(call[2] for call in running.export.calls if call[0] == "extents") <= 12 * MIB


def test_a_client_that_waits_for_the_export_is_not_stalled(serve, connect):
    running = serve(Sink(inline=False), limits=Limits(**TIGHT, stall_seconds=0.02))
    first, second = connect(running).go(), connect(running).go()
    running.hold()
    first.send(nbd.WRITE, data=bytes(32 * MIB))
    wait_until(lambda: running.export.running)
    second.send(nbd.READ, 0, 4 * MIB)
    wait_until(lambda: budget(running).queue)
    running.submit(asyncio.sleep(0.1)).result()
    running.release()
    assert first.reply().error == second.reply().error == 0


def test_a_connection_resumes_after_the_write_that_filled_its_account(serve, connect):
    running = serve(Sink(), limits=Limits(**TIGHT, reserved_bytes_per_connection=0))
    writer, reader = connect(running).go(), connect(running).go()
    running.hold()
    writer.send(nbd.FLUSH)
    _, message = writer.encode(nbd.WRITE, data=bytes(MIB))
    writer.sock.sendall(message[:-1])
    settle(running)
    reader.send(nbd.READ, 0, 32 * MIB)
    wait_until(lambda: budget(running).queue)
    running.release()
    assert writer.reply().error == 0  # the flush, whose turn finds the account full
    writer.sock.sendall(message[-1:])
    assert writer.reply().error == reader.reply().error == 0
    assert writer.read(0, 4) == bytes(4)


def test_a_bare_header_takes_no_place_in_the_queue(serve, connect):
    running = serve(Sink(), limits=Limits(**TIGHT))
    for _ in range(3):
        connect(running).go().send(nbd.WRITE, 0, 32 * MIB)
    settle(running)
    assert budget(running).shared_bytes and not budget(running).queue


def test_a_busy_client_leaves_room_for_others(serve, connect, loop_name):
    class Recording(Sink):
        def try_write(self, offset, data):
            order.append(offset)
            return True

    order, sent = [], threading.Event()
    running = serve(Recording(), loop=loop_name)
    busy, other = connect(running).go(), connect(running).go()
    with ThreadPoolExecutor(1) as pool:
        paused = threading.Event()
        pool.submit(running.call, lambda: (paused.set(), sent.wait()))
        paused.wait()
        busy.sock.sendall(busy.encode(nbd.WRITE, 0, data=b"x")[1] * 4000)
        other.send(nbd.WRITE, 1, data=b"x")
        sent.set()
    wait_until(lambda: len(order) == 4001)
    assert order.index(1) < 1500


@pytest.mark.parametrize("length", [4096, 4 * MIB])
@pytest.mark.parametrize("reset", [False, True])
def test_half_a_write_changes_nothing(serve, connect, loop_name, length, reset):
    running = serve(loop=loop_name)
    client = connect(running, tcp=True).go()
    client.sock.sendall(client.encode(nbd.WRITE, data=b"x" * length)[1][:-1])
    if reset:
        client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()
    wait_until(lambda: running.connections == 0)
    assert not running.export.pages and not running.export.calls


def test_a_write_finishes_after_its_client_has_gone(serve, connect, loop_name):
    running = serve(MemoryExport(inline=False), limits=Limits(connections=1), loop=loop_name)
    client = connect(running, tcp=True).go()
    running.hold()
    data = os.urandom(2 * MIB)
    client.send(nbd.WRITE, data=data)
    client.send(nbd.READ, 0, 2 * MIB)
    wait_until(lambda: running.export.running == 2)
    client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()
    wait_until(lambda: running.connections == 0)
    with pytest.raises(EOFError):  # its place is taken until the export has finished
        connect(running)
    running.release()
    settle(running)
    assert connect(running).go().read(0, len(data)) == data


def test_shutdown_answers_what_has_arrived(serve, connect, loop_name):
    running = serve(MemoryExport(inline=False), loop=loop_name)
    busy, idle, haggling = connect(running).go(), connect(running).go(), connect(running)
    running.hold()
    cookies = {busy.send(nbd.WRITE, index, data=b"x") for index in range(150)}
    settle(running)
    shutdown = running.submit(running.server.shutdown(30))
    assert idle.has_ended()
    assert haggling.option(nbd.OPT_GO, nbd.info_data())[0][0] == nbd.ERR_SHUTDOWN
    assert haggling.option(nbd.OPT_ABORT)[0][0] == nbd.ACK
    with pytest.raises((ConnectionRefusedError, FileNotFoundError)):
        connect(running)
    assert not shutdown.done()
    running.release()
    assert {busy.reply().cookie for _ in cookies} == cookies
    assert busy.has_ended() and shutdown.result() and running.connections == 0


@pytest.mark.parametrize("stuck", ["export", "reader", "writer"])
def test_shutdown_keeps_its_deadline(serve, connect, loop_name, stuck):
    running = serve(Sink(inline=stuck != "export"), loop=loop_name)
    client = connect(running).go()
    running.hold()
    (stall_writing if stuck == "writer" else stall_reading)(client)
    wait_until(lambda: budget(running).shared_bytes)
    assert running.submit(running.server.shutdown(0.05)).result(20) == (stuck != "export")
    with contextlib.suppress(EOFError):
        client.reply()
        pytest.fail("the reply was whole")
    assert running.export.running == (stuck == "export")  # it was not cancelled
