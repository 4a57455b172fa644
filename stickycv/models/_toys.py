"""Models in one and two dimensions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _arguments as check
from .._compiler.simd import Vector
from ..model import Model, noting_units


def _pushed_particle(
    name: str, drift: Any, potential: Any, x0: float, beta: float, friction: float | None = None
) -> Model:
    return Model(
        drift,
        forcing=lambda x: 1.0,
        observables={"position": lambda x: x[0]},
        x0=[x0],
        beta=beta,
        friction=friction,
        reference_means={"position": 0.0},
        potential=potential,
        name=name,
    )


def _sheared_particle(
    name: str, drift: Any, forcing: Any, potential: Callable[[Vector], float], beta: float
) -> Model:
    return Model(
        drift,
        forcing,
        observables={"covariance": lambda x: x[0] * x[1]},
        x0=[1.0, 0.0],
        beta=beta,
        reference_means={"covariance": 0.0},
        potential=potential,
        name=name,
    )


@noting_units
def ornstein_uhlenbeck(*, beta: float = 1.0, stiffness: float = 1.0) -> Model:
    """U = stiffness · x²/2 and F = 1, from x = 0. The observable ``"position"`` is x."""
    k = check.positive("stiffness", stiffness)
    return _pushed_particle(
        "ornstein_uhlenbeck", lambda x: -k * x[0], lambda x: k * x[0] ** 2 / 2, 0.0, beta
    )


@noting_units
def double_well(*, beta: float = 1.0, barrier: float = 1.0, friction: float | None = None) -> Model:
    """U = barrier · (x² − 1)² and F = 1, from x = 1. The observable ``"position"`` is x.

    With ``friction`` the particle has inertia, and a unit mass.
    """
    height = check.positive("barrier", barrier)

    def drift(x: Vector) -> float:
        return -4 * height * x[0] * (x[0] ** 2 - 1)

    return _pushed_particle(
        "double_well", drift, lambda x: height * (x[0] ** 2 - 1) ** 2, 1.0, beta, friction
    )


@noting_units
def harmonic_shear(*, beta: float = 1.0, stiffness: float = 1.0) -> Model:
    """U = stiffness · (x₁² + x₂²)/2 and F = (x₂, 0). The observable ``"covariance"`` is x₁x₂."""
    k = check.positive("stiffness", stiffness)
    return _sheared_particle(
        "harmonic_shear",
        drift=lambda x: (-k * x[0], -k * x[1]),
        forcing=lambda x: (x[1], 0.0),
        potential=lambda x: k * (x[0] ** 2 + x[1] ** 2) / 2,
        beta=beta,
    )


@noting_units
def cosine_wells(*, beta: float = 1.0, L: float = math.pi, wall: float | None = None) -> Model:
    """A non-convex potential, sheared by F = (sin x₂, 0). ``"covariance"`` is x₁x₂.

    In the square [−L, L]², U = (1 − cos(2πx₁/L))(1 − cos(2πx₂/L)). Outside, U is ``wall``/2 times
    the squared distance to the square. The default wall, (2π/L)², is that of the authors'
    simulations. The paper prints ``wall=1``, for which the response has the opposite sign.
    """
    L = check.positive("L", L)
    k = 2 * math.pi / L
    stiffness = k**2 if wall is None else check.positive("wall", wall)

    def overshoot(z: float) -> float:
        return z - min(max(z, -L), L)

    def potential(x: Vector) -> float:
        wells = (1 - np.cos(k * x[0])) * (1 - np.cos(k * x[1]))
        walls = stiffness / 2 * (overshoot(x[0]) ** 2 + overshoot(x[1]) ** 2)
        return walls if walls > 0 else wells

    def slope(z: float, other: float, inside: bool) -> Any:
        # 1 − cos 2θ = 2 sin²θ. At the default L the compiler shares this sine with the forcing.
        wells = 2 * k * np.sin(k * z) * np.sin(k / 2 * other) ** 2
        return np.where(inside, wells, stiffness * overshoot(z))

    def drift(x: Vector, out: Vector) -> None:
        inside = max(abs(x[0]), abs(x[1])) < L
        out[0], out[1] = -slope(x[0], x[1], inside), -slope(x[1], x[0], inside)

    return _sheared_particle("cosine_wells", drift, lambda x: (np.sin(x[1]), 0.0), potential, beta)
