"""The weighted linear fit behind `Sweep.fit` and `plots.fit_power_law`."""

import numpy as np

from ._arguments import Array


def least_squares(columns: Array, y: Array, stderr: Array) -> tuple[Array, Array, float]:
    """The coefficients of ``y ≈ columns @ coefficients``, their standard errors, and χ²."""
    design, target = columns / stderr[:, None], y / stderr
    scales = np.hypot.reduce(np.abs(design), axis=0)  # squares of high powers could overflow
    solver = np.linalg.pinv(design / scales) / scales[:, None]
    coefficients = solver @ target
    chi2 = float(np.sum((design @ coefficients - target) ** 2))
    return coefficients, np.hypot.reduce(np.abs(solver), axis=1), chi2
