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
from ..differentiation import Differentiate, compile_forcings
from ..dynamics import Constants, Copy, Stepper, are_apart, euler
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
    stepper, method, fold = process.stepper(), process.method, process.box.compiled()
    compile_find_means = _compile_find_means if process.shares_model else _compile_find_own_means
    forcings = compile_forcings(process) if job.finds_pushes else None
    return _compile_loop(
        stepper=stepper,
        find_means=compile_find_means(model, stepper, fold, method.paired),
        find_pushes=_compile_find_pushes(stepper, forcings, process.pushes, model.dim),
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
        X: Copy, Y: Copy, state: State, coupling: bool, step: int, p: Constants, p_y: Constants
    ) -> tuple[Lanes, Lanes]:
        """The first half of a step. Returns where X ≠ Y, and the squared force for the guard."""
        fold(X.position, Y.position, state.x_shift, state.y_shift)
        drift(X.position, X.drift, X.forcing, X.drift, p.active, p.theta)
        apart = are_apart(state.x, state.y)
        force = find_mean_x(X, step, p)
        if paired and coupling:
            in_use = (1 << p.active) - 1
            if any_lane(apart) and (p.active == WIDTH or lane_bits(apart) & in_use):
                drift(Y.position, Y.drift, Y.forcing, Y.drift, p.active, p.theta)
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
def _compile_find_own_means(model: CompiledModel, stepper: Stepper, fold: Any, paired: bool) -> Any:
    drift, find_mean_x, find_own_mean_y = model.drift, stepper.find_mean_x, stepper.find_own_mean_y

    def find_means(
        X: Copy, Y: Copy, state: State, coupling: bool, step: int, p: Constants, p_y: Constants
    ) -> tuple[Lanes, Lanes]:
        """The same for copies whose models differ in more than the forcing of X.

        With inertia or unequal noises they never coincide. Then Y is apart if it has not landed.
        """
        fold(X.position, Y.position, state.x_shift, state.y_shift)
        drift(X.position, X.drift, X.forcing, X.drift, p.active, p.theta)
        apart = state.missed[0] != 0 if len(state.missed) else are_apart(state.x, state.y)
        force = find_mean_x(X, step, p)
        if paired and coupling:
            drift(Y.position, Y.drift, Y.forcing, Y.drift, p.active, p_y.theta)
            force += find_own_mean_y(Y, X, step, p_y)
        return apart, force

    return pasted(find_means)


@compiled_once
def _compile_find_pushes(
    stepper: Stepper, forcings: Differentiate | None, count: int, dim: int
) -> Any:
    """The forcing of each direction, as the noise feels it. The burn-in needs none."""
    noisy_part, place_of_push, as_push = stepper.noisy_part, stepper.place_of_push, stepper.as_push
    if forcings is None:
        return pasted(lambda X, state, coupling, p: noisy_part(X).forcing)

    def find_pushes(X: Copy, state: State, coupling: bool, p: Constants) -> Vector:
        if coupling:
            F = forcings(place_of_push(X), state.pushes, state.forcings, p)
            for k in range(count):
                for i in range(dim):
                    state.pushes[k * dim + i] = as_push(X, i, F[k * dim + i], p)
        return state.pushes

    return jit(find_pushes)


@compiled_once
def _compile_add_noise(stepper: Stepper, couple: Any, paired: bool) -> Any:
    noisy_part, end_step_x, end_step_y = stepper.noisy_part, stepper.end_step_x, stepper.end_step_y

    def add_noise(X: Copy, Y: Copy, G: Vector, state: State, coupling: bool, p: Constants) -> None:
        """The second half of a step."""
        if paired and coupling:
            couple(noisy_part(X), noisy_part(Y), G, p.s, state.rng)
            if len(state.missed):
                state.missed[0] = are_apart(noisy_part(X).position, noisy_part(Y).position)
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
    find_pushes: Any,
    add_noise: Any,
    steer: Any,
    dim: int,
    particle_dim: int,
    state_sizes: State,
    recorder_sizes: Rows,
    tally: Tally,
    argument_type: Any,
) -> Kernel:
    copy = stepper.copy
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
        p: Constants,
        p_y: Constants,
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

                apart, force = find_means(X, Y, state, phase.coupling, step, p, p_y)
                lanes = suspects(force, state.last_force, state.cleared_force, limits, p.active)
                if lanes:
                    work.suspect_force[0] = force
                    return step, lanes
                state.last_force[0] = force
                push = find_pushes(X, state, phase.coupling, p)
                if phase.watching:
                    now = Moment(X, Y, apart, push, G, state.rng, step, state.excursion, p_y.theta)
                    before_step(now, ledger, p)
                add_noise(X, Y, G, state, phase.coupling, p)
                if phase.recording:
                    after_step(X, Y, ledger, p)
                if phase.coupling:
                    jumped = steer(X, Y, push, G, state, step, p)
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
    arguments = *arrays, Constants(), Constants(), Phase(), 0.0
    compiled.compile((*map(typeof, arguments), argument_type))
    compiled.disable_compile()
    return Kernel(compiled, layout.rows, layout.slices.suspect_force.start)
