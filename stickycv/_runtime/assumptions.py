"""What a run assumes of its model, tested at states that it has visited.

To add an assumption, write a function of a `Sample` that raises ValueError, and list it at the end.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.comparison import Comparison
from .._compiler.functions import DRIFT, FORCING, Role
from .._compiler.plain import shown
from ..couplings import Needs
from ..process import Process

_NODES = 32  # on a loop
_LAP = 401  # on a loop round the box. A prime, so that few harmonics alias to a constant.
_TURNS = (-2, -1, 1, 3)


class Sample(NamedTuple):
    """Some states of X and Y, one in each row, with the values of all the functions there."""

    process: Process
    model: Comparison
    states: Array
    values: Array
    rng: np.random.Generator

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
    sources[columns[DRIFT]] = sources[columns[DRIFT]][order]
    vectors = sample.states.reshape(len(sample.states), -1, len(order))  # position, any velocity
    moved = vectors[..., order].reshape(sample.states.shape)
    if broken := sample.broken_by(moved, sources, free=columns[FORCING]):  # it never acts on Y
        raise ValueError(
            f"method {process.method.name!r} needs identical particles, but the model's "
            f"{broken[0]} depends on their labels at x = {shown(broken[1])}; use 'sticky'"
        )


def gradient(sample: Sample) -> None:
    """A gradient does no work round a loop. The loops are about as wide as one step's noise."""
    process, d = sample.process, sample.process.functions.dim
    if Needs.GRADIENT not in process.method.needs or d == 1:
        return
    centres = sample.states[: 2 if sample.model.in_python else max(4096 // d, 1), :d]
    axes = process.thermal_step / 2 * sample.rng.standard_normal((len(centres), 2, d))
    for i in np.flatnonzero(_does_work(sample, *_ellipses(centres, axes, _NODES))):
        if _does_work(sample, *_ellipses(centres[[i]], axes[[i]], 5 * _NODES))[0]:
            raise ValueError(
                f"{process.method.name} needs a model whose drift is a gradient, and near x = "
                f"{shown(centres[i])} this one is not; use likelihood_ratio, or estimate"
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
    if broken := sample.broken_by(moved, np.arange(sample.values.shape[1])):
        raise ValueError(
            f"the model's {broken[0]} is not periodic in its box: at x = {shown(broken[1])} it "
            "changes when the coordinates are moved by whole periods"
        )


ASSUMPTIONS = (periodic, identical_particles, gradient, periodic_potential)
