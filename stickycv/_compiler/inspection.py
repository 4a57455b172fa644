"""The engine's model and noise, handed to NumPy outside of any run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arguments import Array
from .compiling import CompiledModel, compile_model, once
from .functions import Functions
from .simd import WIDTH, aligned_rows, get_lane, redraw, rows, seed_streams, set_lane, uniform
from .simd.jit import entry_point, nothing
from .simd.noise import STREAM_ROWS


def _evaluator(model: CompiledModel, K: int) -> Any:
    drift, forcing, observe, d, count, *_ = model
    controls = model.controls or nothing

    def evaluate(work: Array, points: Array, values: Array) -> None:
        state, results = rows(work, 0, 2 * d), rows(work, 2 * d, 2 * d + count + K)
        x, b, F = rows(state, 0, d), rows(results, 0, d), rows(results, d, d)
        for first in range(0, len(points), WIDTH):
            active = min(WIDTH, len(points) - first)
            for lane in range(active):
                for i in range(points.shape[1]):
                    set_lane(state, i, lane, points[first + lane, i])
            drift(x, b, F, b, active)
            forcing(x, b, F, F, active)
            observe(x, b, F, rows(results, 2 * d, count), active)
            controls(x, b, F, rows(results, 2 * d + count, K), active)
            for lane in range(active):
                for i in range(len(results)):
                    values[first + lane, i] = get_lane(results, i, lane)

    return entry_point(evaluate)


def evaluator(functions: Functions) -> Callable[[Array], Array]:
    """Gives, for each of some points, the values of all the functions, side by side."""
    model, K = compile_model(functions), functions.control_count
    compiled = once(("evaluate", model), lambda: _evaluator(model, K))

    def evaluate(points: Array) -> Array:
        values = np.empty((len(points), 2 * model.dim + model.observables + K))
        work = aligned_rows(4 * model.dim + model.observables + K)
        compiled(work, np.ascontiguousarray(functions.states(points)), values)
        return values

    return evaluate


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
