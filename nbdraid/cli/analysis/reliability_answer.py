"""Work out what `nbdraid reliability` reports. The result is the object that `--json` prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nbdraid.cli.analysis.reliability_doubts import doubts
from nbdraid.cli.analysis.reliability_inputs import (
    Assumption,
    DiskReader,
    ModelledArray,
    read_arrays,
)
from nbdraid.cli.analysis.reliability_options import (
    AnswerOptions,
    ArrayOptions,
    DiskOptions,
    Repair,
    in_units,
    requires,
)
from nbdraid.cli.analysis.reliability_report import plot_caption, plot_title
from nbdraid.errors import OperatorError
from nbdraid.reliability.limits import HOURS_PER_YEAR, analysis_extra, check_range
from nbdraid.reliability.paper import RESULTS
from nbdraid.reliability.prism import to_prism
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.solution import Solution

Report = dict[str, Any]

RUNS_DEFAULT = 100_000
TIMES_MAX = 200
PLOT_POINTS = 50
NINES = (5, 4, 3, 2, 1)


@dataclass(frozen=True)
class _Question:
    """The times for which the chance of loss is wanted."""

    options: AnswerOptions
    years: list[float]
    plot_years: list[float]


def answer(array_options: ArrayOptions, disks: DiskOptions, options: AnswerOptions) -> Report:
    question = _read_question(options, array_options.compare)
    found = read_arrays(array_options)
    reader = DiskReader(disks, found[0].member_bytes)
    repair = array_options.repair or Repair.PARALLEL
    order = Assumption("repair", repair.value, "", "given" if array_options.repair else "default")
    solve: Callable[[Scenario, _Question], Report] = _simulate if options.simulate else _solve
    results: list[Report] = []
    curves = {}
    for array in found:
        scenario = Scenario(
            array.redundancy, reader.disk, repair is Repair.SERIAL, array.down, array_options.groups
        )
        result = _describe(array, scenario)
        try:
            result |= solve(scenario, question)
        except OperatorError as error:
            # One level that cannot be solved does not spoil a comparison. The first, RAID 0,
            # is the simplest, so what fails there would fail everywhere.
            if not results:
                raise
            result |= {"mttdl_hours": None, "loss_probability": [], "notes": [_one_line(error)]}
        points = result["loss_probability"]
        result["loss_probability"] = points[: len(question.years)]
        if points:
            curves[array.title] = points[len(question.years) :]
        results.append(result)
    report: Report = {"comparison": results} if array_options.compare else results[0]
    report["assumptions"] = [asdict(each) for each in [*reader.assumptions, order]]
    report["warnings"] = list(doubts(reader.assumptions, question.years))
    if options.plot:
        _plot(curves, report, options.plot)
    return report


def answer_paper(
    name: str, array_options: ArrayOptions, disks: DiskOptions, options: AnswerOptions
) -> Report:
    if (array_options, disks, options) != (ArrayOptions(), DiskOptions(), AnswerOptions()):
        raise OperatorError(
            "cannot use --paper with other options",
            cause="a published result has parameters of its own",
            action="give only --paper and, if you like, --json",
        )
    if name not in RESULTS:
        raise OperatorError(
            f"cannot recompute {name!r}",
            cause="it is no result of the paper, or the paper does not print its rates",
            action=f"use one of: {', '.join(RESULTS)}",
        )
    title, compute = RESULTS[name]
    return {"title": title, "values": [asdict(value) for value in compute()]}


def _read_question(options: AnswerOptions, comparing: bool) -> _Question:
    requires(options, "runs", "simulate")
    requires(options, "seed", "simulate")
    if options.prism and (options.simulate or comparing):
        raise OperatorError(
            "cannot use --prism with --simulate or --compare",
            cause="it exports one Markov model",
            action="export in a separate command, for one level",
        )
    years = [
        in_units(text, "--years", HOURS_PER_YEAR * 3600, "1,5") for text in options.years.split(",")
    ]
    check_range("the length of --years", len(years), 1, TIMES_MAX)
    for time in years:
        check_range("--years", time, 0, 1e9)
    _check_output("--prism", options.prism, (".prism", ".sm"))
    _check_output("--plot", options.plot, (".png", ".svg", ".pdf"))
    steps = range(1, PLOT_POINTS + 1) if options.plot else ()
    plot_years = [max(years) * (step / PLOT_POINTS) for step in steps]
    return _Question(options, [int(y) if y.is_integer() else y for y in years], plot_years)


def _check_output(name: str, path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Insist on the suffix, so that a slip of the keyboard cannot overwrite a member."""
    if path is not None and path.suffix.lower() not in suffixes:
        raise OperatorError(
            f"cannot use {str(path)!r} for {name}",
            cause=f"the name must end in one of: {' '.join(suffixes)}",
            action="choose another file name",
        )


def _describe(array: ModelledArray, scenario: Scenario) -> Report:
    level = array.level
    return {
        "title": array.title,
        "level": int(level) if level and level.isdigit() else level,
        "layout": array.layout,
        "members": array.redundancy.members,
        "groups": scenario.groups,
        "usable_fraction": array.usable_fraction,
        "tolerates": array.redundancy.tolerates,
        "down": sorted(array.down),
    }


def _state_notes(scenario: Scenario) -> list[str]:
    if scenario.redundancy.fatal(scenario.down):
        return ["the members that are down now already make data unreadable"]
    notes = []
    if scenario.down:
        notes.append("the repair of the members that are down is taken to start now")
    if scenario.disk.latent_error_rate and not scenario.redundancy.tolerates:
        notes.append("with no redundancy, the first latent error counts as loss")
    return notes


def _solve(scenario: Scenario, question: _Question) -> Report:
    model = build_model(scenario)
    if question.options.prism:
        with _writing(question.options.prism):
            question.options.prism.write_text(to_prism(model))
    solution = Solution(model, max(question.years) * HOURS_PER_YEAR)
    notes = [*_state_notes(scenario), *model.approximations]
    limit_hours = solution.extrapolated_after_hours
    nines = [{"nines": count, "hours": solution.hours_to_nines(count)} for count in NINES]
    later = f"assumes a constant risk after {limit_hours / HOURS_PER_YEAR:g} years"
    if solution.mttdl_extrapolated:
        notes.append(f"the mean time to data loss {later}")
    if nines[-1]["hours"] > limit_hours:
        notes.append(f"the time to each number of nines {later}")
    return {
        "method": "markov",
        "states": model.states,
        "mttdl_hours": solution.mttdl_hours,
        "loss_probability": [
            {"years": years, "p": solution.loss_probability(years * HOURS_PER_YEAR)}
            for years in question.years + question.plot_years
        ],
        "nines": nines,
        "notes": notes,
    }


def _simulate(scenario: Scenario, question: _Question) -> Report:
    with analysis_extra("--simulate"):
        from nbdraid.reliability.simulate import in_any_group, simulate
    runs = RUNS_DEFAULT if question.options.runs is None else question.options.runs
    seed = question.options.seed or 0
    check_range("--runs", runs, 100, 1e9)
    check_range("--seed", seed, 0, 2**64)
    times = question.years + question.plot_years
    estimates = simulate(scenario, [t * HOURS_PER_YEAR for t in times], runs=runs, seed=seed)
    points = []
    for years, estimate in zip(times, estimates, strict=True):
        p, low, high = (
            in_any_group(value, scenario.groups) for value in (estimate.mean, *estimate.interval_95)
        )
        points.append({"years": years, "p": p, "low": low, "high": high})
    notes = _state_notes(scenario)
    asked = [estimate for estimate in estimates[: len(question.years)] if estimate.hours]
    if any(estimate.standard_error >= 0.2 * estimate.mean for estimate in asked):
        notes.append("too few losses were seen to trust every interval; raise --runs")
    return {
        "method": "simulation",
        "runs": runs,
        "seed": seed,
        "mttdl_hours": None,
        "loss_probability": points,
        "notes": notes,
    }


def _plot(curves: dict[str, list[Report]], report: Report, path: Path) -> None:
    with analysis_extra("--plot"):
        from nbdraid.reliability.plot import save_plot

    def drawn(point: Report) -> tuple[float, float, float, float]:
        p: float = point["p"]
        return point["years"], p, point.get("low", p), point.get("high", p)

    with _writing(path):
        lines = {title: list(map(drawn, points)) for title, points in curves.items()}
        save_plot(lines, plot_title(report), plot_caption(report), path)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OperatorError(
            f"cannot write {str(path)!r}",
            cause=error.strerror or str(error),
            action="choose a file in a folder that you can write to",
        ) from None


def _one_line(error: OperatorError) -> str:
    return f"{error.summary}: {error.cause}; {error.action}"
