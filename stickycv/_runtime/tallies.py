"""What is added up at each step. The sums are written out and cleared after each batch."""

from typing import Any, NamedTuple

import numpy as np

from .._compiler.compiling import CompiledModel
from .._compiler.simd import Lanes, Vector, any_lane, jit, redraw, rows
from ..couplings import Copy

# The window of the two correlation estimators slides in this many pieces.
WINDOW_PIECES = 16


class Tally(NamedTuple):
    """The function called at each step, and how many rows of each kind it needs."""

    add: Any
    sums: int
    memory: int
    scratch: int


def differences(model: CompiledModel, paired: bool) -> Tally:
    """For each observable u, u², v and v²; and last the steps apart.

    Here v = R(X) − its entry in Job.centres, and u = R(X) − R(Y), or v when there is no Y.
    """
    _, forcing, observe, _, count, observes_forcing, _ = model

    def add(
        X: Copy, Y: Copy, apart: Lanes, G: Vector, rng: Vector, sums: Vector, means: Vector,
        R: Vector, step: int, c: Any,
    ) -> None:  # fmt: skip
        observe(X.position, X.drift, X.forcing, rows(R, 0, count), c.active)
        for j in range(count):
            v = R[j] - means[j]
            sums[4 * j + 2] += v
            sums[4 * j + 3] += v * v
        if paired and any_lane(apart):
            if observes_forcing:
                forcing(Y.position, Y.drift, Y.forcing, Y.forcing, c.active)
            observe(Y.position, Y.drift, Y.forcing, rows(R, count, count), c.active)
            # One masked add, where `+= apart` would first turn the flags into numbers.
            sums[4 * count] = np.where(apart, sums[4 * count] + 1, sums[4 * count])
            for j in range(count):
                # Exactly zero on the diagonal, even if LLVM rounds the two copies of R differently.
                u = np.where(apart, R[j] - R[count + j], 0.0)
                sums[4 * j] += u
                sums[4 * j + 1] += u * u

    return Tally(jit(add), 4 * count + 1, count, 2 * count)


def correlations(model: CompiledModel, green_kubo: bool) -> Tally:
    """For each observable vZ, (vZ)², vZ½, (vZ½)² and v; and last Z and Z½.

    Z is the sum of the scores over the window that ends now, and Z½ over its recent half.
    """
    _, forcing, observe, d, count, *_ = model
    n, half = WINDOW_PIECES, WINDOW_PIECES // 2

    def add(
        X: Copy, Y: Copy, apart: Lanes, G: Vector, rng: Vector, sums: Vector, memory: Vector,
        scratch: Vector, step: int, c: Any,
    ) -> None:  # fmt: skip
        pieces, totals = rows(memory, count, n + 1), rows(memory, count + n + 1, 2)
        if step % c.piece_steps == 0:
            for i in range(n, 0, -1):
                pieces[i] = pieces[i - 1]
            pieces[0] = 0.0
            # The oldest piece counts half, as the newest is half full on average.
            totals[0], totals[1] = pieces[n] / 2, pieces[half] / 2
            for i in range(1, n):
                totals[0] += pieces[i]
                if i < half:
                    totals[1] += pieces[i]

        score = 0.0
        if green_kubo:
            # −Δt (β F·b + div F). With H standard normal, H·(F(x + sH) − F(x))/s has as its mean
            # the divergence of F smoothed over one step, and costs one call in any dimension.
            H = rows(scratch, count, d)
            redraw(H, rng)
            for i in range(d):
                Y.position[i] = X.position[i] + c.s * H[i]
            forcing(Y.position, Y.drift, Y.forcing, Y.forcing, c.active)
            for i in range(d):
                divergence = H[i] * (Y.forcing[i] - X.forcing[i]) / c.s
                score -= c.dt * (c.beta * X.forcing[i] * X.drift[i] + divergence)
            recent = pieces[0] + score / 2  # the trapezoid rule, at lag zero
        else:
            for i in range(d):
                score += X.forcing[i] * G[i] * (c.dt / c.s)  # ∂/∂η of the step's log-density
            recent = pieces[0]
        pieces[0] += score

        observe(X.position, X.drift, X.forcing, rows(scratch, 0, count), c.active)
        for j in range(count):
            v = scratch[j] - memory[j]
            for w in range(2):
                product = v * (totals[w] + recent)
                sums[5 * j + 2 * w] += product
                sums[5 * j + 2 * w + 1] += product * product
            sums[5 * j + 4] += v
        for w in range(2):
            sums[5 * count + w] += totals[w] + recent

    return Tally(jit(add), 5 * count + 2, count + n + 3, count + d + 1)
