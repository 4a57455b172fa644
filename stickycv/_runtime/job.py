"""What a run is, and how far each block of its replicas has got."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.compiling import Functions


@dataclass(frozen=True)
class Job:
    """A burn-in of X alone, a discarded stretch of the pair, and `batches` recorded stretches."""

    functions: Functions
    scheme: str
    eta: float
    dt: float
    beta: float
    seed: int | list[int]
    replicas: int
    steps: int
    batches: int
    largest_force: float  # squared; catches a blow-up too slow for the step-by-step test
    burn_in: int = 0
    discard: int = 0
    centres: tuple[float, ...] = ()  # subtracted from the observables before they are summed
    particle_dim: int = 0
    relabel_every: int = 0
    piece_steps: int = 0  # the length of a piece of the correlation window, if there is one
    recording_states: bool = False

    @property
    def s(self) -> float:
        return math.sqrt(2 * self.dt / self.beta)

    @property
    def total_steps(self) -> int:
        return self.burn_in + self.discard + self.steps

    @property
    def record_width(self) -> int:
        if self.recording_states:
            return self.functions.dim * (1 if self.scheme == "nemd" else 2)
        count = len(self.functions.observables)
        return 5 * count + 2 if self.piece_steps else 4 * count + 1

    def batch_ends(self, first: int, last: int) -> NDArray[np.int64]:
        """The steps at which batches first, ..., last − 1 end. Lengths differ by at most 1."""
        length, extra = divmod(self.steps, self.batches)
        done = np.arange(first + 1, last + 1, dtype=np.int64)
        return self.burn_in + self.discard + done * length + done * extra // self.batches

    def batches_done(self, step: int) -> int:
        recorded = max(step - self.burn_in - self.discard, -1)
        return max(0, ((recorded + 1) * self.batches - 1) // self.steps)


class Block(NamedTuple):
    """Up to WIDTH replicas. Before the first step, `state` holds only their starts."""

    first_replica: int
    step: int
    state: Array


@dataclass
class Outcome:
    """A run so far. `records` has shape (replicas, batches, Job.record_width)."""

    blocks: list[Block]
    records: Array
    cpu_seconds: float = 0.0
