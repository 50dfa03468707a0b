"""Values of `nbdraid reliability` that were probably meant in another unit."""

from collections.abc import Iterable, Iterator

from nbdraid.cli.analysis.reliability_inputs import BITS_PER_GB, Assumption
from nbdraid.cli.analysis.reliability_options import flag

# The least plausible value of each option, in the unit of its assumption, and what to do below it.
_LEAST = {
    "mttf": (1000, "disks last far longer; for years, write {flag} {value:g}y"),
    "weibull_scale": (1000, "disks last far longer; for years, write {flag} {value:g}y"),
    "young_mttf": (100, "disks last far longer; for years, write {flag} {value:g}y"),
    "retire_after": (100, "for years, write {flag} {value:g}y"),
    "latent_every": (24, "it is the time between errors, and not their rate"),
    "mttr": (0.1, "it is the time that a repair takes, and not its rate"),
    "scrub_every": (24, "for days, write {flag} {value:g}d"),
    "afr": (0.1, "disks fail more often; for a fraction, write {flag} {percent:g}%"),
    "disk_size": (0.001, "add a unit, as in {flag} 14T"),
    "hard_error_rate": (
        1e-18 * BITS_PER_GB,
        "no disk is that good. A data sheet counts per bit; for that, write "
        "--bit-error-rate {value:g}",
    ),
}
_MTTR_HOURS_PLAUSIBLE = 8760
_YEARS_PLAUSIBLE = 1000


def doubts(assumptions: Iterable[Assumption], years: Iterable[float]) -> Iterator[str]:
    for each in assumptions:
        value, option = each.value, flag(each.name)
        if each.source != "given" or isinstance(value, str):
            continue
        least, advice = _LEAST.get(each.name, (0, ""))
        if each.name == "disk_size":
            reading = f"{round(value * 1e9):,} bytes"
        else:
            reading = f"{value:g}{' ' * each.unit[:1].isalpha()}{each.unit}"
        if 0 < value < least:
            advice = advice.format(flag=option, value=value, percent=value * 100)
            yield f"{option} is read as {reading}: {advice}"
        elif each.name == "mttr" and value > _MTTR_HOURS_PLAUSIBLE:
            yield f"{option} is read as {reading}: for seconds, write {option} {value:.0f}s"
    if (longest := max(years)) > _YEARS_PLAUSIBLE:
        yield f"--years is read as {longest:g} years: for hours, write --years {longest:.0f}h"
