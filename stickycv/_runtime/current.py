"""Whether the replicas travel, as they cannot in equilibrium.

An equilibrium looks the same with time reversed. Adding the equation of motion to its reverse
cancels the force, and leaves a displacement as half the difference of two sums of noise. So in any
potential its mean is zero, and its tails are no wider than those of free diffusion.
"""

import math

import numpy as np
from scipy.special import chdtri

from .._arguments import Array
from .._compiler.plain import PlainModel
from ..verdicts import Kind, Verdict
from .store import Store

_FALSE_ALARM = 1e-4  # for free diffusion. Any potential lowers it.


def steady_current(store: Store) -> tuple[Verdict, ...]:
    """Judged by how far the replicas have moved since recording began."""
    job, process = store.job, store.job.process
    if not job.measures_current or not len(displacements := _displacements(store)):
        return ()
    time, mean = job.marks.end * process.dt, displacements.mean(axis=0)
    betas = process.perturbation.own.beta
    if process.functions.noise:  # which is constant, for this method
        betas = betas / PlainModel(process.functions).noise(process.x0[0]) ** 2
    diffusivity = process.dynamics.free_diffusivity(process.dt, betas)
    squares = (mean / np.sqrt(diffusivity) / math.sqrt(2 * time / len(displacements))) ** 2
    one_travels = squares.max() > chdtri(1, _FALSE_ALARM / len(squares))
    many_creep = squares.sum() > chdtri(len(squares), _FALSE_ALARM)
    if not (one_travels or many_creep):
        return ()
    fastest = int(squares.argmax())
    text = (
        f"the run is not in equilibrium: x[{fastest}] moves at a mean velocity of "
        f"{mean[fastest] / time:.2g}. With a steady current {process.method.name} is wrong, so use "
        "likelihood_ratio. If the drift drives none, increase burn_in, or use a smaller dt."
    )
    return (Verdict(Kind.OUT_OF_EQUILIBRIUM, text),)


def _displacements(store: Store) -> Array:
    """A row for each replica, except those that were recorded by a release which kept none."""
    job = store.job
    states = [job.state.split(block.state, axis=0) for block in store.blocks.values()]
    moved = np.hstack([state.x[: len(state.x_shift)] + state.x_shift for state in states])
    moved = moved.T[: job.extent.replicas]
    return moved[~np.isnan(moved).any(axis=1)]
