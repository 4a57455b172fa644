"""One Euler–Maruyama step of one copy of the system (Chapter 1).

The step has two halves, between which a coupling chooses the noise: first the mean
m = x + Δt (b(x) + ηF(x)), and then the new position m + sG, where s = √(2Δt/β).
"""

from typing import NamedTuple

from ._compiler.simd import Lanes, Vector, jit


class Copy(NamedTuple):
    """X or Y. The drift and the forcing are those at the position."""

    position: Vector
    drift: Vector
    forcing: Vector
    mean: Vector
    particle_dim: int


class Parameters(NamedTuple):
    """The numbers of a run that a step may read. Changing them compiles nothing."""

    eta: float = 0.0
    dt: float = 0.0
    beta: float = 0.0
    s: float = 0.0
    piece_steps: int = 1  # of the window of a correlation estimator
    controlled: bool = False
    active: int = 0  # the lanes that hold a replica


@jit
def aim_pushed(X: Copy, eta: float, dt: float) -> Lanes:
    """Set the mean of X, and return the square of the force on it."""
    squared = 0.0
    for i in range(len(X.mean)):
        force = X.drift[i] + eta * X.forcing[i]
        X.mean[i] = X.position[i] + dt * force
        squared += force * force
    return squared


@jit
def aim(Y: Copy, position: Vector, dt: float) -> Lanes:
    """The same for Y, which feels no forcing."""
    squared = 0.0
    for i in range(len(Y.mean)):
        Y.mean[i] = position[i] + dt * Y.drift[i]
        squared += Y.drift[i] * Y.drift[i]
    return squared


@jit
def euler(X: Copy, G: Vector, s: float) -> None:
    for i in range(len(G)):
        X.position[i] = X.mean[i] + s * G[i]


@jit
def are_apart(X: Copy, Y: Copy) -> Lanes:
    apart = X.position[0] != Y.position[0]
    for i in range(1, len(X.position)):
        apart |= X.position[i] != Y.position[i]
    return apart


@jit
def mirror(X: Copy, image: Vector) -> None:
    """Where the step just taken would have ended with its noise reversed."""
    for i in range(len(image)):
        image[i] = 2 * X.mean[i] - X.position[i]
