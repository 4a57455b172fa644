"""The functions from which the stored runs of Chapter 12 make their controls."""

from typing import Any

import numpy as np

from .._compiler.simd import Vector


def _sums(x: Vector, a: int) -> Any:
    """Σuᵃvᵇ for b = 1, 3, ..., 9. Those never used are compiled away."""
    s1 = s3 = s5 = s7 = s9 = 0.0
    for i in range(0, len(x), 2):
        term, w = x[i] ** a * x[i + 1], x[i + 1] ** 2
        s1 += term
        s3 += term * w
        s5 += term * w * w
        s7 += term * w * w * w
        s9 += term * w * w * w * w
    return s1, s3, s5, s7, s9


def odd_powers(x: Vector) -> Any:
    """For the cluster: the sums of uᵃvᵇ, with a and b odd and a + b ≤ 10; and Σu times Σv."""
    sum_u = sum_v = 0.0
    for i in range(0, len(x), 2):
        sum_u, sum_v = sum_u + x[i], sum_v + x[i + 1]
    # A loop for each a, since more sums at once would not fit the registers.
    a1, a3, a5, a7, a9 = _sums(x, 1), _sums(x, 3), _sums(x, 5), _sums(x, 7), _sums(x, 9)
    return *a1, *a3[:4], *a5[:3], *a7[:2], a9[0], sum_u * sum_v


def sine_powers(x: Vector) -> Vector:
    """For the cosine wells: powers of sines that level off at the walls, 16 odd and 15 even."""
    u, v = np.sin(np.pi / 8.4 * x)
    even = np.outer([1, u**2, u**4, u**6], [1, v**2, v**4, v**6]).ravel()
    return np.concatenate([u * v * even, even[1:]])
