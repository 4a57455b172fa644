"""The bases of Chapter 12."""

from typing import Any

import numpy as np

from .._compiler.simd import Lanes, Vector


def _add_powers(s: Any, term: Lanes, v2: Lanes) -> Any:
    """Add the term times 1, v², ..., v⁸ to five sums. Those never used are compiled away."""
    v4, v6 = v2**2, v2**3
    return s[0] + term, s[1] + term * v2, s[2] + term * v4, s[3] + term * v6, s[4] + term * v4**2


def odd_powers(x: Vector) -> Any:
    """For the cluster: the sums of uᵃvᵇ, with a and b odd and a + b ≤ 10; and Σu times Σv."""
    a1 = a3 = a5 = a7 = a9 = (0.0, 0.0, 0.0, 0.0, 0.0)
    sum_u = sum_v = 0.0
    for i in range(0, len(x), 2):  # two loops, so that the sums of each stay in registers
        u, v = x[i], x[i + 1]
        a1 = _add_powers(a1, u * v, v * v)
        a3 = _add_powers(a3, u * v * u**2, v * v)
    for i in range(0, len(x), 2):
        u, v = x[i], x[i + 1]
        a5 = _add_powers(a5, u**5 * v, v * v)
        a7 = _add_powers(a7, u**5 * v * u**2, v * v)
        a9 = _add_powers(a9, u**5 * v * u**4, v * v)
        sum_u, sum_v = sum_u + u, sum_v + v
    return a1 + a3[:4] + a5[:3] + a7[:2] + (a9[0], sum_u * sum_v)


def sine_powers(x: Vector) -> Vector:
    """For the cosine wells: powers of sines that level off at the walls, 16 odd and 15 even."""
    u, v = np.sin(np.pi / 8.4 * x)
    even = np.outer([1, u**2, u**4, u**6], [1, v**2, v**4, v**6]).ravel()
    return np.concatenate([u * v * even, even[1:]])
