"""Print the report of `nbdraid reliability`, as JSON or as tables."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from nbdraid.cli.analysis.reliability_options import flag
from nbdraid.reliability.limits import HOURS_PER_YEAR

Report = dict[str, Any]


def print_report(report: Report, *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(report, indent=2, allow_nan=False))
        return
    console = Console(markup=False, highlight=False, emoji=False)
    if "values" in report:
        _print_paper(console, report)
        return
    if "comparison" in report:
        _print_comparison(console, report["comparison"])
    else:
        _print_array(console, report)
    rows = [(flag(each["name"]), _quantity(each), each["source"]) for each in report["assumptions"]]
    _print_table(console, ("Assumption", "Value", "Source"), rows)
    console.print("\nDisks are taken to fail independently. Shared causes add to the risk.")


def plot_title(report: Report) -> str:
    if "comparison" in report:
        return f"Chance of data loss: levels on {_size(report['comparison'][0])}"
    return f"Chance of data loss: {report['title']} of {_size(report)}"


def plot_caption(report: Report) -> str:
    """All that the curves rest on, since a plot travels without its command."""
    first = report.get("comparison", [report])[0]
    values = [
        f"{each['name'].replace('_', ' ')} {_quantity(each)}" for each in report["assumptions"]
    ]
    sentences = [f"Assumes: {'; '.join(values)}; independent failures"]
    if first["down"]:
        sentences.append(f"Slots down now: {', '.join(map(str, first['down']))}")
    if first["method"] == "simulation":
        sentences.append(f"Simulated {first['runs']:,} times; the bands are 95% intervals")
    sentences += [f"Warning: {warning}" for warning in report["warnings"]]
    return ". ".join(sentences) + "."


def _print_array(console: Console, report: Report) -> None:
    console.print(
        f"{report['title']} of {_size(report)}: {report['usable_fraction']:.0%} usable, "
        f"survives {_failures(report['tolerates'])}"
    )
    if report["down"]:
        console.print(f"Slots down now: {', '.join(map(str, report['down']))}")
    headers = ["Within", "Chance of loss"]
    rows = [[_years(point["years"]), _chance(point)] for point in report["loss_probability"]]
    if report["method"] == "simulation":
        console.print(f"Simulated {report['runs']:,} times with seed {report['seed']}")
        headers.append("95% interval")
        for row, point in zip(rows, report["loss_probability"], strict=True):
            row.append(f"{point['low']:.3g} to {point['high']:.3g}")
    else:
        hours = report["mttdl_hours"]
        years = f" ({_duration(hours)})" if hours >= HOURS_PER_YEAR else ""
        console.print(f"Mean time to data loss: {_figure(hours)} hours{years}")
    _print_table(console, headers, rows)
    if "nines" in report:
        kept = [
            (f"{each['nines']} ({100 - 10.0 ** (2 - each['nines']):g}%)", _duration(each["hours"]))
            for each in report["nines"]
        ]
        _print_table(console, ("Nines", "Hold for"), kept)
    _print_notes(console, report["notes"])


def _print_comparison(console: Console, results: list[Report]) -> None:
    console.print(f"Levels on {_size(results[0])}")
    times = [point["years"] for point in results[0]["loss_probability"]]
    headers = ["Level", "Usable", "Survives", "MTTDL", *(f"Loss in {_years(t)}" for t in times)]
    rows = []
    notes: dict[str, list[str]] = {}
    for result in results:
        mean = "-" if result["mttdl_hours"] is None else _duration(result["mttdl_hours"])
        chances = [
            f"{point['p']:.3g}"
            + (f" ±{(point['high'] - point['low']) / 2:.1g}" if "low" in point else "")
            for point in result["loss_probability"]
        ]
        usable = f"{result['usable_fraction']:.0%}"
        rows.append(
            [
                result["title"],
                usable,
                str(result["tolerates"]),
                mean,
                *(chances or "-" * len(times)),
            ]
        )
        for note in result["notes"]:
            notes.setdefault(note, []).append(result["title"])
    _print_table(console, headers, rows)
    _print_notes(
        console,
        [
            note if len(titles) == len(results) else f"{', '.join(titles)}: {note}"
            for note, titles in notes.items()
        ],
    )


def _print_paper(console: Console, report: Report) -> None:
    console.print(report["title"])
    rows = []
    for value in report["values"]:
        printed, ours, error = value["paper"], value["ours"], value["standard_error"]
        rows.append(
            (
                value["case"],
                "-" if printed is None else f"{printed:.7g}",
                f"{ours:.0f}"
                if ours > 1e5
                else f"{ours:.5g}" + (f" ±{error:.2g}" if error else ""),
                "-" if printed is None else f"{ours / printed - 1:+.1%}",
            )
        )
    _print_table(console, ("Case", "Paper", "nbdraid", "Difference"), rows)


def _print_table(console: Console, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print()
    console.print(table)


def _print_notes(console: Console, notes: list[str]) -> None:
    if notes:
        console.print()
    for note in notes:
        console.print(f"Note: {note}.")


def _size(report: Report) -> str:
    members = f"{report['members']:,} {'member' if report['members'] == 1 else 'members'}"
    return members + (f", in {report['groups']:,} groups" if report["groups"] > 1 else "")


def _failures(count: int) -> str:
    return {0: "no failure", 1: "any 1 failure"}.get(count, f"any {count} failures")


def _chance(point: Report) -> str:
    odds = f" (1 in {_figure(1 / point['p'])})" if 1e-9 < point["p"] < 0.1 else ""
    return f"{point['p']:.3g}{odds}"


def _years(years: float) -> str:
    return f"{years:g} {'year' if years == 1 else 'years'}"


def _duration(hours: float) -> str:
    if hours < HOURS_PER_YEAR:
        return f"{_figure(hours)} hours"
    return f"{_figure(hours / HOURS_PER_YEAR)} years"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _quantity(assumption: Report) -> str:
    value, unit = assumption["value"], assumption["unit"]
    text = value if isinstance(value, str) else f"{value:,.7g}"
    return f"{text} {unit}" if unit[:1].isalpha() else f"{text}{unit}"
