"""Cut a member's long operations into pieces, each of which ends well within the member timeout."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from nbdraid.array.state.io_queue import QUICK_SECONDS, SLOW_SECONDS, Finished
from nbdraid.disk.base import Buffer
from nbdraid.disk.common import DATA_RANGES_MAX, with_ranges
from nbdraid.ranges import Range

T = TypeVar("T")
Outcome = asyncio.Future[T | OSError]

STEP_BYTES_MIN = 256 << 10


def cut(
    offset: int, parts: Sequence[Buffer], piece_bytes: int
) -> Iterator[tuple[int, list[memoryview], int]]:
    """The offset, parts and length of each piece of a transfer."""
    piece: list[memoryview] = []
    length = 0
    for part in parts:
        rest = memoryview(part)
        while rest:
            piece.append(rest[: piece_bytes - length])
            rest, length = rest[len(piece[-1]) :], length + len(piece[-1])
            if length == piece_bytes:
                yield offset, piece, length
                offset, piece, length = offset + length, [], 0
    if piece:
        yield offset, piece, length


def after_all(count: int, finished: Finished) -> Finished:
    """A callback for `count` pieces. After the last, it passes on the first error."""
    first_error: OSError | None = None

    def piece_finished(error: OSError | None) -> None:
        nonlocal count, first_error
        count, first_error = count - 1, first_error or error
        if not count:
            finished(first_error)

    return piece_finished


async def joined(reads: list[Outcome[Buffer]]) -> Buffer | OSError:
    parts = []
    for result in [await read for read in reads]:
        if isinstance(result, OSError):
            return result
        parts.append(result)
    return b"".join(parts)


class Stepper:
    """Works through a range one step at a time, for operations whose cost cannot be foreseen."""

    def __init__(self, first_bytes: int, max_bytes: int) -> None:
        self.step_bytes, self._max_bytes = first_bytes, max_bytes
        self._tasks: set[asyncio.Task[Any]] = set()  # the loop's own references are weak

    def zero(
        self, offset: int, length: int, step: Callable[[int, int], Outcome[None]]
    ) -> Outcome[None]:
        async def zero() -> OSError | None:
            for at, count in self._steps(offset, offset + length):
                if error := await step(at, count):
                    return error
            return None

        return step(offset, length) if length <= self.step_bytes else self._spawn(zero())

    def search(
        self, offset: int, length: int, step: Callable[[int, int], Outcome[list[Range]]]
    ) -> Outcome[list[Range]]:
        async def search() -> list[Range] | OSError:
            found: list[Range] = []
            end = offset + length
            for at, count in self._steps(offset, end):
                if isinstance(ranges := await step(at, count), OSError):
                    return ranges
                found = with_ranges(found, ranges, end)
                if len(found) >= DATA_RANGES_MAX:
                    return [*found[:-1], (found[-1][0], end)]
            return found

        return step(offset, length) if length <= self.step_bytes else self._spawn(search())

    def _steps(self, at: int, end: int) -> Iterator[tuple[int, int]]:
        """Each step's offset and length. The caller does a step before it asks for the next."""
        while at < end:
            count = min(self.step_bytes - at % STEP_BYTES_MIN, end - at)
            started_at = time.monotonic()
            yield at, count
            at, seconds = at + count, time.monotonic() - started_at
            if seconds > SLOW_SECONDS:
                self.step_bytes = max(self.step_bytes // 4, STEP_BYTES_MIN)
            elif seconds < QUICK_SECONDS and at < end:
                self.step_bytes = min(self.step_bytes * 2, self._max_bytes)

    def _spawn(self, work: Coroutine[None, None, T]) -> asyncio.Task[T]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task
