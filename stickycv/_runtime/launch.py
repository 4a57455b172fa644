"""Carry out a run: make room for it, resume it if it was begun, and hand back its records."""

from dataclasses import replace

import numpy as np

from .._compiler import compile_model
from .._compiler.comparison import faithfully
from .._compiler.simd import WIDTH
from .._version import __version__
from ..summaries import Batches
from .checkpoint import Checkpoint
from .memory import require_memory
from .rounding import lost_to_rounding
from .run import Block, Outcome, Run
from .runner import Execution, finish
from .slowdown import slowdown_note


def launch(run: Run, execution: Execution) -> Batches:
    """With `run.every`, the "sums" are an array of states, with the start as one more frame."""
    return faithfully(lambda f: _launch(replace(run, functions=f), execution), run.functions)


def _launch(run: Run, execution: Execution) -> Batches:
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
    finish(run, outcome, execution, checkpoint)

    model = compile_model(run.functions)
    paths = {"lane_by_lane": list(model.lane_by_lane), "in_python": list(model.in_python)}
    settings = run.settings | paths | {"version": __version__}
    lengths = np.diff(run.batch_ends(-1, run.batches)).astype(np.float64)
    batches = Batches(records, lengths, run.method, settings, outcome.cpu_seconds)
    if run.every:
        return batches
    controls = run.control_sums.split(records[..., run.sums.rows :], axis=-1)
    return batches._replace(
        sums=run.sums.split(records, axis=-1),
        controls=controls if run.basis else None,
        note=slowdown_note(run, model, outcome),
        warnings=lost_to_rounding(run, outcome),
    )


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
