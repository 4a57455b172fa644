"""The recorder of `simulate`, and of a pilot: the states themselves, at regular steps."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .._compiler import Evaluator
from .._compiler.functions import DRIFT
from .._compiler.simd import Vector, jit, rows
from ..dynamics import Copy, Parameters
from ..process import Extent, Process
from ..record import Marks, Record
from .base import Footprint, Ledger, Recorder, Rows, Tally


class Frame(NamedTuple):
    """The state of each copy: its position, and then any velocity."""

    x: Vector
    y: Vector


@jit
def _copy_states(X: Copy, Y: Copy, ledger: Ledger, p: Parameters) -> None:
    frame = ledger.totals
    x, y = rows(X.position, 0, len(frame.x)), rows(Y.position, 0, len(frame.y))
    for i in range(len(frame.x)):
        frame.x[i] = x[i]
    for i in range(len(frame.y)):
        frame.y[i] = y[i]


@dataclass(frozen=True)
class States(Recorder[list[Array]]):
    """It adds up nothing, and writes the states into each reading."""

    every: int

    shows_escapes = True

    def rows(self, process: Process) -> Rows:
        width = process.state_width
        return Rows(Frame(x=width, y=width if process.method.paired else 0))

    def tally(self, process: Process) -> Tally:
        return Tally(complete=_copy_states)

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
                part[..., :d] = process.box.wrap(part[..., :d])
        return copies

    def settings(self, process: Process) -> dict[str, Any]:
        return {"eta": process.eta, "every": self.every}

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
