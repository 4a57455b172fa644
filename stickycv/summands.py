"""What each estimator adds up at a step, for one replica (Chapters 2, 3 and 14).

The sums are written out and cleared after each batch. `summaries` reads them by the same names.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._compiler.compiling import CompiledModel
from ._compiler.simd import Lanes, Layout, Vector, any_lane, jit, redraw, rows
from .controls import Weights
from .dynamics import Copy, KineticCopy, Parameters

# The window of the two correlation estimators slides in this many pieces.
WINDOW_PIECES = 16


class Moment(NamedTuple):
    """The pair just before a step, with the noise G that X is about to receive."""

    X: Copy | KineticCopy
    Y: Copy | KineticCopy
    apart: Lanes
    push: Vector  # the forcing as the noise feels it: the mean of X holds ηΔt times this
    G: Vector
    rng: Vector
    step: int


class Tally(NamedTuple):
    """`add(moment, sums, memory, scratch, parameters)`, and the rows that it needs.

    The memory outlives a step and a batch. It starts with a centre for each observable.
    """

    add: Any
    memory: int
    scratch: int


class DifferenceSums(NamedTuple):
    """For each observable u = R(X) − R(Y) and v = R(X) − its centre; and the steps apart."""

    u: Vector
    u_squared: Vector
    v: Vector
    v_squared: Vector
    apart: Vector


@dataclass(frozen=True)
class Differences:
    """The summands of NEMD and of every coupling."""

    paired: bool
    weighted = False

    def layout(self, count: int) -> Layout[DifferenceSums]:
        return Layout(DifferenceSums(count, count, count, count, apart=1))

    def tally(self, model: CompiledModel) -> Tally:
        forcing, observe, count = model.forcing, model.observe, model.observables
        paired, observes_forcing = self.paired, model.observes_forcing

        def add(
            now: Moment, sums: DifferenceSums, centres: Vector, scratch: Vector, p: Parameters
        ) -> None:
            X, Y, apart = now.X, now.Y, now.apart
            R_x, R_y = rows(scratch, 0, count), rows(scratch, count, count)
            observe(X.position, X.drift, X.forcing, R_x, p.active)
            for j in range(count):
                v = R_x[j] - centres[j]
                sums.v[j] += v
                sums.v_squared[j] += v * v
            if paired and any_lane(apart):
                if observes_forcing:
                    forcing(Y.position, Y.drift, Y.forcing, Y.forcing, p.active)
                observe(Y.position, Y.drift, Y.forcing, R_y, p.active)
                # One masked add, where `+= apart` would first turn the flags into numbers.
                sums.apart[0] = np.where(apart, sums.apart[0] + 1, sums.apart[0])
                for j in range(count):
                    # Exactly zero when together, even if LLVM rounds two copies of R differently.
                    u = np.where(apart, R_x[j] - R_y[j], 0.0)
                    sums.u[j] += u
                    sums.u_squared[j] += u * u

        return Tally(jit(add), memory=count, scratch=2 * count)


@jit
def _push(now: Moment, p: Parameters) -> Lanes:
    """∂/∂η of the log-density of the step that is about to be taken."""
    total = 0.0
    for i in range(len(now.G)):
        total += now.push[i] * now.G[i] * (p.dt / p.s)
    return total


def path_score(model: CompiledModel) -> Any:
    """The likelihood ratio's score, and the part of it that the present state feels: none."""

    def score(now: Moment, H: Vector, p: Parameters) -> tuple[Lanes, Lanes]:
        return _push(now, p), 0.0

    return jit(score)


def conjugate_flux(model: CompiledModel) -> Any:
    """Green–Kubo's score −Δt (β F·b + div F), and the half that the trapezoid rule puts at lag 0.

    With H standard normal, H·(F(x + sH) − F(x))/s has as its mean the divergence of F smoothed
    over one step, and costs one call in any dimension. With inertia the score is Δt β F·v.
    """
    forcing = model.forcing

    def power(now: Moment, H: Vector, p: Parameters) -> tuple[Lanes, Lanes]:
        X: Any = now.X
        forcing(X.position, X.drift, X.forcing, X.forcing, p.active)
        total = 0.0
        for i in range(len(H)):
            total += p.dt * p.beta * X.forcing[i] * X.velocity[i]
        return total, total / 2

    def score(now: Moment, H: Vector, p: Parameters) -> tuple[Lanes, Lanes]:
        X, nearby = now.X, now.Y  # there is no Y, so its rows are free
        redraw(H, now.rng)
        for i in range(len(H)):
            nearby.position[i] = X.position[i] + p.s * H[i]
        forcing(nearby.position, nearby.drift, nearby.forcing, nearby.forcing, p.active)
        total = 0.0
        for i in range(len(H)):
            divergence = H[i] * (nearby.forcing[i] - X.forcing[i]) / p.s
            total -= p.dt * (p.beta * X.forcing[i] * X.drift[i] + divergence)
        return total, total / 2

    return jit(power if model.kinetic else score)


class CorrelationSums(NamedTuple):
    """Z sums the scores over the window that ends now, and H over its recent half."""

    vZ: Vector
    vZ_squared: Vector
    vH: Vector
    vH_squared: Vector
    v: Vector
    Z: Vector
    H: Vector


class Window(NamedTuple):
    """The sum of the scores in each piece, newest first, and in the finished part of Z and H."""

    centres: Vector
    pieces: Vector
    Z: Vector
    H: Vector


@jit
def _slide(window: Window) -> None:
    pieces, n, half = window.pieces, WINDOW_PIECES, WINDOW_PIECES // 2
    for i in range(n, 0, -1):
        pieces[i] = pieces[i - 1]
    pieces[0] = 0.0
    # The oldest piece counts half, as the newest is half full on average.
    window.Z[0], window.H[0] = pieces[n] / 2, pieces[half] / 2
    for i in range(1, n):
        window.Z[0] += pieces[i]
        if i < half:
            window.H[0] += pieces[i]


@dataclass(frozen=True)
class Correlations:
    """The summands of the two estimators that need no forcing. They differ in the score."""

    score: Callable[[CompiledModel], Any]
    weighted = True  # it leaves the controls its Weights, at the start of its scratch

    def layout(self, count: int) -> Layout[CorrelationSums]:
        return Layout(CorrelationSums(count, count, count, count, count, Z=1, H=1))

    def tally(self, model: CompiledModel) -> Tally:
        observe, d, count = model.observe, model.dim, model.observables
        kept = Layout(Window(count, WINDOW_PIECES + 1, Z=1, H=1))
        score, window_in = self.score(model), kept.compiled()
        weights_in = Layout(Weights(1, 1, 1)).compiled()

        def add(
            now: Moment, sums: CorrelationSums, memory: Vector, scratch: Vector, p: Parameters
        ) -> None:
            window, R = window_in(memory), rows(scratch, 3, count)
            if now.step % p.piece_steps == 0:
                _slide(window)
            newest, felt = score(now, rows(scratch, 3 + count, d), p)
            recent = window.pieces[0] + felt
            window.pieces[0] += newest
            Z, H = window.Z[0] + recent, window.H[0] + recent
            if p.controlled:
                weights = weights_in(scratch)
                weights.Z[0], weights.H[0], weights.push[0] = Z, H, _push(now, p)

            observe(now.X.position, now.X.drift, now.X.forcing, R, p.active)
            for j in range(count):
                v = R[j] - window.centres[j]
                vZ, vH = v * Z, v * H
                sums.vZ[j] += vZ
                sums.vZ_squared[j] += vZ * vZ
                sums.vH[j] += vH
                sums.vH_squared[j] += vH * vH
                sums.v[j] += v
            sums.Z[0] += Z
            sums.H[0] += H

        return Tally(jit(add), memory=kept.rows, scratch=3 + count + d + 1)


Summand = Differences | Correlations
