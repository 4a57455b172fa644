"""A run, described once: all that affects its numbers, and nothing else."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import controls
from .._arguments import Array
from .._compiler import Functions
from .._compiler.entries import entry_names
from .._compiler.simd import WIDTH, Layout
from ..bases import Basis
from ..boxes import Box
from ..couplings import Method, Needs
from ..dynamics import Dynamics
from ..summands import WINDOW_PIECES, Summand


class Duration(NamedTuple):
    """A time as the user gave it, and in whole steps."""

    time: float = 0.0
    steps: int = 0


@dataclass(frozen=True, eq=False)
class Run:
    """A burn-in of X alone, a stretch of the pair that is not recorded, and then the batches."""

    model_name: str
    functions: Functions
    beta: float
    reference_means: dict[str, float]
    particle_dim: int
    dynamics: Dynamics
    box: Box
    physics: dict[str, Any]  # the friction, mass and box as the user gave them, if at all
    method: Method
    summand: Summand
    eta: float
    dt: float
    burn_in: Duration
    discard: Duration
    averaged: Duration
    piece_steps: int  # the length of a piece of the correlation window, or 0
    every: int  # if not 0, states are recorded this many steps apart, in place of sums
    replicas: int
    seed: int | list[int]
    x0: Array  # one row for all replicas, or one for each
    y0: Array | None
    centres: tuple[float, ...]  # subtracted from the observables before they are summed
    force_scale: float  # the pull at the start, plus the force that would match a step's noise
    basis: Basis | None = None  # of the controls; `launch` gives Waves their scales

    @property
    def settings(self) -> dict[str, Any]:
        """What a result shows of its run, and by which a checkpoint knows it."""
        names, shapes = self.functions.observables, self.functions.shapes
        settings = {
            "model": self.model_name,
            "beta": self.beta,
            **self.physics,
            "observables": [entry for n in names for entry in entry_names(n, shapes.get(n))],
            "reference_means": dict(self.reference_means),
            "dt": self.dt,
            "time": self.averaged.time,
            "steps": self.averaged.steps,
            "replicas": self.replicas,
            "seed": self.seed,
            "x0": _describe(self.x0),
            "y0": None if self.y0 is None else _describe(self.y0),
            **self.method.settings,
        }
        if shapes:
            settings["shapes"] = {name: list(shape) for name, shape in shapes.items()}
        if Needs.PARTICLES in self.method.needs:
            settings["particle_dim"] = self.particle_dim
        if self.basis:
            settings["controls"] = self.basis.setting
        if self.every:
            return settings | {"eta": self.eta, "every": self.every}
        settings["burn_in"] = self.burn_in.time
        if self.piece_steps:
            return settings | {"window": self.piece_steps * WINDOW_PIECES * self.dt}
        return settings | {"eta": self.eta, "discard": self.discard.time}

    @property
    def s(self) -> float:
        return self.dynamics.noise(self.dt, self.beta)

    @property
    def spread(self) -> float:
        return self.dynamics.spread(self.dt, self.beta)

    @property
    def largest_force(self) -> float:
        """Squared. It ends a blow-up too slow for the step-by-step test."""
        return min(1e20 * self.force_scale, 1e150) ** 2

    @cached_property
    def sums(self) -> Layout:
        return self.summand.layout(len(self.centres))

    @cached_property
    def control_sums(self) -> Layout[controls.ControlSums]:
        count = self.basis.count if self.basis else 0
        return controls.layout(count, self.method.paired, self.summand.weighted)

    @property
    def blocks(self) -> int:
        return -(-self.replicas // WIDTH)

    @property
    def state_width(self) -> int:
        return self.dynamics.vectors * self.functions.dim

    @property
    def record_width(self) -> int:
        if self.every:
            return self.state_width * (1 + self.method.paired)
        return self.sums.rows + self.control_sums.rows

    @property
    def first_recorded(self) -> int:
        """The step after the burn-in and the discard, or after the window has first filled."""
        return self.burn_in.steps + self.discard.steps + self.piece_steps * (WINDOW_PIECES + 1)

    @property
    def recorded_steps(self) -> int:
        return self.batches * self.every if self.every else self.averaged.steps

    @property
    def total_steps(self) -> int:
        return self.first_recorded + self.recorded_steps

    @property
    def batches(self) -> int:
        steps = self.averaged.steps
        return steps // self.every if self.every else min(steps, 32 if steps < 4096 else 128)

    def batch_ends(self, first: int, last: int) -> NDArray[np.int64]:
        """The steps at which batches first, ..., last − 1 end. Lengths differ by at most 1."""
        length, extra = divmod(self.recorded_steps, self.batches)
        done = np.arange(first + 1, last + 1, dtype=np.int64)
        return self.first_recorded + done * length + done * extra // self.batches

    def batches_done(self, step: int) -> int:
        recorded = max(step - self.first_recorded, -1)
        return max(0, ((recorded + 1) * self.batches - 1) // self.recorded_steps)


def _describe(starts: Array) -> list[float] | str:
    if len(starts) == 1:
        return starts[0].tolist()
    return f"one per replica, SHA-256 {hashlib.sha256(starts.tobytes()).hexdigest()[:16]}"


class Block(NamedTuple):
    """Up to WIDTH replicas. Before the first step, `state` holds only their starts."""

    first_replica: int
    step: int
    state: Array


@dataclass
class Outcome:
    """How far a run has got. `records` has shape (replicas, batches, Run.record_width)."""

    blocks: list[Block]
    records: Array
    cpu_seconds: float = 0.0
