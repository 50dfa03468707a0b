"""Other kinds of far end: another nbdraid, TLS, and nodes behind a network that can be cut."""

import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.remote.helpers import (
    TIMEOUT,
    assert_consistent,
    head,
    io,
    states,
    until_state,
)
from tests.support.certificates import make_certificates
from tests.support.server import run, serve, wait_for


def test_members_that_are_another_nbdraid_and_behind_tls(node, short_tmp):
    folder, path = short_tmp / "inner", short_tmp / "inner.sock"
    keys = make_certificates(short_tmp / "keys").trusted
    secure = node("--tls=require", f"--tls-certificates={keys}", "--tls-verify-peer")
    secure.uri = f"nbds+unix:///?socket={secure.socket}&tls-certificates={keys}"
    run("create", folder, "--level", 5, "--members", 3, "--size", "17M")
    with serve(folder, "--socket", path) as inner:
        members = [inner.uri, secure.uri]
        run("create", "--level", 1, *members)
        with serve(*members, *TIMEOUT) as outer:
            assert io(outer, "write -P 1 0 2M")
            assert inner.stop() == 0
            assert io(outer, "write -P 2 1M 2M")
            with serve(folder, "--socket", path):
                until_state(outer, "optimal")
                secure.kill()
                assert io(outer, "read -P 1 0 1M", "read -P 2 1M 2M", "write -P 3 0 1M")
                secure.start()
                until_state(outer, "optimal")
                assert_consistent(outer)


@contextmanager
def namespace(*prefix, user=()):
    """Yields the command prefix that enters a new network namespace."""
    holder = subprocess.Popen([*prefix, "unshare", *user, "--net", "cat"], stdin=subprocess.PIPE)
    try:
        wait_for(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "cat\n", 10)
        yield ["nsenter", "--user", "--net", "--preserve-credentials", "-t", str(holder.pid)]
    finally:
        holder.kill()
        holder.communicate()


def ip(inside, words):
    subprocess.run([*inside, "ip", *words.split()], check=True, timeout=30)


class Network:
    """A head, with a cable to each node. Nothing leads outside."""

    def __init__(self, stack, node, keys):
        self.head = stack.enter_context(namespace(user=["--map-root-user"]))
        self.nodes, self._insides = [], []
        for number in range(3):
            inside = stack.enter_context(namespace(*self.head))
            ip(self.head, f"link add cable{number} type veth peer name eth0 netns {inside[-1]}")
            for side, device, host in ((self.head, f"cable{number}", 1), (inside, "eth0", 2)):
                ip(side, f"address add 10.0.{number}.{host}/24 dev {device}")
                ip(side, f"link set {device} up")
            tls = ["--tls=require", f"--tls-certificates={keys}"] * (number == 2)
            started = node(*tls, port=10809, prefix=inside)
            started.uri = f"nbd://10.0.{number}.2"
            if tls:
                started.uri = f"nbds://10.0.2.2/?tls-certificates={keys}&tls-hostname=localhost"
            self.nodes.append(started)
            self._insides.append(inside)
        run("create", "--level", 5, *(each.image for each in self.nodes))

    def cut(self, number):
        ip(self._insides[number], "link set eth0 down")

    def heal(self, number):
        ip(self._insides[number], "link set eth0 up")


@pytest.fixture
def network(node, short_tmp):
    with ExitStack() as stack:
        yield Network(stack, node, make_certificates(short_tmp / "keys").trusted)


def test_a_node_is_cut_off_and_healed(network):
    with head(network.nodes, prefix=network.head) as server:
        assert io(server, "write -P 1 0 4M")
        network.cut(2)
        assert io(server, "write -P 2 1M 1M", "read -P 1 0 1M", "flush")
        assert states(server) == ["active", "active", "failed"]
        assert io(server, "write -P 3 1M 1M")  # which the writes still on the cable must not undo
        wait_for(lambda: "could still land" in (server.status()["retrying"][0]["problem"] or ""))
        network.heal(2)
        assert until_state(server, "optimal")["claim"]["state"] == "held"
        assert "copying only what changed" in server.log
        assert_consistent(server)
        network.nodes[0].kill()
        assert io(server, "read -P 1 0 1M", "read -P 3 1M 1M", "read -P 1 2M 2M")


def test_a_head_that_is_cut_off_gives_up_and_leaves_nothing_on_the_cables(network):
    with head(network.nodes, "--outage-timeout", 1, prefix=network.head) as server:
        assert io(server, "write -P 1 0 1M")
        for number in range(3):
            network.cut(number)
        assert not io(server, "write -P 2 0 1M")
        wait_for(lambda: server.status()["claim"]["state"] == "lost")
        # A closed socket that lingered would deliver that write once the cables were mended.
        sockets = [*network.head, "ss", "--tcp", "--no-header", "state", "connected"]
        wait_for(lambda: not subprocess.check_output(sockets, timeout=30), 5)
