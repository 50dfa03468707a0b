"""The remote member, and the client beneath it, against nbdkit, qemu-nbd and our own server."""

import asyncio
import contextlib
import errno
import itertools
import os
import random
import signal
import socket
import struct
import subprocess
import threading
from functools import partial

import pytest
import uvloop

from nbdraid.disk.common import WriteBackFullError, awaited
from nbdraid.disk.filters.readahead import ReadAhead
from nbdraid.disk.remote import open_remote
from nbdraid.errors import OperatorError
from nbdraid.nbd import Limits, server_tls_context
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.server.handshake import GREETING, ServerHandshake
from tests.support.certificates import make_certificates
from tests.support.nbd_server import MemoryExport, ServerThread, wait_until

KIB, MIB = 1 << 10, 1 << 20
SIZE = 4 * MIB
STRICT = "--filter=blocksize-policy"
BIG_BLOCKS = ["blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=64K"]
BIG_BLOCKS += ["blocksize-error-policy=error"]


def open_disk(uri, *, read_only=False, force=False, timeout_seconds=30):
    return open_remote(uri, read_only=read_only, force=force, timeout_seconds=timeout_seconds)


@contextlib.asynccontextmanager
async def opened(uri, **options):
    disk = await open_disk(uri, **options)
    try:
        yield disk
        await asyncio.wait_for(disk.close(), 30)
    finally:
        disk.abort()


async def errno_of(awaitable):
    with pytest.raises(OSError) as raised:
        await awaitable
    return raised.value.errno


async def is_pending(future):
    return bool((await asyncio.wait([future], timeout=0.1))[1])


class Peers:
    """Starts real servers, on `image` unless they are told otherwise."""

    def __init__(self, folder):
        self.folder, self.image, self.log = folder, folder / "image", folder / "log"
        self.processes, self._numbers = [], itertools.count()
        with open(self.image, "wb") as file:
            file.truncate(SIZE)

    def _start(self, command_for):
        path, ready = (self.folder / f"{next(self._numbers)}.{kind}" for kind in ("sock", "pid"))
        self.processes.append(subprocess.Popen(command_for(path, ready)))
        wait_until(lambda: ready.exists() or self.processes[-1].poll() is not None)
        return f"nbd+unix:///?socket={path}"

    def nbdkit(self, *arguments, plugin=None):
        options = [each for each in arguments if each.startswith("-")]
        rest = [*(plugin or ["file", self.image]), *(a for a in arguments if a not in options)]
        return self._start(
            lambda path, pid: ["nbdkit", "-f", "-U", path, "-P", pid, *options, *rest]
        )

    def qemu(self):
        options = ["-f", "raw", "--discard=unmap", "--persistent", self.image]
        return self._start(lambda path, pid: ["qemu-nbd", "-k", path, "--pid-file", pid, *options])

    def freeze(self):
        self.processes[-1].send_signal(signal.SIGSTOP)
        os.waitpid(self.processes[-1].pid, os.WUNTRACED)


@pytest.fixture
def peers(short_tmp):
    started = Peers(short_tmp)
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


def start_tls(peers, certificates):
    options = ["--tls=require", "--tls-verify-peer", f"--tls-certificates={certificates.trusted}"]
    return peers.nbdkit(*options).replace("nbd+", "nbds+", 1)


SERVERS = {
    "nbdkit": lambda peers, _: peers.nbdkit(),
    "qemu": lambda peers, _: peers.qemu(),
    "big blocks": lambda peers, _: peers.nbdkit(STRICT, *BIG_BLOCKS),
    "few features": lambda peers, _: peers.nbdkit("--no-sr", "--filter=nozero", "--filter=fua"),
    "not fixed newstyle": lambda peers, _: peers.nbdkit("--mask-handshake=0"),
    "tls": lambda peers, made: f"{start_tls(peers, made)}&tls-certificates={made.trusted}",
}


async def churn(disk, model, start, end, seed):
    """Change a part of the disk at random, while others change the parts beside it."""
    chance = random.Random(seed)
    for _ in range(12):
        offset = chance.choice([start, chance.randrange(start, end)])
        length = chance.choice([end - offset, chance.randint(0, end - offset)])
        if chance.random() < 0.3:
            data = bytes(length)
            await disk.zero(offset, length, allocate=chance.random() < 0.5)
        else:
            data, split = chance.randbytes(length), chance.randint(0, length)
            parts = [data[:split], memoryview(data)[split:]]
            if chance.random() < 0.5:
                await awaited(partial(disk.submit_write, offset, parts))
            else:
                await disk.write(offset, parts, fua=chance.random() < 0.1)
        model[offset : offset + length] = data
        assert await disk.read(start, end - start) == model[start:end]
        into, split = memoryview(bytearray(b"?" * (end - start))), chance.randint(0, end - start)
        await awaited(partial(disk.submit_read, start, [into[:split], into[split:]]))
        assert into == model[start:end]


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def test_it_agrees_with_a_bytearray(peers, certificates, server, run):
    async def exercise():
        async with opened(uri) as disk:
            assert (disk.name, disk.size_bytes) == (uri, SIZE)
            edges = [0, 1, 700, 1500, 4096, 8192, 9000, 20_000, 300_001, 2 * MIB + 5, 3 * MIB]
            parts = itertools.pairwise(edges)
            await asyncio.gather(*(churn(disk, model, a, b, seed=a) for a, b in parts))
            await disk.flush()
            assert await disk.read(0, SIZE) == model
            known = bytearray(SIZE)
            for start, end in await disk.data_ranges(0, SIZE):
                known[start:end] = model[start:end]
            assert known == model

    uri, model = SERVERS[server](peers, certificates), bytearray(SIZE)
    run(exercise())
    assert peers.image.read_bytes() == model


@pytest.mark.parametrize("server", ["nbdkit", "big blocks"])
async def test_accesses_take_no_future_and_share_one_send(peers, server, monkeypatch):
    async with opened(SERVERS[server](peers, None)) as remote:
        disk, outcomes, sends = ReadAhead(remote), asyncio.Queue(), []
        outbox, into = remote._client._outbox, memoryview(bytearray(b"?" * 4096))
        send = outbox._send_next
        monkeypatch.setattr(outbox, "_send_next", lambda: sends.append(send()))
        with monkeypatch.context() as patch:
            for name in ("create_future", "create_task"):
                patch.setattr(asyncio.get_running_loop(), name, None)
            for number in range(8):
                disk.submit_write(number << 16, [b"x" * 4096], outcomes.put_nowait)
            disk.submit_read(MIB, [into], outcomes.put_nowait)
        assert [await outcomes.get() for _ in range(9)] == [None] * 9
        assert len(sends) == 1 and into == bytes(4096)


async def test_read_ahead_fills_the_callers_buffers_and_follows_writes(peers):
    peers.image.write_bytes(model := bytearray(os.urandom(SIZE)))
    async with opened(peers.nbdkit()) as remote:
        disk, into = ReadAhead(remote), memoryview(bytearray(100_000))
        for at in range(0, 3 * MIB, len(into)):
            await awaited(partial(disk.submit_read, at, [into[:7], into[7:]]))
            assert into == model[at : at + len(into)]
            model[at + 300_000] ^= 1
            await awaited(partial(disk.submit_write, at + 300_000, [model[at + 300_000 :][:1]]))
        assert disk.held_bytes


@pytest.mark.parametrize("stuck", ["socket.getaddrinfo", "ssl.SSLContext.load_default_certs"])
async def test_a_stuck_name_server_or_certificate_store_only_times_out(monkeypatch, stuck):
    release, threads = threading.Event(), []

    def hang(*_, **__):
        threads.append(threading.current_thread())
        release.wait(30)
        raise OSError("given up")

    monkeypatch.setattr(stuck, hang)
    with pytest.raises(OperatorError, match="no answer within"):
        await open_disk("nbds://localhost:1", timeout_seconds=0.5)
    release.set()
    assert threading.current_thread() not in threads


async def test_an_aligned_write_is_not_undone_by_an_unaligned_one(peers):
    uri = peers.nbdkit(STRICT, "--filter=delay", *BIG_BLOCKS, "wdelay=20ms")
    async with opened(uri) as disk:
        await asyncio.gather(disk.write(0, [b"a" * 4096]), disk.write(10, [b"b"]))
        assert await disk.read(11, 4085) == b"a" * 4085


@pytest.mark.parametrize("server", ["nbdkit", "qemu", "big blocks"])
async def test_holes_are_made_and_found(peers, server):
    async with opened(SERVERS[server](peers, None)) as disk:
        assert disk.zeroes_quickly and await disk.data_ranges(0, SIZE) == []
        await disk.write(MIB, [b"x" * 2 * MIB])
        await disk.zero(MIB, MIB)
        assert await disk.data_ranges(0, SIZE) == [(2 * MIB, 3 * MIB)]
        assert await disk.data_ranges(2 * MIB + 1, 7) == [(2 * MIB + 1, 2 * MIB + 8)]
    assert peers.image.stat().st_blocks * 512 < 2 * MIB


async def test_without_block_status_everything_is_data(peers):
    async with opened(SERVERS["few features"](peers, None)) as disk:
        assert not disk.zeroes_quickly and await disk.data_ranges(5, 100) == [(5, 105)]


def scripted(**methods):
    """An nbdkit plugin whose methods are shell commands."""
    methods = {"get_size": f"echo {SIZE}", "pread": "head -c $3 /dev/zero", **methods}
    return ["eval", *(f"{name}={body}" for name, body in ({"pwrite": "cat >&-"} | methods).items())]


async def test_a_hole_counts_only_if_it_reads_as_zero(peers):
    uri = peers.nbdkit(plugin=scripted(extents="echo 0 1M hole; echo 1M 3M zero"))
    async with opened(uri, read_only=True) as disk:
        assert await disk.data_ranges(0, SIZE) == [(0, MIB)]


async def test_ranges_beyond_32_bits(peers):
    async with opened(peers.nbdkit(plugin=["memory", "20G"])) as disk:
        for offset in (5 << 30, 19 << 30):
            await disk.write(offset, [b"x"])
        await disk.zero(0, 10 << 30)
        ((start, end),) = await disk.data_ranges(0, 20 << 30)
        assert start == 19 << 30 and end - start <= MIB


async def test_zeroing_keeps_to_the_maximum_payload(peers):
    zero = f"test $3 -le 65536 || {{ echo EOVERFLOW >&2; exit 1; }}; echo $3 >>{peers.log}"
    uri = peers.nbdkit(plugin=scripted(zero=zero, flush="true", block_size="echo 1 4096 65536"))
    async with opened(uri) as disk:
        await disk.zero(0, 200_000)
    assert sum(map(int, peers.log.read_text().split())) == 200_000


@pytest.mark.parametrize("mode", [[], ["fuamode=native"]])
async def test_a_durable_write_is_a_write_and_a_flush(peers, mode):
    uri = peers.nbdkit("--filter=log", "--filter=fua", *mode, f"logfile={peers.log}")
    async with opened(uri) as disk:
        await disk.write(0, [b"x"], fua=True)
        log = peers.log.read_text()
    assert (log.count(" Flush id"), log.count("fua=1")) == (1, 0)


async def test_no_room_at_write_back_is_told_apart_from_no_room_for_a_write(peers):
    once = f"test -e {peers.log} || {{ touch {peers.log}; echo ENOSPC >&2; exit 1; }}"
    plugin = scripted(flush=once, pwrite="cat >/dev/null")
    async with opened(peers.nbdkit(plugin=plugin)) as disk:
        for _ in range(2):
            with pytest.raises(WriteBackFullError):
                await disk.write(0, [b"x"], fua=True)


async def test_a_failed_flush_is_never_forgotten(peers):
    once = f"test -e {peers.log} || {{ touch {peers.log}; echo EIO >&2; exit 1; }}"
    async with opened(peers.nbdkit(plugin=scripted(flush=once))) as disk:
        first, second = disk.flush(), disk.flush()
        assert [await errno_of(each) for each in (first, second)] == [errno.EIO] * 2
        assert await errno_of(disk.flush()) == errno.EIO


@pytest.mark.parametrize("replies", [[], ["--no-sr"]])
@pytest.mark.parametrize("name", ["EIO", "ENOSPC"])
async def test_an_error_fails_one_request_only(peers, replies, name):
    fault = [f"error={name}", "error-rate=1", f"error-file={peers.log}"]
    async with opened(peers.nbdkit("--filter=error", *replies, *fault)) as disk:
        peers.log.touch()
        assert await errno_of(disk.read(0, 512)) == getattr(errno, name)
        assert await errno_of(disk.write(0, [b"x"])) == getattr(errno, name)
        assert await errno_of(disk.write(0, [b"x"], fua=True)) == getattr(errno, name)
        peers.log.unlink()
        await disk.flush()
        assert await errno_of(disk.read(SIZE, 1)) == errno.EINVAL
        assert await disk.read(0, 4) == bytes(4)


async def test_an_export_that_cannot_flush_needs_force(peers):
    uri = peers.nbdkit(plugin=scripted())
    with pytest.raises(OperatorError, match=r"(?s)cannot flush.*--force"):
        await open_disk(uri)
    for options in ({"force": True}, {"read_only": True}):
        async with opened(uri, **options) as disk:
            await disk.flush()


async def test_read_only(peers):
    with pytest.raises(OperatorError, match="read-only"):
        await open_disk(peers.nbdkit("-r"), force=True)
    async with opened(peers.nbdkit(), read_only=True) as disk:
        for change in (disk.write(0, [b"x"]), disk.zero(0, 1), disk.reserve(0, 1)):
            assert await errno_of(change) == errno.EROFS


async def test_failures_to_connect_are_explained(peers, certificates):
    tls = start_tls(peers, certificates)
    trusted = f"&tls-certificates={certificates.trusted}"
    for uri, complaint in [
        ("nbd+unix:///", "socket's path"),
        (f"nbd+unix:///?socket={peers.folder}/absent", "No such file"),
        (peers.nbdkit("--oldstyle"), "oldstyle"),
        (peers.qemu().replace("///", "///other"), "no export of that name"),
        (peers.nbdkit().replace("nbd+", "nbds+") + trusted, "does not offer TLS"),
        (tls.replace("nbds+", "nbd+"), "requires TLS"),
        (tls, "certificate verify failed"),
        (f"{tls}{trusted}&tls-hostname=other", "certificate verify failed"),
        (f"{tls}{trusted}&tls-hostname=.", "cannot connect"),
        (f"{tls}&tls-certificates={peers.folder}", "ca-cert.pem"),
        (f"{tls}&tls-certificates={certificates.anonymous}", "client-cert.pem"),
    ]:
        with pytest.raises(OperatorError, match=complaint):
            await open_disk(uri)
    silent = peers.nbdkit()
    peers.freeze()
    with pytest.raises(OperatorError, match=r"no answer within 0\.1 s"):
        await open_disk(silent, timeout_seconds=0.1)


@pytest.mark.parametrize("server", ["nbdkit", "qemu", "tls"])
async def test_a_lost_connection_fails_everything_for_good(peers, certificates, server):
    async with opened(SERVERS[server](peers, certificates)) as disk:
        peers.freeze()
        outstanding = [disk.read(0, 1), disk.flush(), disk.zero(0, 1), disk.data_ranges(0, 1)]
        outstanding += [disk.write(0, [bytes(SIZE)]) for _ in range(4)]
        assert await is_pending(outstanding[0])
        peers.processes[-1].kill()
        assert {await errno_of(each) for each in outstanding} == {errno.ENODEV}
        later = [disk.read(0, 1), disk.write(0, [b"x"]), disk.flush(), disk.reserve(0, 1)]
        assert {await errno_of(each) for each in later} == {errno.ENODEV}


@pytest.mark.parametrize("server", ["nbdkit", "big blocks"])
@pytest.mark.parametrize("ending", ["thaw", "kill", "abort"])
async def test_close_waits_for_an_abandoned_write(peers, server, ending):
    async with opened(SERVERS[server](peers, None)) as disk:
        peers.freeze()
        disk.write(1, [b"late"]).cancel()
        disk.close().cancel()
        closing = disk.close()
        assert await is_pending(closing)
        assert await errno_of(disk.write(9, [b"x"])) == errno.ENODEV
        if ending == "abort":
            disk.abort()
        else:
            peers.processes[-1].send_signal(signal.SIGCONT if ending == "thaw" else signal.SIGKILL)
        await closing
        assert peers.image.read_bytes()[1:5] == (b"late" if ending == "thaw" else bytes(4))


async def test_close_does_not_wait_for_reads(peers):
    async with opened(peers.nbdkit()) as disk:
        peers.freeze()
        reading = disk.read(0, 512)
    assert await errno_of(reading) == errno.ENODEV


@pytest.mark.parametrize(
    "answer", [b"?" * 16, struct.pack(">IIQ", 0x67446698, 108, 1)], ids=["garbage", "ESHUTDOWN"]
)
async def test_the_fence_holds_when_the_server_misbehaves_or_shuts_down(short_tmp, answer):
    accepted = asyncio.Queue()
    path = short_tmp / "socket"
    async with await asyncio.start_unix_server(lambda *ends: accepted.put_nowait(ends), path):
        opening = asyncio.ensure_future(open_disk(f"nbd+unix:///?socket={path}"))
        reader, writer = await accepted.get()
        handshake = ServerHandshake(MemoryExport(), Limits(), tls_required=False)
        writer.write(GREETING)
        while handshake.phase is not Phase.TRANSMISSION:
            writer.write(handshake.receive(await reader.read(4096)))
        disk = await opening
        first, second = disk.write(0, [b"x"]), disk.write(1, [b"y"])
        writer.write(answer)
        assert await errno_of(first) == await errno_of(disk.read(0, 1)) == errno.ENODEV
        closing = disk.close()
        assert await is_pending(closing)
        writer.close()
        await closing
        assert await errno_of(second) == errno.ENODEV


async def test_our_own_server_over_tcp_and_tls(short_tmp, certificates, monkeypatch):
    monkeypatch.setattr("nbdraid.nbd.client.connection._IDLE_CHECK_SECONDS", 0.01)
    tls = server_tls_context(certificates.server_cert, certificates.server_key, certificates.ca)
    running = ServerThread(MemoryExport(inline=False), short_tmp / "socket", tls=tls)
    uri = f"nbds://127.0.0.1:{running.address[1]}/memory?tls-certificates={certificates.trusted}"
    try:
        async with opened(uri) as disk:
            sock, data = disk._client._sock, os.urandom(33 * MIB)
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            writing = disk.write(3, [b"x"])
            assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) > 10**9
            await writing
            await asyncio.sleep(0.05)
            assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 0
            await disk.write(3, [data], fua=True)
            assert running.export.contents(3, len(data), durable=True) == data
            assert await disk.read(3, len(data)) == data
    finally:
        running.stop()
