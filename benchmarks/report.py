"""The results as Markdown tables, and as a chart. The detail is left to the JSON."""

from benchmarks.cases import GROUPS

COLUMNS = "Case", "Result", "Range", "Target", "Limit", "Requests/s"


def is_missed(row):
    if row["target"] is None:
        return False
    return row["value"] < row["target"] if row["is_ratio"] else row["value"] > row["target"]


def tables(results):
    blocks = []
    for group, rows in _by_group(results).items():
        cells = [_cells(row) for row in rows]
        used = [n for n in range(len(COLUMNS)) if any(row[n] for row in cells)]
        lines = [f"| {' | '.join(row[n] for n in used)} |" for row in (COLUMNS, *cells)]
        lines.insert(1, "|---" * len(used) + "|")
        blocks += [f"### {GROUPS[group]}", "\n".join(lines)]
    return "\n\n".join(blocks) + "\n"


def chart(results, path):
    """The ratios that have a target; or all of them, if none has."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    rows = [row for row in results if row["is_ratio"]]
    if not (groups := _by_group([row for row in rows if row["target"]] or rows)):
        return
    heights = [len(rows) for rows in groups.values()]
    figure = Figure(figsize=(9, 0.8 + sum(heights) / 4 + len(heights) / 3), layout="constrained")
    panels = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (group, rows) in zip(panels, groups.items(), strict=True):
        spread = [[abs(row[edge] - row["value"]) for row in rows] for edge in ("least", "most")]
        colours = ["#e0a96d" if is_missed(row) else "#7aa6c2" for row in rows]
        titles, values = ([row[key] for row in rows] for key in ("title", "value"))
        axes.barh(titles, values, xerr=spread, color=colours)
        for place, row in enumerate(rows):
            if row["target"]:
                axes.plot(row["target"], place, "|", color="#b22", markersize=14, mew=2)
        axes.set_title(GROUPS[group].replace("`", ""), fontsize=9, fontweight="bold", loc="right")
        axes.tick_params(labelsize=8)
        axes.set_ylim(len(rows) - 0.5, -0.5)
    panels[-1].set_xlabel("ratio to the baseline: median, range, and target in red")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "nbdraid"}):
        figure.savefig(path, metadata={"Date": None})


def _by_group(results):
    groups = {}
    for row in results:
        groups.setdefault(row["group"], []).append(row)
    return groups


def _number(value):
    return f"{value:.2f}" if value < 10 else f"{value:.0f}"


def _cells(row):
    target = ""
    if row["target"] is not None:
        target = f"{'' if row['is_ratio'] else 'under '}{row['target']}"
    is_spread = row["least"] != row["most"]
    return [
        "; ".join([row["title"], *row["notes"]]),
        _number(row["value"]),
        f"{_number(row['least'])} to {_number(row['most'])}" if is_spread else "",
        target + ", missed" * is_missed(row),
        _number(row["limit"]) if row["is_ratio"] else "",
        f"{row['subject']['iops']:,.0f}" if "iops" in row["subject"] else "",
    ]
