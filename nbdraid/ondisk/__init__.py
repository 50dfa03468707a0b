"""On-disk records, to and from bytes. Nothing here performs I/O.

A decoder returns a value or raises FormatError, whatever bytes it is given.
"""

SECTOR_BYTES = 512


class FormatError(ValueError):
    """A record is damaged or impossible. The message says why, in words fit for an operator."""


def to_sectors(size_bytes: int, what: str) -> int:
    """md counts in sectors. Rounding here would silently move data, so it is an error."""
    sectors, rest = divmod(size_bytes, SECTOR_BYTES)
    if rest:
        raise FormatError(f"{what} is {size_bytes:,}, which is not a multiple of {SECTOR_BYTES}")
    return sectors
