"""What the server asks of the kernel, the service manager and the interpreter."""

import asyncio
import ctypes
import gc
import glob
import os
import socket
from collections.abc import Callable
from contextlib import suppress

import structlog

log = structlog.get_logger()

BLOCK_DEVICES = "/sys/block"
LOOK_SECONDS = 5
_PR_SET_IO_FLUSHER = 57
# Requests free their objects by reference count, so a collection seldom finds anything. This is
# well above what a full queue of requests holds, and so a busy server does not collect at all.
_ALLOCATIONS_PER_COLLECTION = 50_000


def become_io_flusher() -> str | None:
    """Keep our allocations from waiting on writeback to our own device. Threads inherit it.

    Returns the reason if the kernel refuses.
    """
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0))):
        return os.strerror(ctypes.get_errno())
    return None


async def warn_once_attached(
    refusal: str, size_bytes: Callable[[], int], has_clients: Callable[[], bool]
) -> None:
    """The refusal matters only once this host's own kernel is a client, so warn then."""
    while not (has_clients() and (device := _attached_device(size_bytes()))):
        await asyncio.sleep(LOOK_SECONDS)
    log.warning(
        f"{device} seems to be this array, and PR_SET_IO_FLUSHER was refused; "
        "if this host runs out of memory, it can deadlock",
        cause=refusal,
        action="grant the server CAP_SYS_RESOURCE, as the systemd unit does",
    )


def _attached_device(size_bytes: int) -> str | None:
    """A connected NBD device of this size. The kernel does not say which server is behind it."""
    for path in glob.glob(f"{BLOCK_DEVICES}/nbd*/pid"):
        folder = os.path.dirname(path)
        with suppress(OSError, ValueError), open(f"{folder}/size") as sectors:
            if 0 <= size_bytes - int(sectors.read()) * 512 < 4096:  # it is cut to whole blocks
                return f"/dev/{os.path.basename(folder)}"
    return None


def notify(state: str) -> None:
    """Tell systemd, if it is listening."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify the service manager", cause=str(error))


def tune_garbage_collector() -> None:
    """Call it once everything is set up: what exists by then is never scanned again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
