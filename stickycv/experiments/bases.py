"""The bases of Chapter 12."""

import numpy as np

from .._compiler.simd import Vector


def odd_powers(x: Vector, out: Vector) -> None:
    """For the cluster: the sums over the particles of uᵃvᵇ, with a and b in 1, 3, 5, 7."""
    for row in range(4):
        s1 = s3 = s5 = s7 = 0.0  # four sums at a time stay in registers
        for i in range(0, len(x), 2):
            u, v = x[i], x[i + 1]
            term, square = u ** (2 * row + 1) * v, v * v
            s1 += term
            s3 += term * square
            s5 += term * square * square
            s7 += term * square * square * square
        out[4 * row], out[4 * row + 1], out[4 * row + 2], out[4 * row + 3] = s1, s3, s5, s7


def sine_powers(x: Vector) -> Vector:
    """For the cosine wells: powers of sines that level off at the walls, 16 odd and 15 even."""
    u, v = np.sin(np.pi / 8.4 * x)
    even = np.outer([1, u**2, u**4, u**6], [1, v**2, v**4, v**6]).ravel()
    return np.concatenate([u * v * even, even[1:]])
