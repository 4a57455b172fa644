"""The relabelling of the method "matched" (Chapter 11)."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._arguments import Array


def relabel(x: Array, y: Array, particle_dim: int) -> None:
    """Renumber the particles of each column of y so as to minimise |x − y|², in place."""
    lanes = np.flatnonzero((x != y).any(axis=0))
    if not len(lanes):
        return
    ours, theirs = (z.T[lanes].reshape(len(lanes), -1, particle_dim) for z in (x, y))
    a, b = ours - ours[:, :1], theirs - ours[:, :1]  # a distant origin would cost digits
    costs = (b * b).sum(axis=2)[:, None] / 2 - a @ b.swapaxes(1, 2)  # |a − b|²/2, less |a|²/2
    orders = [linear_sum_assignment(cost)[1] for cost in costs]
    y.T[lanes] = theirs[np.arange(len(lanes))[:, None], orders].reshape(len(lanes), -1)
