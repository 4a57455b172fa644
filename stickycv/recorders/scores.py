"""The scores with which the two estimators that need no forcing correlate R (Chapter 14)."""

from typing import Any, Protocol

from .._compiler.compiling import CompiledModel, compiled_once
from .._compiler.simd import Lanes, Vector, jit, redraw
from ..dynamics import Parameters
from .base import Moment


class Score(Protocol):
    """Gives the score of the coming step, and the part of it that counts at lag 0.

    `normals` is scratch, with a row for each coordinate.
    """

    def __call__(self, now: Moment, normals: Vector, p: Parameters) -> tuple[Lanes, Lanes]: ...


@jit
def step_score(now: Moment, p: Parameters) -> Lanes:
    """∂/∂η of the log-density of the step that is about to be taken."""
    total = 0.0
    for i in range(len(now.G)):
        total += now.push[i] * now.G[i] * (p.dt / p.s)
    return total


@jit
def _path_score(now: Moment, normals: Vector, p: Parameters) -> tuple[Lanes, Lanes]:
    return step_score(now, p), 0.0


def path_score(model: CompiledModel) -> Score:
    """The likelihood ratio's score. The present state has felt none of it."""
    return _path_score


@compiled_once
def conjugate_flux(model: CompiledModel) -> Score:
    """Green–Kubo's score −Δt (β F·b + div F), of which the trapezoid rule puts half at lag 0.

    With H standard normal, H·(F(x + sH) − F(x))/s has as its mean the divergence of F smoothed
    over one step, and costs one call in any dimension. With inertia the score is Δt β F·v.
    """
    forcing = model.forcing

    def power(now: Moment, normals: Vector, p: Parameters) -> tuple[Lanes, Lanes]:
        X: Any = now.X
        forcing(X.position, X.drift, X.forcing, X.forcing, p.active)
        total = 0.0
        for i in range(len(normals)):
            total += p.dt * p.beta * X.forcing[i] * X.velocity[i]
        return total, total / 2

    def flux(now: Moment, normals: Vector, p: Parameters) -> tuple[Lanes, Lanes]:
        X, nearby, H = now.X, now.Y, normals  # there is no Y, so its rows are free
        redraw(H, now.rng)
        for i in range(len(H)):
            nearby.position[i] = X.position[i] + p.s * H[i]
        forcing(nearby.position, nearby.drift, nearby.forcing, nearby.forcing, p.active)
        total = 0.0
        for i in range(len(H)):
            divergence = H[i] * (nearby.forcing[i] - X.forcing[i]) / p.s
            total -= p.dt * (p.beta * X.forcing[i] * X.drift[i] + divergence)
        return total, total / 2

    return jit(power if model.kinetic else flux)
