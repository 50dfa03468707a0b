"""What has become of an image file since it was opened. No read or write would tell.

A deleted image works until it is closed. One that was copied over has its old name and size, and
other contents. `cp` truncates it first, though, and Linux then drops even the private copies of
its pages from every mapping. So one such copy is kept, as a seal.
"""

import ctypes
import errno
import mmap
import os
import re
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache

from nbdraid.disk.common import DestroyedError
from nbdraid.disk.local.inotify import Inotify

_UNLINKED = " (deleted)"  # ends the name in /proc
# NFS and FUSE rename an open file instead of deleting it.
_HIDDEN = re.compile(r"\.(nfs|fuse_hidden)[0-9a-f]{16,}")
_PRESENT_OR_SWAPPED, _FILE_PAGE = 3 << 62, 1 << 61  # in an entry of /proc/self/pagemap

Submit = Callable[[Callable[[], None]], Awaitable[None]]


class Image:
    """An open image file. `look` brings its fields up to date."""

    def __init__(self, fd: int, name: str, submit: Submit, *, is_local: bool) -> None:
        """`submit` runs a call on a thread, unless the descriptor is being closed."""
        self.fd = fd
        self.path = os.path.abspath(name)  # where it is, or was last
        self.is_deleted = False
        self.is_path_taken = False  # by another file
        self.is_watched = False  # inotify will tell of any change
        self._submit, self._is_local = submit, is_local
        self._is_prepared = False
        self._seal: mmap.mmap | None = None
        self._seal_address = 0

    def look(self, inotify: Inotify | None) -> Awaitable[None]:
        return self._submit(lambda: self._look(inotify))

    def was_truncated(self) -> bool:
        """At any time since the first look. This never waits for the disk."""
        return bool(self._seal_address) and not _is_private(self._seal_address)

    def close(self) -> None:
        self._seal_address = 0
        if self._seal is not None:
            self._seal.close()

    def _look(self, inotify: Inotify | None) -> None:
        link = f"/proc/self/fd/{self.fd}"
        if not self._is_prepared:
            self._is_prepared = True
            with suppress(OSError, ValueError):
                self._make_seal()
        # Another host can change a network filesystem, and inotify would not know.
        self.is_watched = inotify is not None and self._is_local and inotify.watch(link)
        try:
            status = os.fstat(self.fd)
        except OSError as error:
            if error.errno in (errno.ESTALE, errno.ENOENT):
                raise DestroyedError(
                    errno.ENODEV, "its image was deleted on the file server"
                ) from None
            raise
        name = self.path
        with suppress(OSError):
            name = os.readlink(link)
        is_hidden = bool(_HIDDEN.fullmatch(os.path.basename(name)))
        is_unlinked = name.endswith(_UNLINKED) and not _leads_to(name, status)
        if not is_hidden:
            self.path = name.removesuffix(_UNLINKED) if is_unlinked else name
        if is_hidden or is_unlinked or not status.st_nlink:
            self.is_path_taken = _leads_to(self.path, status) is False
            # While it has another name, it has only been renamed, unless a file took its place.
            self.is_deleted = is_hidden or not status.st_nlink or self.is_path_taken

    def _make_seal(self) -> None:
        self._seal = seal = mmap.mmap(self.fd, 1, flags=mmap.MAP_PRIVATE)
        seal.madvise(mmap.MADV_RANDOM)
        with open("/dev/zero", "rb", buffering=0) as zeroes:
            zeroes.readinto(seal)  # on a bad sector, a store of our own would raise SIGBUS
        address = ctypes.addressof(ctypes.c_char.from_buffer(seal))
        if _is_private(address):
            self._seal_address = address


def _leads_to(path: str, status: os.stat_result) -> bool | None:
    """Whether the path names that file, or None if it names nothing."""
    try:
        return os.path.samestat(status, os.stat(path))
    except OSError:
        return None


@cache
def _pagemap() -> int:
    return os.open("/proc/self/pagemap", os.O_RDONLY)


def _is_private(address: int) -> bool:
    entry = int.from_bytes(os.pread(_pagemap(), 8, address // mmap.PAGESIZE * 8), sys.byteorder)
    return bool(entry & _PRESENT_OR_SWAPPED) and not entry & _FILE_PAGE
