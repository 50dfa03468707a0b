"""libnbd, QEMU and fio against the server, over TCP, a Unix socket and TLS."""

import json
import os
import subprocess
from types import SimpleNamespace

import pytest

from tests.support.nbd_server import MemoryExport

MIB = 1 << 20
SIZE = 16 * MIB
FIO = "fio --name=verify --ioengine=nbd --rw=randwrite --iodepth=32 --verify=crc32c --size=16M"
FIO += " --bssplit=4k/90:128k/8:1m/2"


def run(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": 120, **options}
    result = subprocess.run(list(map(str, command)), **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def tls_uri(running, folder):
    return f"nbds://localhost:{running.address[1]}/?tls-certificates={folder}"


@pytest.fixture(params=["unix", "tcp", "tls"])
def target(request, serve, server_tls, certificates):
    """Between them, the three links also cover both loops and both paths through the server."""
    link = request.param
    running = serve(
        MemoryExport(SIZE, inline=link != "tcp"),
        loop="asyncio" if link == "tcp" else "uvloop",
        tls=server_tls if link == "tls" else None,
    )
    host, port = running.address
    uri, qemu = f"nbd://{host}:{port}/memory", []
    options = f"driver=nbd,server.type=inet,server.host={host},server.port={port}"
    if link == "unix":
        uri = f"nbd+unix:///?socket={running.path}"
        options = f"driver=nbd,server.type=unix,server.path={running.path}"
    elif link == "tls":
        uri, options = tls_uri(running, certificates.trusted), options + ",tls-creds=tls"
        qemu = ["--object", f"tls-creds-x509,id=tls,endpoint=client,dir={certificates.trusted}"]
    return SimpleNamespace(link=link, export=running.export, uri=uri, qemu=qemu, options=options)


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "image"
    with open(path, "wb") as file:
        file.truncate(SIZE)
        file.seek(MIB)
        file.write(os.urandom(3 * MIB))
    return path


def test_nbdinfo(target):
    target.export.store(MIB, b"x" * 8192)
    info = json.loads(run("nbdinfo", "--json", "--list", target.uri))
    (export,) = info["exports"]
    assert info["TLS"] == (target.link == "tls")
    assert (export["export-name"], export["export-size"]) == ("memory", SIZE)
    assert (export["contexts"], export["block_size_maximum"]) == (["base:allocation"], 32 * MIB)
    features = "cache df fast_zero flush fua multi_conn trim zero"
    assert all(export[f"can_{feature}"] for feature in features.split())
    extents = json.loads(run("nbdinfo", "--json", "--map", target.uri))
    found = [(extent["length"], extent["type"]) for extent in extents]
    assert found == [(MIB, 3), (8192, 0), (SIZE - MIB - 8192, 3)]


def test_nbdcopy_round_trip_stays_sparse(target, image, tmp_path):
    target.export.store(8 * MIB, b"old")
    run("nbdcopy", "--flush", "--connections=4", "--threads=4", image, target.uri)
    assert target.export.contents(0, SIZE, durable=True) == image.read_bytes()
    assert len(target.export.pages) * 4096 == 3 * MIB
    run("nbdcopy", target.uri, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == image.read_bytes()


def test_qemu_img_round_trip(target, image, tmp_path):
    convert = ["qemu-img", "convert", *target.qemu]
    run(*convert, "-n", "-f", "raw", image, "--target-image-opts", target.options)
    assert target.export.contents(0, SIZE) == image.read_bytes()
    run(*convert, "-O", "raw", "--image-opts", target.options, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == image.read_bytes()


def test_qemu_io(target):
    steps = ["write -P 7 1 5M", "write -f -P 9 1000 3", "write -z 1M 4k", "write -z -u 2M 1M"]
    steps += ["discard 4M 1M", "flush", "read -P 9 1000 3", "read -P 0 2M 1M", "read -P 7 3M 1M"]
    arguments = [word for step in steps for word in ("-c", step)]
    run("qemu-io", *target.qemu, "--image-opts", f"{target.options},discard=unmap", *arguments)
    assert target.export.contents(999, 5, durable=True) == b"\7\t\t\t\7"
    assert target.export.contents(MIB - 1, 2) == b"\7\0"


@pytest.mark.parametrize("link", ["unix", "tcp"])
@pytest.mark.parametrize("inline", [True, False])
def test_fio_verifies(serve, tmp_path, link, inline):
    running = serve(MemoryExport(SIZE, inline=inline))
    uri = f"nbd+unix:///?socket={running.path}"
    if link == "tcp":
        uri = f"nbd://127.0.0.1:{running.address[1]}"
    run(*FIO.split(), f"--uri={uri}", cwd=tmp_path)
    assert len(running.export.pages) > 1000


def test_fio_verifies_over_tls(serve, server_tls, certificates, tmp_path):
    """fio takes no certificates in its URI, so nbdkit's forwarding plugin brings them."""
    running = serve(MemoryExport(SIZE), tls=server_tls)
    command = f'{FIO} --uri="$uri"'
    plugin = ["nbd", "hostname=localhost", f"port={running.address[1]}", "tls=require"]
    plugin += [f"tls-certificates={certificates.trusted}"]
    run("nbdkit", "-U", "-", "--run", command, *plugin, cwd=tmp_path)
    assert len(running.export.pages) > 1000


LIBNBD_SCRIPT = """
h.pwrite(b"x" * 4096, 0, nbd.CMD_FLAG_FUA)
chunks = []
h.pread_structured(8192, 0, lambda data, *_: chunks.append(bytes(data)) or 0, nbd.CMD_FLAG_DF)
assert chunks == [b"x" * 4096 + bytes(4096)]
h.cache(4096, 0)
h.set_strict_mode(0)
for call, expected in [
    (lambda: h.pread(2, h.get_size() - 1), "EINVAL"),
    (lambda: h.pwrite(b"xx", h.get_size() - 1), "ENOSPC"),
    (lambda: h.zero(512, 0, nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_NO_HOLE), "ENOTSUP"),
]:
    try:
        call()
        raise SystemExit("no error")
    except nbd.Error as error:
        assert error.errno == expected, error
# Disconnect with requests in flight.
data = nbd.Buffer.from_bytearray(bytearray(b"y" * 512))
cookies = [h.aio_pwrite(data, 512 * index) for index in range(20)] + [h.aio_flush()]
h.shutdown()
assert all(map(h.aio_command_completed, cookies))
"""


def test_libnbd(target):
    connect = f"h.set_uri_allow_local_file(True); h.connect_uri({target.uri!r})"
    run("/usr/bin/python3", "-m", "nbd", "-c", connect, "-c", LIBNBD_SCRIPT)
    assert target.export.contents(0, 10240) == b"y" * 10240


@pytest.mark.parametrize("setting", ["request_structured_replies(False)", "handshake_flags(0)"])
def test_libnbd_as_an_old_client(serve, setting):
    running = serve()
    script = f"""
h.set_{setting}
h.connect_unix({running.path!r})
assert not h.get_structured_replies_negotiated()
h.pwrite(b"old", 5)
print(h.pread(3, 5).decode())
"""
    assert run("/usr/bin/python3", "-m", "nbd", "-c", script) == "old\n"


def test_clients_without_a_good_certificate_are_refused(serve, server_tls, certificates, caplog):
    running = serve(tls=server_tls)
    plain = f"nbd://127.0.0.1:{running.address[1]}"
    for uri in (
        plain,
        *(tls_uri(running, f) for f in (certificates.anonymous, certificates.stranger)),
    ):
        assert subprocess.run(["nbdinfo", "--size", uri], capture_output=True).returncode
    assert run("nbdinfo", "--size", tls_uri(running, certificates.trusted)) == f"{64 * MIB}\n"
    assert caplog.text.count("TLS failed") == 2
