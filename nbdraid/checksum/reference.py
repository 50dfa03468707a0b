"""CRC32C and a table's entries in plain Python: the reference, and the fallback.

A block is a polynomial M over GF(2), with its first bit the highest. Its checksum is M·x³² modulo
Castagnoli's polynomial. The usual inversions are left out, so that zeroes sum to 0 and a hole in
the table describes a hole in the data. Blocks have one length, so nothing is lost by that.

A page of the table is 8 sectors. Each starts with 120 entries of 4 bytes, and then has one bit for
each entry that is set if the entry is unknown. `nbdraid.ondisk.checksums` has the rest.
"""

from collections.abc import Callable

Bytes = bytes | bytearray | memoryview
Pages = dict[int, bytearray]
# Given the cached pages, the numbers of those changed, the block size, an offset and its data.
Apply = Callable[[Pages, set[int], int, int, Bytes], bool]

SECTOR_ENTRIES = 120
PAGE_ENTRIES = 8 * SECTOR_ENTRIES

_POLYNOMIAL = 0x82F63B78
# The powers of x in a multiple of that polynomial that has few terms. Squaring over GF(2) doubles
# every power, so these times any power of two are such a multiple too.
_DEGREE, *_TERMS = 209, 144, 54, 39, 14, 0


def _sum_of_byte(value: int) -> int:
    for _ in range(8):
        value = (value >> 1) ^ (_POLYNOMIAL if value & 1 else 0)
    return value


_BYTE_SUMS = [_sum_of_byte(value) for value in range(256)]


def crc32c(data: Bytes) -> int:
    """Subtract multiples of the polynomial with long integers, then finish byte by byte."""
    rest, bits = int.from_bytes(data, "little"), 8 * len(data)
    for scale in (64, 32, 16, 8, 4, 2):
        while (count := min(bits - _DEGREE * scale, (_DEGREE - _TERMS[0]) * scale) // 8 * 8) > 0:
            highest = rest & ((1 << count) - 1)
            rest, bits = rest >> count, bits - count
            for term in _TERMS:
                rest ^= highest << ((_DEGREE - term) * scale - count)
    total = 0
    for byte in rest.to_bytes(bits // 8, "little"):
        total = (total >> 8) ^ _BYTE_SUMS[(total ^ byte) & 255]
    return total


def _place(block: int) -> tuple[int, int, int]:
    """Within its page: the offset of a block's entry, and the offset and mask of its bit."""
    sector, index = divmod(block % PAGE_ENTRIES, SECTOR_ENTRIES)
    return sector * 512 + index * 4, sector * 512 + SECTOR_ENTRIES * 4 + index // 8, 1 << index % 8


def get_entry(page: bytearray, block: int) -> int | None:
    """None if it is unknown."""
    at, bit_at, mask = _place(block)
    return None if page[bit_at] & mask else int.from_bytes(page[at : at + 4], "little")


def set_entry(page: bytearray, block: int, value: int | None) -> None:
    at, bit_at, mask = _place(block)
    page[at : at + 4] = (value or 0).to_bytes(4, "little")
    page[bit_at] = page[bit_at] | mask if value is None else page[bit_at] & ~mask


def _blocks(pages: Pages, block_bytes: int, offset: int, data: Bytes) -> dict[int, Bytes] | None:
    """None unless they are whole blocks, and their pages are cached."""
    if offset < 0 or offset % block_bytes or len(data) % block_bytes:
        return None
    view, starts = memoryview(data), range(0, len(data), block_bytes)
    blocks: dict[int, Bytes] = {
        (offset + at) // block_bytes: view[at : at + block_bytes] for at in starts
    }
    return blocks if all(block // PAGE_ENTRIES in pages for block in blocks) else None


def verify(pages: Pages, dirty: set[int], block_bytes: int, offset: int, data: Bytes) -> bool:
    """Whether the data is whole blocks, each of which has a cached entry and matches it."""
    blocks = _blocks(pages, block_bytes, offset, data)
    return blocks is not None and all(
        get_entry(pages[block // PAGE_ENTRIES], block) == crc32c(contents)
        for block, contents in blocks.items()
    )


def record(pages: Pages, dirty: set[int], block_bytes: int, offset: int, data: Bytes) -> bool:
    """Set the entries of whole blocks. False, with nothing changed, unless all are cached."""
    if (blocks := _blocks(pages, block_bytes, offset, data)) is None:
        return False
    for block, contents in blocks.items():
        set_entry(pages[block // PAGE_ENTRIES], block, crc32c(contents))
        dirty.add(block // PAGE_ENTRIES)
    return True
