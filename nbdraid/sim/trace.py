"""Read a trace, however it was saved, one line at a time.

Invariant: the commands that come out are valid and end with exactly one END.
"""

import codecs
import io
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from nbdraid.errors import OperatorError

LINE_CHARACTERS_MAX = 4096
VALUE_MIN, VALUE_MAX = -(2**31), 2**32 - 1
FIELDS = {
    "READ": ("LBA", "SIZE"),
    "WRITE": ("LBA", "SIZE", "VALUE"),
    "FAIL": ("DISK",),
    "RECOVER": ("DISK",),
    "END": (),
}
_NUMBER = re.compile(r"[+-]?(?:(0[xX][0-9a-fA-F]{1,32})|[0-9]{1,40})")
# Drop byte-order marks (left by joining files), zero-width spaces and DOS's end-of-file byte.
# Turn a typeset minus sign into a plain one.
_TIDY = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\u2212": "-"})


class Command(NamedTuple):
    """One parsed line of a trace."""

    line: int
    verb: str
    numbers: tuple[int, ...]

    def __str__(self) -> str:
        return " ".join([self.verb, *map(str, self.numbers)])


def bad_line(line: int, cause: str, action: str) -> OperatorError:
    return OperatorError(
        f"cannot carry out line {line} of the trace",
        cause=cause,
        effect="the replay stopped before that line",
        action=action,
    )


def read_trace(source: io.BufferedIOBase, disks: int) -> Iterator[Command]:
    head = source.read(4)
    stream = io.BufferedReader(_Rewound(head, source))
    text = io.TextIOWrapper(stream, _encoding(head), errors="replace")
    number = 0
    for number, line in enumerate(iter(partial(text.readline, LINE_CHARACTERS_MAX + 1), ""), 1):
        if len(line.rstrip("\n")) > LINE_CHARACTERS_MAX:
            cause = f"it is longer than {LINE_CHARACTERS_MAX:,} characters"
            raise bad_line(number, cause, "give a text file with one command on each line")
        if words := line.partition("#")[0].translate(_TIDY).split():
            command = _parse(number, words, disks)
            yield command
            if command.verb == "END":
                return
    yield Command(number + 1, "END", ())


def _encoding(head: bytes) -> str:
    """With no byte-order mark, go by the zero bytes of the first character, which is ASCII."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeroes = "".join("x" if byte else "0" for byte in head)
    wide = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    return wide.get(zeroes, "utf-8")


def _parse(line: int, words: list[str], disks: int) -> Command:
    verb = words[0].upper()
    if verb not in FIELDS:
        action = f"use one of {', '.join(FIELDS)}, with spaces between the words"
        raise bad_line(line, f"{_quoted(words[0])} is not a command", action)
    fields = FIELDS[verb]
    usage = f"write it as: {' '.join([verb, *fields])}"
    if len(words) - 1 != len(fields):
        wanted = "1 number" if len(fields) == 1 else f"{len(fields)} numbers"
        raise bad_line(line, f"{verb} takes {wanted}, not {len(words) - 1}", usage)
    numbers = []
    for field, word in zip(fields, words[1:], strict=True):
        match = _NUMBER.fullmatch(word)
        if not match:
            cause = f"{field} is {_quoted(word)}, not a whole number of at most 40 plain digits"
            raise bad_line(line, cause, usage)
        number = int(word, 16 if match[1] else 10)
        if field == "VALUE" and not VALUE_MIN <= number <= VALUE_MAX:
            action = f"use a value from {VALUE_MIN} to {VALUE_MAX}"
            raise bad_line(line, f"VALUE {number} does not fit in 4 bytes", action)
        if field == "DISK" and not 0 <= number < disks:
            action = f"name a disk from 0 to {disks - 1}, or raise -disks"
            raise bad_line(line, f"there is no disk {number}", action)
        if field != "VALUE" and number < 0:
            raise bad_line(line, f"{field} is negative: {number}", "use 0 or more")
        numbers.append(number)
    return Command(line, verb, tuple(numbers))


def _quoted(word: str) -> str:
    return ascii(word[:40]) + "..." if len(word) > 40 else ascii(word)


class _Rewound(io.RawIOBase):
    """A stream with its first bytes put back. A pipe cannot seek."""

    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
