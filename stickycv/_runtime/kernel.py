"""The compiled time loop, for one block of replicas. It joins a step to a guard and a tally."""

from typing import Any, NamedTuple

import numpy as np
from numba import typeof
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.compiling import CompiledModel, compile_model, compiled_once
from .._compiler.simd import (
    WIDTH,
    Lanes,
    Layout,
    Vector,
    any_lane,
    get_lane,
    jit,
    lane_bits,
    normals,
    rows,
    scratch_rows,
)
from .._compiler.simd.jit import entry_point, pasted
from ..dynamics import Copy, Parameters, Stepper, are_apart, euler
from ..parting import compile_parting, never_parts
from ..recorders import Ledger, Moment, Rows, Tally
from .guard import force_limits, suspects
from .job import Job, State

_NOISE_ROWS = 64  # normals drawn at a time


class Phase(NamedTuple):
    """What the loop does in one call."""

    coupling: bool = False  # the burn-in is over
    watching: bool = False  # and so is the discard
    recording: bool = False  # and so is the recorder's lead
    beginning: bool = False  # the next step is the first that is recorded
    reading_states: bool = False  # in place of the totals


class Kernel(NamedTuple):
    """`advance` works on `rows` rows of lanes, of which the first are the job's state."""

    advance: Any
    rows: int
    suspect_force: int  # the row in which it leaves the force that stopped it


class _Work(NamedTuple):
    state: State
    scratch: Vector
    workspace: Any  # the tally's. On the stack it would pin the scratch there.
    normals: Vector
    reading: Vector
    suspect_force: Vector


class _Scratch(NamedTuple):
    """The rows that die with a step."""

    x: Vector
    y: Vector
    tally: Any


def kernel_for(job: Job) -> Kernel:
    process, recorder = job.process, job.recorder
    model = compile_model(process.functions)
    stepper, method = process.dynamics.stepper(model), process.method
    return _compile_loop(
        stepper=stepper,
        find_means=_compile_find_means(model, stepper, process.box.compiled(), method.paired),
        add_noise=_compile_add_noise(stepper, method.step, method.paired),
        steer=compile_parting(stepper, process.state_width) if method.parts else never_parts,
        dim=model.dim,
        particle_dim=process.particle_dim,
        state_sizes=job.state.sizes,
        recorder_sizes=recorder.rows(process),
        tally=recorder.tally(process),
        argument_type=typeof(recorder.arguments),
    )


@compiled_once
def _compile_find_means(model: CompiledModel, stepper: Stepper, fold: Any, paired: bool) -> Any:
    drift, find_mean_x, find_mean_y = model.drift, stepper.find_mean_x, stepper.find_mean_y

    def find_means(
        X: Copy, Y: Copy, state: State, coupling: bool, step: int, p: Parameters
    ) -> tuple[Lanes, Lanes]:
        """The first half of a step. Returns where X ≠ Y, and the squared force for the guard."""
        fold(X.position, Y.position, state.x_shift, state.y_shift)
        drift(X.position, X.drift, X.forcing, X.drift, p.active)
        apart = are_apart(state.x, state.y)
        force = find_mean_x(X, step, p)
        if paired and coupling:
            in_use = (1 << p.active) - 1
            if any_lane(apart) and (p.active == WIDTH or lane_bits(apart) & in_use):
                drift(Y.position, Y.drift, Y.forcing, Y.drift, p.active)
                for i in range(len(X.drift)):
                    Y.drift[i] = np.where(apart, Y.drift[i], X.drift[i])
                force += find_mean_y(Y, X, apart, False, step, p)
            else:  # b(x) serves for both; a branch of its own lets LLVM fuse the drift in
                for i in range(len(X.drift)):
                    Y.drift[i] = X.drift[i]
                force += find_mean_y(Y, X, apart, True, step, p)
        return apart, force

    return pasted(find_means)


@compiled_once
def _compile_add_noise(stepper: Stepper, couple: Any, paired: bool) -> Any:
    noisy_part, end_step_x, end_step_y = stepper.noisy_part, stepper.end_step_x, stepper.end_step_y

    def add_noise(X: Copy, Y: Copy, G: Vector, rng: Vector, coupling: bool, p: Parameters) -> None:
        """The second half of a step."""
        if paired and coupling:
            couple(noisy_part(X), noisy_part(Y), G, p.s, rng)
            end_step_y(Y, p)
        else:
            euler(noisy_part(X), G, p.s)
        end_step_x(X, p)

    return pasted(add_noise)


@jit
def _copy_rows(source: Vector, target: Vector) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@jit
def _write_out(start: Vector, readings: Array, mark: int) -> None:
    reading = rows(start, 0, readings.shape[2])  # the rows of y follow those of x
    for lane in range(readings.shape[0]):
        for i in range(len(reading)):
            readings[lane, mark, i] = get_lane(reading, i, lane)


@jit
def _unwrap(shift: Vector, first_row: int, readings: Array, mark: int) -> None:
    for lane in range(readings.shape[0]):
        for i in range(len(shift)):
            readings[lane, mark, first_row + i] += get_lane(shift, i, lane)


@compiled_once
def _compile_loop(
    *,
    stepper: Stepper,
    find_means: Any,
    add_noise: Any,
    steer: Any,
    dim: int,
    particle_dim: int,
    state_sizes: State,
    recorder_sizes: Rows,
    tally: Tally,
    argument_type: Any,
) -> Kernel:
    copy, noisy_part = stepper.copy, stepper.noisy_part
    begin, complete = tally.begin, tally.complete
    before_step, after_step = tally.before_step, tally.after_step

    per_step = dim + dim % 2  # normals come in pairs
    steps_per_draw = max(1, _NOISE_ROWS // per_step)
    scratch_layout = Layout(_Scratch(stepper.scratch, stepper.scratch, tally.scratch))
    scratch_size = scratch_layout.rows
    layout = Layout(
        _Work(
            state=state_sizes,
            scratch=scratch_size,
            workspace=tally.workspace,
            normals=steps_per_draw * per_step,
            reading=state_sizes.totals,
            suspect_force=1,
        )
    )
    work_in, scratch_in = layout.compiled(), scratch_layout.compiled()
    first_normal = layout.slices.normals.start
    totals_in = Layout(recorder_sizes.totals).compiled()
    memory_in = Layout(recorder_sizes.memory).compiled()

    def advance(
        block: Array,
        step: int,
        stops: NDArray[np.int64],
        readings: Array,
        p: Parameters,
        phase: Phase,
        largest_force: float,
        arguments: Any,
    ) -> tuple[int, int]:
        """Run to each of `stops` in turn, and take a reading there while `readings` has room.

        Returns the step reached, and a bit for each lane that may have blown up. If there is one,
        it has stopped in the middle of that step, and cannot go on from there.
        """
        work = work_in(block)
        state, scratch = work.state, scratch_in(scratch_rows(work.scratch, 0, scratch_size))
        X, Y = copy(state.x, scratch.x, particle_dim), copy(state.y, scratch.y, particle_dim)
        memory = memory_in(state.memory)
        ledger = Ledger(totals_in(state.totals), memory, scratch.tally, work.workspace, arguments)
        limits = force_limits(dim, largest_force, p)
        if phase.beginning:
            begin(X, Y, ledger, p)

        for mark in range(len(stops)):
            stop, used = stops[mark], steps_per_draw
            while step < stop:
                if used == steps_per_draw:  # never past `stop`, so that a run can end there
                    normals(rows(work.normals, 0, min(used, stop - step) * per_step), state.noise)
                    used = 0
                # Were G cut from `work.normals`, LLVM would round sG once for both copies, where
                # it now fuses the product into each. Seeded paths would change their last bit.
                G = rows(block, first_normal + used * per_step, dim)
                used += 1

                apart, force = find_means(X, Y, state, phase.coupling, step, p)
                lanes = suspects(force, state.last_force, state.cleared_force, limits, p.active)
                if lanes:
                    work.suspect_force[0] = force
                    return step, lanes
                state.last_force[0] = force
                if phase.watching:
                    push = noisy_part(X).forcing
                    now = Moment(X, Y, apart, push, G, state.rng, step, state.excursion)
                    before_step(now, ledger, p)
                add_noise(X, Y, G, state.rng, phase.coupling, p)
                if phase.recording:
                    after_step(X, Y, ledger, p)
                if phase.coupling:
                    jumped = steer(X, Y, G, state, step, p)
                    if jumped and phase.recording:
                        begin(X, Y, ledger, p)
                step += 1

            if mark < readings.shape[1]:
                _copy_rows(state.totals, work.reading)
                reading = totals_in(work.reading)
                complete(X, Y, Ledger(reading, memory, scratch.tally, work.workspace, arguments), p)
                _write_out(state.x if phase.reading_states else work.reading, readings, mark)
                if phase.reading_states:
                    _unwrap(state.x_shift, 0, readings, mark)
                    _unwrap(state.y_shift, len(state.x), readings, mark)
        return step, 0

    compiled = entry_point(advance)
    arrays = np.empty((1, 1)), 0, np.empty(1, np.int64), np.empty((1, 1, 1))
    compiled.compile((*map(typeof, (*arrays, Parameters(), Phase(), 0.0)), argument_type))
    compiled.disable_compile()
    return Kernel(compiled, layout.rows, layout.slices.suspect_force.start)
