"""What the server needs from the thing that it serves.

The server checks every range and flag first, and passes on no empty range. An export reports
failure by raising OSError; the server turns its errno into one of the protocol's few codes.
Any other exception is a defect: its request fails with EIO, and its traceback is logged.
The server never cancels a call, since half a write could leave the export inconsistent.
"""

from typing import Protocol

Buffer = bytes | bytearray | memoryview


class Export(Protocol):
    """The block device that a server offers to its clients."""

    @property
    def name(self) -> str: ...

    @property
    def size_bytes(self) -> int:
        """May grow while clients are connected. Read for each batch of requests: keep it cheap."""

    @property
    def read_only(self) -> bool: ...

    @property
    def stripe_bytes(self) -> int:
        """Writes are cheapest in aligned multiples of this, so the server splits and merges them.

        It may change while clients are connected.
        """

    def try_read(self, offset: int, into: memoryview) -> bool:
        """Fill `into` without waiting. False means: disregard `into`, and call `read`."""

    def try_write(self, offset: int, data: memoryview) -> bool:
        """Write without waiting, keeping no reference to `data`.

        False means that part of it may have been written, and `write` must be called for all.
        """

    async def read(self, offset: int, length: int) -> Buffer: ...

    async def write(self, offset: int, data: Buffer) -> None:
        """The export may keep `data` even after it returns, so the caller never reuses it."""

    async def flush(self) -> None:
        """Make durable every change that has completed. FUA is a change and then a flush."""

    async def zero(self, offset: int, length: int, *, allocate: bool, fast: bool) -> None:
        """With `fast`, raise ENOTSUP and change nothing unless this is faster than writing."""

    async def trim(self, offset: int, length: int) -> None: ...

    async def prefetch(self, offset: int, length: int) -> None: ...

    async def extents(self, offset: int, length: int) -> list[tuple[int, bool]]:
        """Consecutive (length, is a hole that reads as zero) pairs from `offset`.

        There is at least one, and they may cover less than `length` but never more.
        """
