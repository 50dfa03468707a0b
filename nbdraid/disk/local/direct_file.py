"""Blocking reads and writes of any alignment, on a descriptor that was opened with O_DIRECT.

An access touches only the blocks that hold its bytes, so a bad sector costs no other.
"""

import ctypes
import errno
import os
from collections.abc import Sequence

from nbdraid.disk.base import Buffer
from nbdraid.disk.common import ALIGNMENT_BYTES, aligned_buffer
from nbdraid.disk.local.medium import Medium

_IOV_MAX = 1024


class DirectFile:
    """Any thread may call it. The caller keeps writes that share a block apart."""

    def __init__(self, medium: Medium, fd: int, block_bytes: int) -> None:
        self.medium, self.fd, self.block_bytes = medium, fd, block_bytes

    @property
    def writable_bytes(self) -> int:
        """A direct write of an image's last, partial block would make the image longer."""
        return self.medium.size_bytes // self.block_bytes * self.block_bytes

    def read(self, offset: int, length: int, parts: Sequence[memoryview]) -> None:
        lead = offset % self.block_bytes
        if not lead and self._are_aligned(parts) and os.preadv(self.fd, parts, offset) == length:
            return
        blocks = self._blocks_for(lead + length)
        self._fill(offset - lead, blocks)
        for part in parts:
            part[:] = blocks[lead : lead + len(part)]
            lead += len(part)

    def write(self, offset: int, length: int, parts: Sequence[Buffer]) -> None:
        assert offset + length <= self.writable_bytes
        self.medium.check_size()
        lead = offset % self.block_bytes
        try:
            if not lead and self._are_aligned(parts):  # noqa: SIM102
                if os.pwritev(self.fd, parts, offset) == length:
                    return
            self._write_all(offset - lead, self._merged(offset - lead, lead, length, parts))
        except OSError as error:
            raise self.medium.change_error(error) from None

    def _merged(self, start: int, lead: int, length: int, parts: Sequence[Buffer]) -> memoryview:
        """Whole blocks from `start`: the parts, amid what the disk holds now."""
        block, blocks = self.block_bytes, self._blocks_for(lead + length)
        edges = {0} if lead else set()
        if lead + length < len(blocks):
            edges.add(len(blocks) - block)
        for edge in edges:
            self._fill(start + edge, blocks[edge : edge + block])
        for part in parts:
            blocks[lead : lead + len(part)] = part
            lead += len(part)
        return blocks

    def _blocks_for(self, length: int) -> memoryview:
        return aligned_buffer(length + -length % self.block_bytes)

    def _fill(self, offset: int, blocks: memoryview) -> None:
        size_bytes = self.medium.size_bytes  # another thread may be enlarging it
        while blocks and offset < size_bytes:
            count = os.preadv(self.fd, (blocks,), offset)
            if offset + count < size_bytes:
                count -= count % self.block_bytes  # asking again gives the error that cut it short
            if not count:
                self.medium.check_size()
                raise OSError(errno.EIO, "a read made no progress")
            offset, blocks = offset + count, blocks[count:]

    def _write_all(self, offset: int, blocks: memoryview) -> None:
        while blocks:
            count = os.pwrite(self.fd, blocks, offset)
            count -= count % self.block_bytes
            if not count:
                raise OSError(errno.EIO, "a write made no progress")
            offset, blocks = offset + count, blocks[count:]

    def _are_aligned(self, parts: Sequence[Buffer]) -> bool:
        if len(parts) > _IOV_MAX or any(len(part) % self.block_bytes for part in parts):
            return False
        try:
            addresses = [ctypes.addressof(ctypes.c_char.from_buffer(part)) for part in parts]
        except (TypeError, ValueError):  # ctypes gives no address of read-only or empty memory
            return False
        return not any(at % min(self.block_bytes, ALIGNMENT_BYTES) for at in addresses)
