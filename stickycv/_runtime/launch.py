"""Carry out a run: make room for it, resume it if it was begun, and hand back its records."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import Array
from .._compiler import compile_model, evaluator
from .._compiler.comparison import faithfully
from .._compiler.simd import WIDTH
from .._version import __version__
from ..bases import Waves
from ..summaries import Batches
from .checkpoint import Checkpoint
from .memory import require_memory
from .pilot import pilot_of
from .rounding import lost_to_rounding
from .run import Block, Outcome, Run
from .runner import Execution, finish
from .slowdown import slowdown_note


def launch(run: Run, execution: Execution) -> Batches:
    """The sums of an estimate."""
    run, outcome, records = _audited(run, execution)
    controls = run.control_sums.split(records[..., run.sums.rows :], axis=-1)
    return Batches(
        sums=run.sums.split(records, axis=-1),
        lengths=np.diff(run.batch_ends(-1, run.batches)).astype(np.float64),
        method=run.method,
        settings=_settings(run),
        cpu_seconds=outcome.cpu_seconds,
        note=slowdown_note(run, outcome),
        warnings=lost_to_rounding(run, outcome),
        controls=controls if run.basis else None,
    )


def record_states(run: Run, execution: Execution) -> tuple[list[Array], dict[str, Any]]:
    """The states of X and of any Y at every `run.every` steps, as observables see them.

    Each has the shape (replicas, frames, `run.state_width`). The run's settings come with them.
    """
    run, _, records = _audited(run, execution)
    copies, d = np.split(records, 1 + run.method.paired, axis=-1), run.functions.dim

    def drift(positions: Array) -> Array:
        found = evaluator(run.functions)(positions.reshape(-1, d))
        return found[:, :d].reshape(positions.shape)

    for states in copies:  # in place, and some replicas at a time
        for part in np.array_split(states, min(len(states), 1 + states.size // 10**6)):
            run.dynamics.complete(part, drift, run.dt)
            part[..., :d] = run.box.wrap(part[..., :d])
    return copies, _settings(run)


def _audited(run: Run, execution: Execution) -> tuple[Run, Outcome, Array]:
    """Start again, for as long as the audit moves another function to plain Python."""
    return faithfully(lambda f: _carry_out(replace(run, functions=f), execution), run.functions)


def _carry_out(run: Run, execution: Execution) -> tuple[Run, Outcome, Array]:
    """The run as it was made, and all its records. With `run.every`, the start is the first."""
    frames = run.batches + bool(run.every)
    _require_room(run, frames)
    blocks = [_first_block(run, first) for first in range(0, run.replicas, WIDTH)]
    records = np.zeros((run.replicas, frames, run.record_width))
    if run.every:
        starts = np.hstack([block.state for block in blocks]).T
        records[:, 0] = starts[: run.replicas, : run.record_width]
    outcome = Outcome(blocks, records[:, bool(run.every) :])

    checkpoint = None
    if execution.checkpoint is not None:
        checkpoint = Checkpoint(execution.checkpoint, run)
        checkpoint.open(outcome)
    if isinstance(run.basis, Waves):
        run = replace(run, basis=_scaled(run.basis, run, outcome, execution))
    finish(run, outcome, execution, checkpoint)
    return run, outcome, records


def _scaled(waves: Waves, run: Run, outcome: Outcome, execution: Execution) -> Waves:
    """The scales come from a pilot, unless a block was begun: its state ends with them."""
    if begun := next((block for block in outcome.blocks if block.step), None):
        return replace(waves, scales=tuple(begun.state[-2 * len(waves.periods) :, 0].tolist()))
    progress = execution.progress
    # Reporting no progress still gives the caller's function its chance to interrupt.
    quiet = (lambda _: progress(0.0)) if callable(progress) else False
    _, spent, states = _audited(pilot_of(run), execution._replace(progress=quiet, checkpoint=None))
    outcome.cpu_seconds += spent.cpu_seconds
    return waves.around(states[:, states.shape[1] // 4 :])  # the first quarter has not settled


def _settings(run: Run) -> dict[str, Any]:
    model = compile_model(run.functions)
    paths = {"lane_by_lane": list(model.lane_by_lane), "in_python": list(model.in_python)}
    return run.settings | paths | {"version": __version__}


def _require_room(run: Run, frames: int) -> None:
    records, states = frames * run.record_width, 4 * run.state_width + 16
    if run.every:
        require_memory(
            8.0 * (run.replicas * (records + states) + 3 * frames),
            f"keeping {frames:,} frames of {run.replicas:,} replicas",
            "keep fewer frames with a larger every, or lower time or replicas",
        )
    else:  # the summary works on a copy
        require_memory(
            8.0 * run.replicas * (2 * records + states),
            f"replicas={run.replicas:,}",
            "use fewer replicas and a longer time",
        )


def _first_block(run: Run, first: int) -> Block:
    lanes = np.arange(first, first + WIDTH)  # unused lanes repeat the last start

    def rng(lane: int) -> np.random.Generator:
        """Made afresh for Y, which thus starts with the velocity of X."""
        return np.random.default_rng(np.random.SeedSequence(run.seed, spawn_key=(first + lane, 0)))

    starts = run.x0, run.x0 if run.y0 is None else run.y0
    states = [run.dynamics.start(z.take(lanes, axis=0, mode="clip"), run.beta, rng) for z in starts]
    return Block(first, 0, np.concatenate([z.T for z in states]))
