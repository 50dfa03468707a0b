"""This user's running servers: each leaves a link to its control socket in a private folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nbdraid.errors import OperatorError
from nbdraid.service import sockets

_LINK_SUFFIX = ".server"


@contextmanager
def listed(control: str) -> Iterator[None]:
    """Enter it once the socket listens. A server that cannot be listed runs all the same."""
    link = None
    with suppress(OperatorError, OSError):
        name = sockets.runtime_path([control, str(os.getpid())], _LINK_SUFFIX)
        with suppress(FileExistsError):  # in a container, the last server had the same ID
            os.symlink(control, name)
        link = name
    try:
        yield
    finally:
        if link:
            with suppress(OSError):
                os.unlink(link)


def control_sockets() -> list[str]:
    """Those of the running servers. The links that killed servers have left are removed."""
    found = set()
    for link in sockets.runtime_files(_LINK_SUFFIX):
        with suppress(OSError):
            if sockets.is_live(control := os.readlink(link)):
                found.add(control)
            else:
                os.unlink(link)
    return sorted(found)
