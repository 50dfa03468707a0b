"""XOR and GF(256) over buffers.

`combine(out, sources, coefficients)` sets `out` to the sum of each source times its
coefficient. P, Q and every reconstruction are that one operation. Buffers are contiguous
and of one length, at any alignment; sources may be read-only and may overlap each other,
but an output overlaps nothing. A call that breaks these rules raises ValueError and
writes nothing.
"""

from nbdraid.parity.field import gf_inv, gf_mul, gf_pow
from nbdraid.parity.reference import combine, combine_pair, is_zero

__all__ = ["BACKEND", "combine", "combine_pair", "gf_inv", "gf_mul", "gf_pow", "is_zero"]

BACKEND: str = "python"
