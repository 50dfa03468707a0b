"""What the server asks of the kernel, the service manager and the interpreter."""

import ctypes
import gc
import os
import socket

import structlog

log = structlog.get_logger()

_PR_SET_IO_FLUSHER = 57
# Requests free their objects by reference count, so a collection seldom finds anything. This is
# well above what a full queue of requests holds, and so a busy server does not collect at all.
_ALLOCATIONS_PER_COLLECTION = 50_000


def become_io_flusher() -> None:
    """Keep our allocations from waiting on writeback to our own device. Threads inherit it."""
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0))):
        log.warning(
            "PR_SET_IO_FLUSHER was refused; if this host mounts the array and runs out of memory, "
            "it can deadlock",
            cause=os.strerror(ctypes.get_errno()),
            action="grant CAP_SYS_RESOURCE",
        )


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
