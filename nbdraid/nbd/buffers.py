"""Reusable buffers, since fresh memory costs a page fault for every 4 KiB."""

import mmap

# A read's data starts this far into its buffer. Straight after a 16- or 28-byte header, the
# kernel's copy from the page cache took 30% longer on an AMD EPYC.
HEADER_ROOM_BYTES = 64
# A payload up to this size fits in a connection's own buffers.
SMALL_BYTES_MAX = 256 << 10

_SIZE_STEP_BYTES = 64 << 10
_IDLE_BYTES_MAX = 40 << 20  # the largest payload, and a few ordinary ones


def lazy_buffer(size_bytes: int) -> memoryview:
    """A buffer whose pages take no memory until they are used."""
    return memoryview(mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE))


def _has_views(memory: mmap.mmap) -> bool:
    try:
        memory.resize(len(memory))
    except BufferError:
        return True
    return False


class BufferPool:
    """A pool of large buffers. A returned buffer is reused only once no view of it remains."""

    def __init__(self) -> None:
        self._idle: dict[int, list[mmap.mmap]] = {}
        self._idle_bytes = 0
        self._used_lately = False

    def take(self, size_bytes: int) -> memoryview:
        """At least `size_bytes`, holding old data."""
        self._used_lately = True
        size_bytes += -size_bytes % _SIZE_STEP_BYTES
        idle = self._idle.get(size_bytes, [])
        for index in reversed(range(len(idle))):
            if not _has_views(idle[index]):
                self._idle_bytes -= size_bytes
                return memoryview(idle.pop(index))
        return lazy_buffer(size_bytes)

    def give_back(self, buffer: memoryview) -> None:
        assert isinstance(buffer.obj, mmap.mmap)
        if self._idle_bytes + len(buffer) > _IDLE_BYTES_MAX:
            self.clear()
        self._idle.setdefault(len(buffer), []).append(buffer.obj)
        self._idle_bytes += len(buffer)

    def clear(self) -> None:
        self._idle.clear()
        self._idle_bytes = 0

    def clear_if_unused(self) -> None:
        """Free everything if nothing was taken since the last call."""
        if not self._used_lately:
            self.clear()
        self._used_lately = False
