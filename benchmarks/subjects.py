"""Set a subject up on its medium, fill it, and measure one workload on it."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks import limits, page_cache
from benchmarks.servers import (
    nbdraid,
    serve_array,
    serve_members,
    serve_nbdkit,
    serve_qemu,
    sparse_image,
)
from benchmarks.workloads import fio

DELAY = "8ms"
HEADROOM_BYTES = 256 << 20  # for a member's metadata; a node's memory is sparse
MEMORY_SECONDS = 8


class Running:
    """A subject that has been filled. `stack` stops its servers."""

    def __init__(self, stack, subject, folder, *, may_go_cold=False):
        self.subject, self.folder, self._stack = subject, folder, stack
        self._node_logs = []
        self.server = None
        self.status = {}
        self.notes = []  # where it is not what the subject describes
        if subject.program == "fio":
            is_local = subject.medium in limits.ENGINES
            self._place = self._images(1)[0] if is_local else self._node(0).uri
            if subject.medium != "slow":
                limits.fill_alone(subject, self._place)
        else:
            is_ours = subject.program == "nbdraid"
            self.server = stack.enter_context(self._array() if is_ours else self._peer())
            self._idle_mib = self.server.memory_mib("VmRSS")
            fio(self.server, subject.fill, subject.size_bytes)
            if is_ours:
                self._make_ready()
        images = folder.glob("*.img") if subject.medium == "cached" and not may_go_cold else ()
        if not all(page_cache.hold(stack, image) for image in images):
            self.notes.append("an image could not be locked in the page cache")

    def measure(self, workload, seconds):
        """It leaves nothing dirty, so that no run pays for the one before it."""
        subject, server = self.subject, self.server
        if workload is None:
            return self._measure_memory()
        if server is None:
            result = limits.fio_alone(subject, self._place, workload, seconds)
            if subject.medium in limits.ENGINES:
                with open(self._place, "rb") as file:
                    os.fdatasync(file.fileno())
            return result
        if workload.is_cold:
            server.drop_cache()
        read_bytes = self._bytes_read_from_nodes()
        if subject.state == "rebuilding":
            result = self._measure_rebuilding(workload, seconds)
        else:
            result = fio(server, workload.name, subject.size_bytes, seconds)
        if workload.is_write:
            server.flush()
        if self._node_logs:
            read_bytes = self._bytes_read_from_nodes() - read_bytes
            result["read_share"] = read_bytes / (result["requests"] * workload.kib * 1024)
        if self.status and server.call("status")["state"] != self.status["state"]:
            sys.exit(f"the array's state changed during {workload.name}:\n{server.log()}")
        return result | {"peak_mib": server.memory_mib()}

    def _array(self):
        subject, folder = self.subject, self.folder
        options = ["--level", subject.level, "--size", subject.size_bytes]
        if subject.consistency != "bitmap":
            options += ["--consistency", subject.consistency]
        if not subject.checksums:
            options.append("--no-checksums")
        if subject.medium in ("remote", "slow"):
            members = [self._node(slot).uri for slot in range(subject.members)]
            nbdraid("create", *options, *members)
            return serve_members(folder, members)
        nbdraid("create", folder, *options, "--members", subject.members)
        cache = ["--cache", "none"] if subject.medium == "direct" else []
        variables = {} if subject.io_uring else {"NBDRAID_DIRECT_IO": "threads"}
        return serve_array(folder, *cache, tcp=subject.tcp, variables=variables)

    def _make_ready(self):
        subject, server = self.subject, self.server
        server.wait_for_task()
        if subject.state == "degraded":
            server.call("fail", slot=1)
        status = server.call("status")
        self.status = {key: status.get(key) for key in ("state", "cache", "direct_io", "checksums")}
        backend = "io_uring" if subject.io_uring else "threads"
        if status["direct_io"] != (backend if subject.medium == "direct" else None):
            self.notes.append(f"direct I/O was through {status['direct_io']}")
        if subject.checksums and subject.level != "0" and not status.get("checksums"):
            self.notes.append("checksums were off")

    def _peer(self):
        subject, folder = self.subject, self.folder
        if subject.program == "nbdkit":
            if subject.medium == "remote":
                plugin = ["nbd", f"uri={self._node(0).uri}"]
            else:
                plugin = ["file", *self._images(1)]
            return serve_nbdkit(folder, f"--threads={subject.threads}", *plugin, tcp=subject.tcp)
        is_direct = subject.medium == "direct"
        options = ["--cache=none", "--aio=native"] if is_direct else []
        if subject.program == "qemu-nbd":
            return serve_qemu(folder, *options, "-f", "raw", *self._images(1), tcp=subject.tcp)
        # Like RAID 1, it writes both files and reads one. Its default is to read both, and vote.
        driver = ["driver=quorum", "vote-threshold=1", "read-pattern=fifo"]
        for number, image in enumerate(self._images(2)):
            child = ["driver=file", f"filename={image}"]
            child += ["cache.direct=on", "aio=native"] if is_direct else []
            driver += [f"children.{number}.{setting}" for setting in child]
        return serve_qemu(folder, *options, "--image-opts", ",".join(driver), tcp=subject.tcp)

    def _images(self, count):
        self.folder.mkdir()
        paths = [self.folder / f"plain{number}.img" for number in range(count)]
        return [sparse_image(path, self.subject.size_bytes) for path in paths]

    def _node(self, number):
        folder = Path(f"{self.folder}-{number}")
        plugin = ["memory", self.subject.size_bytes + HEADROOM_BYTES]
        if self.subject.medium == "slow":  # like a disk with one arm
            self._node_logs.append(log := folder.with_suffix(".requests"))
            filters = [f"--filter={name}" for name in ("noparallel", "log", "delay")]
            plugin = [*filters, *plugin, "serialize=all-requests", f"logfile={log}"]
            plugin += [f"rdelay={DELAY}", f"wdelay={DELAY}"]
        return self._stack.enter_context(serve_nbdkit(folder, *plugin))

    def _bytes_read_from_nodes(self):
        requests = "".join(log.read_text() for log in self._node_logs)
        return sum(int(count, 16) for count in re.findall(r" Read id=.* count=(\w+)", requests))

    def _measure_rebuilding(self, workload, seconds):
        server = self.server
        old = server.call("status")["members"][1]["path"]
        server.call("fail", slot=1)
        server.call("add")
        result = fio(server, workload.name, self.subject.size_bytes, seconds)
        if not server.call("status")["task"]:
            result["note"] = "the rebuild ended before the client did"
        server.wait_for_task()
        os.unlink(old)
        return result

    def _measure_memory(self):
        command = [sys.executable, "-m", "benchmarks.memory", f"--seconds={MEMORY_SECONDS}"]
        command += [f"--socket={self.folder}.sock", f"--pid={self.server.pid}"]
        result = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
        if result["writes_failed"] or not result["writes_completed"]:
            sys.exit(f"the clients' writes did not succeed: {result}\n{self.server.log()}")
        return result | {"idle_mib": self._idle_mib}
