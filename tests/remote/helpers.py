"""What the tests of remote members share."""

import asyncio
import subprocess

from nbdraid.array.metadata.create import Spec
from nbdraid.service.provision.creation import CreateRequest, create_on_members
from tests.support.server import run, serve, wait_for

TIMEOUT = ("--member-timeout", 1)  # which makes the lease its least, 3 s


def uris(nodes):
    return [node.uri for node in nodes]


def create(nodes, level):
    asyncio.run(create_on_members(uris(nodes), CreateRequest(Spec(str(level), len(nodes))), print))
    return nodes


def head(nodes, *options, **more):
    return serve(*uris(nodes), *TIMEOUT, *options, **more)


def refused(folder, *arguments):
    """What `serve` says as it refuses to start."""
    sockets = ["--socket", folder / "refused.sock", "--control", folder / "refused.control"]
    result = run("serve", *arguments, *TIMEOUT, *sockets, check=False, timeout=30)
    assert result.returncode != 0
    return result.stderr


def states(server):
    return [member["state"] for member in server.status()["members"]]


def until_state(server, state):
    try:
        return wait_for(lambda: (status := server.status())["state"] == state and status, 30)
    except AssertionError:
        raise AssertionError(f"never {state}: {server.status()}\n{server.log}") from None


def io(server, *commands):
    """Whether qemu-io's commands all succeeded."""
    words = [word for command in commands for word in ("-c", command)]
    command = ["qemu-io", "-f", "raw", *words, server.uri]
    return subprocess.run(command, capture_output=True, timeout=60).returncode == 0


def assert_consistent(server):
    server.call("scrub")
    scrub = server.wait_until_idle()["scrub"]
    assert (scrub["cancelled"], scrub["mismatches"], scrub["unrecoverable"]) == (False, 0, 0)
