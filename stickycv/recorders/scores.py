"""The scores with which the two estimators that need no forcing correlate R (Chapter 14)."""

from typing import Any, NamedTuple, Protocol

from .._compiler.compiling import compiled_once
from .._compiler.simd import Lanes, Vector, jit, redraw
from ..differentiation import (
    NO_DERIVATIVES,
    Derivatives,
    Differentiate,
    compile_forcings,
    rows_for_forcings,
)
from ..dynamics import Constants, Stepper
from ..process import Process
from .base import Moment


class NewScores(NamedTuple):
    """Those of the coming step, with a row for each direction."""

    whole: Vector
    at_lag_zero: Vector  # the part that the present state counts
    normals: Vector  # scratch
    odd_normal: Vector  # they are drawn in pairs


class FindScores(Protocol):
    def __call__(self, now: Moment, new: NewScores, D: Derivatives, p: Constants) -> None: ...


class Score(Protocol):
    """A kind of score."""

    def rows(self, process: Process) -> Derivatives:
        """Those that it needs in order to find the forcings."""

    def compile(self, process: Process) -> FindScores: ...


@jit
def step_score(now: Moment, k: int, p: Constants) -> Lanes:
    """The derivative, in direction k, of the log-density of the step that is about to be taken."""
    total, first = 0.0, k * len(now.G)
    for i in range(len(now.G)):
        total += now.push[first + i] * now.G[i] * (p.dt / p.s)
    return total


class PathScore:
    """The likelihood ratio's score. The present state has felt none of it."""

    def rows(self, process: Process) -> Derivatives:
        return NO_DERIVATIVES

    def compile(self, process: Process) -> FindScores:
        return _path_scores


@jit
def _path_scores(now: Moment, new: NewScores, D: Derivatives, p: Constants) -> None:
    for k in range(len(new.whole)):
        new.whole[k], new.at_lag_zero[k] = step_score(now, k, p), 0.0


class ConjugateFlux:
    """Green–Kubo's score −Δt (β F·b + div F), of which the trapezoid rule puts half at lag 0.

    With H standard normal, H·(F(x + sH) − F(x))/s has as its mean the divergence of F smoothed
    over one step, and costs one call in any dimension. With inertia the score is Δt β F·v. If the
    noise is not uniform, F, b and x are in units that make it so.
    """

    def rows(self, process: Process) -> Derivatives:
        return rows_for_forcings(process)

    def compile(self, process: Process) -> FindScores:
        forcings = compile_forcings(process)
        return _power(forcings) if process.functions.kinetic else _flux(forcings, process.stepper())


@compiled_once
def _power(forcings: Differentiate) -> FindScores:
    def power(now: Moment, new: NewScores, D: Derivatives, p: Constants) -> None:
        X: Any = now.X
        F, d = forcings(X.position, X.forcing, D, p), len(new.normals)
        for k in range(len(new.whole)):
            total = 0.0
            for i in range(d):
                total += p.dt * p.beta * F[k * d + i] * X.velocity[i]
            new.whole[k], new.at_lag_zero[k] = total, total / 2

    return jit(power)


@compiled_once
def _flux(forcings: Differentiate, stepper: Stepper) -> FindScores:
    as_push, relative_noise = stepper.as_push, stepper.relative_noise

    def flux(now: Moment, new: NewScores, D: Derivatives, p: Constants) -> None:
        X, nearby, H = now.X, now.Y, new.normals  # there is no Y, so its rows are free
        redraw(H, now.rng)
        for i in range(len(H)):
            nearby.position[i] = X.position[i] + p.s * relative_noise(X, i) * H[i]
        F_nearby = forcings(nearby.position, nearby.forcing, D, p)
        for k in range(len(new.whole)):
            total, first = 0.0, k * len(H)
            for i in range(len(H)):
                F, b = now.push[first + i], as_push(X, i, X.drift[i], p)
                divergence = H[i] * (as_push(X, i, F_nearby[first + i], p) - F) / p.s
                total -= p.dt * (p.beta * F * b + divergence)
            new.whole[k], new.at_lag_zero[k] = total, total / 2

    return jit(flux)
