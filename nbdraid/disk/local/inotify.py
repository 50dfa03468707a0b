"""Hear that one of some files may have been deleted, or written by another program."""

import ctypes
import os
from contextlib import suppress

_ATTRIB, _CLOSE_WRITE = 0x04, 0x08  # the first includes a change in the count of links

_libc = ctypes.CDLL(None, use_errno=True)


class Inotify:
    """`fd` is readable by the time the call that changed a watched file has returned."""

    def __init__(self) -> None:
        self.fd: int = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self.fd < 0:
            raise OSError(code := ctypes.get_errno(), os.strerror(code))

    def __del__(self) -> None:
        # Not earlier, since a thread that was given up on may still be about to add a watch.
        if self.fd >= 0:
            os.close(self.fd)

    def watch(self, path: str) -> bool:
        """Returns whether it could. This may wait for the disk."""
        watch: int = _libc.inotify_add_watch(self.fd, os.fsencode(path), _ATTRIB | _CLOSE_WRITE)
        return watch >= 0

    def take_events(self) -> bool:
        """Returns whether there were any."""
        found = False
        with suppress(BlockingIOError):
            while os.read(self.fd, 4096):
                found = True
        return found
