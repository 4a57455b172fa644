"""The process: all that decides the paths of the replicas, and nothing of what is kept of them."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from ._arguments import Array
from ._compiler import Functions
from ._entries import Entry
from .boxes import Box
from .couplings import Method, Needs
from .dynamics import Dynamics
from .verdicts import Verdict


class Duration(NamedTuple):
    """A time as the user gave it, and in whole steps."""

    time: float = 0.0
    steps: int = 0


class Extent(NamedTuple):
    """How much of a process is recorded. A run can be carried on to a larger extent."""

    duration: Duration
    replicas: int

    def contains(self, other: Self) -> bool:
        return self.duration.steps >= other.duration.steps and self.replicas >= other.replicas


@dataclass(frozen=True, eq=False)
class Process:
    """A burn-in of X alone, a stretch of the pair that is discarded, and then the pair for ever."""

    model_name: str
    functions: Functions
    entries: tuple[Entry, ...]  # one for each row that the observables write
    beta: float
    particle_dim: int
    dynamics: Dynamics
    box: Box
    physics: dict[str, Any]  # the friction, mass and box as the user gave them, if at all
    method: Method
    eta: float
    dt: float
    burn_in: Duration
    discard: Duration
    seed: int | list[int]
    x0: Array  # one row for all replicas, or one for each
    y0: Array | None
    force_scale: float  # the pull at the start, plus the force that would match a step's noise
    doubts: tuple[Verdict, ...] = ()  # about the model and the arguments, known before the run
    spacing: int = 0  # the steps of the reference path between two partings, which a pilot chooses

    @property
    def s(self) -> float:
        """The size of one step's noise."""
        return self.dynamics.noise(self.dt, self.beta)

    @property
    def thermal_step(self) -> float:
        return self.dynamics.thermal_step(self.dt, self.beta)

    @property
    def state_width(self) -> int:
        """The numbers in the state of one copy."""
        return self.dynamics.vectors * self.functions.dim

    def settings(self, extent: Extent) -> dict[str, Any]:
        """What a result shows of the process, and by which a checkpoint knows it."""
        settings = {
            "model": self.model_name,
            "beta": self.beta,
            **self.physics,
            "observables": [entry.name for entry in self.entries],
            "reference_means": {e.name: e.centre for e in self.entries if e.has_reference_mean},
            "dt": self.dt,
            "time": extent.duration.time,
            "steps": extent.duration.steps,
            "replicas": extent.replicas,
            "seed": self.seed,
            "x0": _describe(self.x0[: extent.replicas]),
            "y0": None if self.y0 is None else _describe(self.y0[: extent.replicas]),
            **self.method.settings,
        }
        if shapes := self.functions.shapes:
            settings["shapes"] = {name: list(shape) for name, shape in shapes.items()}
        if Needs.PARTICLES in self.method.needs:
            settings["particle_dim"] = self.particle_dim
        return settings


def _describe(starts: Array) -> list[float] | str:
    if len(starts) == 1:
        return starts[0].tolist()
    return f"one per replica, SHA-256 {hashlib.sha256(starts.tobytes()).hexdigest()[:16]}"
