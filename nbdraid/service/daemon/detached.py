"""Run the server in the background, with its log in a file."""

import os
import stat
from collections.abc import Callable

from nbdraid.array.array import Array
from nbdraid.background import Ready, run_in_background
from nbdraid.service import sockets
from nbdraid.service.daemon import logs, server
from nbdraid.service.daemon.endpoints import Endpoints
from nbdraid.service.daemon.settings import Settings
from nbdraid.service.members.names import canonical_name

OLD_LOG_BYTES_MAX = 1 << 20


def run(
    settings: Settings, log_level: str, announce: Callable[[Array, Endpoints, str], None]
) -> int:
    """Returns an exit status once it is ready or has failed. `announce` is told the log's path."""
    log = _open_log(settings.targets)

    def work(ready: Ready) -> int:
        def on_ready(array: Array, endpoints: Endpoints) -> None:
            announce(array, endpoints, os.readlink(f"/proc/self/fd/{log}"))
            ready(log)
            logs.configure(log_level)  # it may have been a terminal until now

        return 0 if server.run(settings, on_ready) else 1

    return run_in_background(work)


def _open_log(targets: list[str]) -> int:
    """Standard error if that is a file. Never beside the members, whose disk may be what fails."""
    if stat.S_ISREG(os.fstat(2).st_mode):
        return os.dup(2)
    path = sockets.runtime_path([canonical_name(target) for target in targets], ".log")
    if os.path.exists(path) and os.path.getsize(path) > OLD_LOG_BYTES_MAX:
        os.replace(path, f"{path}.old")
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
