"""The engine's model and noise, handed to NumPy outside of any run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .compiling import CompiledModel, compile_model, compiled_once
from .functions import CONTROLS, DRIFT, FORCING, NOISE, Functions, Role
from .simd import WIDTH, Layout, Vector, aligned_rows, redraw, rows, seed_streams, uniform
from .simd.jit import entry_point
from .simd.noise import STREAM_ROWS


class _Values(NamedTuple):
    drift: Vector
    forcing: Vector
    noise: Vector
    observables: Vector
    controls: Vector


class Evaluator:
    """Gives, for each of some points, the values of all the functions side by side in a row.

    `columns` says where those of each role lie.
    """

    def __init__(self, functions: Functions) -> None:
        self._functions, model = functions, compile_model(functions)
        layout = Layout(
            _Values(
                model.dim, model.dim, model.noise_size, model.observables, functions.control_count
            )
        )
        self._compiled = _compile_evaluation(model, layout.sizes)
        self.width = layout.rows

        places = layout.slices
        self.columns: dict[Role, slice] = {DRIFT: places.drift, FORCING: places.forcing}
        if functions.noise is not None:
            self.columns[NOISE] = places.noise
        self.observables: slice = places.observables
        start = places.observables.start
        for role in functions.observable_roles:
            self.columns[role] = slice(start, start := start + functions.size_of(role))
        if functions.controls is not None:
            self.columns[CONTROLS] = places.controls

    def __call__(self, points: Array, theta: Array | None = None) -> Array:
        """By default the parameters have the model's own values."""
        theta = np.ascontiguousarray(self._functions.theta if theta is None else theta)
        states = np.ascontiguousarray(self._functions.states(points))
        values = np.empty((len(points), self.width))
        self._compiled(
            aligned_rows(2 * self._functions.dim),
            aligned_rows(self.width),
            states,
            values,
            theta.ctypes.data,
        )
        return values


@compiled_once
def _compile_evaluation(model: CompiledModel, sizes: _Values) -> Any:
    drift, forcing, observe, controls = model.drift, model.forcing, model.observe, model.controls
    noise, dim, values_in = model.noise, model.dim, Layout(sizes).compiled()

    def evaluate(state: Array, results: Array, points: Array, values: Array, theta: int) -> None:
        x, found = rows(state, 0, dim), values_in(results)
        for first in range(0, len(points), WIDTH):
            active = min(WIDTH, len(points) - first)
            for lane in range(active):
                for i in range(points.shape[1]):
                    state[i, lane] = points[first + lane, i]
            drift(x, found.drift, found.forcing, found.drift, active, theta)
            forcing(x, found.drift, found.forcing, found.forcing, active, theta)
            noise(x, found.drift, found.forcing, found.noise, active, theta)
            observe(x, found.drift, found.forcing, found.observables, active, theta)
            controls(x, found.drift, found.forcing, found.controls, active, theta)
            for lane in range(active):
                for i in range(len(results)):
                    values[first + lane, i] = results[i, lane]

    return entry_point(evaluate)


@entry_point
def _draw(streams: Array, out: Array) -> None:
    d = out.shape[1] - 1
    for step in range(len(out)):
        redraw(rows(out, step * (d + 1), d), rows(streams, 0, STREAM_ROWS))
        rows(out, step * (d + 1), d + 1)[d] = uniform(rows(streams, STREAM_ROWS, STREAM_ROWS))


def replay_noise(
    seed: int | Sequence[int], replicas: int, steps: int, dim: int
) -> tuple[Array, Array]:
    """The G, of shape (replicas, steps, dim), and the U that a sticky run with this seed draws."""
    blocks = np.empty((-(-replicas // WIDTH), steps, dim + 1, WIDTH))
    for index, block in enumerate(blocks):
        _draw(seed_streams(seed, index * WIDTH), block)
    noise = np.moveaxis(blocks, 3, 1).reshape(-1, steps, dim + 1)[:replicas]
    return noise[..., :dim], noise[..., dim]
