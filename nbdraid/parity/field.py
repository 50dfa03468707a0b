"""GF(256) as Linux md's RAID 6 defines it: polynomial 0x11d, generator 2.

The field. A byte is a polynomial over GF(2), with bit i the coefficient of x^i. Below, + is the
field's addition, which is XOR: a + a = 0, so subtracting is adding. Products are taken modulo
x^8 + x^4 + x^3 + x^2 + 1 (0x11d). Multiplying by g = 2, which is x, is thus a left shift, and then
an XOR with 0x11d if bit 8 is set. The powers g^0 .. g^254 are all 255 non-zero bytes, so

    a * b = g^((log a + log b) mod 255)        1 / a = g^(255 - log a)

Parity. For the bytes D_0 .. D_n-1 at one position of a stripe's data units:

    P = D_0 + D_1 + ... + D_n-1
    Q = g^0 D_0 + g^1 D_1 + ... + g^(n-1) D_n-1

(The layout decides which unit gets which exponent. All that matters is that they differ.)

Update. Both sums are linear, so replacing D_x by E needs no other unit:

    new P = P + D_x + E        new Q = Q + g^x (D_x + E)

Recovery. Add the surviving units' terms to P and Q, and call the results P' and Q'. The
survivors cancel, and only the terms of the lost units remain:

    D_x lost:          P' = D_x        so  D_x = P'
    D_x and P lost:    Q' = g^x D_x    so  D_x = Q' / g^x
    D_x and D_y lost:  P' = D_x + D_y  and  Q' = g^x D_x + g^y D_y

In the last case, g^y P' + Q' = (g^x + g^y) D_x, so

    D_x = (g^y P' + Q') / (g^x + g^y)        D_y = P' + D_x

The divisor is not zero as long as g^x and g^y differ, which allows up to 255 data units. A lost P
or Q is computed again from the data.

Every result above is a sum of stored bytes times constants, which is what `combine` computes. No
code spells out these cases: `layout.algebra` finds the same constants by Gaussian elimination.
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
