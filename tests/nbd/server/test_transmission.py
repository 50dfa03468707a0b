"""What the protocol requires of a server in the transmission phase."""

import errno
import os
import select
import socket

import pytest

from tests.support import nbd_client as nbd
from tests.support.nbd_server import MemoryExport, wait_until

KIB, MIB = 1 << 10, 1 << 20
SIZE = 64 * MIB
every_style = pytest.mark.parametrize("style", nbd.STYLES)
both_paths = pytest.mark.parametrize("inline", [True, False], ids=["inline", "tasks"])


def is_silent(client):
    return not select.select([client.sock], [], [], 0.02)[0]


@every_style
@both_paths
def test_data_comes_back_at_every_size(serve, connect, loop_name, style, inline):
    running = serve(MemoryExport(inline=inline), loop=loop_name)
    client = connect(running).go(style)
    for length in (1, 4096, 256 * KIB, 256 * KIB + 1, 600 * KIB, 3 * MIB + 7):
        data = os.urandom(length)
        client.write(SIZE - length, data)
        assert running.export.contents(SIZE - length, length) == data
        assert client.read(SIZE - length, length) == data
    assert bool(running.export.calls) != inline


@both_paths
def test_the_largest_payload(serve, connect, inline):
    client = connect(serve(MemoryExport(inline=inline))).go()
    data = os.urandom(32 * MIB)
    client.write(1, data)
    assert client.read(1, len(data)) == data


@both_paths
@pytest.mark.parametrize("link", ["unix", "tcp", "tls"])
def test_replies_that_back_up_are_not_overwritten(
    serve, connect, loop_name, inline, link, server_tls, client_tls
):
    tls = server_tls if link == "tls" else None
    running = serve(MemoryExport(inline=inline), loop=loop_name, tls=tls)
    data = os.urandom(4 * MIB)
    running.export.store(0, data)
    clients = [connect(running, tcp=link == "tcp") for _ in range(2)]
    expected = [{}, {}]
    for client, wanted in zip(clients, expected, strict=True):
        (client.start_tls(client_tls) if tls else client).go("structured")
        for step, length in enumerate([4096, 200_000, 100_000, MIB] * 10):
            offset = step * 1009 + len(expected[0])
            wanted[client.send(nbd.READ, offset, length)] = data[offset : offset + length]
    for client, wanted in zip(clients, expected, strict=True):
        while wanted:
            reply = client.reply()
            assert reply.data == wanted.pop(reply.cookie)


def test_a_payload_that_the_export_keeps_is_never_reused(serve, connect):
    class Keeper(MemoryExport):
        async def write(self, offset, data):
            kept.append(data)

    kept = []
    client = connect(serve(Keeper(inline=False))).go()
    sent = [os.urandom(length) for length in (4096, 300 * KIB, MIB) * 3]
    for data in sent:
        client.write(0, data)
        client.read(0, len(data))
    assert b"".join(kept) == b"".join(sent)


REFUSED = {
    "read past the end": (nbd.EINVAL, nbd.READ, SIZE - 1, 2, 0),
    "read that wraps": (nbd.EINVAL, nbd.READ, 2**64 - 1, 2, 0),
    "write past the end": (nbd.ENOSPC, nbd.WRITE, SIZE - 1, 2, 0),
    "large write past the end": (nbd.ENOSPC, nbd.WRITE, SIZE - 1, 2 * MIB, 0),
    "zero past the end": (nbd.ENOSPC, nbd.WRITE_ZEROES, SIZE, 1, 0),
    "trim past the end": (nbd.EINVAL, nbd.TRIM, SIZE, 1, 0),
    "cache past the end": (nbd.EINVAL, nbd.CACHE, SIZE, 1, 0),
    "status past the end": (nbd.EINVAL, nbd.BLOCK_STATUS, SIZE, 1, 0),
    "status of nothing": (nbd.EINVAL, nbd.BLOCK_STATUS, 0, 0, 0),
    "flush with a range": (nbd.EINVAL, nbd.FLUSH, 0, 512, 0),
    "unknown command": (nbd.EINVAL, 99, 0, 512, 0),
    "unknown flag": (nbd.EINVAL, nbd.READ, 0, 512, 1 << 15),
    "unknown flag on cache": (nbd.EINVAL, nbd.CACHE, 0, 512, 1 << 9),
    "misplaced flag on write": (nbd.EINVAL, nbd.WRITE, 0, 512, nbd.NO_HOLE),
    "misplaced flag on trim": (nbd.EINVAL, nbd.TRIM, 0, 512, nbd.FAST_ZERO),
}


@every_style
def test_a_bad_request_is_refused_and_the_stream_stays_in_step(serve, connect, style):
    running = serve()
    client = connect(running).go(style, allocation=style != "simple")
    for name, (error, command, offset, length, flags) in REFUSED.items():
        data = b"x" * length if command == nbd.WRITE else None
        assert client.call(command, offset, length, flags=flags, data=data).error == error, name
    too_large = client.call(nbd.READ, 0, 32 * MIB + 1)
    assert too_large.error == (nbd.EINVAL if style == "simple" else nbd.EOVERFLOW)
    assert client.read(0, 4) == bytes(4)
    assert not running.export.calls and not running.export.pages


def test_a_refused_write_is_answered_only_after_its_payload(serve, connect):
    client = connect(serve()).go()
    _, message = client.encode(nbd.WRITE, SIZE, data=bytes(8192))
    client.sock.sendall(message[:-1])
    assert is_silent(client)
    client.sock.sendall(message[-1:])
    assert client.reply().error == nbd.ENOSPC


def test_payloads_follow_the_flag_with_extended_headers(serve, connect):
    running = serve()
    client = connect(running).go("extended", allocation=True)
    assert client.call(nbd.BLOCK_STATUS, data=bytes(12)).error == nbd.EINVAL
    assert client.read(0, 4) == bytes(4)
    compact = connect(running).go("structured")
    assert compact.call(nbd.WRITE, data=b"x", flags=nbd.PAYLOAD_LEN).error == nbd.EINVAL


@pytest.mark.parametrize("length", [512, MIB])
def test_an_extended_write_without_the_payload_flag_works_as_qemu_expects(serve, connect, length):
    client = connect(serve()).go("extended")
    client.sock.sendall(client.encode(nbd.WRITE, 0, length)[1] + b"x" * length)
    assert client.reply().error == 0
    assert client.read(0, length) == b"x" * length


@every_style
def test_a_read_only_export_refuses_every_change(serve, connect, style):
    client = connect(serve(MemoryExport(read_only=True))).go(style)
    assert client.flags & 2
    assert client.call(nbd.WRITE, data=b"x" * 512).error == nbd.EPERM
    assert client.call(nbd.TRIM, 0, 512).error == nbd.EPERM
    assert client.call(nbd.WRITE_ZEROES, 0, 512).error == nbd.EPERM
    assert client.read(0, 512) == bytes(512)


@every_style
def test_empty_ranges_succeed_without_the_export(serve, connect, style):
    running = serve(MemoryExport(inline=False))
    client = connect(running).go(style)
    for command in (nbd.READ, nbd.WRITE, nbd.TRIM, nbd.CACHE, nbd.WRITE_ZEROES):
        assert client.call(command, 512, 0).error == 0
    assert not running.export.calls


@every_style
@both_paths
def test_failures_become_legal_errors_with_no_payload(serve, connect, style, inline):
    running = serve(MemoryExport(inline=inline))
    client = connect(running).go(style)
    for raised, error in [
        (OSError(errno.ENODEV, "gone"), nbd.EIO),
        (OSError(errno.ENOTSUP, "only for fast zero"), nbd.EIO),
        (OSError(errno.EDQUOT, "quota"), nbd.ENOSPC),
        (OSError(errno.EFBIG, "too large"), nbd.ENOSPC),
        (OSError(errno.EROFS, "read-only"), nbd.EPERM),
        (KeyError("a bug"), nbd.EIO),
    ]:
        running.export.error = raised
        for length in (512, MIB):
            assert client.call(nbd.READ, 0, length).error == error
            assert client.call(nbd.WRITE, data=bytes(length)).error == error
        for command in (nbd.WRITE_ZEROES, nbd.TRIM, nbd.CACHE):
            assert client.call(command, 0, 512).error == error
        assert client.call(nbd.FLUSH).error == error
    running.export.error = None
    assert client.read(0, 4) == bytes(4)


def test_a_short_read_from_the_export_is_an_error(serve, connect):
    class Short(MemoryExport):
        async def read(self, offset, length):
            return bytes(length - 1)

    assert connect(serve(Short(inline=False))).go().call(nbd.READ, 0, 512).error == nbd.EIO


@both_paths
@pytest.mark.parametrize("length", [512, MIB])
@pytest.mark.parametrize("command", [nbd.WRITE, nbd.WRITE_ZEROES, nbd.TRIM])
def test_fua_is_durable_before_the_reply(serve, connect, inline, command, length):
    running = serve(MemoryExport(inline=inline))
    client = connect(running).go()
    client.write(0, b"o" * length, nbd.FUA)
    assert running.export.contents(0, length, durable=True) == b"o" * length
    data = b"n" * length if command == nbd.WRITE else None
    running.hold()
    client.send(command, 0, length, flags=nbd.FUA, data=data)
    wait_until(lambda: running.export.running)
    assert is_silent(client)
    running.release()
    assert client.reply().error == 0
    assert running.export.contents(0, length, durable=True) == (data or bytes(length))


def test_a_failed_flush_fails_the_fua_write(serve, connect):
    class NoFlush(MemoryExport):
        async def flush(self):
            raise OSError(errno.EIO, "cannot flush")

    assert connect(serve(NoFlush())).go().call(nbd.WRITE, data=b"x", flags=nbd.FUA).error == nbd.EIO


def test_fua_is_accepted_on_every_command(serve, connect):
    client = connect(serve()).go("structured", allocation=True)
    for command in (nbd.READ, nbd.CACHE, nbd.BLOCK_STATUS):
        assert client.call(command, 0, 512, flags=nbd.FUA).error == 0
    assert client.call(nbd.FLUSH, flags=nbd.FUA).error == 0


def test_a_flush_covers_writes_from_another_connection(serve, connect):
    running = serve()
    writer, flusher = connect(running).go(), connect(running, tcp=True).go("structured")
    writer.write(0, b"data")
    assert running.export.contents(0, 4, durable=True) == bytes(4)
    assert flusher.call(nbd.FLUSH).error == 0
    assert running.export.contents(0, 4, durable=True) == b"data"


def test_a_slow_request_does_not_hold_up_later_ones(serve, connect):
    running = serve()
    client = connect(running).go()
    running.hold()
    flush = client.send(nbd.FLUSH)
    assert client.read(0, 4) == bytes(4)
    running.release()
    assert client.reply().cookie == flush


@every_style
def test_df_gives_one_chunk_and_needs_structured_replies(serve, connect, style):
    reply = connect(serve()).go(style).call(nbd.READ, 0, MIB, flags=nbd.DF)
    expected = (nbd.EINVAL, b"") if style == "simple" else (0, bytes(MIB))
    assert (reply.error, reply.data) == expected


def test_zeroing_flags_reach_the_export(serve, connect):
    running = serve()
    client = connect(running).go()
    client.write(0, b"x" * 8192)
    assert client.call(nbd.WRITE_ZEROES, 0, 4096, flags=nbd.NO_HOLE).error == 0
    slow = client.call(nbd.WRITE_ZEROES, 4096, 4096, flags=nbd.NO_HOLE | nbd.FAST_ZERO)
    assert slow.error == nbd.ENOTSUP
    assert client.read(0, 8192) == bytes(4096) + b"x" * 4096
    assert client.call(nbd.WRITE_ZEROES, 4096, 4096, flags=nbd.FAST_ZERO).error == 0
    assert list(running.export.pages) == [0]


@pytest.mark.parametrize(("style", "length"), [("simple", 2**32 - 1), ("extended", 2**40)])
def test_huge_ranges_pass_through_whole(serve, connect, style, length):
    running = serve(MemoryExport(2**40))
    client = connect(running).go(style)
    for command in (nbd.TRIM, nbd.WRITE_ZEROES, nbd.CACHE):
        assert client.call(command, 0, length).error == 0
    called = [call[:3] for call in running.export.calls]
    assert called == [(name, 0, length) for name in ("trim", "zero", "prefetch")]


@pytest.mark.parametrize(("style", "length"), [("structured", 2**31), ("extended", 2**40)])
def test_block_status(serve, connect, style, length):
    running = serve(MemoryExport(2**40))
    client = connect(running).go(style, allocation=True)
    client.write(4096, bytes(8192))
    whole = client.call(nbd.BLOCK_STATUS, 0, length)
    assert whole.extents == [(4096, 3), (8192, 0), (length - 12288, 3)]
    assert client.call(nbd.BLOCK_STATUS, 4096, length - 4096, flags=nbd.REQ_ONE).extents == [
        (8192, 0)
    ]
    assert client.call(nbd.BLOCK_STATUS, 0, 512, flags=nbd.REQ_ONE).extents == [(512, 3)]
    assert connect(running).go(style).call(nbd.BLOCK_STATUS, 0, 512).error == nbd.EINVAL


def test_block_status_is_bounded_and_never_malformed(serve, connect):
    class Given(MemoryExport):
        async def extents(self, offset, length):
            return answers.pop()

    answers = [[], [(0, True)], [(SIZE + 1, True)], [(512, True), (512, False)] * 5000]
    client = connect(serve(Given())).go("structured", allocation=True)
    assert client.call(nbd.BLOCK_STATUS, 0, SIZE).extents == [(512, 3), (512, 0)] * 2048
    while answers:
        assert client.call(nbd.BLOCK_STATUS, 0, SIZE).error == nbd.EIO


@pytest.mark.parametrize("ending", ["disc", "half close", "bad magic", "oversized payload"])
def test_outstanding_requests_are_answered_before_the_close(serve, connect, loop_name, ending):
    running = serve(MemoryExport(inline=False), loop=loop_name)
    client = connect(running, tcp=True).go()
    running.hold()
    cookies = {client.send(nbd.WRITE, index, data=b"x") for index in range(200)}
    if ending == "disc":
        client.send(nbd.DISC)
    elif ending == "half close":
        client.sock.shutdown(socket.SHUT_WR)
    elif ending == "bad magic":
        client.sock.sendall(b"?" * 28)
    else:
        client.send(nbd.WRITE, 0, 32 * MIB + 1)
    assert is_silent(client)
    running.release()
    assert {client.reply().cookie for _ in cookies} == cookies
    assert client.has_ended()
    assert running.export.contents(0, 201) == b"x" * 200 + b"\0"


def test_compact_requests_end_an_extended_connection(serve, connect):
    client = connect(serve()).go("extended")
    client.sock.sendall(nbd.request_bytes("simple", nbd.READ, 1, 0, 512) + bytes(4))
    assert client.has_ended()
