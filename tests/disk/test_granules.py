"""The set of allocated granules may forget, but never claims one that it should not."""

import random

import pytest

from nbdraid.disk import granules
from nbdraid.disk.granules import Granules


@pytest.mark.parametrize("groups_max", [3, 1000])
def test_it_follows_a_plain_set(monkeypatch, groups_max):
    monkeypatch.setattr(granules, "GROUPS_MAX", groups_max)
    rng, ours, model = random.Random(1), Granules(), set()

    def some_range():
        start = rng.randrange(600)
        return range(start, start + rng.choice([0, 1, 1, 2, 63, 64, 65, 300]))

    for _ in range(1000):
        changed, is_added = some_range(), rng.random() < 0.6
        (ours.add if is_added else ours.remove)(changed)
        (model.update if is_added else model.difference_update)(changed)
        assert len(ours.groups) <= groups_max
        for asked in (changed, *(some_range() for _ in range(10))):
            if ours.covers(asked) or groups_max == 1000:
                assert ours.covers(asked) == model.issuperset(asked)


def test_it_remembers_a_hundred_gibibytes():
    ours, span = Granules(), granules.granules_of(0, 100 << 30)
    for start in span[::1000]:
        ours.add(span[start : start + 1000])
    assert ours.covers(span)
