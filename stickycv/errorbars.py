"""Error bars from the batch sums of independent replicas (Chapter 1, and Error bars)."""

import math
from functools import cached_property

import numpy as np

from ._arguments import Array

# Replicas are cut into stretches until there are this many averages to compare.
GROUPS = 32
_RUNNING_POINTS = 128


class Series:
    """One quantity summed over batches: `sums` is (replicas, batches), `lengths` in steps."""

    def __init__(self, sums: Array, lengths: Array) -> None:
        self.sums, self.lengths = sums, lengths
        self.replicas, self.batches = sums.shape
        self.steps = float(lengths.sum())
        self.per_replica: Array = sums.sum(axis=1) / self.steps
        self.mean = float(self.per_replica.mean())
        self.cuts = min(self.batches, 2 ** max(0, math.ceil(math.log2(GROUPS / self.replicas))))
        self.degrees_of_freedom = self.replicas * self.cuts - 1

    def deviations(self, cuts: int) -> Array:
        """The mean of each of `cuts` stretches, less the overall mean, times √(its steps)."""
        firsts = np.arange(cuts) * self.batches // cuts
        lengths = np.add.reduceat(self.lengths, firsts)
        return (np.add.reduceat(self.sums, firsts, axis=1) / lengths - self.mean) * np.sqrt(lengths)

    @cached_property
    def _squares(self) -> Array:
        return self.deviations(self.cuts).ravel() ** 2

    @property
    def variance(self) -> float:
        """Steps times the variance of one replica's mean. Infinite if nothing can be compared."""
        count = self.degrees_of_freedom
        return float(self._squares.sum()) / count if count else math.inf

    @property
    def variance_stderr(self) -> float:
        """Never less than for normal averages, as a small sample tends to miss the tails."""
        count = self.degrees_of_freedom
        if not count or not self.variance:
            return self.variance
        relative_variance = float(np.var(self._squares / self.variance, ddof=1))
        return self.variance * math.sqrt(max(relative_variance, 2.0) / count)

    @property
    def stderr(self) -> float:
        return math.sqrt(self.variance / (self.steps * self.replicas))

    def running(self) -> tuple[Array, Array, Array]:
        """At the ends of some batches: the steps so far, the estimate, and its standard error."""
        points = min(self.batches, _RUNNING_POINTS)
        shown = np.arange(1, points + 1) * self.batches // points - 1
        steps = np.cumsum(self.lengths)[shown]
        means = np.cumsum(self.sums, axis=1)[:, shown] / steps
        if self.cuts == 1 and self.replicas > 1:
            stderr = means.std(axis=0, ddof=1) / math.sqrt(self.replicas)
        else:
            stderr = self.stderr * np.sqrt(self.steps / steps)
        return steps, means.mean(axis=0), stderr


def summand_variance(values: Series, squares: Array) -> tuple[float, float]:
    """The variance of a single summand, from the batch sums of its squares, with its error."""
    mean = values.mean
    centred = Series(squares - 2 * mean * values.sums + mean**2 * values.lengths, values.lengths)
    return max(centred.mean, 0.0), centred.stderr
