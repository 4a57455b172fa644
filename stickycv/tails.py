"""How heavy the tail of some batch averages is (see Error bars)."""

import math

import numpy as np

from ._arguments import Array
from .errorbars import Series

_SHARE_IN_TAIL = 0.2
_MOST_IN_TAIL = 2048
_FEWEST_IN_TAIL = 8
_MILD_KURTOSIS = 6  # twice that of a normal law


def has_heavy_tail(series: Series, index: float, fewest_batches: float) -> bool:
    """Whether the moment of order 1/index seems infinite, and few batches hold the variance."""
    means = (series.sums / series.lengths).ravel()
    sizes = np.sort(np.abs(means - np.median(means)))
    if not sizes[-1]:
        return False
    sizes /= sizes[-1]
    holders = (sizes**2).sum() ** 2 / (sizes**4).sum()
    if holders >= 1 / (1 / fewest_batches + _MILD_KURTOSIS / sizes.size):
        return False
    count = min(int(_SHARE_IN_TAIL * sizes.size), _MOST_IN_TAIL)
    excesses = sizes[sizes.size - count :] - sizes[-count - 1]
    excesses = excesses[excesses > 1e-9]  # averages that tie differ by rounding
    return len(excesses) >= _FEWEST_IN_TAIL and pareto_index(excesses) > index


def mass_beyond_the_run(series: Series) -> float:
    """What the averages beyond the extremes seen would add to the mean, in an exponential tail.

    One average in n lies beyond the largest of n, by about as much as the few largest lie beyond
    the next. The two sides cancel if they are alike.
    """
    means, few = np.sort((series.sums / series.lengths).ravel()), _FEWEST_IN_TAIL
    above, below = means[-few:] - means[-few - 1], means[:few] - means[few]
    return float(above.mean() + below.mean()) / means.size


def pareto_index(excesses: Array) -> float:
    """The k of a law with P(excess > x) = (1 + θx)^(−1/k), from a sorted sample.

    Given θ, the likeliest k is the mean of log(1 + θx). Following Zhang and Stephens (2009), θ is
    averaged over a grid, with the likelihoods as weights. An exponential tail has k = 0.
    """
    count, quartile = len(excesses), excesses[len(excesses) // 4]
    points = 30 + math.isqrt(count)
    theta = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excesses[-1]
    theta = theta[theta != 0]
    k = np.log1p(theta[:, None] * excesses).mean(axis=1)
    log_likelihood = count * (np.log(theta / k) - k)
    best = np.average(theta, weights=np.exp(log_likelihood - log_likelihood.max()))
    return float(np.log1p(best * excesses).mean())
