"""Parse sizes and durations, say how each was read, and warn of one that was probably not meant.

A warning never changes a value: a number with no unit keeps the meaning that it always had.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

from nbdraid.cli.common.output import warn
from nbdraid.cli.common.sizes import (
    describe_duration,
    describe_size,
    parse_duration,
    parse_rate,
    parse_size,
)

KIB, MIB = 1 << 10, 1 << 20
CHUNK_KIB_MAX = 16 * KIB  # a bare number up to this could be mdadm's, which counts KiB
RATE_BYTES_PLAUSIBLE = 16 * KIB


@dataclass
class Readings:
    """The values of one command line, as they were understood."""

    echoes: list[tuple[str, str]] = field(default_factory=list)  # an option, and its reading
    warnings: list[str] = field(default_factory=list)

    def size(self, option: str, text: str, *, bare_below: int = 0, advice: str = "") -> int:
        """Warns with `advice` of a number with no unit between 0 and `bare_below`."""
        size_bytes = parse_size(text, option.lstrip("-").replace("-", " "))
        is_doubtful = text.strip().isdecimal() and 0 < size_bytes < bare_below
        self._note(option, text, describe_size(size_bytes), advice if is_doubtful else "")
        return size_bytes

    def chunk(self, text: str) -> int:
        advice = f"mdadm counts a chunk in KiB; for that, write --chunk {text}K"
        return self.size("--chunk", text, bare_below=CHUNK_KIB_MAX + 1, advice=advice)

    def array_size(self, text: str) -> int:
        advice = f"add a unit, as in --size {text}M or --size {text}G"
        return self.size("--size", text, bare_below=MIB, advice=advice)

    def rate(self, option: str, text: str) -> int:
        if rate := parse_rate(text):
            advice = "a rebuild would hardly move; add a unit, as in 50M"
            meaning = f"{describe_size(rate)} a second"
            self._note(option, text, meaning, advice if rate < RATE_BYTES_PLAUSIBLE else "")
        return rate

    def duration(self, option: str, text: str, plausible: tuple[float, float]) -> float:
        """Seconds. Warns of a value outside the `plausible` seconds."""
        seconds = parse_duration(text, option.lstrip("-").replace("-", " "))
        advice = ""
        if not plausible[0] <= seconds <= plausible[1]:
            length = "short" if seconds < plausible[0] else "long"
            advice = f"that is very {length}; the units are ms, s, min, h, d, w, mo and y"
        if match := re.fullmatch(r"([0-9.]+) ?M", text.strip()):
            advice = f"M is minutes; for months, write {option} {match[1]}mo"
        self._note(option, text, describe_duration(seconds), advice)
        return seconds

    def show_warnings(self) -> None:
        for warning in self.warnings:
            warn(f"warning: {warning}")

    def log(self, given: Collection[str]) -> None:
        """For the server, whose standard error is its log. Defaults are not in `given`."""
        import structlog

        logger = structlog.get_logger()
        for option, echo in self.echoes:
            if option.lstrip("-").replace("-", "_") in given:
                logger.info(echo)
        for warning in self.warnings:
            logger.warning(warning)

    def _note(self, option: str, text: str, meaning: str, advice: str) -> None:
        echo = f"{option} {text} is read as {meaning}"
        if advice:
            self.warnings.append(f"{echo}: {advice}")
        else:
            self.echoes.append((option, echo))
