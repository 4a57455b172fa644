"""Advance some blocks for a moment. Nothing is changed in place, so a task can be run twice."""

import time
from typing import NamedTuple

import numpy as np

from .._arguments import Array
from .._compiler.compiling import compile_model
from .._compiler.simd import WIDTH, aligned_rows, seed_streams
from ..errors import DivergenceError
from .job import Block, Job
from .kernel import Constants, Kernel, get_kernel
from .relabel import relabel


class Progress(NamedTuple):
    """The blocks as they now are, with the records that each has added."""

    blocks: list[Block]
    records: list[Array]
    cpu_seconds: float
    stride: int


def kernel_for(job: Job) -> Kernel:
    return get_kernel(compile_model(job.functions), job.scheme, job.particle_dim)


def advance_blocks(
    job: Job, kernel: Kernel, blocks: list[Block], seconds: float, stride: int
) -> Progress:
    """Work for about `seconds`, in calls of `stride` steps; the stride adapts to their cost."""
    deadline, cpu_start = time.monotonic() + seconds, time.thread_time()
    work = aligned_rows(kernel.total_rows)
    advanced: list[Block] = []
    records = []
    for block in blocks:
        if advanced and time.monotonic() > deadline:
            break
        step = block.step
        _load(job, kernel, block, work)
        new_records = []
        while True:
            began, stop = time.monotonic(), _next_stop(job, step, stride)
            new_records.append(_advance(job, kernel, work, block.first_replica, step, stop))
            now = time.monotonic()
            if stop - step == stride and now - began < 0.005:
                stride *= 4
            step = stop
            if step == job.total_steps or now > deadline:
                break
        advanced.append(Block(block.first_replica, step, work[: kernel.state_rows].copy()))
        records.append(np.concatenate(new_records).swapaxes(0, 1))
    return Progress(advanced, records, time.thread_time() - cpu_start, stride)


def _load(job: Job, kernel: Kernel, block: Block, work: Array) -> None:
    work[:] = 0.0
    work[: len(block.state)] = block.state
    if block.step == 0:
        work[len(block.state) : kernel.sums.start - 1] = seed_streams(job.seed, block.first_replica)
        work[kernel.sums.start - 1] = np.inf  # there is no last force yet
        work[kernel.sums.stop :][: len(job.centres)] = np.reshape(job.centres, (-1, 1))


def _next_stop(job: Job, step: int, stride: int) -> int:
    stops = [step + stride, job.burn_in, job.burn_in + job.discard, job.total_steps]
    if job.relabel_every and step >= job.burn_in:
        stops.append(step + job.relabel_every - (step - job.burn_in) % job.relabel_every)
    return min(stop for stop in stops if stop > step)


def _advance(job: Job, kernel: Kernel, work: Array, first: int, step: int, stop: int) -> Array:
    """Run from `step` to `stop`, which lie in one phase, and return the records completed."""
    d, active = job.functions.dim, min(WIDTH, job.replicas - first)
    x, y = work[:d], work[d : 2 * d]
    coupling, recording = step >= job.burn_in, step >= job.burn_in + job.discard
    if step == job.burn_in > 0:
        y[:] = x
        work[kernel.sums.start - 1] = np.inf  # switching η on is no blow-up
    if step == job.burn_in + job.discard:
        work[kernel.sums] = 0.0
    if coupling and job.relabel_every and (step - job.burn_in) % job.relabel_every == 0:
        relabel(x[:, :active], y[:, :active], job.particle_dim)

    ends = job.batch_ends(job.batches_done(step), job.batches_done(stop))
    records = np.empty((len(ends), active, job.record_width))
    constants = Constants(
        eta=job.eta if coupling else 0.0,
        dt=job.dt,
        beta=job.beta,
        s=job.s,
        largest_force=job.largest_force,
        piece_steps=job.piece_steps,
        active=active,
        coupling=coupling,
        tallying=not job.recording_states and (coupling if job.piece_steps else recording),
        recording_states=job.recording_states,
    )
    try:
        reached, blown_up = kernel.advance(work, step, np.append(ends, stop), records, constants)
    except IndexError as error:
        raise ValueError(
            f"after time {step * job.dt:g}, one of the model's functions (drift, forcing or an "
            f"observable) indexed past the end or returned the wrong shape: {error}"
        ) from None
    if blown_up:
        lane = (blown_up & -blown_up).bit_length() - 1
        raise DivergenceError(
            f"replica {first + lane} diverged at time {reached * job.dt:g}: its drift is not "
            f"finite, or has grown faster than a stable step allows. Use a smaller dt than "
            f"{job.dt:g}; if that does not help, check that drift and forcing are set and finite "
            "everywhere, and that the drift confines. A singularity that the path can reach, such "
            "as 1/x, must be softened."
        )
    if not np.isfinite(records).all():
        batch, lane, _ = np.argwhere(~np.isfinite(records))[0]
        raise DivergenceError(
            f"an observable of replica {first + lane} was not finite, or too large to square, at "
            f"some time before {ends[batch] * job.dt:g}. Check it, or use a smaller dt."
        )
    return records
