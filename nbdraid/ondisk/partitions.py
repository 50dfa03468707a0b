"""Find the partitions in a whole-disk image, from its GPT or MBR. Nothing here performs I/O.

Invariant: whatever the bytes, a scan ends after bounded reading and raises nothing. A GPT is
believed only where both of its checksums hold. Damage is described in `problems`.
"""

import struct
import uuid
import zlib
from collections.abc import Awaitable, Callable, Generator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

T = TypeVar("T")
Bytes = bytes | bytearray | memoryview
_Scan = Generator[tuple[int, int], bytes | None, T]  # asks (offset, length); None is unreadable

_GPT_HEADER = struct.Struct("<8s4xII4xQQQQ16xQIII")
_GPT_ENTRY = struct.Struct("<16s16xQQ8x72s")
_GPT_SECTOR_SIZES = (512, 4096)
_GPT_ENTRIES_BYTES_MAX = 4 << 20
_MBR_ENTRY = struct.Struct("<B3xB3xII")
_MBR_PROTECTIVE = 0xEE
_MBR_EXTENDED = (0x05, 0x0F, 0x85)
_LOGICAL_RECORDS_MAX = 256


@dataclass(frozen=True)
class Partition:
    """One entry of a partition table, in bytes."""

    number: int  # as Linux counts: logical partitions start at 5
    offset_bytes: int
    size_bytes: int  # as recorded, so it can run past the end of a truncated image
    type: str  # a GUID, or two hexadecimal digits, in lower case
    label: str = ""


@dataclass(frozen=True)
class PartitionTable:
    """A disk's partitions, and whatever was wrong with their table."""

    kind: Literal["gpt", "mbr"]
    sector_bytes: int
    partitions: tuple[Partition, ...]
    problems: tuple[str, ...] = ()


class _MbrEntry(NamedTuple):
    """An entry of an MBR or an extended boot record, as stored."""

    boot_flag: int
    type: int
    first: int
    sectors: int


class _GptHeader(NamedTuple):
    """The fields of a primary or backup GPT header."""

    signature: bytes
    header_bytes: int
    header_crc: int
    own_sector: int
    other_sector: int
    first_usable: int
    last_usable: int
    entries_sector: int
    entry_count: int
    entry_bytes: int
    entries_crc: int


def read_partitions(
    read: Callable[[int, int], Bytes], size_bytes: int, *, mbr_sector_bytes: int = 512
) -> PartitionTable | None:
    """Return None if there is no table. `read` may raise OSError for a range that is unreadable.

    An MBR does not record its sector size, so the caller states it.
    """
    scan = _scan(size_bytes, mbr_sector_bytes)
    data = None
    while True:
        try:
            offset, length = scan.send(data)
        except StopIteration as stop:
            table: PartitionTable | None = stop.value
            return table
        try:
            data = bytes(read(offset, length)) if offset + length <= size_bytes else None
        except OSError:
            data = None


async def read_partitions_async(
    read: Callable[[int, int], Awaitable[Bytes]], size_bytes: int, *, mbr_sector_bytes: int = 512
) -> PartitionTable | None:
    """`read_partitions` for a disk's `read`."""
    scan = _scan(size_bytes, mbr_sector_bytes)
    data = None
    while True:
        try:
            offset, length = scan.send(data)
        except StopIteration as stop:
            table: PartitionTable | None = stop.value
            return table
        try:
            data = bytes(await read(offset, length)) if offset + length <= size_bytes else None
        except OSError:
            data = None


def _scan(size_bytes: int, mbr_sector_bytes: int) -> _Scan[PartitionTable | None]:
    entries = _mbr_entries((yield 0, 512)) or []
    if any(entry.boot_flag not in (0, 0x80) for entry in entries):
        entries = []  # a filesystem's boot sector, which ends in the same signature
    protective = next((entry for entry in entries if entry.type == _MBR_PROTECTIVE), None)
    table: PartitionTable | None
    if protective is None and any(entry.type and entry.sectors for entry in entries):
        table = yield from _scan_mbr(entries, mbr_sector_bytes)  # any GPT is a leftover
    else:
        table = yield from _scan_gpt(size_bytes, protective)
    if table is None:
        return None
    cut_off = tuple(
        f"partition {each.number} runs past the end of the image"
        for each in table.partitions
        if each.offset_bytes + each.size_bytes > size_bytes
    )
    return PartitionTable(
        table.kind, table.sector_bytes, table.partitions, table.problems + cut_off
    )


def _mbr_entries(sector: bytes | None) -> list[_MbrEntry] | None:
    if sector is None or sector[510:512] != b"\x55\xaa":
        return None
    return [_MbrEntry(*fields) for fields in _MBR_ENTRY.iter_unpack(sector[446:510])]


def _scan_mbr(entries: list[_MbrEntry], sector_bytes: int) -> _Scan[PartitionTable]:
    found: list[tuple[int, _MbrEntry]] = []
    logical: list[_MbrEntry] = []
    problems: list[str] = []
    for number, entry in enumerate(entries, 1):
        if not entry.type or not entry.sectors:
            continue
        if entry.type in _MBR_EXTENDED:
            logical += yield from _scan_extended(entry, sector_bytes, problems)
        else:
            found.append((number, entry))
    partitions = tuple(
        Partition(
            number, each.first * sector_bytes, each.sectors * sector_bytes, f"{each.type:02x}"
        )
        for number, each in [*found, *enumerate(logical, 5)]
    )
    return PartitionTable("mbr", sector_bytes, partitions, tuple(problems))


def _scan_extended(
    extended: _MbrEntry, sector_bytes: int, problems: list[str]
) -> _Scan[list[_MbrEntry]]:
    """Follow the EBR chain. A partition is relative to its own EBR, a link to the first EBR."""
    logical: list[_MbrEntry] = []
    visited: set[int] = set()
    sector = extended.first
    while 0 < sector < extended.first + extended.sectors and sector not in visited:
        visited.add(sector)
        entries = _mbr_entries((yield sector * sector_bytes, 512))
        if entries is None or len(visited) > _LOGICAL_RECORDS_MAX:
            break
        used = [entry for entry in entries[:2] if entry.type and entry.sectors]
        links = [entry for entry in used if entry.type in _MBR_EXTENDED]
        logical += [each._replace(first=sector + each.first) for each in used if each not in links]
        if not links:
            return logical
        sector = extended.first + links[0].first
    problems.append(f"the chain of logical partitions is broken at sector {sector:,}")
    return logical


def _scan_gpt(size_bytes: int, protective: _MbrEntry | None) -> _Scan[PartitionTable | None]:
    problems = [] if protective else ["the protective MBR is missing"]
    backups: list[tuple[int, int]] = []
    for sector_bytes in _GPT_SECTOR_SIZES:
        header = _gpt_header((yield sector_bytes, sector_bytes), 1)
        if header is not None:
            if table := (yield from _scan_gpt_entries(header, sector_bytes, problems)):
                return table
            backups.append((sector_bytes, header.other_sector))
    for sector_bytes in _GPT_SECTOR_SIZES:
        backups.append((sector_bytes, size_bytes // sector_bytes - 1))
        if protective:  # it tells where the disk ended, if the image has been padded since
            backups.append((sector_bytes, protective.sectors))
    problems.append("the primary GPT is damaged, so its backup was used")
    for sector_bytes, sector in backups:
        if sector > 1:
            header = _gpt_header((yield sector * sector_bytes, sector_bytes), sector)
            if header and (table := (yield from _scan_gpt_entries(header, sector_bytes, problems))):
                return table
    if protective is None:
        return None
    return PartitionTable("gpt", 512, (), ("both copies of the GPT are damaged or missing",))


def _gpt_header(data: bytes | None, sector: int) -> _GptHeader | None:
    if data is None or len(data) < _GPT_HEADER.size:
        return None
    header = _GptHeader(*_GPT_HEADER.unpack_from(data))
    is_valid = (
        header.signature == b"EFI PART"
        and _GPT_HEADER.size <= header.header_bytes <= len(data)
        and zlib.crc32(data[:16] + bytes(4) + data[20 : header.header_bytes]) == header.header_crc
        and header.own_sector == sector
        and header.entry_bytes >= _GPT_ENTRY.size
        and header.entry_count * header.entry_bytes <= _GPT_ENTRIES_BYTES_MAX
    )
    return header if is_valid else None


def _scan_gpt_entries(
    header: _GptHeader, sector_bytes: int, problems: list[str]
) -> _Scan[PartitionTable | None]:
    length = header.entry_count * header.entry_bytes
    data = yield header.entries_sector * sector_bytes, length
    if data is None or len(data) != length or zlib.crc32(data) != header.entries_crc:
        return None
    partitions = []
    for number, position in enumerate(range(0, length, header.entry_bytes), 1):
        kind, first, last, name = _GPT_ENTRY.unpack_from(data, position)
        if not any(kind):
            continue
        if not header.first_usable <= first <= last <= header.last_usable:
            problems.append(f"partition {number} has impossible bounds and was passed over")
            continue
        partitions.append(
            Partition(
                number,
                offset_bytes=first * sector_bytes,
                size_bytes=(last - first + 1) * sector_bytes,
                type=str(uuid.UUID(bytes_le=kind)),
                label=name.decode("utf-16-le", "replace").partition("\0")[0],
            )
        )
    return PartitionTable("gpt", sector_bytes, tuple(partitions), tuple(problems))
