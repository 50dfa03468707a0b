"""libnbd, QEMU and fio against a real array, and what they see of its holes."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from nbdraid.ranges import RangeSet
from tests.support.certificates import make_certificates
from tests.support.nbd_client import TRIM, WRITE_ZEROES
from tests.system.subject import GIB, KIB, MIB, tool

STRIPE_BYTES = 192 * KIB  # of RAID 5 on four members
FIO = "fio --name=verify --ioengine=nbd --rw=randwrite --iodepth=32 --size=6M --bssplit=4k/90:256k"
FIO += " --verify=crc32c --verify_state_save=0"
MEMORY_BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "memory.py"


def sparse_image(array, size_bytes, ranges):
    path = array.scratch / "image"
    with open(path, "wb") as image:
        image.truncate(size_bytes)
        for offset, length in ranges:
            image.seek(offset)
            image.write(array.random.randbytes(length))
    return path


def stored_bytes(array):
    return sum(path.stat().st_blocks * 512 for path in array.members)


def exercise(array, uri, qemu_objects, qemu_options):
    """Each of nbdcopy and qemu-img writes an image that the other reads back."""
    copy = array.scratch / "copy"
    image = sparse_image(array, len(array.model), [(1000, MIB), (5 * MIB, 300 * KIB)])
    tool("nbdcopy", "--flush", image, uri)
    tool("qemu-img", "convert", *qemu_objects, "-O", "raw", "--image-opts", qemu_options, copy)
    assert copy.read_bytes() == image.read_bytes()

    array.call("fail", slot=1)
    image = sparse_image(array, len(array.model), [(700 * KIB, 2 * MIB)])
    convert = ["qemu-img", "convert", *qemu_objects, "-n", "-f", "raw", image]
    tool(*convert, "--target-image-opts", qemu_options)
    tool("nbdcopy", uri, copy)
    assert copy.read_bytes() == image.read_bytes()

    steps = ["write -P 7 1 3M", "write -f -P 9 1000 3", "write -z -u 1M 1M", "flush"]
    steps += ["read -P 9 1000 3", "read -P 0 1M 1M", "read -P 7 2M 1M"]
    commands = [word for step in steps for word in ("-c", step)]
    tool("qemu-io", *qemu_objects, "--image-opts", qemu_options, *commands)


def test_over_a_unix_socket(array):
    array.create(5, 4, "6M")
    exercise(array, array.uri, [], f"driver=nbd,server.type=unix,server.path={array.socket}")
    tool(*FIO.split(), f"--uri={array.uri}")


def test_over_tcp(array):
    array.create(6, 5, "6M", "--port", 0)
    port = array.uri.rpartition(":")[2]
    exercise(array, array.uri, [], f"driver=nbd,host=127.0.0.1,port={port}")
    tool(*FIO.split(), f"--uri={array.uri}")


def test_over_tls_with_client_certificates(array):
    made = make_certificates(array.scratch)
    tls = ["--tls-cert", made.server_cert, "--tls-key", made.server_key, "--tls-ca", made.ca]
    array.create(5, 4, "6M", "--port", 0, *tls)
    port = array.uri.rpartition(":")[2]
    uri = f"nbds://localhost:{port}/?tls-certificates="
    for refused in (f"nbd://127.0.0.1:{port}", f"{uri}{made.anonymous}", f"{uri}{made.stranger}"):
        assert subprocess.run(["nbdinfo", refused], capture_output=True, timeout=240).returncode

    objects = ["--object", f"tls-creds-x509,id=tls,endpoint=client,dir={made.trusted}"]
    options = f"driver=nbd,host=127.0.0.1,port={port},tls-creds=tls"
    exercise(array, f"{uri}{made.trusted}", objects, options)
    # fio takes no certificates in its URI, so nbdkit's forwarding plugin brings them.
    plugin = ["nbd", "hostname=localhost", f"port={port}", f"tls-certificates={made.trusted}"]
    tool("nbdkit", "-U", "-", "--run", f'{FIO} --uri="$uri"', *plugin, "tls=require")


def test_the_map_is_right_in_every_state(array):
    """The member that fails holds all the data of stripes 0 and 100. Only parity shows it."""
    array.create(5, 4, "48M", "--rate-limit", "16K")
    written = {0: 4 * KIB, 30: 2 * STRIPE_BYTES, 201: 512}
    for stripe, length in written.items():
        array.scribble(stripe * STRIPE_BYTES, length)

    def check_map():
        found, stripes = RangeSet((at, at + n) for at, n in array.data_ranges()), RangeSet()
        for stripe, length in written.items():
            at = stripe * STRIPE_BYTES
            assert found.covers(at, at + length)
            stripes.add(at, at + max(length, STRIPE_BYTES))
        assert all(stripes.covers(*span) for span in found)
        array.check()

    check_map()
    array.call("fail", slot=0)
    array.scribble(100 * STRIPE_BYTES, 100)
    written[100] = 100
    check_map()
    array.add()
    array.wait(lambda status: status["task"]["done"])
    check_map()
    assert array.status()["state"] == "rebuilding"
    array.call("rate_limit", bytes_per_second=0)
    assert array.settle()["state"] == "optimal"
    check_map()


def test_a_sparse_image_stays_sparse(array):
    array.create(5, 4, "8G", modelled=False)
    ranges = [(0, MIB), (3 * GIB + 4096, 5 * MIB), (8 * GIB - MIB, MIB)]
    image, empty_bytes = sparse_image(array, 8 * GIB, ranges), stored_bytes(array)
    tool("nbdcopy", "--flush", image, array.uri)
    assert stored_bytes(array) - empty_bytes < 16 * MIB
    tool("qemu-img", "compare", "-f", "raw", "-F", "raw", image, array.uri)
    array.check_redundancy()


@pytest.mark.parametrize(("command", "state"), [(TRIM, "optimal"), (WRITE_ZEROES, "degraded")])
def test_four_gib_are_cleared_in_one_request(array, command, state):
    array.create(5, 4, "5G", modelled=False)
    start, length = MIB + 512, 4 * GIB - 512
    data = array.random.randbytes(2 * MIB)
    with array.connect() as client:
        for offset in (0, 2 * GIB, 4 * GIB):
            client.write(offset, data)
        if state == "degraded":
            array.call("fail", slot=0)
            client.write(0, data)  # the first journalled write allocates the journal
        before_bytes = stored_bytes(array)
        assert client.call(command, start, length).error == 0
        assert stored_bytes(array) < before_bytes
        array.call("fail", slot=0)  # so that the parity at the edges is read too
        assert client.read(0, 2 * MIB) == data[:start] + bytes(2 * MIB - start)
        assert client.read(2 * GIB, 2 * MIB) == bytes(2 * MIB)
        assert client.read(4 * GIB, 2 * MIB) == bytes(MIB) + data[MIB:]


def test_memory_is_bounded_under_a_flood_of_large_writes(array):
    """The benchmark's exit code also asks that all 64 clients be served, which takes longer."""
    array.create(5, 4, "96M", modelled=False)
    command = [sys.executable, MEMORY_BENCHMARK, "--seconds", "2"]
    command += ["--socket", array.socket, "--pid", str(array.server.pid)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=240)
    figures = json.loads(result.stdout or result.stderr)
    assert (figures["writes_offered"], figures["writes_failed"]) == (64 * 128, 0)
    assert figures["idle_mib"] + 32 < figures["peak_mib"] < 512
