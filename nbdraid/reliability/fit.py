"""Approximate a Weibull lifetime by the three-state disk, and say how well that went."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares  # type: ignore[import-untyped]

from nbdraid.reliability.disk import BurnIn, Weibull
from nbdraid.reliability.limits import HOURS_PER_YEAR

Floats = NDArray[np.float64]

SERVICE_HOURS = 10 * HOURS_PER_YEAR


def fitted_ages_hours(life: Weibull) -> tuple[float, float]:
    """Return the ages that matter: those in service, up to when 95% of disks have failed."""
    oldest = min(SERVICE_HOURS, life.scale_hours * 3 ** (1 / life.shape))
    return oldest / 40, oldest


def failure_probability(disk: BurnIn, hours: Floats) -> Floats:
    leaving_rate = disk.young_failure_rate + disk.maturing_rate
    gap = np.maximum(abs(leaving_rate - disk.old_failure_rate) * hours, 1e-300)
    slower = np.exp(-min(leaving_rate, disk.old_failure_rate) * hours)
    old = disk.maturing_rate * hours * slower * -np.expm1(-gap) / gap
    failed: Floats = -np.expm1(-leaving_rate * hours) - old
    return failed


def fit_burn_in(life: Weibull) -> tuple[BurnIn, float]:
    """Return the disk, and its worst relative error in the chance of failing by an age."""
    hours = np.geomspace(*fitted_ages_hours(life), 40)
    wanted = -np.expm1(-((hours / life.scale_hours) ** life.shape))

    def disk_of(log_rates: Floats) -> BurnIn:
        return BurnIn(*np.exp(log_rates).tolist())

    def errors(log_rates: Floats) -> Floats:
        found = failure_probability(disk_of(log_rates), hours)
        return np.log(np.maximum(found, 1e-300) / wanted)

    hazards = life.shape / hours * (hours / life.scale_hours) ** life.shape
    bounds = np.log([1e-14, 1e7])
    guess = np.log(np.clip([hazards[0], hazards[-1], 10 / hours[-1]], 1e-13, 1e6))
    best = least_squares(errors, guess, bounds=tuple(bounds)).x
    return disk_of(best), float(np.abs(np.expm1(errors(best))).max())
