"""Notice forward streams among a member's reads, and say what to fetch for them. No I/O.

A client that reads an array in order skips parts of each member: parity chunks, or chunks that
another copy serves. So a stream may jump forward by a few times what it has just read.
"""

from dataclasses import dataclass

from nbdraid.ranges import Range

STREAMS_MAX = 16
READS_TO_TRIGGER = 4  # random reads almost never line up this often
# Once this many reads in a row have joined no stream, only some spells of reads are looked at.
STRAYS_MAX, SPELLS_PER_LOOK = 256, 4
SPELL_READS = STREAMS_MAX * READS_TO_TRIGGER  # enough to find them all
_SKIP_FACTOR = 3  # RAID 6 skips two chunks at a time, and a four-way mirror three


@dataclass(slots=True, eq=False)
class _Stream:
    start: int  # of its latest read
    end: int
    run_bytes: int  # read since its last jump
    reads: int = 1
    window_bytes: int = 0
    fetched_end: int = 0


@dataclass(frozen=True, slots=True)
class Advice:
    passed: Range  # which the stream has just left behind
    wanted: Range


class Streams:
    def __init__(self, *, window_bytes_max: int, budget_bytes: int) -> None:
        """`budget_bytes` is shared between the windows of all streams."""
        self._window_bytes_max = window_bytes_max
        self._budget_bytes = budget_bytes
        self._streams: list[_Stream] = []  # the most recently used comes first
        self._strays = 0
        self._is_resting = False

    def observe(self, offset: int, length: int) -> Advice | None:
        strays = self._strays = self._strays + 1
        self._is_resting = strays > STRAYS_MAX and strays // SPELL_READS % SPELLS_PER_LOOK > 0
        if self._is_resting:
            return None
        for stream in self._streams:
            if offset < stream.end:
                if stream.window_bytes and offset >= stream.start - stream.window_bytes:
                    return None  # a straggler from a client with several reads in flight
            elif offset < stream.fetched_end or offset - stream.end <= (
                stream.run_bytes * _SKIP_FACTOR
            ):
                return self._advance(stream, offset, length)
        if len(self._streams) == STREAMS_MAX:
            self._evict()
        self._streams.insert(0, _Stream(offset, offset + length, length))
        return None

    def forget(self, start: int, end: int) -> None:
        """Drop the streams whose latest read lies here."""
        if self._is_resting:
            return
        self._streams = [each for each in self._streams if each.end <= start or each.start >= end]

    def _advance(self, stream: _Stream, offset: int, length: int) -> Advice | None:
        self._streams.remove(stream)
        self._streams.insert(0, stream)
        passed = (stream.start, offset)
        run_bytes = length + (stream.run_bytes if offset == stream.end else 0)
        stream.run_bytes = min(run_bytes, self._window_bytes_max)
        stream.start, stream.end = offset, offset + length
        stream.reads += 1
        if stream.reads < READS_TO_TRIGGER:
            return None
        self._strays = 0
        active = sum(each.reads >= READS_TO_TRIGGER for each in self._streams)
        limit_bytes = min(self._window_bytes_max, self._budget_bytes // active)
        if length > self._window_bytes_max:  # the next read could not be served from the window
            return None
        # Growing with what was consumed bounds the waste when a stream stops.
        stream.window_bytes = min(max(stream.window_bytes + length, 2 * length), limit_bytes)
        start = max(stream.fetched_end, stream.end)
        stream.fetched_end = max(start, stream.end + stream.window_bytes)
        return Advice(passed, (start, stream.fetched_end))

    def _evict(self) -> None:
        """Random reads displace each other, and leave up to half the table to real streams."""
        chance = [each for each in self._streams if each.reads < READS_TO_TRIGGER]
        self._streams.remove(chance[-1] if len(chance) >= STREAMS_MAX // 2 else self._streams[-1])
