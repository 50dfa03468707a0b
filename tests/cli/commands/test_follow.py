"""`events --follow`."""

import json

from tests.support.server import make_array


def test_follow_prints_each_event_once_and_rides_out_a_restart(terminal):
    make_array(terminal.folder / "array")
    server = terminal.serve("array")
    following = terminal.start("events array --follow --json").until_printed("server-started")
    server.stop()
    terminal.serve("array")
    terminal.run("fail array 0")
    following.until_printed("array-degraded").stop()
    assert [json.loads(line)["kind"] for line in following.stdout.splitlines()] == [
        *("server-started", "server-stopping", "server-started"),
        *("member-failed", "array-degraded"),
    ]
