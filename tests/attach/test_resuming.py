"""When a real server lets a device resume. The device's own handshake is used, with no kernel."""

import json
import shutil
import signal
import socket
import time
from contextlib import contextmanager

import pytest

from nbdraid.array.assembly.assemble import assemble
from nbdraid.attach.session import Peer, RefusedError
from nbdraid.disk.local.file import open_file
from nbdraid.nbd import wire
from nbdraid.nbd.uri import parse_uri
from nbdraid.service.daemon.continuity import RECORD_NAME, Continuity
from tests.support.certificates import make_certificates
from tests.support.nbd_client import RawClient
from tests.support.nbd_server import MemoryExport, ServerThread
from tests.support.server import DEADLINE_SECONDS, make_array, serve, wait_for

pytestmark = pytest.mark.slow


class Rig:
    """An array, and one device that outlives its servers."""

    def __init__(self, work):
        self.folder, self.socket, self.aside = work / "array", work / "nbd.sock", work / "aside"
        self.peer = Peer(parse_uri(f"nbd+unix:///?socket={self.socket}"))
        self.peer.name_device("/dev/nbd7")

    def serve(self, *arguments):
        return serve(*(arguments or [self.folder]), "--socket", self.socket)

    @contextmanager
    def resumed(self, *arguments):
        with self.serve(*arguments) as server, self.peer.connect()[0] as self.link:
            yield server

    def write(self, data, offset=0):
        self.link.sendall(
            wire.REQUEST.pack(wire.REQUEST_MAGIC, 0, wire.WRITE, 1, offset, len(data)) + data
        )
        return wire.SIMPLE_REPLY.unpack(self.link.recv(16, socket.MSG_WAITALL))[1]

    def assert_refused(self, reason, *arguments):
        with self.serve(*arguments) as server:
            with pytest.raises(RefusedError, match=reason):
                self.peer.connect()
            assert reason in server.status()["devices"][0]["cannot_reconnect"]

    def pretend_reboot(self):
        record = self.folder / RECORD_NAME
        record.write_text(json.dumps(json.loads(record.read_text()) | {"boot_id": "earlier"}))


@pytest.fixture
def rig(short_tmp):
    return Rig(short_tmp)


def test_a_reboot_is_outlived_only_after_a_clean_stop(rig):
    make_array(rig.folder)
    with rig.resumed():
        assert rig.write(b"one") == 0
    rig.pretend_reboot()
    with rig.resumed() as server:
        assert rig.write(b"two") == 0
        server.kill()
    rig.pretend_reboot()
    rig.assert_refused("rebooted")


def test_a_server_that_left_no_record_is_noticed(rig):
    members = make_array(rig.folder)
    with rig.resumed():
        pass
    with serve(*members):
        pass
    rig.assert_refused("another server has had the array")


def test_a_copy_from_an_earlier_time_is_refused(rig):
    make_array(rig.folder)
    with rig.resumed():
        pass
    shutil.copytree(rig.folder, rig.aside)
    with rig.resumed():
        assert rig.write(b"later") == 0
    rig.assert_refused("from an earlier time", rig.aside)


def test_the_other_half_of_a_mirror_is_refused_after_a_kill(rig):
    first, second = make_array(rig.folder, level=1, members=2)
    with rig.resumed() as server:
        server.call("fail", slot=0)
        assert rig.write(b"only on the second") == 0
        server.kill()
    second.rename(rig.aside)
    assert first.exists()
    rig.assert_refused("may hold newer data")


def test_remote_members_are_not_trusted_after_a_kill(rig, short_tmp):
    nodes = [ServerThread(MemoryExport(16 << 20), short_tmp / f"node{n}") for n in range(2)]
    members = [f"nbd+unix:///?socket={node.path}" for node in nodes]
    try:
        with rig.resumed(*members, "--create", "--level", 1, "--member-timeout", 1) as server:
            server.kill()
        rig.assert_refused("remote members", *members, "--member-timeout", 1)
    finally:
        for node in nodes:
            node.stop()


@pytest.mark.parametrize("has_owed", [False, True])
async def test_a_write_that_was_kept_in_memory_is_not_trusted_after_a_kill(rig, has_owed):
    async def start():
        array = await assemble([open_file(str(path), read_only=False) for path in members])
        continuity = Continuity(array, str(rig.folder), force=False)
        await continuity.start(b"")
        return array, continuity.attachments

    members = make_array(rig.folder)
    array, attachments = await start()
    attachments.admit({"key": "k", "run": "", "host": ""})
    hello = {"key": "k", "run": attachments.run, "export": attachments.export_id}
    if has_owed:
        array.table.owe(array.table.slots[0], 0, 512, [bytes(512)])
    await array.abort()
    array, attachments = await start()
    await array.close()
    assert (
        ("in memory" in attachments.refusal(hello)) if has_owed else not attachments.refusal(hello)
    )


def test_raid0_resumes_after_a_clean_stop_unless_an_image_has_changed(rig):
    first, *_ = make_array(rig.folder, level=0)
    for _ in range(2):
        with rig.resumed():
            assert rig.write(b"data") == 0
    time.sleep(0.02)  # a file's times move in ticks
    first.touch()
    rig.assert_refused("has had the array")


def test_a_read_only_array_resumes_until_it_has_been_opened_for_writing(rig):
    make_array(rig.folder)
    for _ in range(2):
        with rig.resumed(rig.folder, "--read-only") as server:
            server.kill()
    with serve(rig.folder):
        pass
    rig.assert_refused("no record", rig.folder, "--read-only")


def test_notices_and_data_pass_through_tls(rig, short_tmp):
    make_array(rig.folder)
    (short_tmp / "pki").mkdir()
    pki = make_certificates(short_tmp / "pki")
    query = f"socket={rig.socket}&tls-certificates={pki.trusted}"
    rig.peer = Peer(parse_uri(f"nbds+unix:///?{query}"))
    options = ("--tls-cert", pki.server_cert, "--tls-key", pki.server_key, "--tls-ca", pki.ca)
    with rig.resumed(rig.folder, *options) as server:
        assert rig.write(bytes(range(256)) * 8192) == 0
        watch = rig.peer.watch()
        with watch.sock:
            assert watch.notices() == [{"size": 3 << 20, "stopping": False}]
            server.process.send_signal(signal.SIGTERM)
            assert watch.notices()[0]["stopping"]
        assert rig.link.recv(1) == b""


def test_a_reader_is_harmless_and_a_goodbye_leaves_no_record(rig):
    make_array(rig.folder)
    with rig.resumed() as server:
        with RawClient(str(rig.socket), timeout_seconds=DEADLINE_SECONDS) as reader:
            reader.go()
            reader.read(0, 512)
        server.kill()
    with rig.resumed():
        rig.link.sendall(wire.REQUEST.pack(wire.REQUEST_MAGIC, 0, wire.DISC, 0, 0, 0))
        wait_for(lambda: not (rig.folder / RECORD_NAME).exists())
