"""`serve --background`, `list`, `stop`, and what `status` says of the server."""

import json
import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from nbdraid.service import registry
from nbdraid.service.control.client import call
from tests.support.nbd_client import RawClient
from tests.support.server import make_array, run, serve

pytestmark = pytest.mark.slow


def has_ended(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    return True


def test_a_server_in_the_background_is_listed_described_and_stopped(short_tmp):
    folder, path = short_tmp / "array", str(short_tmp / "nbd.sock")
    started = run("serve", folder, "--create", "--size", "3M", "--socket", path, "--background")
    status = call(str(folder), "status")
    pid, log = status["pid"], Path(status["log"])
    try:
        assert f"Log:     {log}" in started.stdout
        again = run("serve", folder, "--port", 0, "--background", check=False)
        assert again.returncode == 1 and "is in use" in again.stderr
        listed = json.loads(run("list", "--json").stdout)
        assert [(s["pid"], s["uri"]) for s in listed if s["folder"] == str(folder)] == [
            (pid, f"nbd+unix:///?socket={path}")
        ]
        assert str(folder) in run("list").stdout
        with RawClient(path) as client:
            client.go()
            text = run("status", folder).stdout
        assert f"process {pid}" in text and status["uri"] in text
        assert f"clients: 1 (process {os.getpid()})" in text
        run("stop", folder)
        assert has_ended(pid) and json.loads(log.read_text().splitlines()[-1])["clean"]
        assert status["control"] not in registry.control_sockets()
        assert "is not being served" in run("stop", folder, check=False).stderr
    finally:
        if not has_ended(pid):
            os.kill(pid, signal.SIGKILL)
        log.unlink()


def test_a_killed_server_is_not_listed(short_tmp):
    make_array(short_tmp / "array")
    with serve(short_tmp / "array") as server:
        control = server.status()["control"]
        assert control in registry.control_sockets()
        server.kill()
    assert control not in registry.control_sockets()


def test_stop_fails_if_the_array_is_not_left_clean(short_tmp):
    make_array(short_tmp / "array")
    with serve(short_tmp / "array") as server:
        for slot in (0, 1):
            server.call("inject", slot=slot, kind="dead")
        result = server.run("stop", check=False)
        assert result.returncode == 1 and "not cleanly" in result.stderr
        assert server.process.poll() == 1
