"""The benchmark's arithmetic, and the fairness of its set-up. Nothing here is timed."""

from types import SimpleNamespace

import pytest

from benchmarks import limits, report, run
from benchmarks.cases import CASES

BY_NAME = {case.name: case for case in CASES}


def test_a_baseline_has_the_medium_fill_size_and_transport_of_its_subject():
    assert len(BY_NAME) == len(CASES)
    for case in CASES:
        assert {other.peer("any") for other in case.against} <= {case.subject.peer("any")}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("direct/randread-32", 600),
        ("direct/randwrite-32", 1 / (2 / 600 + 2 / 300)),
        ("direct/write-768k", 300 * 3 / 4),
        ("raid6/randwrite-32", 1 / (3 / 600 + 3 / 300)),
        ("mirror-direct/randwrite-32", 150),
        ("cold/randwrite-32-cold", 300),
        ("slow/randread-32", 4 * 600),
    ],
)
def test_the_limit_counts_the_accesses_of_the_level(name, expected):
    limit = limits.limit_iops(BY_NAME[name], lambda run: 300 if run[1].is_write else 600)
    assert limit == pytest.approx(expected)


def test_a_ratio_is_taken_within_each_round_against_the_fastest_peer():
    case = BY_NAME["remote/randread-32"]
    rates = [(10, 40, 30), (5, 5, 90), (20, 20, 40), (60, 60)]  # ours, two peers, and fio alone
    measured = {
        each: [{"iops": iops, "bytes_per_second": iops * 4096} for iops in rounds]
        for each, rounds in zip(run.schedule([case], 0), rates, strict=True)
    }
    running = {subject: SimpleNamespace(status={}, notes=[]) for subject, _ in measured}
    row = run.summarise(case, measured, running)
    assert "| 0.75 | 0.50 to 2.00 | 1.0, missed | 3.00 | 30 |" in report.tables([row])
