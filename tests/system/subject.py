"""An array under test, its server, and a plain copy of what it should hold."""

import json
import random
import subprocess
from contextlib import ExitStack
from pathlib import Path

from tests.support import server
from tests.support.nbd_client import RawClient

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
REQUEST_BYTES = 4 * MIB


def tool(*command):
    """Run a program that must succeed, and return its output."""
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Subject:
    """Leaving a `with` block stops the server, and `serve` can start it again."""

    def __init__(self, scratch, folder=None):
        self.scratch, self.folder = scratch, folder or scratch / "array"
        self.socket = scratch / "nbd.sock"
        self.random = random.Random(0)
        self.members = []  # in the order that they joined
        self.model = bytearray()
        self.server = None
        self._running = ExitStack()

    def create(self, level, members, size, *options, modelled=True):
        self.serve("--create", "--level", level, "--members", members, "--size", size, *options)
        status = self.status()
        self.members = [Path(member["path"]) for member in status["members"]]
        self.model = bytearray(status["size"] * modelled)
        return self

    def serve(self, *options, members=None):
        listen = () if "--port" in options else ("--socket", self.socket)
        serving = server.serve(*(members or [self.folder]), *listen, *options)
        self.server = self._running.enter_context(serving)
        self.uri, self.run, self.call = self.server.uri, self.server.run, self.server.call
        return self

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        if self.server is None:
            return
        with self._running:
            served, self.server = self.server, None
            exit_code = served.stop()
            if error_type:
                print(served.log)
            else:
                assert exit_code == 0 and "Traceback" not in served.log, served.log

    def kill(self):
        with self._running:
            served, self.server = self.server, None
            served.kill()
            assert "Traceback" not in served.log, served.log

    def status(self):
        return self.server.status()

    def member_states(self):
        return [member["state"] for member in self.status()["members"]]

    def writes(self):
        return max(member["writes"] for member in self.status()["members"])

    def wait(self, condition):
        server.wait_for(lambda: condition(self.status()))

    def settle(self):
        return self.server.wait_until_idle()

    def add(self):
        """Start a rebuild onto a new image, and return its path."""
        self.members.append(Path(self.call("add")["path"]))
        return self.members[-1]

    def connect(self):
        return RawClient(self.socket).go()

    def scribble(self, offset=0, length=None):
        """Write random bytes, by default everywhere."""
        data = self.random.randbytes(length or len(self.model))
        with self.connect() as client:
            client.write(offset, data)
        self.model[offset : offset + len(data)] = data

    def content(self):
        with self.connect() as client:
            offsets = range(0, client.size, REQUEST_BYTES)
            return b"".join(client.read(at, min(REQUEST_BYTES, client.size - at)) for at in offsets)

    def data_ranges(self):
        extents = json.loads(tool("nbdinfo", "--json", "--map", self.uri))
        return [(extent["offset"], extent["length"]) for extent in extents if extent["type"] == 0]

    def check(self):
        found, model = self.content(), self.model
        assert len(found) == len(model)
        if found != model:
            sectors = (slice(at, at + 512) for at in range(0, len(model), 512))
            wrong = [sector.start for sector in sectors if found[sector] != model[sector]]
            raise AssertionError(f"{len(wrong)} sectors are wrong, at {wrong[:20]}")

    def check_redundancy(self):
        self.call("scrub")
        status = self.settle()
        scrub = status["scrub"]
        assert (status["state"], scrub["cancelled"], scrub["findings"]) == ("optimal", False, [])
        assert scrub["mismatches"] == scrub["unrecoverable"] == 0
