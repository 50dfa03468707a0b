"""Numbers in the units of other tools: each is echoed as it was read, and an odd one is doubted."""

import json

import pytest

from nbdraid.cli.common.sizes import parse_duration
from tests.support.server import make_array

DISKS = "reliability -l 5 -n 8 --mttf 1e6 --mttr 24"


def test_a_stated_geometry_in_mdadms_units(terminal):
    images = " ".join(map(str, make_array(terminal.folder / "array")))
    line = f"{images} --read-only --level 5"
    log = terminal.serve(f"{line} --chunk 512 --data-offset 2048").stop().stderr
    assert "--chunk 512 is read as 512 bytes" in log and "write --chunk 512K" in log
    assert "--data-offset 2048 is read as 2 KiB" in log and "write --data-offset 2048s" in log
    server = terminal.serve(f"{line} --chunk 512K --data-offset 2048s")
    assert "--data-offset 2048s is read as 1 MiB" in server.stderr
    assert "write --" not in server.stderr and terminal.status(server.control)["chunk"] == 512 << 10


def test_create_in_mdadms_units(terminal):
    assert "--chunk 512K" in terminal.refused("create a -l 5 -n 3 --size 1M --chunk 512").stderr
    created = terminal.run("create a -l 5 -n 3 --size 100 --chunk 4096")
    assert "--size 100 is read as 100 bytes" in created.stderr
    assert "--chunk 4096K" in created.stderr and terminal.status("a")["chunk"] == 4096


@pytest.mark.parametrize(
    ("option", "reading", "is_doubted"),
    [
        ("--scrub-interval 1M", "1 minute: M is minutes; for months", True),
        ("--scrub-interval 30", "30 seconds: that is very short", True),
        ("--scrub-interval 1mo", "30 days", False),
        ("--member-timeout 5000", "1.389 hours: that is very long", True),
        ("--member-timeout 500ms", "500 milliseconds", False),
        ("--rate-limit 50", "50 bytes a second", True),
    ],
)
def test_a_server_says_how_it_read_a_value(terminal, option, reading, is_doubted):
    log = terminal.serve(f"array --create --size 1M {option}").stderr
    assert f"{option} is read as {reading}" in log and ("level: warning" in log) == is_doubted


def test_a_minute_is_still_m():
    assert [parse_duration(text) for text in ("1m", "1M", "90", "30d")] == [60, 60, 90, 2592000]


@pytest.mark.slow
def test_a_data_sheets_error_rate(terminal):
    def ask(options):
        return json.loads(terminal.run(f"{DISKS} --json --disk-size 14T {options}").stdout)

    per_gb, per_bit = ask("--hard-error-rate 1e-14"), ask("--bit-error-rate 1e-14")
    assert "--bit-error-rate 1e-14" in per_gb["warnings"][0] and not per_bit["warnings"]
    assert per_gb["mttdl_hours"] > 1000 * per_bit["mttdl_hours"]
    assert per_bit["mttdl_hours"] == pytest.approx(ask("--hard-error-rate 8e-5")["mttdl_hours"])


@pytest.mark.slow
def test_reliability_doubts_other_units_and_takes_durations(terminal):
    warnings = terminal.run(f"{DISKS} --disk-size 14 --latent-every 1y --scrub-every 7").stderr
    assert "--disk-size is read as 14 bytes" in warnings and "--scrub-every 7d" in warnings
    line = "reliability -l 5 -n 8 --json --latent-every 9000"
    in_hours = terminal.run(f"{line} --mttf 876000 --mttr 48 --scrub-every 720 --years 1")
    in_units = terminal.run(f"{line} --mttf 100y --mttr 2d --scrub-every 30d --years 365d")
    assert in_hours.stdout == in_units.stdout and not in_units.stderr
    assert "months or millions" in terminal.refused("reliability -l 5 -n 4 --mttf 1M").stderr


@pytest.mark.slow
def test_a_plot_carries_its_title_and_assumptions(terminal):
    terminal.run(f"{DISKS} --plot loss.svg")
    drawing = (terminal.folder / "loss.svg").read_text()
    assert "Chance of data loss: RAID 5" in drawing and "mttr 24 hours" in drawing
