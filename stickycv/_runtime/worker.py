"""Advance some blocks for a moment. Nothing is changed in place, so a task can be run twice."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments import MAX_STEPS, Array
from .._compiler.simd import WIDTH, aligned_rows, seed_streams
from ..dynamics import Parameters
from ..errors import DivergenceError
from .audit import Audit
from .kernel import Kernel, Phase, State
from .run import Block, Duration, Run


class Progress(NamedTuple):
    """The blocks as they now are, with the records that each has added."""

    blocks: list[Block]
    records: list[Array]
    cpu_seconds: float
    stride: int


def advance_blocks(
    run: Run, kernel: Kernel, audit: Audit | None, blocks: list[Block], seconds: float, stride: int
) -> Progress:
    """Work for about `seconds`, in calls of `stride` steps; the stride adapts to their cost."""
    deadline, cpu_seconds = time.monotonic() + seconds, 0.0
    work = aligned_rows(kernel.total_rows)
    state = kernel.state.split(work, axis=0)
    advanced: list[Block] = []
    records = []
    for block in blocks:
        if advanced and time.monotonic() > deadline:
            break
        first, step = block.first_replica, block.step
        _load(run, block, work, state)
        if audit and step == 0 == audit.next_look(first, 0):
            audit.look(first, 0, state.x, state.y)
        new_records = []
        while True:
            look = audit.next_look(first, step + 1) if audit else run.total_steps
            began, stop = time.monotonic(), min(_next_stop(run, step, stride), look)
            cpu_seconds -= time.thread_time()  # the steps alone: an audit may have to compile
            try:
                new_records.append(_advance(run, kernel, work, state, first, step, stop))
            except DivergenceError:
                if audit:  # the fault may be the compiler's
                    audit.compare(first, stop, state.x, state.y)
                raise
            cpu_seconds += time.thread_time()
            if stop - step == stride and time.monotonic() - began < 0.005:
                stride *= 4
            step = stop
            if audit and step == look:
                audit.look(first, step, state.x, state.y)
            if step == run.total_steps or time.monotonic() > deadline:
                break
        advanced.append(Block(first, step, work[: kernel.state.rows].copy()))
        records.append(np.concatenate(new_records).swapaxes(0, 1))
        if step == run.total_steps:
            _require_bounded(run, kernel, work, state, first)
    return Progress(advanced, records, cpu_seconds, stride)


def _load(run: Run, block: Block, work: Array, state: State) -> None:
    work[:] = 0.0
    work[: len(block.state)] = block.state
    if block.step == 0:
        state.noise[:], state.rng[:] = np.split(seed_streams(run.seed, block.first_replica), 2)
        state.last_force[:] = np.inf  # there is none yet
        state.memory[: len(run.centres)] = np.reshape(run.centres, (-1, 1))
        if run.basis and run.basis.scales:
            state.controls[-len(run.basis.scales) :] = np.reshape(run.basis.scales, (-1, 1))


def _next_stop(run: Run, step: int, stride: int) -> int:
    burn_in, every = run.burn_in.steps, run.method.relabel_every
    stops = [step + stride, burn_in, run.first_recorded, run.total_steps]
    if every and step >= burn_in:
        stops.append(step + every - (step - burn_in) % every)
    return min(stop for stop in stops if stop > step)


def _require_bounded(run: Run, kernel: Kernel, work: Array, state: State, first: int) -> None:
    """A large force at the end may be a slow blow-up. Run on for as long as it keeps doubling."""
    forces = state.last_force[0, : run.replicas - first]  # squared
    suspect = (1e6 if run.every else 30) * run.force_scale  # a path may be meant to show an escape
    step, steps = run.total_steps, min(max(run.total_steps // 4, 16), 2**16)
    while (force := math.sqrt(forces.max())) > suspect:
        endless = replace(run, every=0, averaged=Duration(steps=10 * MAX_STEPS))
        try:
            _advance(endless, kernel, work, state, first, step, step + steps)
        except DivergenceError:
            raise DivergenceError(
                f"replica {first + forces.argmax()} was diverging at time "
                f"{run.total_steps * run.dt:g}, when the run ended: its drift grows without bound. "
                f"Use a smaller dt than {run.dt:g}; if that does not help, check that it confines."
            ) from None
        step, suspect = step + steps, 2 * force


def _advance(
    run: Run, kernel: Kernel, work: Array, state: State, first: int, step: int, stop: int
) -> Array:
    """Run from `step` to `stop`, which lie in one phase, and return the records completed."""
    active, burn_in, method = min(WIDTH, run.replicas - first), run.burn_in.steps, run.method
    coupling, recording = step >= burn_in, step >= run.first_recorded
    if step == burn_in > 0:
        state.y[:] = state.x
        state.last_force[:] = np.inf  # switching η on is no blow-up
    if step == run.first_recorded:
        state.sums[:] = 0.0
    if coupling and method.relabel and (step - burn_in) % method.relabel_every == 0:
        x, y = (z.reshape(-1, run.functions.dim, WIDTH)[..., :active] for z in (state.x, state.y))
        method.relabel(x, y, run.particle_dim, run.box)

    ends = run.batch_ends(run.batches_done(step), run.batches_done(stop))
    records = np.empty((len(ends), active, run.record_width))
    eta, damping = run.eta if coupling else 0.0, run.dynamics.damping(run.dt)
    controlled = recording and run.basis is not None
    parameters = Parameters(
        eta, run.dt, run.beta, run.s, damping, run.piece_steps, controlled, active
    )
    tallying = not run.every and (coupling if run.piece_steps else recording)
    phase = Phase(coupling, tallying, run.first_recorded, bool(run.every), run.largest_force)
    try:
        reached, blown_up = kernel.advance(
            work, step, np.append(ends, stop), records, parameters, phase
        )
    except IndexError as error:
        raise ValueError(
            f"after time {step * run.dt:g}, one of the model's functions (drift, forcing or an "
            f"observable) indexed past the end or returned the wrong shape: {error}"
        ) from None
    if blown_up:
        lane = (blown_up & -blown_up).bit_length() - 1
        raise DivergenceError(
            f"replica {first + lane} diverged at time {reached * run.dt:g}: its drift is not "
            f"finite, or has grown faster than a stable step allows. Use a smaller dt than "
            f"{run.dt:g}; if that does not help, check that drift and forcing are set and finite "
            "everywhere, and that the drift confines. A singularity that the path can reach, such "
            "as 1/x, must be softened."
        )
    # A control that is not finite costs only itself.
    finite = np.isfinite(records[..., : run.record_width - run.control_sums.rows])
    if not finite.all():
        batch, lane, _ = np.argwhere(~finite)[0]
        raise DivergenceError(
            f"an observable of replica {first + lane} was not finite, or too large to square, at "
            f"some time before {ends[batch] * run.dt:g}. Check it, or use a smaller dt."
        )
    return records
