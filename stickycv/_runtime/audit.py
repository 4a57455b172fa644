"""Inspect a run as it goes: is the compiled model the one written, and what the method assumes?

The inspections fall on fixed steps, and come before a task hands in its work. So one call has one
outcome, however it is cut into tasks, and no checkpoint gets past an inspection that fails.
"""

import bisect
import math
from typing import Protocol

import numpy as np

from .._arguments import Array
from .._compiler.comparison import Comparison
from .._compiler.simd import WIDTH
from .assumptions import ASSUMPTIONS, Sample
from .job import Job

# States at each inspection. The assumptions are tested in compiled code, on all of them.
_IN_PYTHON = 3


class Inspected(Protocol):
    """A block, whether it is stored or loaded."""

    @property
    def run(self) -> int: ...
    @property
    def first_replica(self) -> int: ...
    @property
    def step(self) -> int: ...


class Audit:
    def __init__(self, job: Job) -> None:
        self.job, self.model = job, Comparison(job.process.functions)
        dim, roles = job.process.functions.dim, len(self.model.columns)
        # In steps of one block, a call to Python costs less the more coordinates there are.
        self.spacing = 2**16 + 2**19 * roles // dim
        blocks = job.process.runs * len(job.first_replicas)
        horizon = min(job.total_steps, self.spacing)
        count = min(max(64 // dim, 3), 12)
        self.early: dict[int, list[int]] = {0: [0]}  # the steps, by block
        for k in range(1, count + 1):
            block = k % blocks if blocks <= count else k * (blocks - 1) // count
            self.early.setdefault(block, []).append(math.ceil(horizon * (k / count) ** 3))
        self.early[0].append(job.total_steps)

    def next_inspection(self, inspected: Inspected, step: int) -> int:
        """The first step, from this one on, at which the block is inspected."""
        block = inspected.run * len(self.job.first_replicas) + inspected.first_replica // WIDTH
        regular = step + -(block * self.job.total_steps + step) % self.spacing
        early = self.early.get(block, [])
        index = bisect.bisect_left(early, step)
        return min([regular, *early[index : index + 1]])

    def inspect(self, block: Inspected, x: Array, y: Array) -> None:
        """`x` and `y` are the block's rows."""
        sample = self.compare(block, block.step, x, y)
        with np.errstate(all="ignore"):
            try:
                for assumption in ASSUMPTIONS:
                    assumption(sample)
            except ValueError:  # before the model is blamed, clear the compiler
                process, model, states, values, rng = sample
                model.require_faithful(states, values, len(states), process.thermal_step, rng)
                raise

    def compare(self, block: Inspected, step: int, x: Array, y: Array) -> Sample:
        process, active = self.job.process, self.job.active_lanes(block.first_replica)
        states, others = x.T[:active], y.T[:active]
        if process.method.paired and (step > process.burn_in.steps or process.y0 is not None):
            states = np.concatenate([states, others[(states != others).any(axis=1)]])
        if step == 0:  # most often all are one
            states = states[[0, *np.flatnonzero((states != states[0]).any(axis=1))]]
        states, rng = (
            np.array(states, order="C"),
            np.random.default_rng([block.first_replica, step]),
        )
        of_x, of_y = process.of_run(block.run).sides
        perturbation = process.perturbation
        is_one_model = perturbation.is_forcing_alone and not perturbation.reaches_observables
        for side in [of_y] if is_one_model or of_x is of_y else [of_x, of_y]:
            model = self.model.at(side.theta)
            values = model.values(states)
            with np.errstate(all="ignore"):
                model.require_faithful(states, values, _IN_PYTHON, process.thermal_step, rng)
        return Sample(process, model, states, values, rng)
