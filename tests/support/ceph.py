"""A real Ceph of one monitor and one OSD, on loopback, with RBD images behind qemu-nbd."""

import socket
import subprocess
import uuid
from contextlib import contextmanager

from tests.support.nodes import Node
from tests.support.server import DEADLINE_SECONDS

CONFIG = """\
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:{port}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
osd pool default size = 1
osd pool default pg autoscale mode = off
osd objectstore = bluestore
bluestore block create = true
bluestore block size = 2147483648
mon data = {folder}/mon
mon data avail crit = 1
osd data = {folder}/osd
run dir = {folder}
crash dir = {folder}
keyring = {folder}/keyring
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
[mon]
public addr = 127.0.0.1:{port}
[client]
admin socket =
"""


class RbdNode(Node):
    def __init__(self, folder, name, config):
        super().__init__(folder, name, kind="qemu", size=0)
        self.name, self.image = f"rbd/{name}", f"rbd:rbd/{name}:conf={config}"


class Ceph:
    def __init__(self, folder):
        self._folder, self._config = folder, folder / "ceph.conf"
        self._daemons, self._nodes = {}, []

    def run(self, program, *arguments):
        command = [program, "--conf", self._config, *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE_SECONDS)
        assert result.returncode == 0, result.stderr

    def start(self):
        folder, fsid, osd = self._folder, uuid.uuid4(), uuid.uuid4()
        with socket.create_server(("127.0.0.1", 0)) as unused:
            port = unused.getsockname()[1]
        for name in ("mon", "osd"):
            (folder / name).mkdir(parents=True)
        self._config.write_text(CONFIG.format(fsid=fsid, port=port, folder=folder))
        address, monmap = f"[v2:127.0.0.1:{port}]", folder / "monmap"
        self.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", address, monmap)
        self.run("ceph-mon", "-i", "a", "--mkfs", "--monmap", monmap)
        self._start_daemon("mon", "a")
        self.run("ceph", "osd", "new", osd)
        self.run("ceph-osd", "-i", 0, "--mkfs", "--osd-uuid", osd)
        self.start_osd()
        self.run("ceph", "osd", "pool", "create", "rbd", 4)
        self.run("rbd", "pool", "init", "rbd")

    def _start_daemon(self, kind, name):
        command = [f"ceph-{kind}", "--conf", self._config, "--foreground", "-i", name]
        self._daemons[kind] = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def start_osd(self):
        self._start_daemon("osd", "0")

    def kill(self, kind):
        if daemon := self._daemons.pop(kind, None):
            daemon.kill()
            daemon.wait()

    def export(self, size):
        """A new image, and the qemu-nbd that exports it."""
        self._nodes.append(node := RbdNode(self._folder, f"m{len(self._nodes)}", self._config))
        self.run("rbd", "create", "--size", size, "--image-feature", "layering", node.name)
        return node.start()

    def stop(self):
        for node in self._nodes:
            node.kill()
        self.kill("osd")
        self.kill("mon")


@contextmanager
def one_node_ceph(folder):
    ceph = Ceph(folder)
    try:
        ceph.start()
        yield ceph
    finally:
        ceph.stop()
