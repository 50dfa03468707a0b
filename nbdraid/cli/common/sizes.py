"""Sizes and durations, as people write them. Sizes are in powers of 1024."""

import math
import re
from fractions import Fraction

from nbdraid.errors import OperatorError

_PREFIXES = "KMGTPE"
_NUMBER = r"([0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})"
SECTOR_BYTES = 512
_DAY = 86400
# Each unit's name, its seconds, and its short spellings. `m` has always been a minute.
_UNITS: tuple[tuple[str, float, str], ...] = (
    ("year", 365 * _DAY, "y yr"),
    ("month", 30 * _DAY, "mo"),
    ("week", 7 * _DAY, "w"),
    ("day", _DAY, "d"),
    ("hour", 3600, "h hr"),
    ("minute", 60, "m min"),
    ("second", 1, "s sec"),
    ("millisecond", 0.001, "ms"),
)
_SECONDS = {
    word: seconds for name, seconds, short in _UNITS for word in (name, f"{name}s", *short.split())
}


def parse_size(text: str, what: str = "size") -> int:
    """Bytes, rounded up: 4096, 64K, 64k, 64KB, 64KiB, 1.5G, or 2048s in sectors."""
    if sectors := re.fullmatch("([0-9]{1,15}) ?(?:s|sectors)", text.strip()):
        return int(sectors[1]) * SECTOR_BYTES
    match = re.fullmatch(rf"{_NUMBER} ?(?:([{_PREFIXES}])(?:IB|I|B)?|B)?", text.strip().upper())
    if match:
        power = _PREFIXES.index(match[2]) + 1 if match[2] else 0
        exact = Fraction(match[1]) * (1 << 10 * power)
        if exact < 1 << 63 and (power or exact.denominator == 1):
            return math.ceil(exact)
    raise OperatorError(
        f"{text!r} is not a usable {what}",
        cause="a size is a number of bytes below 8E, with an optional K, M, G, T, P or E",
        action="write it like 4096, 64K, 64KiB or 1.5G",
    )


def parse_rate(text: str) -> int:
    """Bytes per second; 0 for no limit."""
    if text.strip().lower() in ("none", "off"):
        return 0
    return parse_size(text.removesuffix("/s"), "rate")


def seconds_in(text: str, bare_seconds: float = 1) -> float | None:
    """None if it is no duration. A number with no unit counts `bare_seconds`."""
    match = re.fullmatch(rf"{_NUMBER} ?([a-z]*)", text.strip().lower())
    if not match or (match[2] and match[2] not in _SECONDS):
        return None
    return float(match[1]) * _SECONDS.get(match[2], bare_seconds)


def parse_duration(text: str, what: str = "duration") -> float:
    """Seconds: 90, 90s, 500ms, 15min, 12h, 30d, 2w, 1mo or 1y."""
    if (seconds := seconds_in(text)) and seconds < 1e9:
        return seconds
    raise OperatorError(
        f"{text!r} is not a usable {what}",
        cause="it must be a number of seconds above zero, or end in ms, min, h, d, w, mo or y",
        action="write it like 10, 2.5s, 12h or 30d",
    )


def describe_duration(seconds: float) -> str:
    plain = [unit for unit in _UNITS if unit[0] not in ("month", "week")]
    name, length, _ = next((unit for unit in plain if seconds >= unit[1]), plain[-1])
    return f"{seconds / length:.4g} {name}{'' if seconds == length else 's'}"


def describe_size(size_bytes: int) -> str:
    exact = f"{size_bytes:,} bytes"
    return exact if size_bytes < 1024 else f"{format_size(size_bytes)} ({exact})"


def exact_size(size_bytes: int) -> str:
    """The shortest spelling that `parse_size` reads back unchanged."""
    power = max(n for n in range(len(_PREFIXES) + 1) if size_bytes % 1024**n == 0)
    return f"{size_bytes >> 10 * power}{_PREFIXES[power - 1]}" if power else f"{size_bytes}B"


def format_size(size_bytes: float) -> str:
    power = min(max(int(size_bytes).bit_length() - 1, 0) // 10, len(_PREFIXES))
    number = f"{size_bytes / 1024**power:.2f}".rstrip("0").rstrip(".")
    return f"{number} {_PREFIXES[power - 1]}iB" if power else f"{int(size_bytes)} B"


def format_duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}"
