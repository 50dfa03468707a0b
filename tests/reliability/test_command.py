import json
import math
import subprocess
import sys
from types import SimpleNamespace

import pytest
import typer
from typer.testing import CliRunner

from nbdraid.cli.analysis.reliability import reliability
from nbdraid.errors import OperatorError
from nbdraid.reliability.plot import draw
from tests.reliability import oracle
from tests.reliability.oracle import YEAR, close

app = typer.Typer()
app.command()(reliability)
RATES = "--mttf 1000000 --mttr 24"
RAID_5 = f"--level 5 --members 4 {RATES}"


def run(line):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def ask(line):
    return json.loads(run(f"{line} --json"))


def five_year_loss(line):
    return ask(f"{line} --years 5")["loss_probability"][0]["p"]


@pytest.mark.parametrize(
    ("line", "members", "tolerates", "serial"),
    [
        ("--level raid5 --members 4", 4, 1, False),
        ("--level 6 --members 8 --repair serial", 8, 2, True),
        ("--level 1 --members 3 --repair parallel", 3, 2, False),
        ("--level 0 --members 3", 3, 0, False),
        ("--tolerates 4 --members 20 --repair serial", 20, 4, True),
    ],
)
def test_json_holds_the_exact_answer(line, members, tolerates, serial):
    report = ask(f"{line} {RATES} --years 5,0.5,0")
    matrix = oracle.group_generator(members, tolerates, 10**6, 24, serial)
    assert close(report["mttdl_hours"], oracle.exact_mean(matrix))
    assert [point["years"] for point in report["loss_probability"]] == [5, 0.5, 0]
    for point in report["loss_probability"]:
        assert close(point["p"], oracle.precise_loss(matrix, int(point["years"] * YEAR)))


def test_defaults_are_printed_with_their_sources():
    text = run("--level 5 --members 4")
    for part in ("RAID 5 of 4 members: 75% usable", "--mttf", "Elerath", "--mttr", "parallel"):
        assert part in text


@pytest.mark.parametrize("more", ["", "--weibull-shape 2 --simulate"])
def test_an_annual_rate_is_the_share_of_disks_that_fail_in_a_year(more):
    report = ask(f"--level 1 --members 1 --afr 2% --years 1 {more}")
    assert close(report["loss_probability"][0]["p"], 0.02)


def test_scrubbing_more_often_helps():
    chances = [five_year_loss(f"{RAID_5} --scrub-every {each}") for each in (24, 720, "never")]
    assert five_year_loss(RAID_5) < chances[0] < chances[1] < chances[2]


def test_disk_size_turns_on_hard_errors():
    unreadable = -math.expm1(-3 * 14 * 2**40 / 1e9 * 8e-6)
    wanted = -math.expm1(-5 * YEAR * 4e-6 * unreadable)
    assert close(five_year_loss(f"{RAID_5} --disk-size 14T"), wanted, 1e-3)


def test_a_burn_in_lies_between_its_two_rates():
    mixed = five_year_loss(f"{RAID_5} --burn-in 3000 --young-mttf 100000 --retire-after 40000")
    assert five_year_loss(RAID_5) < mixed < five_year_loss("--level 5 --members 4 --mttf 100000")


def test_a_simulation_of_groups_brackets_the_chain():
    line = f"--level 6 --members 6 {RATES} --groups 50"
    [point] = ask(f"{line} --simulate --runs 20000 --years 5")["loss_probability"]
    assert point["low"] < five_year_loss(line) < point["high"] < 1.1 * point["low"]
    assert "95% interval" in run(f"{line} --simulate --runs 100")


def test_a_comparison_holds_each_levels_own_answer():
    rows = ask(f"--compare --members 6 {RATES}")["comparison"]
    assert [(row["level"], row["usable_fraction"], row["tolerates"]) for row in rows] == [
        (0, 1, 0), (1, 0.1667, 5), (5, 0.8333, 1), (6, 0.6667, 2), (10, 0.5, 1),
        ("sspiral", 0.5, 2), ("triple", 0.5, 3),
    ]  # fmt: skip
    for row in rows:
        alone = five_year_loss(f"--level {row['level']} --members 6 {RATES}")
        assert row["loss_probability"][1]["p"] == alone


def test_a_comparison_names_a_level_that_it_cannot_solve():
    text = " ".join(run("--compare --members 21 --scrub-every 168").split())
    assert "Note: RAID 10 n2: the model is too large" in text
    assert "RAID 6 90% 2" in text


def test_the_papers_values_stand_beside_ours():
    assert "3.77e-07" in run("--paper table1")
    assert len(ask("--paper table1")["values"]) == 12


def test_files_are_written(tmp_path):
    report = ask(f"{RAID_5} --plot {tmp_path}/a.png --prism {tmp_path}/a.prism")
    assert len(report["loss_probability"]) == 2
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "s0=0 -> 4e-06:(s0'=1);" in (tmp_path / "a.prism").read_text()


def test_a_plot_shows_each_curve_and_only_true_intervals():
    exact = [(1, 1e-6, 1e-6, 1e-6), (2, 2e-6, 2e-6, 2e-6)]
    [axes] = draw({"exact": exact, "noisy": [(1, 0.1, 0, 0.2), (2, 0.2, 0.1, 0.3)]}).axes
    assert [list(line.get_ydata()) for line in axes.lines] == [[1e-6, 2e-6], [0.1, 0.2]]
    assert (len(axes.collections), axes.get_yscale()) == (1, "log")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("", "no array to model"),
        ("--level 5", "no array to model"),
        ("--level 7 --members 4", "unknown RAID level"),
        ("--level 6 --members 3", "at least 4"),
        ("--level 5 --members -1", "--members"),
        ("--level 5 --members 1000", "--tolerates"),
        ("--tolerates 4 --members 4", "--tolerates"),
        ("--tolerates 1 --members 10000000", "--members"),
        ("--level 5 --members 4 --mttf 0", "--mttf"),
        ("--level 5 --members 4 --mttf nan", "--mttf"),
        ("--level 5 --members 4 --mttr inf", "--mttr"),
        ("--level 5 --members 4 --afr 2", "percent sign"),
        ("--level 5 --members 4 --afr 100%", "--afr"),
        ("somewhere --level 5", "geometry of its own"),
        (f"{RAID_5} --tolerates 1", "only one"),
        (f"{RAID_5} --afr 1%", "only one"),
        (f"{RAID_5} --years 1,,2", "not a number"),
        (f"{RAID_5} --years -1", "--years"),
        (f"{RAID_5} --groups 0", "--groups"),
        (f"{RAID_5} --scrub-every weekly", "not a number"),
        (f"{RAID_5} --hard-error-rate 1e-5", "--disk-size"),
        (f"{RAID_5} --disk-size big", "big"),
        (f"{RAID_5} --young-mttf 10", "--burn-in"),
        (f"{RAID_5} --seed 0", "--simulate"),
        (f"{RAID_5} --simulate --runs 1", "--runs"),
        (f"{RAID_5} --simulate --seed -1", "--seed"),
        (f"{RAID_5} --simulate --burn-in 10 --young-mttf 10", "burn-in"),
        (f"{RAID_5} --prism member0.img", ".prism"),
        (f"{RAID_5} --prism absent/a.prism", "cannot write"),
        (f"{RAID_5} --plot absent/a.svg", "cannot write"),
        (f"{RAID_5} --paper table1", "other options"),
        ("--paper table2", "does not print its rates"),
    ],
)
def test_nonsense_is_refused_by_name(line, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OperatorError) as caught:
        run(line)
    assert complaint in str(caught.value)
    assert not list(tmp_path.iterdir())


def status_of(level, layout, *states):
    members = [{"slot": slot, "state": state} for slot, state in enumerate(states) if state]
    members.append({"slot": None, "state": "spare"})
    return {
        "level": level,
        "layout": layout,
        "raid_members": len(states),
        "member_size": 10**12,
        "members": members,
    }


@pytest.fixture
def ask_array(monkeypatch):
    def asker(status, more=""):
        target = SimpleNamespace(fetch_status={"vault": status}.__getitem__)
        monkeypatch.setitem(sys.modules, "nbdraid.cli.common.target", target)
        return ask(f"vault {RATES} {more}")

    return asker


def test_an_array_gives_its_geometry_and_present_state(ask_array):
    healthy = status_of(5, "left-symmetric", *["active"] * 4)
    healthy["members"].append({"slot": 1, "state": "rebuilding"})  # a replacement, beside it
    assert ask_array(healthy)["loss_probability"] == ask(RAID_5)["loss_probability"]
    for state in ("failed", "missing", "stale", "rebuilding", None):
        report = ask_array(status_of(5, "left-symmetric", "active", state, "active", "active"))
        assert report["down"] == [1]
        extra = report["loss_probability"][1]["p"] - five_year_loss(RAID_5)
        assert close(extra, 3 * 24e-6, 0.01)


def test_which_members_are_down_matters(ask_array):
    apart = ask_array(status_of(10, "n2", "failed", "active", "failed", "active"))
    together = ask_array(status_of(10, "n2", "failed", "failed", "active", "active"))
    assert apart["loss_probability"][0]["p"] < 1e-3
    assert (together["mttdl_hours"], together["loss_probability"][0]["p"]) == (0, 1)


def test_an_array_gives_its_member_size(ask_array):
    status = status_of(1, "", "active", "failed")
    report = ask_array(status, "--hard-error-rate 1e-4 --years 0")
    assert close(report["loss_probability"][0]["p"], -math.expm1(-0.1))


WITHOUT_EXTRA = """
import sys
sys.modules.update(numpy=None, scipy=None, matplotlib=None)
import typer
from nbdraid.cli.analysis.reliability import reliability
from nbdraid.errors import OperatorError
try:
    typer.run(reliability)
except OperatorError as error:
    sys.exit(str(error))
"""


def run_without_extra(line, folder):
    command = [sys.executable, "-c", WITHOUT_EXTRA, *line.split()]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, check=False)


@pytest.mark.parametrize("line", [RAID_5, "--compare --members 32", "--paper figure3b"])
def test_small_models_need_no_extra(line, tmp_path):
    result = run_without_extra(f"{line} --json", tmp_path)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == ask(line)


@pytest.mark.parametrize(
    "more", ["--simulate", "--plot a.png", "--weibull-shape 1.1", "--scrub-every 9 --members 99"]
)
def test_without_the_extra_the_rest_says_how_to_get_it(more, tmp_path):
    result = run_without_extra(f"{RAID_5} {more}", tmp_path)
    assert result.returncode != 0
    assert "nbdraid[analysis]" in result.stderr
    assert "Traceback" not in result.stderr
