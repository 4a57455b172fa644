"""One block in the kernel's rows, and what happens to it between two calls of the kernel."""

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.simd import WIDTH, aligned_rows, seed_streams
from ..errors import DivergenceError
from . import guard
from .constants import BlockConstants
from .job import Job
from .kernel import Kernel, Phase
from .store import Block

_NO_MARKS = np.empty(0, np.int64)


class LoadedBlock:
    """It works on a copy, so the `Block` that it was made from stays as it was."""

    def __init__(self, job: Job, kernel: Kernel, block: Block) -> None:
        self.job, self.first_replica, self.step = job, block.first_replica, block.step
        self.run, self.active = block.run, job.active_lanes(block.first_replica)
        self.process = process = job.process.of_run(block.run)
        self.constants = BlockConstants(process, self.active)
        self._kernel, self._largest_force = kernel, guard.largest_force(process)

        self._rows = aligned_rows(kernel.rows)
        self._rows[:] = 0.0
        self._rows[: len(block.state)] = block.state
        self.state = state = job.state.split(self._rows, axis=0)
        if block.step == 0:
            state.noise[:], state.rng[:] = np.split(
                seed_streams(process.seed, block.first_replica), 2
            )
            state.last_force[:] = np.inf  # there is none yet
            job.recorder.initialise(process, job.memory.split(state.memory, axis=0))

    def saved(self) -> Block:
        return Block(
            self.first_replica, self.step, self._rows[: self.job.state.rows].copy(), self.run
        )

    def next_event(self) -> int:
        """The next step at which the phase changes, or the particles are relabelled."""
        job = self.job
        burn_in, every = job.process.burn_in.steps, job.process.method.relabel_every
        events = [burn_in, job.first_watched, job.first_recorded, job.total_steps]
        if every and self.step >= burn_in:
            events.append(self.step + every - (self.step - burn_in) % every)
        return min(event for event in events if event > self.step)

    def advance_to(self, stop: int) -> Array:
        """Run no further than the next event. Returns the new readings: (replicas, marks, rows)."""
        job, state, burn_in = self.job, self.state, self.job.process.burn_in.steps
        marks = (
            job.marks.steps(job.readings_by(self.step), job.readings_by(stop)) + job.first_recorded
        )
        if self.step == burn_in > 0:
            state.y[:] = state.x
            state.last_force[:] = np.inf  # switching η on is no blow-up

        readings = []
        if self.step == job.first_recorded:  # the first reading is of the state as it is now
            state.totals[:] = state.excursion.count[:] = state.excursion.longest[:] = 0.0
            if job.measures_current:
                state.x_shift[:] = -state.x[: len(state.x_shift)]
            readings.append(self._run(marks[:1], self.step, beginning=True))
            marks = marks[1:]
        self._relabel_if_due()
        readings.append(self._run(marks, stop))
        return np.concatenate(readings, axis=1)

    def coast(self, steps: int) -> None:
        """Run on, even past the end of the job, and take no reading."""
        self._run(_NO_MARKS, self.step + steps)

    def require_bounded(self) -> None:
        """At the end of the job. The block may run on, and is then of no further use."""
        forces = self.state.last_force[0, : self.active]
        job = self.job
        guard.require_bounded(
            job.process,
            self.first_replica,
            self.step,
            forces,
            self.coast,
            job.recorder.reads_states,
        )

    def _relabel_if_due(self) -> None:
        process, active = self.process, self.active
        method, coupled_steps = process.method, self.step - process.burn_in.steps
        if method.relabel and coupled_steps >= 0 and coupled_steps % method.relabel_every == 0:
            copies = self.state.x, self.state.y
            x, y = (z.reshape(-1, process.functions.dim, WIDTH)[..., :active] for z in copies)
            method.relabel(x, y, process.particle_dim, process.box)

    def _run(self, marks: NDArray[np.int64], stop: int, beginning: bool = False) -> Array:
        job, process, step = self.job, self.job.process, self.step
        reads_states = job.recorder.reads_states
        phase = Phase(
            coupling=step >= process.burn_in.steps,
            watching=step >= job.first_watched and not reads_states,
            recording=step >= job.first_recorded,
            beginning=beginning,
            reading_states=reads_states,
        )
        stops = np.append(marks, stop)
        readings = np.empty((self.active, len(marks), job.reading.rows))
        state_rows = self._rows[: job.state.rows]
        before = state_rows.copy()
        while lanes := self._call_kernel(stops, readings, phase):
            cleared = self._cleared_forces(lanes, phase)
            state_rows[:], self.step = before, step  # the same steps again, now past the guard
            self.state.cleared_force[0] = cleared
        if not np.isfinite(readings).all():
            self._require_finite(readings, marks)
        return readings

    def _call_kernel(self, stops: NDArray[np.int64], readings: Array, phase: Phase) -> int:
        """Returns a bit for each lane at which the guard stopped it."""
        try:
            self.step, lanes = self._kernel.advance(
                self._rows,
                self.step,
                stops,
                readings,
                self.constants.x if phase.coupling else self.constants.y,
                self.constants.y,
                phase,
                self._largest_force,
                self.job.recorder.arguments,
            )
        except IndexError as error:
            raise ValueError(
                f"after time {self.step * self.process.dt:g}, one of the model's functions (drift, "
                "forcing or an observable) indexed past the end or returned the wrong shape: "
                f"{error}"
            ) from None
        return lanes

    def _cleared_forces(self, lanes: int, phase: Phase) -> Array:
        """The guard's new row, unless one of the `lanes` has really blown up."""
        process, state, d = self.process, self.state, self.process.functions.dim
        of_x, of_y = process.sides
        cleared = state.cleared_force[0].copy()
        for lane in (lane for lane in range(WIDTH) if lanes >> lane & 1):
            copies = [(state.x[:d, lane], of_x if phase.coupling else of_y)]
            if process.method.paired and phase.coupling:
                copies.append((state.y[:d, lane], of_y))
            suspect = guard.Suspect(
                replica=self.first_replica + lane,
                step=self.step,
                copies=copies,
                force=self._rows[self._kernel.suspect_force, lane],
                last_force=state.last_force[0, lane],
            )
            cleared[lane] = guard.clear(suspect, process, self.constants.y)
        return cleared

    def _require_finite(self, readings: Array, marks: NDArray[np.int64]) -> None:
        job = self.job
        essential = job.recorder.essential(job.reading.split(readings, axis=-1))
        firsts = [
            (mark, lane, part, row)
            for part, values in enumerate(essential)
            for mark, lane, row in np.argwhere(~np.isfinite(values).swapaxes(0, 1))[:1].tolist()
        ]
        if not firsts:
            return
        mark, lane, part, row = min(firsts)
        self.require_bounded()  # a blow-up would be the cause, and has another cure
        cause, cure = job.recorder.fault(job.process, part, row)
        raise DivergenceError(
            f"{cause} in replica {self.first_replica + lane}, at some time before "
            f"{marks[mark] * job.process.dt:g}. {cure}"
        )
