"""The test by which the chapters compare live runs, stored runs and published values."""

import numpy as np
from numpy.typing import ArrayLike


def agree(a: ArrayLike, a_stderr: ArrayLike, b: ArrayLike, b_stderr: ArrayLike = 0.0) -> bool:
    """Are two independent measurements within four standard errors?"""
    return bool(np.all(np.abs(np.subtract(a, b)) < 4 * np.hypot(a_stderr, b_stderr)))
