"""Parity in pure Python: the reference for the C kernels, and the fallback without them.

It accepts and refuses the same arguments as the extension. A call that raises has
written nothing.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache

from nbdraid.parity.field import gf_mul

Bytes = bytes | bytearray | memoryview
WritableBytes = bytearray | memoryview
Combine = Callable[[WritableBytes, Sequence[Bytes], bytes], None]
CombinePair = Callable[[WritableBytes, WritableBytes, Sequence[Bytes], bytes, bytes], None]

_ZEROES = bytes(1 << 16)


def combine(out: WritableBytes, sources: Sequence[Bytes], coefficients: bytes, /) -> None:
    """Set `out` to the sum over GF(256) of each source times its coefficient."""
    _combine([out], sources, [coefficients])


def combine_pair(
    out_a: WritableBytes,
    out_b: WritableBytes,
    sources: Sequence[Bytes],
    coefficients_a: bytes,
    coefficients_b: bytes,
    /,
) -> None:
    """Two `combine`s of the same sources, such as P and Q."""
    _combine([out_a, out_b], sources, [coefficients_a, coefficients_b])


def is_zero(buffer: Bytes, /) -> bool:
    view, step = _flat(buffer), len(_ZEROES)
    return all(_ZEROES.startswith(view[at : at + step]) for at in range(0, len(view), step))


def _combine(outs: list[WritableBytes], sources: Sequence[Bytes], rows: list[bytes]) -> None:
    if not all(isinstance(row, bytes) for row in rows):
        raise TypeError("coefficients must be bytes")
    if any(len(row) != len(sources) for row in rows):
        raise ValueError("each source needs exactly one coefficient")
    views = [_flat(buffer) for buffer in (*outs, *sources)]
    targets, terms = views[: len(outs)], views[len(outs) :]
    length = len(views[0])
    if any(len(view) != length for view in views):
        raise ValueError("all buffers must have the same length")
    for index, target in enumerate(targets):
        if target.readonly:
            raise ValueError("an output must be writable")
        if any(_overlap(target, other) for other in views[index + 1 :]):
            raise ValueError("an output may not overlap another buffer")
    for target, row in zip(targets, rows, strict=True):
        total = 0
        for term, coefficient in zip(terms, row, strict=True):
            scaled = term if coefficient == 1 else bytes(term).translate(_products(coefficient))
            total ^= int.from_bytes(scaled, "little")
        target[:] = total.to_bytes(length, "little")


@cache
def _products(coefficient: int) -> bytes:
    return bytes(gf_mul(coefficient, value) for value in range(256))


def _flat(buffer: Bytes) -> memoryview:
    view = memoryview(buffer)
    if not view.c_contiguous:
        raise ValueError("buffers must be contiguous")
    return view.cast("B")


def _overlap(a: memoryview, b: memoryview) -> bool:
    return a.obj is b.obj and abs(_address(a) - _address(b)) < len(a)


def _address(view: memoryview) -> int:
    """Where a view starts. ctypes' own `from_buffer` refuses read-only views."""
    py_buffer = (ctypes.c_void_p * 16)()  # room for a Py_buffer, whose first field is the address
    ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(view), py_buffer, 0)
    address = int(py_buffer[0] or 0)
    ctypes.pythonapi.PyBuffer_Release(py_buffer)
    return address
