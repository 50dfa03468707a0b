"""Count operations by how long they took."""

from bisect import bisect_left

# The upper bounds of all buckets but the last, which has none.
BOUNDS_SECONDS = (
    *(25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 0.001, 0.0025, 0.005, 0.01),
    *(0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0),
)


class Histogram:
    """The operations of one kind that have ended."""

    __slots__ = ("buckets", "seconds", "size_bytes")

    def __init__(self) -> None:
        self.buckets = [0] * (len(BOUNDS_SECONDS) + 1)
        self.seconds = 0.0
        self.size_bytes = 0

    def add(self, seconds: float, count: int = 1, size_bytes: int = 0) -> None:
        """`count` operations took `seconds` each, and moved `size_bytes` in all."""
        self.buckets[bisect_left(BOUNDS_SECONDS, seconds)] += count
        self.seconds += seconds * count
        self.size_bytes += size_bytes
