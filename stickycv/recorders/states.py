"""The recorder of `simulate`, and of a pilot: the states themselves, at regular steps."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .._compiler import Evaluator
from .._compiler.functions import DRIFT
from .._compiler.simd import Vector
from ..process import Extent, Process
from ..record import Marks, Record
from .base import Footprint, Recorder, Rows, Tally
from .differences import Differences


class Frame(NamedTuple):
    """The state of each copy: its position, and then any velocity."""

    x: Vector
    y: Vector


@dataclass(frozen=True)
class States(Recorder[list[Array]]):
    """It borrows the kernel of `estimate`, with the tally switched off.

    A kernel of its own might round a step differently, and one seed must give both the same paths.
    """

    every: int
    unwraps: bool = False

    reads_states = True

    def rows(self, process: Process) -> Rows:
        return Differences().rows(process)

    def tally(self, process: Process) -> Tally:
        return Differences().tally(process)

    def reading(self, process: Process) -> Frame:
        width = process.state_width
        return Frame(x=width, y=width if process.method.paired else 0)

    def summarise(self, record: Record[Frame]) -> list[Array]:
        """The states of X and of any Y, as observables see them: (replicas, frames, state).

        There may be no room for a copy, so this changes the readings. The run cannot then go on.
        """
        process, d = record.process, record.process.functions.dim

        def drift(positions: Array) -> Array:
            evaluate = Evaluator(process.functions)
            values = evaluate(positions.reshape(-1, d))
            return values[:, evaluate.columns[DRIFT]].reshape(positions.shape)

        copies = [states for states in record.readings if states.size]
        for states in copies:  # some replicas at a time
            for part in np.array_split(states, min(len(states), 1 + states.size // 10**6)):
                process.dynamics.complete(part, drift, process.dt)
                if not self.unwraps:
                    part[..., :d] = process.box.wrap(part[..., :d])
        return copies

    def settings(self, process: Process) -> dict[str, Any]:
        unwrap = {"unwrap": True} if self.unwraps else {}
        return {"eta": process.eta, "every": self.every} | unwrap

    def marks(self, process: Process, extent: Extent) -> Marks:
        steps = extent.duration.steps
        if self.every > steps:
            raise ValueError(f"every={self.every} is more than the {steps} steps of the run")
        return Marks(Fraction(self.every), end=steps - steps % self.every)

    def footprint(self, replicas: int, marks: Marks) -> Footprint:
        return Footprint(
            copies=1,
            cause=f"keeping {len(marks):,} frames of {replicas:,} replicas",
            cure="keep fewer frames with a larger every, or lower time or replicas",
        )
