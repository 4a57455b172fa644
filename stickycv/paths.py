"""Paths of the coupled pair."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arguments as check
from ._arguments import Array
from ._runtime.launch import Launch
from .model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """What :func:`simulate` returns.

    Attributes
    ----------
    t
        The time of each frame. Frame 0 is the start.
    x, y
        The perturbed and the reference copy, of shape (replicas, frames, dimension). For
        ``"nemd"``, ``y`` is None.
    settings
        The arguments of the run, with the seed that was used.
    """

    t: Array
    x: Array
    y: Array | None
    settings: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<Paths: {self.settings['method']}, (replicas, frames, dimension) = {self.x.shape}>"


def simulate(
    model: Model,
    method: str = "sticky",
    *,
    eta: float,
    dt: float,
    time: float,
    every: int = 1,
    replicas: int = 1,
    x0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
    seed: Any = None,
    threads: int | None = None,
    progress: bool | Callable[[float], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    hybrid_test: str = "drift",
    relabel_every: int = 1000,
) -> Paths:
    """Run the pair, and keep its state at the start and after each ``every`` steps.

    The other arguments are those of :func:`estimate`, but ``eta`` may be zero. With one seed the
    two functions follow the same paths. The paths may fill at most half of the machine's memory,
    and a checkpoint holds them all.
    """
    launch = Launch(
        model, dt=dt, time=time, replicas=replicas, x0=x0, y0=y0, seed=seed, threads=threads,
        progress=progress, checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    launch.choose_coupling(method, eta, hybrid_test, relabel_every)
    every = launch.settings["every"] = check.count("every", every, check.MAX_STEPS)
    if every > launch.steps:
        raise ValueError(f"every={every} is more than the {launch.steps} steps of the run")
    frames, d = launch.steps // every, model.dim
    job = launch.job(steps=frames * every, batches=frames, recording_states=True)
    shape = (job.replicas, frames + 1, job.record_width)
    check.require_memory(
        8.0 * job.replicas * (shape[1] * shape[2] + 4 * d + 16) + 8.0 * frames,
        f"keeping {frames + 1:,} frames of {job.replicas:,} replicas",
        "keep fewer frames with a larger every, or lower time or replicas",
    )
    states = np.zeros(shape)
    x, y = states[..., :d], None if method == "nemd" else states[..., d:]
    x[:, 0] = launch.x0
    if y is not None:
        y[:, 0] = launch.y0
    states[:, 1:] = launch.run(job, states[:, 1:]).records  # other arrays, after a checkpoint
    return Paths(np.arange(frames + 1, dtype=np.float64) * every * job.dt, x, y, launch.settings)
