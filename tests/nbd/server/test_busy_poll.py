"""The loop stays awake only after input, only briefly, and only while that pays."""

import pytest

from nbdraid.nbd.server import busy_poll


class Loop:
    """Each turn takes 10 µs of a clock of its own."""

    def __init__(self):
        self.now, self.ready, self.turns = 0.0, [], 0

    def call_soon(self, callback):
        self.ready.append(callback)

    def pass_time(self, seconds):
        end = self.now + seconds
        while self.ready and self.now < end:
            self.now += 1e-5
            self.turns += 1
            self.ready.pop()()
        self.now = end


def drive(monkeypatch, gap_seconds, processors=2):
    loop = Loop()
    monkeypatch.setattr(busy_poll, "monotonic", lambda: loop.now)
    monkeypatch.setattr(busy_poll.os, "sched_getaffinity", lambda pid: set(range(processors)))
    watch, found_awake = busy_poll.BusyPoll(loop), 0
    for _ in range(1000):
        found_awake += bool(loop.ready)
        watch.renew()
        loop.pass_time(gap_seconds)
    loop.pass_time(1)
    assert not loop.ready
    return loop.turns, found_awake


def test_quick_client_finds_the_loop_awake(monkeypatch):
    assert drive(monkeypatch, busy_poll.BUSY_POLL_SECONDS / 2)[1] == 999


@pytest.mark.parametrize(("processors", "turns_max"), [(2, 250), (1, 0)])
def test_slow_client_costs_almost_nothing(monkeypatch, processors, turns_max):
    assert drive(monkeypatch, 0.001, processors)[0] <= turns_max
