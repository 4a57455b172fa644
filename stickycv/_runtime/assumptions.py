"""What a run assumes of its model, tested at states that it has visited.

To add an assumption, write a function of a `Sample` that raises ValueError, and list it at the end.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.comparison import Comparison
from .._compiler.functions import DRIFT, FORCING, NOISE, Role
from .._compiler.parameters import ETA
from .._compiler.plain import shown
from ..couplings import Needs
from ..perturbations import Side
from ..process import Process
from .increments import require_derivative
from .suitability import USE_SHARED_NOISE, needs_constant_noise, require_constant_noise

_NODES = 32  # on a loop
_LAP = 401  # on a loop round the box. A prime, so that few harmonics alias to a constant.
_TURNS = (-2, -1, 1, 3)


class Sample(NamedTuple):
    """Some states of X and Y, one in each row, with the values there of Y's functions."""

    process: Process
    model: Comparison
    states: Array
    values: Array
    rng: np.random.Generator

    def on(self, side: Side) -> Self:
        """The same states, for another model."""
        if np.array_equal(side.theta, self.model.plain.theta):
            return self
        model = self.model.at(side.theta)
        return self._replace(model=model, values=model.values(self.states))

    def noises(self) -> Array:
        """A row for each state. Each coordinate's is proportional to its noise."""
        process = self.process
        noises = process.dynamics.noises(process.dt, process.perturbation.own.beta)
        given = self.values[:, self.model.columns[NOISE]] if process.functions.noise else 1.0
        return np.broadcast_to(noises * given, (len(self.states), len(noises)))

    def broken_by(
        self, moved: Array, sources: NDArray[np.intp], free: slice = slice(0)
    ) -> tuple[Role, Array] | None:
        """A role, and a state, at which the `moved` states do not have the values expected.

        Column j should repeat the sample's column `sources[j]`, unless it is `free` or that is NaN.
        """
        expected = self.values[:, sources]
        expected[:, free] = np.nan
        found = np.where(np.isnan(expected), np.nan, self.model.values(moved))
        for i in np.flatnonzero(~self.model.close(found, expected).all(axis=1)):
            here, there = (
                self.model.leeway(x, self.process.thermal_step) for x in (self.states[i], moved[i])
            )
            column = self.model.differing_column(found[i], expected[i], (here[sources], there))
            if column is not None:
                return self.model.role_of(column), self.states[i]
        return None


def identical_particles(sample: Sample) -> None:
    """Relabelling Y is valid if it only relabels the drift, and changes nothing measured."""
    process, columns = sample.process, sample.model.columns
    if Needs.IDENTICAL_PARTICLES not in process.method.needs:
        return
    labels = np.arange(process.functions.dim).reshape(-1, process.particle_dim)
    cycle = sample.rng.permutation(len(labels))  # a random one, in which every particle moves
    labels[cycle] = labels[np.roll(cycle, 1)]
    order, sources = labels.ravel(), np.arange(sample.values.shape[1])
    for role in columns:
        if role.is_field and len(own := sources[columns[role]]) == len(order):
            sources[columns[role]] = own[order]
    vectors = sample.states.reshape(len(sample.states), -1, len(order))  # position, any velocity
    moved = vectors[..., order].reshape(sample.states.shape)
    for side in process.sides_of_y if process.perturbation.central else process.sides[1:]:
        free = slice(0) if side.theta[ETA] else columns[FORCING]  # unless it acts on Y
        if broken := sample.on(side).broken_by(moved, sources, free):
            raise ValueError(
                f"method {process.method.name!r} needs identical particles, but the model's "
                f"{broken[0]} depends on their labels at x = {shown(broken[1])}; use 'sticky'"
            )


def gradient(sample: Sample) -> None:
    """A gradient does no work round a loop. The loops are about as wide as one step's noise."""
    process, d = sample.process, sample.process.functions.dim
    if Needs.GRADIENT not in process.method.needs or d == 1:
        return
    over = " over its squared noise" if np.ptp(_weights(sample)) else ""
    centres = sample.states[: 2 if sample.model.in_python else max(4096 // d, 1), :d]
    axes = process.thermal_step / 2 * sample.rng.standard_normal((len(centres), 2, d))
    for i in np.flatnonzero(_does_work(sample, *_ellipses(centres, axes, _NODES))):
        if _does_work(sample, *_ellipses(centres[[i]], axes[[i]], 5 * _NODES))[0]:
            raise ValueError(
                f"{process.method.name} needs a model whose drift{over} is a gradient, and near "
                f"x = {shown(centres[i])} this one is not; use likelihood_ratio, or estimate"
            )


def periodic_potential(sample: Sample) -> None:
    """Nor does it do work on a lap of the box, as a tilt does."""
    process, periods = sample.process, sample.process.box.periods
    if Needs.GRADIENT not in process.method.needs or not periods.any():
        return
    # On the first lap all particles move as one, so no collision can hide a tilt that they share.
    laps = np.array([periods, periods * sample.rng.choice(_TURNS, len(periods))])[:, None]
    points = sample.states[0, : len(periods)] + np.arange(_LAP)[:, None] / _LAP * laps
    if _does_work(sample, points, np.broadcast_to(laps, points.shape)).any():
        raise ValueError(
            f"{process.method.name} needs a drift that is the gradient of a periodic potential, "
            "and this one drives a current round the box; use likelihood_ratio, or estimate"
        )


def _weights(sample: Sample) -> Array:
    """Without inertia, the drift of an equilibrium is σ² times a gradient. These are as 1/σ²."""
    if sample.process.functions.kinetic:
        return np.ones(sample.process.functions.dim)
    noises = np.abs(sample.noises()[0])
    return (noises.max() / noises) ** 2


def _ellipses(centres: Array, axes: Array, nodes: int) -> tuple[Array, Array]:
    """The points and the tangents, each of shape (loops, nodes, dimension)."""
    angles = 2 * np.pi / nodes * np.arange(nodes)
    cos, sin = np.cos(angles), np.sin(angles)
    points = centres[:, None] + np.column_stack([cos, sin]) @ axes
    return points, np.column_stack([-sin, cos]) @ axes


def _does_work(sample: Sample, points: Array, tangents: Array) -> Array:
    """For each loop, whether the drift does more work round it than the sum's errors explain."""
    model, columns = sample.model, sample.model.columns[DRIFT]
    drift = model.values(points.reshape(-1, points.shape[-1]))[:, columns].reshape(points.shape)
    tangents = tangents * _weights(sample)
    # A constant force does no work round an ellipse, and would only widen the tolerance.
    mean_tangent = tangents.mean(axis=1, keepdims=True)
    power = ((drift - drift[:, :1]) * tangents + drift[:, :1] * mean_tangent).sum(axis=2)

    # A jump J puts the sum out by J/2 at most, and adds 32 J to the sixth differences. Kinks and
    # most rounding show in them too, but a smooth drift hardly does.
    roughness = np.abs(np.diff(np.hstack([power, power[:, :6]]), 6)).sum(axis=1)
    excess = np.abs(power.sum(axis=1)) - roughness / 16 - 1e-4 * np.abs(power).sum(axis=1)

    # Where forces cancel, the power is rounding alone, and that may be the same at every node.
    for i in np.flatnonzero(excess > 0):
        leeway = model.leeway(points[i, 0], sample.process.thermal_step)[columns]
        rounding = leeway + model.precision[columns] * np.abs(drift[i])
        excess[i] -= (rounding * np.abs(tangents[i])).sum()
    return excess > 0


def periodic(sample: Sample) -> None:
    """Moving coordinates by whole periods, as the kernel does, must change nothing."""
    if not (periods := sample.process.box.periods).any():
        return
    moved = sample.states.copy()
    moved[:, : len(periods)] += periods * sample.rng.choice(_TURNS, (len(moved), len(periods)))
    perturbation = sample.process.perturbation
    changed = [(f", once {target.name} is changed", side) for target, side in perturbation.sides]
    for when, side in [("", perturbation.own), *changed]:
        if broken := sample.on(side).broken_by(moved, np.arange(sample.values.shape[1])):
            raise ValueError(
                f"the model's {broken[0]} is not periodic in its box{when}: at x = "
                f"{shown(broken[1])} it changes when the coordinates are moved by whole periods"
            )


def constant_noise(sample: Sample) -> None:
    process = sample.process
    if process.functions.noise and needs_constant_noise(process):
        noises = sample.on(process.sides[1]).values[:, sample.model.columns[NOISE]]
        require_constant_noise(process, noises)


def differentiable(sample: Sample) -> None:
    """The sides of a direction were chosen near the start, and must serve everywhere."""
    process = sample.process
    if process.method.is_limit and not process.perturbation.is_forcing_alone:
        for direction in process.perturbation.directions:
            require_derivative(sample.model, sample.states, direction)


def noise_where_pushed(sample: Sample) -> None:
    """The likelihood ratio takes a push for a change of the noise, so there must be one."""
    process = sample.process
    if not process.method.correlates or Needs.GRADIENT in process.method.needs:
        return
    if not (is_noiseless := sample.noises() == 0).any():
        return
    for direction in process.perturbation.directions:
        if process.perturbation.is_forcing_alone:
            push = sample.values[:, sample.model.columns[FORCING]]
        else:
            upper, lower = sample.on(direction.upper), sample.on(direction.lower)
            push = upper.model.force(upper.values) - lower.model.force(lower.values)
        for state, coordinate in np.argwhere(is_noiseless & (push != 0))[:1]:
            raise ValueError(
                f"{process.method.name} needs noise wherever it pushes, but "
                f"{direction.target.name} acts on coordinate {coordinate}, which has none at x = "
                f"{shown(sample.states[state])}; {USE_SHARED_NOISE}"
            )


ASSUMPTIONS = (
    periodic,
    constant_noise,
    identical_particles,
    gradient,
    periodic_potential,
    differentiable,
    noise_where_pushed,
)
