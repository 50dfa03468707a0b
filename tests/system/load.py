"""Clients that keep an array busy while a test does things to it."""

import json
import random
import subprocess
import threading
from contextlib import suppress

from tests.support.nbd_client import FUA, WRITE

SECTOR_BYTES = 512


def start_fio(array, *options):
    """Random writes at depth 32. Killed or not, the process must be waited for."""
    command = ["fio", "--name=load", "--ioengine=nbd", f"--uri={array.uri}", "--rw=randwrite"]
    command += ["--iodepth=32", "--thread", "--clocksource=clock_gettime"]
    command += ["--verify_state_save=0", "--output-format=json", "--output=fio.json"]
    return subprocess.Popen(
        [*command, *options], cwd=array.scratch, stderr=subprocess.PIPE, text=True
    )


class Verifier:
    """fio writes and verifies the whole array, in as many passes as the test needs."""

    OPTIONS = ("--verify=crc32c", "--verify_fatal=1", "--bssplit=4k/90:24k/8:256k/2")
    BURSTS = ("--verify_backlog=256", "--thinktime=60ms", "--thinktime_blocks=64")  # spares the CPU

    def __init__(self, array):
        self._array, self._seed = array, 0
        self._next_pass()

    def _next_pass(self):
        self._seed += 1
        self.process = self._start(*self.BURSTS)

    def _start(self, *options):
        return start_fio(self._array, *self.OPTIONS, f"--randseed={self._seed}", *options)

    def run_until(self, condition):
        def is_over(status):
            if self.process.poll() is not None:
                self.finish()
                self._next_pass()
            return condition(status)

        self._array.wait(is_over)

    def run_for(self, member_writes):
        goal = self._array.writes() + member_writes
        self.run_until(lambda _: self._array.writes() >= goal)

    def finish(self):
        errors = self.process.communicate(timeout=240)[1]
        assert self.process.returncode == 0, errors
        report = (self._array.scratch / "fio.json").read_text()
        (job,) = json.loads(report[report.index("{") :])["jobs"]
        assert job["error"] == 0 and job["iodepth_level"]["32"] > 0
        assert job["read"]["io_bytes"] > len(self._array.model) * 0.9

    def verify_again(self):
        self.process = self._start("--verify_only")
        self.finish()


def fail_and_rebuild_under_load(array, slots):
    """A dead member is noticed by the requests in flight. The rebuild pauses part of the way."""
    verifier = Verifier(array)
    try:
        verifier.run_for(100)
        for slot in slots:
            array.call("inject", slot=slot, kind="dead")
            verifier.run_until(lambda status, n=slot: status["members"][n]["state"] == "failed")
            verifier.run_for(50)
        array.call("rate_limit", bytes_per_second=1)
        for _ in slots:
            array.add()
        verifier.run_for(50)
        assert array.status()["state"] == "rebuilding"
        array.call("rate_limit", bytes_per_second=0)
        verifier.run_until(lambda status: status["state"] == "optimal")
        verifier.finish()
    finally:
        verifier.process.kill()
    return verifier


class Witness(threading.Thread):
    """Writes within `blocks` until the server dies, and keeps track of what it acknowledged."""

    DEPTH = 8

    def __init__(self, array, blocks, block_bytes, seed):
        super().__init__(daemon=True)
        self.acknowledged = 0
        self.errors = []
        self._array, self._blocks, self._block_bytes = array, blocks, block_bytes
        self._random = random.Random(seed)
        self._client = array.connect()
        self._unanswered = {}

    def run(self):
        with self._client, suppress(OSError, EOFError):
            while True:
                for block in self._random.sample(self._blocks, self.DEPTH):
                    self._send(block)
                while self._unanswered:
                    reply = self._client.reply()
                    offset, data = self._unanswered.pop(reply.cookie)
                    self.errors += [reply.error] * bool(reply.error)
                    self._array.model[offset : offset + len(data)] = data
                    self.acknowledged += 1

    def _send(self, block):
        edges = range(block, block + self._block_bytes + 1, SECTOR_BYTES)
        start, end = sorted(self._random.sample(edges, 2))
        data, flags = self._random.randbytes(end - start), FUA * (self._random.random() < 0.1)
        cookie, message = self._client.encode(WRITE, start, data=data, flags=flags)
        self._unanswered[cookie] = (start, data)
        self._client.sock.sendall(message)

    def check(self):
        """Each sector holds what was last acknowledged, or else what was on its way."""
        self.join(timeout=240)
        assert not self.is_alive() and not self.errors
        model, found = self._array.model, self._array.content()
        for offset, data in self._unanswered.values():
            for at in range(0, len(data), SECTOR_BYTES):
                sector = slice(offset + at, offset + at + SECTOR_BYTES)
                if found[sector] == data[at : at + SECTOR_BYTES]:
                    model[sector] = found[sector]
        spans = [slice(block, block + self._block_bytes) for block in self._blocks]
        assert [span.start for span in spans if found[span] != model[span]] == []
        model[:] = found
