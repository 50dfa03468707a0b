"""Names of levels and layouts, and the numbers that md's superblock keeps for them."""

import re
from typing import NamedTuple

from nbdraid.errors import OperatorError

_MD_LEVELS = {"linear": -1, "0": 0, "1": 1, "4": 4, "5": 5, "6": 6, "10": 10}
# md lacks these, and starts no array whose level it does not know.
PRIVATE_LEVELS = {"3": 3, "sspiral": 33, "triple": 34}
_LEVELS = dict(sorted((_MD_LEVELS | PRIVATE_LEVELS).items(), key=lambda item: item[1]))
_LEVEL_ALIASES = {"mirror": "1", "stripe": "0", "raidz3": "triple", "raid-z3": "triple"}
LEVELS = tuple(_LEVELS)

_RAID5 = {
    "left-asymmetric": 0,
    "right-asymmetric": 1,
    "left-symmetric": 2,
    "right-symmetric": 3,
    "parity-first": 4,
    "parity-last": 5,
}
_RAID6 = _RAID5 | {
    "ddf-zero-restart": 8,
    "ddf-N-restart": 9,
    "ddf-N-continue": 10,
    "left-asymmetric-6": 16,
    "right-asymmetric-6": 17,
    "left-symmetric-6": 18,
    "right-symmetric-6": 19,
    "parity-first-6": 20,
}
_NUMBERS = {"0": {"": 0, "original": 1, "alternate": 2}, "5": _RAID5, "6": _RAID6}
_SHORT = {
    "la": "left-asymmetric",
    "ra": "right-asymmetric",
    "ls": "left-symmetric",
    "rs": "right-symmetric",
}
_ALIASES = {
    "3": {"parity-last": ""},
    "4": {"parity-last": ""},
    "5": _SHORT
    | {
        "ddf-zero-restart": "right-asymmetric",
        "ddf-n-restart": "left-asymmetric",
        "ddf-n-continue": "left-symmetric",
    },
    "6": _SHORT,
}
_FAR_SETS = ("", "-old-sets", "-sets")  # mdadm has no names for these
_RAID10_NAME = re.compile(r"(?:n([0-9]{1,3}))?(?:([fo])([0-9]{1,3}))?(-old-sets|-sets)?")


class Copies(NamedTuple):
    """The fields of a RAID 10 layout number."""

    near: int
    far: int
    is_offset: bool
    far_sets: int  # 0: one set of all members; 1: md's first, faulty sets; 2: its corrected sets

    @classmethod
    def from_md(cls, number: int) -> "Copies":
        return cls(number & 0xFF, number >> 8 & 0xFF, bool(number >> 16 & 1), number >> 17)


def parse_level(text: str) -> str:
    level = text.strip().lower()
    level = _LEVEL_ALIASES.get(level, re.sub(r"^raid[ -]?", "", level))
    if level not in _LEVELS:
        raise OperatorError(
            f"unknown RAID level {text!r}",
            cause="nbdraid has no level of that name",
            action=f"use one of: {', '.join(LEVELS)}",
        )
    return level


def md_level(level: str) -> int:
    return _LEVELS[parse_level(level)]


def level_from_md(number: int) -> str:
    for level, known in _LEVELS.items():
        if number in (known, known & 0xFFFF_FFFF):
            return level
    name = {-4: " (multipath)", -5: " (faulty)"}.get(number, "")
    raise OperatorError(
        f"unsupported md level {number}{name}",
        cause=f"nbdraid serves only these levels: {', '.join(LEVELS)}",
        action="open this array with mdadm",
    )


def default_layout(level: str) -> str:
    return {"5": "left-symmetric", "6": "left-symmetric", "10": "n2"}.get(parse_level(level), "")


def layout_names(level: str) -> tuple[str, ...]:
    """Return the level's layouts. RAID 10 has too many to list, so it gives one of each kind."""
    return ("n2", "f2", "o2") if level == "10" else tuple(_NUMBERS.get(level, ("",)))


def md_layout(level: str, name: str) -> int:
    level, wanted = parse_level(level), name.strip().lower()
    if wanted in ("", "default"):
        wanted = default_layout(level)
    if level == "10":
        return _raid10_number(wanted)
    wanted = _ALIASES.get(level, {}).get(wanted, wanted)
    for known, number in _NUMBERS.get(level, {"": 0}).items():
        if known.lower() == wanted:
            return number
    choices = ", ".join(filter(None, layout_names(level)))
    raise OperatorError(
        f"unknown layout {name!r} for level {level}",
        cause=f"its layouts are: {choices}" if choices else "that level has only one layout",
        action="name one of those, or none for the default" if choices else "leave the layout out",
    )


def layout_from_md(level: str, number: int) -> str:
    level = parse_level(level)
    if level == "10":
        near, far, is_offset, far_sets = Copies.from_md(number)
        if near * far >= 2 and 0 <= far_sets < len(_FAR_SETS):
            near_name = f"n{near}" if near > 1 else ""
            far_name = f"{'o' if is_offset else 'f'}{far}" if far > 1 or is_offset else ""
            return near_name + far_name + _FAR_SETS[far_sets]
    elif level not in _NUMBERS or (level == "0" and number in (-1, 0xFFFF_FFFF)):
        return ""  # md ignores the field at these levels, RAID 4 included; -1 means "not set"
    else:
        for name, known in _NUMBERS[level].items():
            if known == number:
                return name
    raise OperatorError(
        f"unknown md layout number {number:#x} for level {level}",
        cause="the superblock is damaged, or was written by a newer md",
        action="compare it with the other members' by running: mdadm --examine MEMBER",
    )


def _raid10_number(name: str) -> int:
    if match := _RAID10_NAME.fullmatch(name):
        near, far = int(match[1] or 1), int(match[3] or 1)
        if near * far >= 2 and max(near, far) <= 0xFF:
            offset_bit = 1 << 16 if match[2] == "o" else 0
            return near | far << 8 | offset_bit | _FAR_SETS.index(match[4] or "") << 17
    raise OperatorError(
        f"unknown layout {name!r} for level 10",
        cause="a RAID 10 layout is n (near), f (far) or o (offset), then 2 or more copies",
        action="use a layout such as n2, f2, o2 or n3",
    )
