"""Look at a run as it goes: is the compiled model the one written, and what the method assumes?

The looks fall on fixed steps, and come before a task hands in its work. So one seed has one
verdict, however the run is cut up, and no checkpoint gets past a look that fails.
"""

import bisect
import math

import numpy as np

from .._arguments import Array
from .._compiler.comparison import Comparison
from .._compiler.simd import WIDTH
from .assumptions import ASSUMPTIONS, Look
from .run import Run

_IN_PYTHON = 3  # states at each look. The assumptions are tested in compiled code, on all of them.


class Audit:
    def __init__(self, run: Run) -> None:
        self.run, self.model = run, Comparison(run.functions)
        dim, roles = run.functions.dim, len(self.model.columns)
        # In steps of one block, a call to Python costs less the more coordinates there are.
        self.spacing = 2**16 + 2**19 * roles // dim
        blocks, horizon = run.blocks, min(run.total_steps, self.spacing)
        count = min(max(64 // dim, 3), 12)
        self.early: dict[int, list[int]] = {0: [0]}  # the steps, by block
        for k in range(1, count + 1):
            block = k % blocks if blocks <= count else k * (blocks - 1) // count
            self.early.setdefault(block, []).append(math.ceil(horizon * (k / count) ** 3))
        self.early[0].append(run.total_steps)

    def next_look(self, first_replica: int, step: int) -> int:
        """The first step, from this one on, at which the block is looked at."""
        block = first_replica // WIDTH
        regular = step + -(block * self.run.total_steps + step) % self.spacing
        early = self.early.get(block, [])
        index = bisect.bisect_left(early, step)
        return min([regular, *early[index : index + 1]])

    def look(self, first_replica: int, step: int, x: Array, y: Array) -> None:
        """`x` and `y` are the block's rows at this step."""
        look = self.compare(first_replica, step, x, y)
        with np.errstate(all="ignore"):
            try:
                for assumption in ASSUMPTIONS:
                    assumption(look)
            except ValueError:  # before the model is blamed, clear the compiler
                run, model, states, values, rng = look
                model.require_faithful(states, values, len(states), run.spread, rng)
                raise

    def compare(self, first_replica: int, step: int, x: Array, y: Array) -> Look:
        run = self.run
        active = min(WIDTH, run.replicas - first_replica)
        states, others = x.T[:active], y.T[:active]
        if run.method.paired and (step > run.burn_in.steps or run.y0 is not None):
            states = np.concatenate([states, others[(states != others).any(axis=1)]])
        if step == 0:  # most often all are one
            states = states[[0, *np.flatnonzero((states != states[0]).any(axis=1))]]
        states, rng = np.array(states, order="C"), np.random.default_rng([first_replica, step])
        values = self.model.values(states)
        with np.errstate(all="ignore"):
            self.model.require_faithful(states, values, _IN_PYTHON, run.spread, rng)
        return Look(run, self.model, states, values, rng)
