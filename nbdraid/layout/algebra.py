"""Linear algebra over GF(256), on vectors packed into integers: coordinate i is byte i.

Addition is XOR, and the zero vector is 0.

Each cell of a stripe is a vector: its coefficient for each data unit. A lost cell can be recovered
exactly when its vector lies in the span of the readable cells' vectors, and the coefficients that
express it there are the ones to multiply those cells by. For RAID 5 on three members, D0 = (1, 0),
D1 = (0, 1) and P = (1, 1), so D1 = 1 * D0 + 1 * P. `parity.field` works through P and Q.
"""

from collections.abc import Iterable
from functools import cache

from nbdraid.parity import gf_inv, gf_mul


def pack(coefficients: Iterable[int]) -> int:
    return int.from_bytes(bytes(coefficients), "little")


def basis_vector(index: int) -> int:
    return 1 << 8 * index


def terms(vector: int) -> dict[int, int]:
    """Return the coordinates that are not zero, by index."""
    return {index: value for index, value in enumerate(_unpack(vector)) if value}


def scale(vector: int, factor: int) -> int:
    if factor == 1:
        return vector
    return int.from_bytes(_unpack(vector).translate(_products(factor)), "little")


def _unpack(vector: int) -> bytes:
    return vector.to_bytes((vector.bit_length() + 7) // 8, "little")


@cache
def _products(factor: int) -> bytes:
    return bytes(gf_mul(factor, value) for value in range(256))


class LinearSpan:
    """The span of some labelled vectors, kept in echelon form by Gaussian elimination.

    `express` never uses a vector that was already in the span when it was added.
    """

    def __init__(self, vectors: Iterable[tuple[int, int]] = ()) -> None:
        # Keyed by the index of a vector's highest coordinate, which is scaled to 1. Each value is
        # that vector, and the combination of labels that gives it.
        self._pivots: dict[int, tuple[int, int]] = {}
        for label, vector in vectors:
            self.add(label, vector)

    def add(self, label: int, vector: int) -> bool:
        """Add a vector, and return whether the span grew."""
        rest, combination = self._reduce(vector)
        if not rest:
            return False
        top = (rest.bit_length() - 1) // 8
        inverse = gf_inv(rest >> 8 * top)
        combination ^= basis_vector(label)
        self._pivots[top] = scale(rest, inverse), scale(combination, inverse)
        return True

    def express(self, vector: int) -> dict[int, int] | None:
        """Return the coefficient of each label in the vector, or None if it is outside the span."""
        rest, combination = self._reduce(vector)
        return None if rest else terms(combination)

    def __contains__(self, vector: int) -> bool:
        return not self._reduce(vector)[0]

    def _reduce(self, vector: int) -> tuple[int, int]:
        combination = 0
        while vector:
            top = (vector.bit_length() - 1) // 8
            pivot = self._pivots.get(top)
            if pivot is None:
                break
            factor = vector >> 8 * top
            vector ^= scale(pivot[0], factor)
            combination ^= scale(pivot[1], factor)
        return vector, combination
