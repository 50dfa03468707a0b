"""Draw the chance of data loss against time."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

Point = tuple[float, float, float, float]  # years, probability, and the ends of its interval


def draw(curves: Mapping[str, Sequence[Point]], title: str = "", caption: str = "") -> Figure:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        years, chances, lows, highs = zip(*points, strict=True)
        [line] = axes.plot(years, chances, label=label.replace("$", r"\$"))
        if lows != highs:
            axes.fill_between(years, lows, highs, color=line.get_color(), alpha=0.25)
    if any(point[1] > 0 for points in curves.values() for point in points):
        axes.set_yscale("log", nonpositive="mask")
    axes.set_xlabel("Years from now")
    axes.set_ylabel("Probability of data loss")
    axes.grid(alpha=0.3)
    axes.set_title(title, parse_math=False)
    axes.legend(ncols=min(2, len(curves)), fontsize="small")
    figure.supxlabel(textwrap.fill(caption, 110), fontsize="x-small", parse_math=False)
    return figure


def save_plot(curves: Mapping[str, Sequence[Point]], title: str, caption: str, path: Path) -> None:
    draw(curves, title, caption).savefig(path, dpi=150)
