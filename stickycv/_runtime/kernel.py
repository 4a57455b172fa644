"""The compiled time loop, for one block of replicas."""

from typing import Any, NamedTuple

import numpy as np
from numba import typeof
from numpy.typing import NDArray

from .. import controls
from .._arguments import Array
from .._compiler.compiling import CompiledModel, compile_model, once
from .._compiler.simd import (
    WIDTH,
    Layout,
    Vector,
    any_lane,
    get_lane,
    lane_bits,
    normals,
    rows,
    scratch_rows,
)
from .._compiler.simd.jit import entry_point
from .._compiler.simd.noise import STREAM_ROWS
from ..bases import CompiledBasis
from ..boxes import Box
from ..dynamics import Dynamics, Parameters, are_apart, euler
from ..summands import Moment, Summand
from .run import Run

_NOISE_ROWS = 64  # normals drawn at a time
# If the drift has Lipschitz constant L, its pull grows in one step by at most Δt L times the
# step's length. Growth by this factor thus shows that Δt L is far beyond the stable range, 2.
STIFFNESS_LIMIT = 10.0


class State(NamedTuple):
    """The rows of a block that outlive a call. A checkpoint holds them in this order."""

    x: Vector
    y: Vector
    noise: Vector  # the stream that drives X
    rng: Vector  # the coupling's stream
    last_force: Vector
    sums: Vector
    memory: Vector
    controls: Vector


class Spare(NamedTuple):
    """The rows that die with a step."""

    x: Vector
    y: Vector
    scratch: Vector


class Phase(NamedTuple):
    """What the loop does in one call."""

    coupling: bool = False
    tallying: bool = False
    first_recorded: int = 0
    recording_states: bool = False
    largest_force: float = 0.0


class Kernel(NamedTuple):
    """`advance` works on `total_rows` rows of lanes, of which the first are the `state`."""

    advance: Any
    state: Layout[State]
    total_rows: int


def kernel_for(run: Run) -> Kernel:
    model, method = compile_model(run.functions), run.method
    basis = run.basis.compile(run.functions) if run.basis else None
    physics = model, run.dynamics, run.box
    recipe = *physics, method.step, method.paired, run.summand, run.particle_dim, basis
    return once(recipe, lambda: _build(*recipe))


def _build(
    model: CompiledModel,
    dynamics: Dynamics,
    box: Box,
    couple: Any,
    paired: bool,
    summand: Summand,
    particle_dim: int,
    basis: CompiledBasis | None,
) -> Kernel:
    drift, d, width, fold = model.drift, model.dim, dynamics.vectors * model.dim, box.compiled()
    n_copy, copy, aim_pushed, aim, noisy, land_pushed, land, mirror = dynamics.stepper(model)
    named, (add, n_memory, n_scratch) = summand.layout(model.observables), summand.tally(model)
    control = controls.NO_TALLY
    if basis:
        control = controls.tally(basis, mirror, d, width, paired, summand.weighted)
    begin_controls, add_controls = control.begin, control.add
    n_cleared, n_controls = control.cleared, control.rows.rows
    kept = Layout(
        State(width, width, STREAM_ROWS, STREAM_ROWS, 1, named.rows, n_memory, n_controls)
    )
    passing = Layout(Spare(n_copy, n_copy, n_scratch))
    state_in, spare_in, sums_in = kept.compiled(), passing.compiled(), named.compiled()
    at_spare, n_spare = kept.rows, passing.rows
    # The controls' scratch is handed to a call. On the stack it would pin the spare rows there.
    at_calls, n_calls = at_spare + n_spare, control.scratch
    at_noise = at_calls + n_calls
    per_step = d + d % 2
    steps_per_draw = max(1, _NOISE_ROWS // per_step)

    def advance(
        work: Array, step: int, ends: NDArray[np.int64], records: Array, p: Parameters, phase: Phase
    ) -> tuple[int, int]:
        """Run to each of `ends` in turn, recording there while `records` has room.

        Returns the step reached, and a bit for each lane that blew up.
        """
        state, spare = state_in(work), spare_in(scratch_rows(work, at_spare, n_spare))
        X, Y = copy(state.x, spare.x, particle_dim), copy(state.y, spare.y, particle_dim)
        for_calls = rows(work, at_calls, n_calls)
        noise_as_force = (d + 8) * (p.s / p.dt) ** 2
        harmless_force = min(STIFFNESS_LIMIT**2 * noise_as_force, phase.largest_force)
        in_use = (1 << p.active) - 1

        for batch in range(len(ends)):
            end, used = ends[batch], steps_per_draw
            while step < end:
                if used == steps_per_draw:  # never past `end`, so that a run can stop there
                    normals(rows(work, at_noise, min(used, end - step) * per_step), state.noise)
                    used = 0
                G = rows(work, at_noise + used * per_step, d)
                used += 1

                if p.controlled and step == phase.first_recorded:
                    begin_controls(X, Y, state.controls, for_calls, p)
                fold(X.position, Y.position)
                drift(X.position, X.drift, X.forcing, X.drift, p.active)
                apart = are_apart(state.x, state.y)
                force = aim_pushed(X, step, p)
                if paired and phase.coupling:
                    if any_lane(apart) and (p.active == WIDTH or lane_bits(apart) & in_use):
                        drift(Y.position, Y.drift, Y.forcing, Y.drift, p.active)
                        for i in range(len(G)):
                            Y.drift[i] = np.where(apart, Y.drift[i], X.drift[i])
                        force += aim(Y, X, apart, False, step, p)
                    else:  # b(x) serves for both; a branch of its own lets LLVM fuse the drift in
                        for i in range(len(G)):
                            Y.drift[i] = X.drift[i]
                        force += aim(Y, X, apart, True, step, p)

                if any_lane(~(force <= harmless_force)):
                    limit = STIFFNESS_LIMIT**2 * (state.last_force[0] + noise_as_force)
                    blown_up = lane_bits(~(force <= min(limit, phase.largest_force))) & in_use
                    if blown_up:
                        return step, blown_up
                state.last_force[0] = force

                if phase.tallying:
                    now = Moment(X, Y, apart, noisy(X).forcing, G, state.rng, step)
                    add(now, sums_in(state.sums), state.memory, spare.scratch, p)
                if paired and phase.coupling:
                    couple(noisy(X), noisy(Y), G, p.s, state.rng)
                    land(Y, p)
                else:
                    euler(noisy(X), G, p.s)
                land_pushed(X, p)
                if p.controlled:
                    add_controls(X, Y, spare.scratch, state.controls, for_calls, p)
                step += 1

            if batch < len(records):
                recorded = rows(work, 0, 2 * width) if phase.recording_states else state.sums
                for i in range(records.shape[2]):
                    row = rows(recorded, i, 1)
                    if i >= len(recorded):
                        row = rows(state.controls, i - len(recorded), 1)
                    for lane in range(p.active):
                        records[batch, lane, i] = get_lane(row, 0, lane)
                for i in range(len(state.sums)):
                    state.sums[i] = 0.0
                for i in range(n_cleared):
                    state.controls[i] = 0.0
        return step, 0

    compiled = entry_point(advance)
    arrays = np.empty((1, 1)), 0, np.empty(1, np.int64), np.empty((1, 1, 1))
    compiled.compile(tuple(map(typeof, (*arrays, Parameters(), Phase()))))
    compiled.disable_compile()
    return Kernel(compiled, kept, at_noise + steps_per_draw * per_step)
