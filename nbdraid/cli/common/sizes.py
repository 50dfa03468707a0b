"""Sizes and durations, as people write them. Sizes are in powers of 1024."""

import math
import re
from fractions import Fraction

from nbdraid.errors import OperatorError

_PREFIXES = "KMGTPE"
_NUMBER = r"([0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})"
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


def parse_size(text: str, what: str = "size") -> int:
    """Bytes, rounded up: 4096, 64K, 64k, 64KB, 64KiB or 1.5G."""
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


def parse_duration(text: str, what: str = "duration") -> float:
    """Seconds: 90, 90s, 15m, 12h, 30d or 2w."""
    match = re.fullmatch(rf"{_NUMBER} ?([smhdw]?)", text.strip().lower())
    if match and 0 < (seconds := float(match[1]) * _SECONDS[match[2]]) < 1e9:
        return seconds
    raise OperatorError(
        f"{text!r} is not a usable {what}",
        cause="it must be a number of seconds above zero, or end in m, h, d or w",
        action="write it like 10, 2.5s, 12h or 30d",
    )


def format_size(size_bytes: float) -> str:
    power = min(max(int(size_bytes).bit_length() - 1, 0) // 10, len(_PREFIXES))
    number = f"{size_bytes / 1024**power:.2f}".rstrip("0").rstrip(".")
    return f"{number} {_PREFIXES[power - 1]}iB" if power else f"{int(size_bytes)} B"


def format_duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}"
