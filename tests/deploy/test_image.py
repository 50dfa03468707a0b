"""The real Dockerfile, built and run. buildah stands in for Docker, and shares our network."""

import json
import os
import random
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from nbdraid.service.control import client
from tests.deploy.image import built_image, output_of
from tests.support.server import wait_for

CONTENT = random.Random(5).randbytes(3 << 20)


def descendants(pid):
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in map(int, children.read_text().split()):
            yield child
            yield from descendants(child)


class Container:
    def __init__(self, image, volume, size):
        self._image, self._name, self.volume = image, image.new_container(), volume
        # Unlike Docker, buildah lets the image's anonymous volume hide the one that is named.
        image.buildah("config", "--volume=/data-", self._name)
        self._options = [f"--volume={volume}:/data", f"--env=NBDRAID_SIZE={size}"]
        self._options += ["--env=NBDRAID_BIND=127.0.0.1", "--env=NBDRAID_PORT=0"]

    def start(self, *command, **streams):
        return self._image.start(self._name, self._options, command, **streams)

    def is_healthy(self):
        kind, script = self._image.config["Healthcheck"]["Test"]
        assert kind == "CMD-SHELL"
        code = self.start("/bin/sh", "-c", script, stdout=subprocess.DEVNULL).wait(240)
        assert code in (0, 1), "Docker reserves every other status"
        return code == 0

    def call(self, method, **params):
        return client.call(str(self.volume), method, timeout_seconds=240, **params)

    @contextmanager
    def serving(self):
        """Run the image's own command. Yields the URI and the process's /proc status."""
        config, log = self._image.config, self.volume.parent / "log"
        with open(log, "w") as file:
            runner = self.start(*config["Entrypoint"], *config["Cmd"], stdout=file, stderr=file)
        try:
            wait_for(lambda: "Status:" in log.read_text() or runner.poll() is not None)
            assert runner.poll() is None, log.read_text()
            # The first process that is not buildah's is the one that an engine would signal.
            pid = next(pid for pid in descendants(runner.pid) if is_in_container(pid))
            uri = log.read_text().partition("URI:")[2].split()[0]
            yield uri, Path(f"/proc/{pid}/status").read_text()
            os.kill(pid, signal.SIGTERM)
            assert runner.wait(240) == 0, log.read_text()
            events = [json.loads(line) for line in log.read_text().splitlines() if line[0] == "{"]
            assert (events[-1]["event"], events[-1]["clean"]) == ("stopped", True)
        finally:
            if runner.poll() is None:
                for pid in [*descendants(runner.pid), runner.pid]:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                runner.wait()


def is_in_container(pid):
    return not Path(f"/proc/{pid}/cmdline").read_bytes().startswith(b"buildah")


def new_volume(image, path):
    """An engine gives a new volume the owner and mode of the image's folder."""
    assert list(image.config["Volumes"]) == ["/data"]
    output_of("cp", "-a", f"{image.buildah('mount', image.new_container())}/data", path)
    return path


@pytest.mark.timeout(2400)
def test_the_image_keeps_its_data_across_containers(tmp_path):
    """One test, so that the image is built once however the tests are spread over workers."""
    (tmp_path / "in").write_bytes(CONTENT)
    with built_image(tmp_path / "image") as image:
        volume = new_volume(image, tmp_path / "volume")
        first = Container(image, volume, size="3M")
        assert first.start("sh", "-c", "! command -v gcc && ! test -e /source").wait(240) == 0
        with first.serving() as (uri, process):
            assert "Uid:\t10809\t10809\t10809\t10809\n" in process
            assert first.call("status")["parity_backend"] != "python"
            assert first.is_healthy()
            output_of("nbdcopy", tmp_path / "in", uri)
        assert not first.is_healthy()

        second = Container(image, volume, size="6M")  # which must not make a new array
        with second.serving() as (uri, _):
            second.call("fail", slot=1)
            assert second.call("status")["state"] == "degraded"
            assert second.is_healthy()
            output_of("nbdcopy", uri, tmp_path / "out")
            assert (tmp_path / "out").read_bytes() == CONTENT
