from typing import Generic, TypeVar, final

from nbdraid.disk.base import Buffer

T = TypeVar("T")

@final
class Uring(Generic[T]):
    """Holds at most `entries` requests, each with a token. Completions signal `event_fd`."""

    def __init__(
        self, fd: int, block_bytes: int, entries: int, event_fd: int, threads_max: int = 0, /
    ) -> None:
        """With `threads_max`, threads do the work, and the kernel's io_uring is not used."""

    def read(self, offset: int, parts: tuple[Buffer, ...], token: T, /) -> None:
        """Queue a read of whole blocks. The parts may have any alignment."""

    def write(self, offset: int, parts: tuple[Buffer, ...], token: T, /) -> None: ...
    def measure(self, token: T, /) -> None:
        """Queue a request whose result is the file's size."""

    def submit(self) -> bool:
        """Start the queued requests. False: memory or threads have run short, so try again."""

    def reap(self) -> tuple[T, int] | None:
        """The next completion: its token, and a count of bytes or a negated errno."""
