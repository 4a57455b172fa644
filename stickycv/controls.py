"""Control variates from the Poisson equation: what is added up at a step (Chapter 12).

A step takes x to m + sG. Since G and −G have one law, for any function φ the term

    c = φ(x) − [φ(m + sG) + φ(m − sG)]/2

has the conditional mean φ(x) − Pφ(x), where P is the step's transition. So in a steady state its
mean is zero, at any Δt. If φ solves the Poisson equation for R, then c follows Δt (R − ν(R)).
`bases` supplies the functions φ, and `regression` finds the combination to subtract. With inertia,
x is the state between two steps, in which the velocity lacks its last half kick.
"""

from typing import NamedTuple, Protocol

from ._compiler.compiling import compiled_once
from ._compiler.simd import Lanes, Vector, jit, rows
from .bases import Basis, CompiledBasis
from .dynamics import Constants, Copy, Stepper
from .process import Process


class Phi(NamedTuple):
    """Each φ at the end of a step, m + sG, and at its mirror image, m − sG."""

    at_end: Vector
    at_image: Vector
    image: Vector
    for_the_basis: Vector


class EvaluateLevels(Protocol):
    """Writes each φ at the present state of Z to `levels`."""

    def __call__(self, Z: Copy, scales: Vector, levels: Vector, phi: Phi, p: Constants) -> None: ...


class EvaluateStep(Protocol):
    """Fills `phi` for the step that Z has just made. `at_end` stays as it is unless `is_new`."""

    def __call__(
        self, Z: Copy, is_x: bool, is_new: bool, scales: Vector, phi: Phi, p: Constants
    ) -> None: ...


class CompiledControls(NamedTuple):
    evaluate_levels: EvaluateLevels
    evaluate_step: EvaluateStep
    workspace: Phi  # the numbers of rows


def compile_controls(basis: Basis, process: Process) -> CompiledControls:
    functions = process.functions
    return _compile(basis.compile(functions), process.stepper(), functions.dim, process.state_width)


@compiled_once
def _compile(basis: CompiledBasis, stepper: Stepper, dim: int, width: int) -> CompiledControls:
    evaluate, mirror = basis.evaluate, stepper.mirror

    def evaluate_levels(Z: Copy, scales: Vector, levels: Vector, phi: Phi, p: Constants) -> None:
        evaluate(Z.position, scales, phi.for_the_basis, levels, p.active, p.theta)

    def evaluate_step(
        Z: Copy, is_x: bool, is_new: bool, scales: Vector, phi: Phi, p: Constants
    ) -> None:
        mirror(Z, is_x, phi.image, p)
        evaluate(
            rows(phi.image, 0, dim), scales, phi.for_the_basis, phi.at_image, p.active, p.theta
        )
        if is_new:
            evaluate(Z.position, scales, phi.for_the_basis, phi.at_end, p.active, p.theta)

    workspace = Phi(basis.size, basis.size, image=width, for_the_basis=basis.scratch)
    return CompiledControls(jit(evaluate_levels), jit(evaluate_step), workspace)


@jit
def next_control(k: int, levels: Vector, phi: Phi) -> Lanes:
    """The c of the k-th φ. Its level, φ(x), then moves on to the end of the step."""
    c = levels[k] - (phi.at_end[k] + phi.at_image[k]) / 2
    levels[k] = phi.at_end[k]
    return c


@jit
def response_of_control(k: int, phi: Phi, step_score: Lanes) -> Lanes:
    """Its mean is the derivative of Pφ in η, which a control's correlation with a score holds."""
    return (phi.at_end[k] - phi.at_image[k]) / 2 * step_score
