"""`nbdraid reliability`: how likely an array is to lose data."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nbdraid.cli.analysis.reliability_options import (
    AnswerOptions,
    ArrayOptions,
    DiskOptions,
    Repair,
    hours,
)
from nbdraid.cli.common.command import default_array
from nbdraid.cli.common.output import warn


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


Array = Annotated[
    str | None,
    typer.Argument(
        metavar="ARRAY",
        help="Take the geometry and present state from this folder or control socket.",
    ),
]
Level = Annotated[
    str | None, _option("Array", "L", "RAID level: 0 1 3 4 5 6 10 sspiral triple.", "--level", "-l")
]
LayoutName = Annotated[str | None, _option("Array", "NAME", "Layout, such as f2 for RAID 10.")]
Tolerates = Annotated[int | None, _option("Array", "K", "Model a group that survives K failures.")]
Members = Annotated[
    int | None,
    _option(
        "Array", "N", "Members in the array, without spares.", "--members", "--raid-devices", "-n"
    ),
]
Groups = Annotated[int, _option("Array", "N", "Count a loss in any of N such arrays.")]
Compare = Annotated[bool, _option("Array", None, "Show the levels side by side.", "--compare")]
Mttf = Annotated[str | None, _option("Failures", "HOURS", "Mean time to failure of a disk.")]
Afr = Annotated[str | None, _option("Failures", "PERCENT", "Annual failure rate, such as 1.5%.")]
LifeShape = Annotated[
    float | None, _option("Failures", "B", "Weibull shape of a disk's life; above 1, disks age.")
]
LifeScale = Annotated[str | None, _option("Failures", "HOURS", "Weibull scale; replaces --mttf.")]
BurnIn = Annotated[str | None, _option("Failures", "HOURS", "Mean time that a disk is young.")]
YoungMttf = Annotated[str | None, _option("Failures", "HOURS", "MTTF of a young disk.")]
Retire = Annotated[str | None, _option("Failures", "HOURS", "Mean service of an old disk.")]
Mttr = Annotated[str | None, _option("Repairs", "HOURS", "Mean time to replace and rebuild.")]
RepairOrder = Annotated[Repair | None, _option("Repairs", None, "Default: parallel.")]
RepairShape = Annotated[float | None, _option("Repairs", "B", "Weibull shape of repair times.")]
DiskSize = Annotated[str | None, _option("Bad sectors", "SIZE", "Model hard errors at this size.")]
HardErrors = Annotated[
    float | None, _option("Bad sectors", "RATE", "Hard errors per GB read, not per bit.")
]
BitErrors = Annotated[
    float | None,
    _option(
        "Bad sectors",
        "RATE",
        "Hard errors per bit, as data sheets give: 1e-14.",
        "--bit-error-rate",
        "--ure",
    ),
]
Latent = Annotated[
    str | None, _option("Bad sectors", "HOURS", "Mean time between latent errors on a disk.")
]
Scrub = Annotated[str | None, _option("Bad sectors", "HOURS", "Time between scrubs, or 'never'.")]
ScrubShape = Annotated[float | None, _option("Bad sectors", "B", "Weibull shape of scrub waits.")]
Years = Annotated[str, _option("Answer", "LIST", "Give the chance of loss by these times.")]
Simulate = Annotated[bool, _option("Answer", None, "Use Monte Carlo simulation.", "--simulate")]
Runs = Annotated[int | None, _option("Answer", "N", "Histories to simulate. Default: 100000.")]
Seed = Annotated[int | None, _option("Answer", "N", "Seed of the simulation. Default: 0.")]
Json = Annotated[bool, _option("Answer", None, "Print JSON.", "--json")]
Plot = Annotated[Path | None, _option("Answer", "FILE", "Plot to a .png, .svg or .pdf file.")]
Prism = Annotated[Path | None, _option("Answer", "FILE", "Export the model to a .prism file.")]
Paper = Annotated[
    str | None, _option("Answer", "NAME", "Recompute a published result, such as table1.")
]


def reliability(
    array: Array = None,
    level: Level = None,
    layout: LayoutName = None,
    tolerates: Tolerates = None,
    members: Members = None,
    groups: Groups = 1,
    compare: Compare = False,
    mttf: Mttf = None,
    afr: Afr = None,
    weibull_shape: LifeShape = None,
    weibull_scale: LifeScale = None,
    burn_in: BurnIn = None,
    young_mttf: YoungMttf = None,
    retire_after: Retire = None,
    mttr: Mttr = None,
    repair: RepairOrder = None,
    repair_shape: RepairShape = None,
    disk_size: DiskSize = None,
    hard_error_rate: HardErrors = None,
    bit_error_rate: BitErrors = None,
    latent_every: Latent = None,
    scrub_every: Scrub = None,
    scrub_shape: ScrubShape = None,
    years: Years = "1,5",
    simulate: Simulate = False,
    runs: Runs = None,
    seed: Seed = None,
    as_json: Json = False,
    plot: Plot = None,
    prism: Prism = None,
    paper: Paper = None,
) -> None:
    """Estimate how likely an array is to lose data, or compare the levels.

    HOURS may also be a time with a unit, such as 30d or 5y.
    """
    from nbdraid.cli.analysis.reliability_answer import answer, answer_paper
    from nbdraid.cli.analysis.reliability_report import print_report

    if all(each is None for each in (array, level, tolerates, members, paper)):
        array = default_array()
    shape = ArrayOptions(array, level, layout, tolerates, members, groups, compare, repair)
    disk = DiskOptions(
        mttf=hours(mttf, "--mttf"),
        afr=afr,
        weibull_shape=weibull_shape,
        weibull_scale=hours(weibull_scale, "--weibull-scale"),
        burn_in=hours(burn_in, "--burn-in"),
        young_mttf=hours(young_mttf, "--young-mttf"),
        retire_after=hours(retire_after, "--retire-after"),
        mttr=hours(mttr, "--mttr"),
        repair_shape=repair_shape,
        disk_size=disk_size,
        hard_error_rate=hard_error_rate,
        bit_error_rate=bit_error_rate,
        latent_every=hours(latent_every, "--latent-every"),
        scrub_every=scrub_every,
        scrub_shape=scrub_shape,
    )
    wanted = AnswerOptions(years, simulate, runs, seed, plot, prism)
    if paper is None:
        report = answer(shape, disk, wanted)
    else:
        report = answer_paper(paper, shape, disk, wanted)
    print_report(report, as_json=as_json)
    for warning in report.get("warnings", ()):
        warn(f"warning: {warning}")
