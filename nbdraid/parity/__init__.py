"""XOR and GF(256) over buffers.

`combine(out, sources, coefficients)` sets `out` to the sum of each source times its
coefficient. P, Q and every reconstruction are that one operation, and
`combine_pair(out_a, out_b, sources, coefficients_a, coefficients_b)` does two in one pass.
Buffers are contiguous and of one length, at any alignment; sources may be read-only and
may overlap each other, but an output overlaps nothing. A call that breaks these rules
raises ValueError and writes nothing.

`field` derives the algebra.

The fastest backend that this machine has is used, unless NBDRAID_PARITY names another.
"""

import os
import warnings
from collections.abc import Callable
from typing import NamedTuple

from nbdraid.parity import reference
from nbdraid.parity.field import gf_inv, gf_mul, gf_pow

__all__ = [
    "BACKEND",
    "BACKENDS",
    "KERNEL",
    "combine",
    "combine_pair",
    "gf_inv",
    "gf_mul",
    "gf_pow",
    "is_zero",
]


class Backend(NamedTuple):
    """One implementation of the parity operations: a C kernel, or plain Python."""

    combine: reference.Combine
    combine_pair: reference.CombinePair
    is_zero: Callable[[reference.Bytes], bool]
    kernel: object = None  # a capsule, through which other C code can call it


def _find_backends() -> dict[str, Backend]:
    fallback = {"python": Backend(reference.combine, reference.combine_pair, reference.is_zero)}
    try:
        from nbdraid.parity._native import KERNELS, is_zero
    except ImportError:  # installed without a C compiler
        return fallback
    native = {
        name: Backend(one, pair, is_zero, kernel) for name, (one, pair, kernel) in KERNELS.items()
    }
    return native | fallback


def _choose(names: list[str], wanted: str | None) -> str:
    if wanted and wanted not in names:
        warnings.warn(
            f"NBDRAID_PARITY={wanted!r} is ignored: this machine has {', '.join(names)}",
            stacklevel=1,
        )
    return wanted if wanted in names else names[0]


BACKENDS = _find_backends()  # fastest first
BACKEND: str = _choose(list(BACKENDS), os.environ.get("NBDRAID_PARITY"))
combine, combine_pair, is_zero, KERNEL = BACKENDS[BACKEND]
