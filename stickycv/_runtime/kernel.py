"""The compiled time loop, for one block of replicas."""

from typing import Any, NamedTuple

import numpy as np
from numba import typeof
from numpy.typing import NDArray

from .. import couplings
from .._arguments import Array
from .._compiler.compiling import CompiledModel, once
from .._compiler.probe import STIFFNESS_LIMIT
from .._compiler.simd import WIDTH, any_lane, get_lane, lane_bits, normals, rows, scratch_rows
from .._compiler.simd.jit import entry_point
from .._compiler.simd.noise import STREAM_ROWS
from ..couplings import Copy, euler
from . import tallies

_NOISE_ROWS = 64  # normals drawn at a time


class Constants(NamedTuple):
    """What can change between calls without compiling again."""

    eta: float = 0.0
    dt: float = 0.0
    beta: float = 0.0
    s: float = 0.0
    largest_force: float = 0.0
    piece_steps: int = 1
    active: int = 0
    coupling: bool = False
    tallying: bool = False
    recording_states: bool = False


class Kernel(NamedTuple):
    """`advance` works on `total_rows` rows of lanes; those before `state_rows` outlive a call.

    The rows are x, y, two random streams, the last squared force, the sums and the tally's memory.
    """

    advance: Any
    sums: slice
    state_rows: int
    total_rows: int


def get_kernel(model: CompiledModel, scheme: str, particle_dim: int) -> Kernel:
    return once((model, scheme, particle_dim), lambda: _build(model, scheme, particle_dim))


def _build(model: CompiledModel, scheme: str, particle_dim: int) -> Kernel:
    drift, forcing, _, d, *_ = model
    if scheme in ("green_kubo", "likelihood_ratio"):
        couple, paired = couplings.nemd, False
        tally = tallies.correlations(model, scheme == "green_kubo")
    else:
        couple, paired = couplings.STEPS[scheme], scheme != "nemd"
        tally = tallies.differences(model, paired)
    add, n_sums, n_memory, n_scratch = tally
    at_guard = 2 * d + 2 * STREAM_ROWS
    at_sums = at_guard + 1
    at_scratch = at_sums + n_sums + n_memory
    n_spare = 6 * d + n_scratch
    at_noise, per_step = at_scratch + n_spare, d + d % 2
    steps_per_draw = max(1, _NOISE_ROWS // per_step)

    def advance(
        work: Array, step: int, ends: NDArray[np.int64], records: Array, c: Constants
    ) -> tuple[int, int]:
        """Run to each of `ends` in turn, recording there while `records` has room.

        Returns the step reached, and a bit for each lane that blew up.
        """
        spare = scratch_rows(work, at_scratch, n_spare)
        x, y = rows(work, 0, d), rows(work, d, d)
        X = Copy(x, rows(spare, 0, d), rows(spare, d, d), rows(spare, 2 * d, d), particle_dim)
        Y = Copy(
            y, rows(spare, 3 * d, d), rows(spare, 4 * d, d), rows(spare, 5 * d, d), particle_dim
        )
        noise, rng = rows(work, 2 * d, STREAM_ROWS), rows(work, at_guard - STREAM_ROWS, STREAM_ROWS)
        last_force = rows(work, at_guard, 1)
        sums, memory = rows(work, at_sums, n_sums), rows(work, at_sums + n_sums, n_memory)
        noise_as_force = (d + 8) * (c.s / c.dt) ** 2
        harmless_force = min(STIFFNESS_LIMIT**2 * noise_as_force, c.largest_force)
        in_use = (1 << c.active) - 1

        for batch in range(len(ends)):
            end, used = ends[batch], steps_per_draw
            while step < end:
                if used == steps_per_draw:  # never past `end`, so that a run can stop there
                    normals(rows(work, at_noise, min(used, end - step) * per_step), noise)
                    used = 0
                G = rows(work, at_noise + used * per_step, d)
                used += 1

                drift(x, X.drift, X.forcing, X.drift, c.active)
                forcing(x, X.drift, X.forcing, X.forcing, c.active)
                force = 0.0
                for i in range(d):
                    pull = X.drift[i] + c.eta * X.forcing[i]
                    X.mean[i] = x[i] + c.dt * pull
                    force += pull * pull
                apart = x[0] != y[0]
                for i in range(1, d):
                    apart |= x[i] != y[i]
                if paired and c.coupling:
                    if any_lane(apart) and (c.active == WIDTH or lane_bits(apart) & in_use):
                        drift(y, Y.drift, Y.forcing, Y.drift, c.active)
                        for i in range(d):
                            Y.drift[i] = np.where(apart, Y.drift[i], X.drift[i])
                            Y.mean[i] = y[i] + c.dt * Y.drift[i]
                            force += Y.drift[i] * Y.drift[i]
                    else:  # b(x) serves for both; a loop of its own lets LLVM fuse the drift in
                        for i in range(d):
                            Y.drift[i] = X.drift[i]
                            Y.mean[i] = x[i] + c.dt * Y.drift[i]
                            force += Y.drift[i] * Y.drift[i]

                if any_lane(~(force <= harmless_force)):
                    limit = STIFFNESS_LIMIT**2 * (last_force[0] + noise_as_force)
                    blown_up = lane_bits(~(force <= min(limit, c.largest_force))) & in_use
                    if blown_up:
                        return step, blown_up
                last_force[0] = force

                if c.tallying:
                    add(X, Y, apart, G, rng, sums, memory, rows(spare, 6 * d, n_scratch), step, c)
                if paired and c.coupling:
                    couple(X, Y, G, c.s, rng)
                else:
                    euler(X, G, c.s)
                step += 1

            if batch < len(records):
                recorded = rows(work, 0, 2 * d) if c.recording_states else sums
                for i in range(records.shape[2]):
                    for lane in range(c.active):
                        records[batch, lane, i] = get_lane(recorded, i, lane)
                for i in range(n_sums):
                    sums[i] = 0.0
        return step, 0

    compiled = entry_point(advance)
    examples = (np.empty((1, 1)), 0, np.empty(1, np.int64), np.empty((1, 1, 1)), Constants())
    compiled.compile(tuple(map(typeof, examples)))
    compiled.disable_compile()
    total_rows = at_noise + steps_per_draw * per_step
    return Kernel(compiled, slice(at_sums, at_sums + n_sums), at_scratch, total_rows)
