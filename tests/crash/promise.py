"""What each sector of the array may hold, judged only from what clients asked and were told."""

from tests.crash.media import SECTOR


class BrokenPromise(AssertionError):
    pass


class FalseAlarm(BrokenPromise):
    pass


def sectors_of(offset, length):
    return range(offset // SECTOR, -(-(offset + length) // SECTOR))


class Promise:
    """No two writes to one sector may be under way at once."""

    def __init__(self, size_bytes, *, bytewise=False):
        """`bytewise` is for a layout that spreads one sector over several members."""
        count = size_bytes // SECTOR
        # Sectors that may mix their values, byte by byte. A write that is not aligned adds its own.
        self.ragged = frozenset(range(count) if bytewise else ())
        self.current = [frozenset([bytes(SECTOR)])] * count  # what a read may give now
        self.former = [()] * count  # what a crash may bring back, and when it was overwritten
        self.clock = 0
        self.fragile = frozenset()  # sectors whose redundancy a bad range has taken: may give EIO

    def after_crash(self):
        twin = Promise(len(self.current) * SECTOR)
        twin.fragile, twin.ragged = self.fragile, self.ragged
        twin.current = [
            now.union(*(values for _, values in former)) if former else now
            for now, former in zip(self.current, self.former, strict=True)
        ]
        return twin

    def begin_write(self, offset, data):
        """Returns what `acknowledge` needs. A write that fails is never acknowledged."""
        written = {}
        if offset % SECTOR or len(data) % SECTOR:
            self.ragged |= set(sectors_of(offset, len(data)))
        for sector in sectors_of(offset, len(data)):
            at = sector * SECTOR - offset
            piece, lead = data[max(at, 0) : at + SECTOR], max(-at, 0)
            written[sector] = frozenset(
                old[:lead] + piece + old[lead + len(piece) :] for old in self.current[sector]
            )
            self.current[sector] |= written[sector]
        return written

    def acknowledge(self, written):
        self.clock += 1
        for sector, values in written.items():
            self.former[sector] += ((self.clock, self.current[sector]),)
            self.current[sector] = values

    def flushed(self, clock_at_start):
        self.former = [
            tuple(entry for entry in former if entry[0] > clock_at_start) for former in self.former
        ]

    def wrong(self, sectors, first=0):
        """The numbers of the sectors that break the promise. A value of None stands for EIO."""
        return [
            number
            for number, value in enumerate(sectors, first)
            if value not in self.current[number] and not self._is_excused(number, value)
        ]

    def _is_excused(self, number, value):
        if value is None:
            return number in self.fragile
        columns = zip(value, *self.current[number], strict=True)
        return number in self.ragged and all(byte in allowed for byte, *allowed in columns)


def require_no_alarm(table):
    """No disk here returns wrong bytes, so every checksum error is a false alarm."""
    if blamed := [member.disk.name for member in table.all_members() if member.checksum_errors]:
        raise FalseAlarm(f"checksum errors on {blamed}")


async def read_sectors(array, first, beyond):
    """Each sector's contents, or None where it gives EIO."""
    try:
        data = bytes(await array.read(first * SECTOR, (beyond - first) * SECTOR))
    except OSError:
        if beyond - first == 1:
            return [None]
        middle = (first + beyond) // 2
        return await read_sectors(array, first, middle) + await read_sectors(array, middle, beyond)
    return [data[at : at + SECTOR] for at in range(0, len(data), SECTOR)]
