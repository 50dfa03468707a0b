"""The folder of an array: making it, naming its images, and linking members that lie elsewhere."""

import errno
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nbdraid.disk.local.file import sync_folder
from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import is_uri
from nbdraid.service.advice import quoted
from nbdraid.service.members.names import canonical_name


@contextmanager
def private_folder(folder: str) -> Iterator[None]:
    """Make it if need be. After an error, take away what was made, if it is still empty."""
    missing, path = [], folder
    while not os.path.lexists(path):
        missing.append(path)
        path = os.path.dirname(path)
    try:
        try:
            os.makedirs(folder, 0o700, exist_ok=True)
            for made in missing:
                sync_folder(os.path.dirname(made))
        except OSError as error:
            raise OperatorError(
                f"cannot make the folder {folder}",
                cause=error.strerror or str(error),
                action=_action_for(error, folder),
            ) from None
        yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                os.rmdir(path)
        raise


def _action_for(error: OSError, folder: str) -> str:
    action = "pick a place where you may write"
    if error.errno == errno.EACCES:
        owner = f"-o {os.geteuid()} -g {os.getegid()}"
        action += f"; or make it yours with: sudo install -d -m 700 {owner} {quoted(folder)}"
    return action


def is_new_image_path(path: str) -> bool:
    """Whether an image may be made there. A mistyped device must not become a file in /dev."""
    if is_uri(path) or os.path.lexists(path):
        return False
    folder = os.path.realpath(os.path.dirname(path))
    return os.path.isdir(folder) and (
        f"{folder}/".startswith("/dev/shm/") or not f"{folder}/".startswith("/dev/")
    )


def unused_path(folder: str, suffix: str) -> str:
    taken = {name.partition(".")[0] for name in os.listdir(folder)}
    stem = next(stem for n in itertools.count() if (stem := f"member{n}") not in taken)
    return os.path.join(folder, stem + suffix)


def entries_for(folder: str, name: str) -> list[str]:
    """The entries that are, or lead to, the member with this canonical name."""
    paths = (os.path.join(folder, entry) for entry in os.listdir(folder))
    return [path for path in paths if canonical_name(path) == name]


def link_member(folder: str, member: str) -> str | None:
    """See that the next assembly finds the member. Returns the link, if one had to be made."""
    name = canonical_name(member)
    if entries_for(folder, name):
        return None
    path = unused_path(folder, ".link")
    os.symlink(member if os.path.exists(member) else name, path)
    sync_folder(folder)
    return path


def unlink_member(folder: str, name: str) -> None:
    """Take away links to the member. An image is never deleted."""
    for path in entries_for(folder, name):
        if os.path.islink(path):
            os.unlink(path)
