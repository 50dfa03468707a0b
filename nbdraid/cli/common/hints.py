"""Make advice ready to paste. The layers below write ARRAY where the user's own words belong."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from nbdraid.service.advice import quoted
from nbdraid.service.sockets import CONTROL_NAME

_TAKE_MEMBERS = ("serve", "examine")


def fill_in(action: str, named: Sequence[str], members: Sequence[str] = ()) -> str:
    """`named` is a folder, a control socket or members. `members` are the array's, if known."""
    folder = _folder_of(named)
    is_socket = len(named) == 1 and not folder and _is_socket(named[0])

    def filled(match: re.Match[str]) -> str:
        command, slot, newcomer = match[1], match[2] or "", match[3] or ""
        if command in _TAKE_MEMBERS:
            words = [folder] if folder else members if is_socket else named
            return f"nbdraid {command} {quoted(*words) or 'MEMBER...'}{newcomer}"
        if len(named) != 1:
            return match[0]
        # Only a folder gives the server a place for a new image.
        member = " MEMBER" if newcomer and not folder else ""
        return f"nbdraid {command} {quoted(*named)}{slot}{member}"

    return re.sub(r"nbdraid ([a-z-]+) ARRAY\b( SLOT| [0-9]+)?( \[MEMBER\])?", filled, action)


def _folder_of(named: Sequence[str]) -> str | None:
    if len(named) != 1:
        return None
    if os.path.isdir(named[0]):
        return named[0]
    folder, name = os.path.split(named[0])
    return folder or "." if name == CONTROL_NAME and _holds_members(folder or ".") else None


def _holds_members(folder: str) -> bool:
    try:
        return any(re.match(r"member[0-9]+\.", name) for name in os.listdir(folder))
    except OSError:
        return False


def _is_socket(path: str) -> bool:
    return path.endswith(".sock") or Path(path).is_socket()
