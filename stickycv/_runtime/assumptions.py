"""What a run assumes of its model, tested at states that it has visited.

To add an assumption, write a function of a `Sample` that raises ValueError, and list it at the end.
"""

from typing import NamedTuple

import numpy as np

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

    def broken_by(self, moved: Array, expected: Array) -> tuple[Role, Array] | None:
        """A role, and a state, at which the `moved` states do not have the `expected` values.

        Nothing is asked of an entry that is expected to be NaN.
        """
        found = np.where(np.isnan(expected), np.nan, self.model.values(moved))
        for i in np.flatnonzero(~self.model.close(found, expected).all(axis=1)):
            column = self.model.differing_column(
                moved[i], found[i], expected[i], self.process.thermal_step
            )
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
    order, expected = labels.ravel(), sample.values.copy()
    expected[:, columns[DRIFT]] = sample.values[:, columns[DRIFT]][:, order]
    expected[:, columns[FORCING]] = np.nan  # it never acts on Y
    vectors = sample.states.reshape(len(expected), -1, len(order))  # the position, and any velocity
    if broken := sample.broken_by(vectors[..., order].reshape(sample.states.shape), expected):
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
    for i in np.flatnonzero(_does_work(sample.model, centres, axes, _NODES)):
        if _does_work(sample.model, centres[i : i + 1], axes[i : i + 1], 5 * _NODES)[0]:
            raise ValueError(
                f"{process.method.name} needs a model whose drift is a gradient, and near x = "
                f"{shown(centres[i])} this one is not; use likelihood_ratio, or estimate"
            )


def _does_work(model: Comparison, centres: Array, axes: Array, nodes: int) -> Array:
    """For each ellipse, whether the drift does work round it."""
    angles = 2 * np.pi / nodes * np.arange(nodes)
    cos, sin = np.cos(angles), np.sin(angles)
    points = centres[:, None] + np.column_stack([cos, sin]) @ axes
    drift = model.values(points.reshape(-1, points.shape[-1]))[:, model.columns[DRIFT]]
    drift = drift.reshape(points.shape)
    tangents = np.column_stack([-sin, cos]) @ axes
    return _sums_to_something(np.einsum("ijk,ijk->ij", drift - drift[:, :1], tangents))


def _sums_to_something(power: Array) -> Array:
    """For each row of values round a loop, whether its sum is beyond the trapezoid rule's error."""
    # A jump J puts the sum out by J/2 at most, and adds 32 J to the sixth differences. Kinks and
    # rounding show in them too, but a smooth drift hardly does.
    roughness = np.abs(np.diff(np.hstack([power, power[:, :6]]), 6)).sum(axis=1)
    return np.abs(power.sum(axis=1)) > roughness / 16 + 1e-4 * np.abs(power).sum(axis=1)


def periodic(sample: Sample) -> None:
    """Moving coordinates by whole periods, as the kernel does, must change nothing."""
    if not (periods := sample.process.box.periods).any():
        return
    moved = sample.states.copy()
    moved[:, : len(periods)] += periods * sample.rng.choice(_TURNS, (len(moved), len(periods)))
    if broken := sample.broken_by(moved, sample.values):
        raise ValueError(
            f"the model's {broken[0]} is not periodic in its box: at x = {shown(broken[1])} it "
            "changes when the coordinates are moved by whole periods"
        )


def no_current(sample: Sample) -> None:
    """A periodic potential does no work on a loop round the box, as a tilted one does."""
    process, periods = sample.process, sample.process.box.periods
    if Needs.GRADIENT not in process.method.needs or not periods.any():
        return
    loop = periods * sample.rng.choice(_TURNS, len(periods))
    points = sample.states[0, : len(loop)] + np.arange(_LAP)[:, None] / _LAP * loop
    power = sample.model.values(points)[:, sample.model.columns[DRIFT]] @ loop
    if _sums_to_something(power[None])[0]:
        raise ValueError(
            f"{process.method.name} needs a drift that is the gradient of a periodic potential, "
            "and this one drives a current round the box; use likelihood_ratio, or estimate"
        )


ASSUMPTIONS = (periodic, identical_particles, gradient, no_current)
