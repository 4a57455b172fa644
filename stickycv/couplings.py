"""One step of each coupling, written for a single pair as in Chapters 3, 4 and 11.

This file is for reading: choose a step by its name in `estimate` or `simulate`.

On entry `X.mean` is m_x = x + Δt (b(x) + ηF(x)) and `Y.mean` is m_y = y + Δt b(y). `G` is a
standard normal vector, `s` is √(2Δt/β), and `rng` supplies any further randomness. A step writes
the new `X.position` and `Y.position`. X always moves to m_x + sG; the couplings differ in Y alone.
"""

from typing import Any, NamedTuple

import numpy as np

from ._compiler.simd import Lanes, Vector, all_lanes, happens, jit, redraw, rows

__all__: list[str] = []


class Copy(NamedTuple):
    """One of the two copies of the system."""

    position: Vector
    drift: Vector
    forcing: Vector
    mean: Vector
    particle_dim: int


@jit
def euler(X: Copy, G: Vector, s: float) -> None:
    for i in range(len(G)):
        X.position[i] = X.mean[i] + s * G[i]


@jit
def nemd(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """There is no Y."""
    euler(X, G, s)


@jit
def independent(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """Y has noise of its own."""
    euler(X, G, s)
    redraw(G, rng)
    euler(Y, G, s)


@jit
def synchronous(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """Y has the noise of X."""
    euler(X, G, s)
    euler(Y, G, s)


@jit
def sticky(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """Y lands on X as often as its own law allows, and otherwise mirrors the noise of X."""
    E_dot_E = E_dot_G = 0.0
    for i in range(len(G)):
        E = Y.mean[i] - X.mean[i]
        E_dot_E += E * E
        E_dot_G += E * G[i]

    # log φ(G − E/s) − log φ(G). It is zero when E = 0, so that the pair then always meets.
    log_ratio = E_dot_G / s - E_dot_E / (2 * s * s)
    meet = happens(log_ratio, rng)

    euler(X, G, s)
    if all_lanes(meet):  # nothing to reflect
        for i in range(len(G)):
            Y.position[i] = X.position[i]
        return
    mirror = 2 * E_dot_G / E_dot_E  # 0/0 only for a pair that meets, which does not use it
    for i in range(len(G)):
        reflected = G[i] - mirror * (Y.mean[i] - X.mean[i])
        Y.position[i] = np.where(meet, X.position[i], Y.mean[i] + s * reflected)


@jit
def _synchronous_or_sticky(
    share_noise: Lanes, X: Copy, Y: Copy, G: Vector, s: float, rng: Vector
) -> None:
    sticky(X, Y, G, s, rng)
    for i in range(len(G)):
        Y.position[i] = np.where(share_noise, Y.mean[i] + s * G[i], Y.position[i])


@jit
def hybrid(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """Synchronous where ⟨x − y, b(x) − b(y)⟩ ≤ 0, and sticky elsewhere."""
    growth = 0.0
    for i in range(len(G)):
        growth += (X.position[i] - Y.position[i]) * (X.drift[i] - Y.drift[i])
    _synchronous_or_sticky(growth <= 0, X, Y, G, s, rng)


@jit
def hybrid_with_forcing(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """Synchronous where ⟨x − y, b(x) + ηF(x) − b(y)⟩ < 0, and sticky elsewhere."""
    growth = 0.0
    for i in range(len(G)):
        gap = X.position[i] - Y.position[i]
        growth += gap * (X.mean[i] - Y.mean[i] - gap)
    _synchronous_or_sticky(growth < 0, X, Y, G, s, rng)


@jit
def _particle(Z: Copy, start: int) -> Copy:
    n = Z.particle_dim
    position, mean = rows(Z.position, start, n), rows(Z.mean, start, n)
    return Copy(position, rows(Z.drift, start, n), rows(Z.forcing, start, n), mean, n)


@jit
def particlewise(X: Copy, Y: Copy, G: Vector, s: float, rng: Vector) -> None:
    """A sticky step for each particle, with its own mirror and its own chance to meet."""
    for start in range(0, len(G), X.particle_dim):
        sticky(_particle(X, start), _particle(Y, start), rows(G, start, X.particle_dim), s, rng)


STEPS: dict[str, Any] = {
    "nemd": nemd,
    "independent": independent,
    "synchronous": synchronous,
    "sticky": sticky,
    "hybrid": hybrid,
    "hybrid_with_forcing": hybrid_with_forcing,
    "particlewise": particlewise,
    "matched": sticky,  # and between steps the particles of Y are relabelled
}
