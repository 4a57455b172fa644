"""Part a sticky pair on purpose, and go back to the reference path when it has met (Chapter 14).

A replica follows the reference path for some steps, with X = Y. The last of those steps is then
made again, in two ways, and the pair that results runs until it meets. The reference path waits
meanwhile. Were it to move on, or to start from where the pair met, the places at which pairs part
would depend on the lengths of the excursions, and would no longer follow the steady state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ._compiler.compiling import compiled_once
from ._compiler.simd import Lanes, Vector, any_lane, jit, rows, uniform
from .dynamics import Constants, Copy, Stepper, are_apart

# Pairs part and return only at every so many steps, which spares the other steps some branches.
# The spacing must be a multiple, or the time of a return would decide where the next pair parts.
TURN = 4


class Excursion(NamedTuple):
    """The rows that a replica needs besides X and Y."""

    weight: Vector  # zero on the reference path
    age: Vector  # in steps; likewise zero there
    longest: Vector  # the greatest age so far
    count: Vector  # of the excursions so far
    since_parting: Vector  # steps of the reference path
    reference: Vector  # the state at which that path waits
    reference_force: Vector  # and what the guard last saw of it


def excursion_rows(state_width: int, parts: bool) -> Excursion:
    return Excursion(1, 1, 1, 1, 1, state_width, 1) if parts else Excursion(*[0] * 7)


@jit
def never_parts(*_: Any) -> bool:
    return False


@compiled_once
def compile_parting(stepper: Stepper, width: int) -> Any:
    """A function to call after each step. It returns whether it has changed any state."""
    change_noise = stepper.change_noise

    @jit
    def part(
        X: Copy, Y: Copy, F: Vector, G: Vector, rng: Vector, due: Lanes, p: Constants
    ) -> Lanes:
        """Along e = F/|F|, replace the noise of the last step by +r for X and by −r for Y."""
        F_dot_F = F_dot_G = 0.0
        for i in range(len(G)):
            F_dot_F += F[i] * F[i]
            F_dot_G += F[i] * G[i]
        size, r = np.sqrt(F_dot_F), np.sqrt(-2 * np.log(uniform(rng)))  # r has Rayleigh's law
        parts, along_e = due & (size != 0), F_dot_G / size
        for i in range(len(G)):
            e = F[i] / size
            change_noise(X, i, np.where(parts, (r - along_e) * e, 0.0), p)
            change_noise(Y, i, np.where(parts, (-r - along_e) * e, 0.0), p)
        return size * (p.dt / (p.s * math.sqrt(2 * math.pi)))

    def after_step(
        X: Copy, Y: Copy, push: Vector, G: Vector, state: Any, step: int, p: Constants
    ) -> bool:
        if (step + 1) % TURN:
            return False
        E, last_force = state.excursion, state.last_force
        x, y, away = rows(X.position, 0, width), rows(Y.position, 0, width), E.weight[0] != 0
        E.age[0] += np.where(away, TURN, 0.0)
        E.since_parting[0] += np.where(away, 0.0, TURN)
        E.longest[0] = max(E.longest[0], E.age[0])
        met, due = away & ~are_apart(x, y), E.since_parting[0] >= p.spacing

        for i in range(width):
            E.reference[i] = np.where(due, x[i], E.reference[i])
            x[i] = np.where(met, E.reference[i], x[i])
            y[i] = np.where(met | due, E.reference[i], y[i])
        E.reference_force[0] = np.where(due, last_force[0], E.reference_force[0])
        last_force[0] = np.where(met, E.reference_force[0], last_force[0])
        E.age[0], E.weight[0] = np.where(met, 0.0, E.age[0]), np.where(met, 0.0, E.weight[0])
        if any_lane(due):
            E.weight[0] = np.where(due, part(X, Y, push, G, state.rng, due, p), E.weight[0])
            E.count[0] += np.where(due & (E.weight[0] != 0), 1.0, 0.0)
            E.since_parting[0] = np.where(due, 0.0, E.since_parting[0])
        return any_lane(met | due)

    return jit(after_step)
