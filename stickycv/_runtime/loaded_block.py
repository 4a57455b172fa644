"""One block in the kernel's rows, and what happens to it between two calls of the kernel."""

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.simd import WIDTH, aligned_rows, seed_streams
from ..dynamics import Parameters
from ..errors import DivergenceError
from . import guard
from .job import Job
from .kernel import Kernel, Phase
from .store import Block

_NO_MARKS = np.empty(0, np.int64)


class LoadedBlock:
    """It works on a copy, so the `Block` that it was made from stays as it was."""

    def __init__(self, job: Job, kernel: Kernel, block: Block) -> None:
        self.job, self.first_replica, self.step = job, block.first_replica, block.step
        process, active = job.process, job.active_lanes(block.first_replica)
        damping = process.dynamics.damping(process.dt)
        self.parameters = Parameters(
            process.eta,
            process.dt,
            process.beta,
            process.s,
            damping,
            active,
            float(process.spacing),
        )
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
        return Block(self.first_replica, self.step, self._rows[: self.job.state.rows].copy())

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
        forces = self.state.last_force[0, : self.parameters.active]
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
        process, active = self.job.process, self.parameters.active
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
        parameters = self.parameters if phase.coupling else self.parameters._replace(eta=0.0)
        stops = np.append(marks, stop)
        readings = np.empty((parameters.active, len(marks), job.reading.rows))
        state_rows = self._rows[: job.state.rows]
        before = state_rows.copy()
        while lanes := self._call_kernel(stops, readings, parameters, phase):
            cleared = self._cleared_forces(lanes, parameters, phase)
            state_rows[:], self.step = before, step  # the same steps again, now past the guard
            self.state.cleared_force[0] = cleared
        if not np.isfinite(readings).all():
            self._require_finite(readings, marks)
        return readings

    def _call_kernel(
        self, stops: NDArray[np.int64], readings: Array, parameters: Parameters, phase: Phase
    ) -> int:
        """Returns a bit for each lane at which the guard stopped it."""
        try:
            self.step, lanes = self._kernel.advance(
                self._rows,
                self.step,
                stops,
                readings,
                parameters,
                phase,
                self._largest_force,
                self.job.recorder.arguments,
            )
        except IndexError as error:
            raise ValueError(
                f"after time {self.step * parameters.dt:g}, one of the model's functions (drift, "
                "forcing or an observable) indexed past the end or returned the wrong shape: "
                f"{error}"
            ) from None
        return lanes

    def _cleared_forces(self, lanes: int, parameters: Parameters, phase: Phase) -> Array:
        """The guard's new row, unless one of the `lanes` has really blown up."""
        process, state, d = self.job.process, self.state, self.job.process.functions.dim
        cleared = state.cleared_force[0].copy()
        for lane in (lane for lane in range(WIDTH) if lanes >> lane & 1):
            copies = [(state.x[:d, lane], parameters.eta)]
            if process.method.paired and phase.coupling:
                copies.append((state.y[:d, lane], 0.0))
            suspect = guard.Suspect(
                replica=self.first_replica + lane,
                step=self.step,
                copies=copies,
                force=self._rows[self._kernel.suspect_force, lane],
                last_force=state.last_force[0, lane],
            )
            cleared[lane] = guard.clear(suspect, process, parameters)
        return cleared

    def _require_finite(self, readings: Array, marks: NDArray[np.int64]) -> None:
        job = self.job
        essential = job.recorder.essential(job.reading.split(readings, axis=-1))
        faults = [np.argwhere(~np.isfinite(part).swapaxes(0, 1))[:1] for part in essential]
        if not (firsts := np.concatenate(faults).tolist()):
            return
        mark, lane, row = min(firsts)
        self.require_bounded()  # a blow-up would be the cause, and has another cure
        cause, cure = job.recorder.fault(job.process, row)
        raise DivergenceError(
            f"{cause} in replica {self.first_replica + lane}, at some time before "
            f"{marks[mark] * job.process.dt:g}. {cure}"
        )
