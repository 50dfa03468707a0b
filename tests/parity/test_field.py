import pytest

from nbdraid.parity import gf_inv, gf_mul, gf_pow


def long_multiply(a, b):
    product = 0
    for bit in range(8):
        product ^= (a << bit) * (b >> bit & 1)
    for bit in range(14, 7, -1):
        product ^= (0x11D << (bit - 8)) * (product >> bit & 1)
    return product


def test_every_product_matches_long_multiplication():
    assert all(gf_mul(a, b) == long_multiply(a, b) for a in range(256) for b in range(256))


def test_every_element_but_zero_has_an_inverse():
    assert all(gf_mul(a, gf_inv(a)) == 1 for a in range(1, 256))
    with pytest.raises(ZeroDivisionError):
        gf_inv(0)


@pytest.mark.parametrize("base", [0, 1, 2, 3, 0x8E, 255])
def test_a_power_is_a_repeated_product(base):
    expected = 1
    for exponent in range(600):
        assert gf_pow(base, exponent) == expected
        if base:
            assert gf_mul(gf_pow(base, -exponent), expected) == 1
        expected = long_multiply(expected, base)
