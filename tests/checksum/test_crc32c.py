"""Every backend gives the sums of the definition, and keeps a table's entries alike."""

import random
import subprocess
from pathlib import Path

import pytest

import nbdraid.checksum
from nbdraid.checksum import BACKENDS, PAGE_ENTRIES, get_entry, reference, set_entry
from nbdraid.ondisk import checksums as stored

BLOCK = 4096
each_backend = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)


def bit_by_bit(data, total=0):
    for byte in data:
        total ^= byte
        for _ in range(8):
            total = (total >> 1) ^ (0x82F63B78 if total & 1 else 0)
    return total


@each_backend
def test_it_is_castagnolis_crc_without_the_inversions(backend):
    inverted = bytes(byte ^ 0xFF for byte in b"1234") + b"56789"
    assert backend.crc32c(inverted) ^ 0xFFFFFFFF == 0xE3069283  # the published check value
    assert backend.crc32c(bytes(BLOCK)) == 0


@each_backend
def test_any_length_and_alignment(backend):
    data = memoryview(random.Random(1).randbytes(8300))
    for length in [*range(70), 255, 256, 512, 1366, 2048, 4095, 4096, 4097, 8192, 8201]:
        part = data[length % 7 :][:length]
        assert backend.crc32c(part) == bit_by_bit(part)


@pytest.mark.parametrize(
    ("target", "emulator", "kernels"),
    [
        ("aarch64", ["qemu-aarch64"], ["armv8", "portable"]),
        ("x86_64", ["qemu-x86_64", "-cpu", "core2duo"], ["portable"]),
        ("x86_64", ["qemu-x86_64", "-cpu", "Nehalem"], ["sse4.2", "portable"]),
    ],
)
def test_other_processors(tmp_path, target, emulator, kernels):
    source, data = Path(nbdraid.checksum.__file__).parent, random.Random(2).randbytes(8300)
    files = [Path(__file__).with_name("driver.c"), source / "crc32c.c"]
    flags = ["-O2", "-static", "-Wall", "-Wextra", "-Werror", "-I", source, "-o", tmp_path / "a"]
    subprocess.run([f"{target}-linux-gnu-gcc", *flags, *files], check=True)
    output = subprocess.check_output([*emulator, tmp_path / "a"], input=data).decode()
    counts = [*range(300), *range(300, len(data), 4)]
    sums = [str(reference.crc32c(data[1 : 1 + count])) for count in counts]
    assert [line.split() for line in output.splitlines()] == [[name, *sums] for name in kernels]


@each_backend
def test_entries_are_recorded_and_verified_across_pages(backend):
    pages, dirty = {0: stored.unknown_page(), 1: bytearray(4096)}, set()
    data, offset = bytearray(random.Random(3).randbytes(4 * BLOCK)), (PAGE_ENTRIES - 2) * BLOCK
    assert not backend.verify(pages, dirty, BLOCK, 0, bytes(BLOCK))  # unknown, though it is 0
    assert backend.verify(pages, dirty, BLOCK, PAGE_ENTRIES * BLOCK, bytes(BLOCK))
    assert backend.record(pages, dirty, BLOCK, offset, data) and dirty == {0, 1}
    assert get_entry(pages[1], PAGE_ENTRIES + 1) == bit_by_bit(data[-BLOCK:])
    assert get_entry(pages[0], PAGE_ENTRIES - 3) is None
    assert backend.verify(pages, dirty, BLOCK, offset, data)
    data[-1] ^= 1
    assert not backend.verify(pages, dirty, BLOCK, offset, data)


@each_backend
@pytest.mark.parametrize(
    ("offset", "length"), [(1, BLOCK), (0, 512), (-BLOCK, BLOCK), (959 * BLOCK, 2 * BLOCK)]
)
def test_part_of_a_block_or_a_page_that_is_not_cached_changes_nothing(backend, offset, length):
    pages, dirty = {0: bytearray(4096)}, set()
    assert not backend.verify(pages, dirty, BLOCK, offset, bytes(length))
    assert not backend.record(pages, dirty, BLOCK, offset, b"x" * length)
    assert not dirty and not any(pages[0])


def test_a_stored_sector_counts_only_whole_in_its_place_and_in_its_own_table():
    key, page = stored.table_key(bytes(range(16)), 7), bytearray(4096)
    assert stored.PAGE_ENTRIES == PAGE_ENTRIES
    set_entry(page, 3, 0xDEADBEEF)
    set_entry(page, 130, None)
    good = stored.encode_page(page, 5, key)
    assert stored.decode_page(good, 5, key) == (page, False)
    assert not any(good[1024:])

    def entries(*arguments, **options):
        decoded, is_damaged = stored.decode_page(*arguments, **options)
        return is_damaged, *(get_entry(decoded, block) for block in (3, 131, 900))

    assert entries(good, 6, key) == (True, None, None, 0)
    assert entries(good, 5, stored.table_key(bytes(range(16)), 8)) == (True, None, None, 0)
    assert entries(b"\1" + good[1:], 5, key) == (True, None, 0, 0)
    assert entries(good, 5, key, trust_blank=False) == (True, 0xDEADBEEF, 0, None)
