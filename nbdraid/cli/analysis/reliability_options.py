"""The options of `nbdraid reliability`, as typed. None means that the option was not given."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from nbdraid.cli.common.sizes import seconds_in
from nbdraid.errors import OperatorError


class Repair(StrEnum):
    """Whether failed disks are repaired one at a time or all at once."""

    SERIAL = "serial"
    PARALLEL = "parallel"


@dataclass(frozen=True)
class ArrayOptions:
    """The options that choose the arrays to model."""

    array: str | None = None
    level: str | None = None
    layout: str | None = None
    tolerates: int | None = None
    members: int | None = None
    groups: int = 1
    compare: bool = False
    repair: Repair | None = None


@dataclass(frozen=True)
class DiskOptions:
    """The options that say how disks fail and are repaired."""

    mttf: float | None = None
    afr: str | None = None
    weibull_shape: float | None = None
    weibull_scale: float | None = None
    burn_in: float | None = None
    young_mttf: float | None = None
    retire_after: float | None = None
    mttr: float | None = None
    repair_shape: float | None = None
    disk_size: str | None = None
    hard_error_rate: float | None = None
    bit_error_rate: float | None = None
    latent_every: float | None = None
    scrub_every: str | None = None
    scrub_shape: float | None = None


@dataclass(frozen=True)
class AnswerOptions:
    """The options that choose what to compute and export."""

    years: str = "1,5"
    simulate: bool = False
    runs: int | None = None
    seed: int | None = None
    plot: Path | None = None
    prism: Path | None = None


def flag(field: str) -> str:
    return "ARRAY" if field == "array" else "--" + field.replace("_", "-")


def given(options: object, *fields: str) -> list[str]:
    values = [(field, getattr(options, field)) for field in fields]
    return [flag(field) for field, value in values if value is not None and value is not False]


def at_most_one(options: object, *fields: str, because: str) -> None:
    clashing = given(options, *fields)
    if len(clashing) > 1:
        raise OperatorError(
            f"cannot use {' with '.join(clashing)}", cause=because, action="give only one of them"
        )


def requires(options: object, field: str, *any_of: str) -> None:
    if given(options, field) and not given(options, *any_of):
        needed = " or ".join(map(flag, any_of))
        raise OperatorError(
            f"cannot use {flag(field)} alone",
            cause=f"it means nothing without {needed}",
            action=f"add {needed}, or drop {flag(field)}",
        )


def hours(text: str | None, name: str) -> float | None:
    """A number of hours, or a time with a unit."""
    return None if text is None else in_units(text, name, 3600, "30d")


def in_units(text: str, name: str, unit_seconds: float, example: str) -> float:
    if text.strip().endswith(("m", "M")):
        raise OperatorError(
            f"cannot use {text!r} for {name}",
            cause="m could be minutes, months or millions",
            action="write min, mo or e6 in its place",
        )
    if text.strip()[-1:].isalpha() and (seconds := seconds_in(text)) is not None:
        return seconds / unit_seconds
    return number(text, name, example)


def number(text: str, name: str, example: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise OperatorError(
            f"cannot use {text!r} for {name}",
            cause="it is not a number",
            action=f"write it like this: {name} {example}",
        ) from None
