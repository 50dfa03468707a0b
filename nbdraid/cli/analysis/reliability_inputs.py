"""Turn the options of `nbdraid reliability` into arrays and a disk.

Invariant: every option is checked here, and every value that shapes the answer is recorded
with its source, so that no default is silent.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from nbdraid.cli.analysis.reliability_options import (
    ArrayOptions,
    DiskOptions,
    at_most_one,
    flag,
    given,
    in_units,
    number,
    requires,
)
from nbdraid.cli.common.sizes import parse_size
from nbdraid.errors import OperatorError
from nbdraid.layout import build_layout, parse_level
from nbdraid.reliability import paper
from nbdraid.reliability.disk import BurnIn, DiskModel, Weibull
from nbdraid.reliability.limits import (
    HOURS_MAX,
    HOURS_MIN,
    HOURS_PER_YEAR,
    LAYOUT_MEMBERS_MAX,
    MEMBERS_MAX,
    TooLargeError,
    check_range,
)
from nbdraid.reliability.redundancy import Redundancy

COMPARED_LEVELS = ("0", "1", "5", "6", "10", "sspiral", "triple")
GROUPS_MAX = 10**9
BITS_PER_GB = 8e9
_FIELD_DATA = "default: Elerath and Pecht, 2007"
_PAPER = "default: Gopinath, Elerath and Long, 2009"


@dataclass(frozen=True)
class Assumption:
    """A value that the answer depends on, and where it came from."""

    name: str
    value: float | str
    unit: str
    source: str


@dataclass(frozen=True)
class ModelledArray:
    """One array to model: which failures it survives, and which members are down now."""

    level: str | None
    layout: str
    redundancy: Redundancy
    usable_fraction: float
    down: frozenset[int] = frozenset()
    member_bytes: int | None = None

    @property
    def title(self) -> str:
        if self.level is None:
            return "Group"
        names = {"sspiral": "SSPiRAL", "triple": "Triple", "linear": "Linear"}
        name = names.get(self.level, f"RAID {self.level}")
        return f"{name} {self.layout}" if self.level == "10" else name


def read_arrays(options: ArrayOptions) -> list[ModelledArray]:
    at_most_one(options, "level", "tolerates", "compare", because="each chooses the redundancy")
    for field in ("level", "tolerates", "members"):
        at_most_one(options, "array", field, because="the array has a geometry of its own")
    requires(options, "layout", "level")
    check_range("--groups", options.groups, 1, GROUPS_MAX)
    if options.array is not None:
        from nbdraid.cli.common.target import fetch_status

        real = _of_status(fetch_status(options.array))
        return _compared(real.redundancy.members, real.member_bytes) if options.compare else [real]
    level = None if options.level is None else parse_level(options.level)
    members = 6 if options.members is None and level == "sspiral" else options.members
    if members is None or not given(options, "level", "tolerates", "compare"):
        raise OperatorError(
            "no array to model",
            cause="it takes an ARRAY, or --members with --level, --tolerates or --compare",
            action="try: nbdraid reliability --level 5 --members 4",
        )
    check_range("--members", members, 1, MEMBERS_MAX)
    if options.tolerates is not None:
        check_range("--tolerates", options.tolerates, 0, members - 1)
        redundancy = Redundancy.any_of(members, options.tolerates)
        return [ModelledArray(None, "", redundancy, 1 - options.tolerates / members)]
    return _compared(members) if level is None else [_of_level(level, members, options.layout)]


def _of_level(
    level: str, members: int, name: str | None, member_bytes: int | None = None
) -> ModelledArray:
    if members > LAYOUT_MEMBERS_MAX:
        raise TooLargeError(
            f"a level is modelled on at most {LAYOUT_MEMBERS_MAX} members",
            "use --tolerates for one wide group, or --groups for many arrays",
        )
    # Which failures are fatal does not depend on size, once every placement is in use.
    chunk_bytes, room_bytes = 1 << 20, 1 << 50
    layout = build_layout(
        level, members, chunk_bytes=chunk_bytes, member_bytes=room_bytes, name=name or ""
    )
    usable = layout.size_bytes / (members * room_bytes)
    redundancy = Redundancy.of_layout(layout)
    return ModelledArray(
        layout.level, layout.name, redundancy, round(usable, 4), member_bytes=member_bytes
    )


def _of_status(status: dict[str, Any]) -> ModelledArray:
    members = status["raid_members"]
    shape = _of_level(str(status["level"]), members, status["layout"], status["member_size"])
    up = {member["slot"] for member in status["members"] if member["state"] == "active"}
    return replace(shape, down=frozenset(range(members)) - up)


def _compared(members: int, member_bytes: int | None = None) -> list[ModelledArray]:
    shapes = [_of_level(COMPARED_LEVELS[0], members, None, member_bytes)]
    for level in COMPARED_LEVELS[1:]:
        with suppress(OperatorError):  # the level does not exist at this width
            shapes.append(_of_level(level, members, None, member_bytes))
    return shapes


class DiskReader:
    """Builds the model of a disk from the options, and lists the assumptions made."""

    def __init__(self, options: DiskOptions, member_bytes: int | None) -> None:
        self._options = options
        self.assumptions: list[Assumption] = []
        life = self._life()
        mttr = self._hours("mttr", paper.SSPIRAL_DISK.repair.mean_hours, _PAPER)
        repair = Weibull.with_mean(mttr, self._shape("repair_shape", 1))
        self.disk = DiskModel(life, repair, *self._latent(), self._hard_errors(member_bytes))

    def _life(self) -> Weibull | BurnIn:
        options = self._options
        at_most_one(options, "mttf", "afr", "weibull_scale", because="each sets the failure rate")
        at_most_one(options, "weibull_shape", "burn_in", because="each says how disks age")
        requires(options, "weibull_scale", "weibull_shape")
        requires(options, "burn_in", "young_mttf")
        requires(options, "young_mttf", "burn_in")
        requires(options, "retire_after", "burn_in")
        shape = self._shape("weibull_shape", 0.2)
        if options.weibull_scale is not None:
            return Weibull(shape, self._hours("weibull_scale"))
        if options.afr is not None:
            life = self._life_of_annual_rate(options.afr, shape)
        else:
            mttf = self._hours("mttf", round(paper.FIELD_LIFE.mean_hours), _FIELD_DATA)
            life = Weibull.with_mean(mttf, shape)
        if options.burn_in is None:
            return life
        return BurnIn(
            1 / self._hours("young_mttf"),
            1 / life.mean_hours,
            1 / self._hours("burn_in"),
            0.0 if options.retire_after is None else 1 / self._hours("retire_after"),
        )

    def _life_of_annual_rate(self, text: str, shape: float) -> Weibull:
        if not text.strip().endswith("%"):
            raise OperatorError(
                f"cannot use {text!r} for --afr",
                cause="without a percent sign it could mean a fraction or a percentage",
                action="write it like this: --afr 1.5%",
            )
        percent = number(text.strip().removesuffix("%"), "--afr", "1.5%")
        check_range("--afr", percent, 1e-5, 99.999)
        life = Weibull(shape, HOURS_PER_YEAR / (-math.log1p(-percent / 100)) ** (1 / shape))
        check_range("the MTTF that follows from --afr", life.mean_hours, HOURS_MIN, HOURS_MAX)
        self._note("afr", percent, "% fail in their first year", "given")
        self._note("mttf", life.mean_hours, "hours", "from --afr")
        return life

    def _latent(self) -> tuple[float, Weibull | None]:
        options = self._options
        requires(options, "scrub_shape", "latent_every", "scrub_every")
        if not given(options, "latent_every", "scrub_every"):
            self._note("latent_every", "not modelled", "", "default; see --scrub-every")
            return 0.0, None
        rate = 1 / self._hours("latent_every", paper.FIELD_LATENT_HOURS, _FIELD_DATA)
        if options.scrub_every == "never":
            self._note("scrub_every", "never", "", "given")
            return rate, None
        interval, source = float(round(2 * paper.FIELD_SCRUB.mean_hours)), _FIELD_DATA
        if options.scrub_every is not None:
            interval, source = in_units(options.scrub_every, "--scrub-every", 3600, "30d"), "given"
            check_range("--scrub-every", interval, HOURS_MIN, HOURS_MAX)
        self._note("scrub_every", interval, "hours", source)
        return rate, Weibull.with_mean(interval / 2, self._shape("scrub_shape", 1))

    def _hard_errors(self, member_bytes: int | None) -> float:
        options = self._options
        at_most_one(
            options,
            "hard_error_rate",
            "bit_error_rate",
            because="each sets the rate of hard errors",
        )
        if not given(options, "disk_size", "hard_error_rate", "bit_error_rate"):
            hint = "--disk-size" if member_bytes is None else "--bit-error-rate"
            self._note("hard_error_rate", "not modelled", "", f"default; see {hint}")
            return 0.0
        if member_bytes is None:
            requires(options, "hard_error_rate", "disk_size")
            requires(options, "bit_error_rate", "disk_size")
        size_bytes = member_bytes
        if options.disk_size is not None:
            size_bytes = parse_size(options.disk_size, "--disk-size")
        assert size_bytes is not None
        check_range("--disk-size", size_bytes, 1, 2**63)
        source = "from the array" if options.disk_size is None else "given"
        self._note("disk_size", size_bytes / 1e9, "GB", source)
        if options.bit_error_rate is not None:
            rate = self._value("bit_error_rate", 0, "", "per bit", 0, 1 / BITS_PER_GB) * BITS_PER_GB
            self._note("hard_error_rate", rate, "per GB", "from --bit-error-rate")
            return size_bytes / 1e9 * rate
        rate = self._value("hard_error_rate", paper.HARD_ERRORS_PER_GB, _PAPER, "per GB", 0, 1)
        return size_bytes / 1e9 * rate

    def _hours(self, field: str, default: float = math.nan, source: str = "") -> float:
        return self._value(field, default, source, "hours", HOURS_MIN, HOURS_MAX)

    def _shape(self, field: str, least: float) -> float:
        return self._value(field, 1, "", "", least, 10) if given(self._options, field) else 1.0

    def _value(
        self, field: str, default: float, source: str, unit: str, low: float, high: float
    ) -> float:
        typed: float | None = getattr(self._options, field)
        value = default if typed is None else typed
        check_range(flag(field), value, low, high)
        self._note(field, value, unit, source if typed is None else "given")
        return value

    def _note(self, field: str, value: float | str, unit: str, source: str) -> None:
        self.assumptions.append(Assumption(field, value, unit, source))
