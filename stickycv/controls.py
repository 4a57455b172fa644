"""Control variates from the Poisson equation: what is added up at a step (Chapter 12).

A step takes x to m + sG. Since G and −G have one law, for any function φ the term

    c = φ(x) − [φ(m + sG) + φ(m − sG)]/2

has the conditional mean φ(x) − Pφ(x), where P is the step's transition. So in a steady state its
mean is zero, at any Δt. If φ solves the Poisson equation for R, then c follows Δt (R − ν(R)).
`bases` supplies the functions φ, and `regression` finds the combination to subtract. With inertia,
x is the state between two steps, in which the velocity lacks its last half kick.
"""

from typing import Any, NamedTuple

from ._compiler.simd import Layout, Vector, any_lane, jit, rows
from ._compiler.simd.jit import nothing
from .bases import CompiledBasis
from .dynamics import Copy, Parameters, are_apart


class ControlSums(NamedTuple):
    """For each φ: the sums of its c, and last φ(X) itself, which is kept from batch to batch."""

    along_x: Vector
    along_y: Vector  # for a pair
    cZ: Vector  # for a correlation estimator: c times the window's score, less its response
    cH: Vector  # the same for half of the window
    level: Vector


class ControlRows(NamedTuple):
    """The rows that outlive a step."""

    sums: Vector
    level_y: Vector
    scales: Vector


class Scratch(NamedTuple):
    image: Vector
    at_position: Vector
    at_image: Vector
    for_the_basis: Vector


class Weights(NamedTuple):
    """What a correlation estimator multiplies by at a step. `push` is the step's own score."""

    Z: Vector
    H: Vector
    push: Vector


class ControlTally(NamedTuple):
    """`begin` is called before the first recorded step, and `add` after each."""

    begin: Any
    add: Any
    rows: Layout[ControlRows]
    scratch: int
    cleared: int  # the first rows, after each batch


NO_TALLY = ControlTally(nothing, nothing, Layout(ControlRows(0, 0, 0)), 0, 0)


def layout(K: int, paired: bool, weighted: bool) -> Layout[ControlSums]:
    return Layout(ControlSums(K, K * paired, K * weighted, K * weighted, K))


def tally(
    basis: CompiledBasis, mirror: Any, dim: int, width: int, paired: bool, weighted: bool
) -> ControlTally:
    """`width` is the number of rows of a state, which begins with the position."""
    evaluate, K = basis.evaluate, basis.size
    named = layout(K, paired, weighted)
    kept = Layout(ControlRows(named.rows, K * paired, basis.scales))
    passing = Layout(Scratch(width, K, K, basis.scratch))
    rows_in, sums_in, scratch_in = kept.compiled(), named.compiled(), passing.compiled()
    weights_in = Layout(Weights(1, 1, 1)).compiled()

    def begin(X: Copy, Y: Copy, memory: Vector, spare: Vector, p: Parameters) -> None:
        own, work = rows_in(memory), scratch_in(spare).for_the_basis
        evaluate(X.position, own.scales, work, sums_in(own.sums).level, p.active)
        if paired:
            evaluate(Y.position, own.scales, work, own.level_y, p.active)

    @jit
    def look(
        Z: Copy, is_pushed: bool, moved: bool, scales: Vector, phi: Scratch, p: Parameters
    ) -> None:
        """Evaluate φ at the mirror image of the step, and at its end if that is a new point."""
        mirror(Z, is_pushed, phi.image, p)
        evaluate(rows(phi.image, 0, dim), scales, phi.for_the_basis, phi.at_image, p.active)
        if moved:
            evaluate(Z.position, scales, phi.for_the_basis, phi.at_position, p.active)

    @jit
    def accumulate(total: Vector, level: Vector, phi: Scratch) -> None:
        for k in range(K):
            total[k] += level[k] - (phi.at_position[k] + phi.at_image[k]) / 2
            level[k] = phi.at_position[k]

    def add(X: Copy, Y: Copy, left: Vector, memory: Vector, spare: Vector, p: Parameters) -> None:
        own, phi = rows_in(memory), scratch_in(spare)
        sums = sums_in(own.sums)
        look(X, True, True, own.scales, phi, p)
        if weighted:
            # The response of φ − Pφ is the mean of (φ(m + sG) − φ(m − sG))/2 times the score.
            weights = weights_in(rows(left, 0, 3))
            Z, H, push = weights.Z[0], weights.H[0], weights.push[0]
            for k in range(K):
                c = sums.level[k] - (phi.at_position[k] + phi.at_image[k]) / 2
                response = (phi.at_position[k] - phi.at_image[k]) / 2 * push
                sums.cZ[k] += c * Z - response
                sums.cH[k] += c * H - response
        accumulate(sums.along_x, sums.level, phi)
        if paired:  # even a Y that has landed on X came from another mean
            apart = are_apart(rows(X.position, 0, width), rows(Y.position, 0, width))
            look(Y, False, any_lane(apart), own.scales, phi, p)
            accumulate(sums.along_y, own.level_y, phi)

    return ControlTally(jit(begin), jit(add), kept, passing.rows, named.rows - K)
