"""Commands for people to paste. Whatever a path holds, it stays one argument."""

import os
import pwd
import shlex
from contextlib import suppress


def as_argument(path: str) -> str:
    """The path, spelled so that it is not taken for an option."""
    return f"./{path}" if path.startswith("-") else path


def quoted(*paths: str) -> str:
    return shlex.join(map(as_argument, paths))


def access_advice(folder: str) -> str:
    """What to do about a folder that this user may not read or write."""
    try:
        owner = os.stat(folder).st_uid
    except OSError:
        return "run as a user who may enter the folders above it"
    if owner == os.geteuid():
        return f"allow yourself to use it with: chmod u+rwx {quoted(folder)}"
    name = str(owner)
    with suppress(KeyError):
        name = pwd.getpwuid(owner).pw_name
    return (
        f"run as its owner, {name}; or, if the folder is for this array alone, take it over with: "
        f"sudo chown -R {os.geteuid()}:{os.getegid()} {quoted(folder)}"
    )
