"""GF(256) as Linux md's RAID 6 defines it: polynomial 0x11d, generator 2.

Addition is XOR. Every non-zero element is a power of the generator, so a product is a
sum of logarithms modulo 255.
"""

POLYNOMIAL = 0x11D
_ORDER = 255


def _powers_of_two() -> list[int]:
    powers = [1]
    while len(powers) < _ORDER:
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIAL if doubled & 0x100 else doubled)
    return powers


_EXP = _powers_of_two()
_LOG = {power: exponent for exponent, power in enumerate(_EXP)}


def gf_mul(a: int, b: int) -> int:
    return _EXP[(_LOG[a] + _LOG[b]) % _ORDER] if a and b else 0


def gf_pow(a: int, n: int) -> int:
    """`a` to the power `n`, which may be negative unless `a` is zero."""
    if a:
        return _EXP[_LOG[a] * n % _ORDER]
    if n < 0:
        raise ZeroDivisionError("0 has no inverse in GF(256)")
    return int(n == 0)


def gf_inv(a: int) -> int:
    return gf_pow(a, -1)
