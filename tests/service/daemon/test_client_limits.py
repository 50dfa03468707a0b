"""The limits on clients, as options of `nbdraid serve`."""

import pytest

from tests.support.server import connect, make_array, run, serve

pytestmark = pytest.mark.slow


def test_the_limits_reach_the_server(short_tmp):
    make_array(short_tmp)
    limits = ["--max-connections", 1, "--client-memory", "64M", "--client-timeout", "1h"]
    with serve(short_tmp, *limits, "--handshake-timeout", "1d") as server:
        with connect(server.socket) as first, connect(server.socket) as second:
            assert first.recv(8) == b"NBDMAGIC" and second.recv(8) == b""
        assert "--client-timeout 1h is read as 1 hour" in server.log


def test_memory_for_less_than_two_requests_is_refused(short_tmp):
    result = run("serve", short_tmp, "--client-memory", "63M", check=False)
    assert result.returncode and "at least 64M" in result.stderr
