"""Linear algebra in three dimensions for Numba, and the decorators that compile a function.

Vectors and symmetric matrices are tuples, which compiled loops keep in registers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from mmdm.compiling import FAST_MATH, compiled

Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz
Record = Any  # one element of a structured array; compiled code reads its fields as attributes
_Function = TypeVar("_Function", bound=Callable[..., Any])

ZERO = (0.0, 0.0, 0.0)


def _compile(function: _Function, **options: Any) -> _Function:
    # `_nrt=False` turns off the reference counting of arrays, which costs atomic operations for
    # the views and calls in the inner loops, and time to compile them. Compiled code then cannot
    # allocate, so Python passes in its scratch space. The option is private to Numba.
    return compiled(_nrt=False, no_cfunc_wrapper=True, fastmath=FAST_MATH, **options)(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It is compiled on first use and cached on disk."""
    return _compile(function, forceinline=False)


def subroutine(function: _Function) -> _Function:
    """Compile a function that only compiled code calls. Python must call its `py_func`."""
    return _compile(function, no_cpython_wrapper=True, forceinline=False)


def inline(function: _Function) -> _Function:
    """Compile a short `subroutine` that is always inlined into its caller."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


@inline
def vector(array: Any) -> Vector:
    return array[0], array[1], array[2]


@inline
def symmetric(array: Any) -> Symmetric:
    return array[0], array[1], array[2], array[3], array[4], array[5]


@inline
def store(array: Any, values: Any) -> None:
    for i in range(len(values)):
        array[i] = values[i]


@inline
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def add_scaled(a: Vector, scale: float, b: Vector) -> Vector:
    """a + scale * b"""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def distance(a: Vector, b: Vector) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)


@inline
def diagonal(value: float) -> Symmetric:
    return value, 0.0, 0.0, value, 0.0, value


@inline
def trace(m: Symmetric) -> float:
    return m[0] + m[3] + m[5]


@inline
def add_diagonal(m: Symmetric, value: float) -> Symmetric:
    """m + value * identity"""
    return m[0] + value, m[1], m[2], m[3] + value, m[4], m[5] + value


@inline
def scale_matrix(m: Symmetric, s: float) -> Symmetric:
    return s * m[0], s * m[1], s * m[2], s * m[3], s * m[4], s * m[5]


@inline
def add_outer(m: Symmetric, scale: float, a: Vector) -> Symmetric:
    """m + scale * outer(a, a)"""
    x, y, z = scale * a[0], scale * a[1], scale * a[2]
    return (
        m[0] + x * a[0],
        m[1] + x * a[1],
        m[2] + x * a[2],
        m[3] + y * a[1],
        m[4] + y * a[2],
        m[5] + z * a[2],
    )


@inline
def matvec(m: Symmetric, a: Vector) -> Vector:
    return (
        m[0] * a[0] + m[1] * a[1] + m[2] * a[2],
        m[1] * a[0] + m[3] * a[1] + m[4] * a[2],
        m[2] * a[0] + m[4] * a[1] + m[5] * a[2],
    )


@inline
def inverse(m: Symmetric) -> Symmetric:
    a, b, c, d, e, f = m
    xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
    s = 1.0 / (a * xx + b * xy + c * xz)
    return s * xx, s * xy, s * xz, s * (a * f - c * c), s * (b * c - a * e), s * (a * d - b * b)


@subroutine
def median(values: Any, count: int) -> float:
    """Sort values[:count] in place and return their median."""
    for i in range(1, count):
        while i > 0 and values[i - 1] > values[i]:
            values[i - 1], values[i] = values[i], values[i - 1]
            i -= 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2
