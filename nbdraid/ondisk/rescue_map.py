"""Read a GNU ddrescue map file. Nothing here performs I/O.

Invariant: a byte counts as rescued only if a well-formed line says so. A map with any line that is
not understood is refused whole.
"""

import codecs
import os
import re
from dataclasses import dataclass

from nbdraid.errors import OperatorError
from nbdraid.ranges import RangeSet

_BLOCK_STATES = frozenset("?*/-+")
_RUN_STATES = _BLOCK_STATES | frozenset("FG")
_NUMBER = re.compile(r"(0[xX][0-9a-fA-F]{1,32})|(0[0-7]{0,32})|([1-9][0-9]{0,31})")
_OFFSET_MAX = (1 << 63) - 1
_MAP_LINE = re.compile(
    r"^\W*#\s*(Mapfile|Rescue Logfile)\. Created by "
    r"|^\s*((0x[0-9a-f]+|[0-9]+)[ \t]+){2}[-?*/+]\s*(#|$)",
    re.MULTILINE | re.IGNORECASE,
)
_COMMAND_LINE = re.compile(r"^\s*#\s*Command line:\s*\S*ddrescue(?:\.exe)?\s(.*)", re.MULTILINE)
_OPTION_WITH_VALUE = re.compile(r"-[A-Za-z]*[abceEFHiKmorsTxXZ]")


@dataclass(frozen=True)
class RescueMap:
    """The ranges of a disk that ddrescue copied into its image."""

    rescued: RangeSet
    size_bytes: int  # of the source disk; 0 if ddrescue did not know it

    def unrescued(self, size_bytes: int) -> RangeSet:
        """What cannot be trusted in a disk of this size, including what the map leaves out."""
        gaps = RangeSet()
        position = 0
        for start, end in self.rescued.within(0, size_bytes):
            gaps.add(position, start)
            position = end
        gaps.add(position, size_bytes)
        return gaps


def _decode(data: bytes) -> str:
    """ddrescue writes ASCII, but an editor or PowerShell may have saved the map again."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:4].count(0) == 2:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return re.sub(r"\r\n?", "\n", data.decode(encoding, "replace"))


def looks_like_map(head: bytes) -> bool:
    """Whether a file starts with a map's heading or a line of blocks, before any NUL."""
    return bool(_MAP_LINE.search(_decode(head).partition("\0")[0]))


def recorded_names(head: bytes) -> tuple[list[str], str]:
    """From the command line in a map: the names that its image may have had, and its own name.

    A name with spaces may stand there unquoted, so there can be several, the likeliest first.
    """
    match, operands = _COMMAND_LINE.search(_decode(head)), []
    words = iter(match[1].split()[:64] if match else ())
    for word in words:
        if _OPTION_WITH_VALUE.fullmatch(word):
            next(words, None)
        elif not word.startswith("-"):
            operands.append(word)
    ends = range(len(operands) - 1, 1, -1)
    outputs = [" ".join(operands[start:end]) for end in ends for start in range(1, end)]
    *outputs, own = (os.path.basename(n.strip("'\"")) for n in [*outputs, *(operands[-1:] or [""])])
    return outputs, own


def parse_rescue_map(text: str | bytes, name: str = "the map file") -> RescueMap:
    """Raise OperatorError, naming the line, for anything that is not a map."""
    if isinstance(text, bytes):
        text = _decode(text)
    rescued = RangeSet()
    end = 0
    is_first = True
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff")), 1):
        fields = line.partition("#")[0].split()
        if not fields:
            continue
        try:
            if not (is_first and _is_status_line(fields)):
                start, end = _block_range(fields, previous_end=end)
                if fields[2] == "+":
                    rescued.add(start, end)
        except ValueError as error:
            raise _refusal(name, f"line {number}, {line.strip()[:60]!a}: {error}") from None
        is_first = False
    if not end:
        raise _refusal(name, "it lists no blocks")
    return RescueMap(rescued, 0 if end == _OFFSET_MAX else end)


def _is_status_line(fields: list[str]) -> bool:
    """Where ddrescue had got to: a position, a state and, in newer versions, a pass."""
    numbers = fields[:1] + fields[2:]
    return (
        len(fields) in (2, 3) and fields[1] in _RUN_STATES and all(map(_NUMBER.fullmatch, numbers))
    )


def _block_range(fields: list[str], *, previous_end: int) -> tuple[int, int]:
    if len(fields) != 3 or fields[2] not in _BLOCK_STATES:
        raise ValueError("expected a position, a size and one of ? * / - +")
    start = _number(fields[0])
    end = start + _number(fields[1])
    if start < previous_end:
        raise ValueError("this block starts before the previous one ends")
    if end > _OFFSET_MAX:
        raise ValueError("this block ends beyond the largest possible disk")
    return start, end


def _number(field: str) -> int:
    """As in C, which is how ddrescue reads them: a leading zero means octal."""
    match = _NUMBER.fullmatch(field)
    if match is None:
        raise ValueError("a position or size is not a number")
    return int(field, 16 if match[1] else 8 if match[2] else 10)


def _refusal(name: str, cause: str) -> OperatorError:
    return OperatorError(
        f"cannot read {name} as a ddrescue map",
        cause=cause,
        action="correct it, or use ddrescue's backup copy of it (the same name, ending in .bak)",
    )
