"""One member's io_uring on the event loop: a submission in each turn, completions by eventfd.

Where the kernel's cannot be used, threads in C take its place behind the same queues.

Invariant: a write to an image is queued only after the image has been measured and found whole.
A write past a cut would turn the lost bytes into a hole, which reads as zero.
"""

import asyncio
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache

from nbdraid.disk.local.access import Access
from nbdraid.disk.local.workers import notify
from nbdraid.errors import OperatorError

try:
    from nbdraid.disk.local._uring import Uring
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

VARIABLE = "NBDRAID_DIRECT_IO"
ENTRIES = 128
THREADS_MAX = 16
RETRY_SECONDS = 0.01


def why_unused() -> str | None:
    """Why direct I/O goes through threads; or None, if it goes through io_uring."""
    wanted = os.environ.get(VARIABLE) or "auto"
    if wanted == "threads":
        return f"{VARIABLE} says so"
    if wanted not in ("auto", "io_uring"):
        cause, action = f"it is {wanted!r}", "set it to auto, io_uring or threads"
        raise OperatorError(f"cannot use {VARIABLE}", cause=cause, action=action)
    obstacle = _kernel_refusal() if IS_BUILT else "the io_uring extension was not built"
    if obstacle and wanted == "io_uring":
        action = f"unset {VARIABLE}, and threads will be used"
        raise OperatorError("cannot use io_uring", cause=obstacle, action=action)
    return obstacle


@cache
def _kernel_refusal() -> str | None:
    event_fd = os.eventfd(0)
    try:
        Uring(-1, 512, 1, event_fd)
    except OSError as error:
        return f"io_uring is forbidden here, or Linux is older than 5.15: {error.strerror}"
    finally:
        os.close(event_fd)
    return None


class Ring:
    """Runs accesses of whole blocks. Those that the kernel has no entry for wait their turn."""

    def __init__(
        self,
        fd: int,
        block_bytes: int,
        image_bytes: int | None,
        on_result: Callable[[Access, int], None],
        *,
        uses_threads: bool,
    ) -> None:
        """`on_result` hears a count of bytes or a negated errno; 0 if a write was not tried."""
        self._loop = asyncio.get_running_loop()
        self._event_fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        try:
            # A token is an access, or the writes that wait for a measurement.
            self._uring: Uring[Access | list[Access]] = Uring(
                fd, block_bytes, ENTRIES, self._event_fd, THREADS_MAX if uses_threads else 0
            )
        except OSError:
            os.close(self._event_fd)
            raise
        self.image_bytes = image_bytes
        self._on_result = on_result
        self._room = ENTRIES
        self._ready: deque[Access] = deque()
        self._unmeasured: list[Access] = []
        self._submission: asyncio.Handle | None = None
        self._loop.add_reader(self._event_fd, self._reap)

    def start(self, access: Access) -> None:
        if access.is_change and self.image_bytes is not None:
            self._unmeasured.append(access)
        else:
            self._ready.append(access)
        if self._submission is None:
            self._submission = self._loop.call_soon(self._submit)

    def close(self) -> None:
        """Nothing may be in flight."""
        if self._submission:
            self._submission.cancel()
        self._loop.remove_reader(self._event_fd)
        os.close(self._event_fd)
        del self._uring

    def _submit(self) -> None:
        uring, ready = self._uring, self._ready
        if self._unmeasured and self._room:
            uring.measure(self._unmeasured)
            self._unmeasured = []
            self._room -= 1
        while ready and self._room:
            access = ready.popleft()
            try:
                (uring.write if access.is_change else uring.read)(
                    access.offset, access.parts, access
                )
            except Exception:  # such as a buffer of the wrong kind; a thread will report it
                self._on_result(access, 0)
            else:
                self._room -= 1
        self._submission = None
        if not uring.submit():
            self._submission = self._loop.call_later(RETRY_SECONDS, self._submit)

    def _reap(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self._event_fd)  # first, so that a later completion signals anew
        while completion := self._uring.reap():
            notify(self._complete, completion)  # those that are left would not signal again
        if (self._ready or self._unmeasured) and self._submission is None:
            self._submission = self._loop.call_soon(self._submit)

    def _complete(self, completion: tuple[Access | list[Access], int]) -> None:
        token, result = completion
        self._room += 1
        if isinstance(token, Access):
            self._on_result(token, result)
        elif self.image_bytes is not None and result >= self.image_bytes:
            self._ready += token
        else:
            for access in token:
                self._on_result(access, 0)
