"""CRC32C of blocks, and their entries in the cached pages of a checksum table. No I/O.

`reference` defines the functions. The fastest backend that this machine has is used.
"""

from collections.abc import Callable
from typing import NamedTuple

from nbdraid.checksum import reference
from nbdraid.checksum.reference import PAGE_ENTRIES, Apply, Pages, get_entry, set_entry

__all__ = [
    "BACKEND",
    "BACKENDS",
    "KERNEL",
    "PAGE_ENTRIES",
    "Apply",
    "Pages",
    "crc32c",
    "get_entry",
    "record",
    "set_entry",
    "verify",
]


class Backend(NamedTuple):
    """One implementation: a C kernel, or plain Python."""

    crc32c: Callable[[reference.Bytes], int]
    verify: reference.Apply
    record: reference.Apply
    kernel: object = None  # a capsule, through which other C code can call it


def _find_backends() -> dict[str, Backend]:
    fallback = {"python": Backend(reference.crc32c, reference.verify, reference.record)}
    try:
        from nbdraid.checksum._native import KERNELS
    except ImportError:  # installed without a C compiler
        return fallback
    return {name: Backend(*functions) for name, functions in KERNELS.items()} | fallback


BACKENDS = _find_backends()  # fastest first
BACKEND = next(iter(BACKENDS))
crc32c, verify, record, KERNEL = BACKENDS[BACKEND]
