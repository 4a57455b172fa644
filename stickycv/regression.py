"""How much of each control to subtract (Chapter 12).

The batch sums of a summand are regressed on those of the controls. The run is cut into folds, and
each fold takes its coefficients from the others. They are then independent of its own noise, so
they add no bias, and a poor fit shows in the error bar.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ._arguments import Array

_FOLDS = 8
_FEWEST_REPLICAS = 4  # with fewer, the folds are stretches of time
_MERGED = (1, 4, 16)  # long batches see slow modes, and short ones are many
_RIDGES = 10.0 ** np.r_[-13, -10, -8:-4, -4:1.5:0.5]
_JUDGED = 128  # a fit is judged on the longest batches of which there are this many
_WORTHWHILE = 0.9  # a fit that leaves more of the variance than this is not used


class Fit:
    """Of `sums` on the K `controls` that are `used`. Both have the shape (replicas, batches, ...).

    `theta` has shape (folds, K, observables).
    """

    def __init__(self, sums: Array, controls: Array, lengths: Array, used: NDArray) -> None:
        (replicas, batches, count), K, self.used = sums.shape, int(used.sum()), used
        self.pieces = replicas if replicas >= _FEWEST_REPLICAS or not K else replicas * _FOLDS
        self.length = replicas * batches // self.pieces
        folds = min(_FOLDS, self.pieces)
        self.edges = np.arange(folds + 1) * self.pieces // folds
        self.theta = np.zeros((folds, K, count))
        if not K:
            return

        data = np.concatenate([controls[..., used], sums], axis=-1)
        data -= lengths[:, None] * data.sum(axis=(0, 1)) / (replicas * lengths.sum())
        sizes = np.abs(data).max(axis=(0, 1))
        sizes[sizes == 0] = 1.0
        data /= sizes  # so that no square overflows, in any units
        merged = [n for n in _MERGED if self.length % n == 0]
        fitted = np.stack([self._products(data, n) for n in merged], axis=1)
        longest = max(1, min(self.length, replicas * batches // _JUDGED))
        judged = self._products(data, 2 ** int(np.log2(longest)))

        def candidates(*left_out: int) -> Array:
            rest = np.delete(fitted, left_out, axis=0).sum(axis=0)
            return _ridge_paths(rest, K).reshape(-1, K, count)

        # Within the other folds, each in turn judges the fits to the rest.
        misses = np.zeros((folds, len(merged) * len(_RIDGES), count))
        for one, other in combinations(range(folds), 2):
            thetas = candidates(one, other)
            misses[one] += _left_over(judged[other], thetas)
            misses[other] += _left_over(judged[one], thetas)
        for fold in range(folds):
            plain = np.diag(np.delete(judged, fold, axis=0).sum(axis=0))[K:-1]
            best = candidates(fold)[misses[fold].argmin(axis=0), :, np.arange(count)].T
            self.theta[fold] = best * (misses[fold].min(axis=0) < _WORTHWHILE * plain)
        self.theta *= sizes[K:] / sizes[:K, None]

    def _folds(self, array: Array) -> list[Array]:
        return np.split(array.reshape(self.pieces, self.length, array.shape[-1]), self.edges[1:-1])

    def _products(self, data: Array, merged: int) -> Array:
        """For each fold, the products of the columns, and of a last column of ones."""
        folds = (f.reshape(-1, merged, f.shape[-1]).sum(axis=1) for f in self._folds(data))
        columns = (np.column_stack([fold, np.ones(len(fold))]) for fold in folds)
        return np.array([matrix.T @ matrix for matrix in columns])

    def explained(self, controls: Array) -> Array:
        """θ·C for each batch and observable."""
        pairs = zip(self._folds(controls[..., self.used]), self.theta, strict=True)
        parts = [fold @ theta for fold, theta in pairs]
        return np.concatenate(parts).reshape(*controls.shape[:2], -1)

    def combined(self, levels: Array) -> Array:
        """θ·φ, the fit's solution of the Poisson equation, with θ averaged over the folds."""
        return levels[..., self.used] @ self.theta.mean(axis=0)


def _ridge_paths(products: Array, K: int) -> Array:
    """Least squares with an intercept, for each penalty and each matrix of products in turn."""
    totals, count = products[:, :-1, -1:], products[:, -1:, -1:]
    centred = products[:, :-1, :-1] - totals * totals.mT / count
    gram, right = centred[:, :K, :K], centred[:, :K, K:]
    spread = np.sqrt(np.maximum(gram.diagonal(axis1=1, axis2=2)[..., None], 1e-14 * count))
    values, vectors = np.linalg.eigh(gram / (spread * spread.mT))
    vectors /= spread
    penalised = np.maximum(values, 0)[..., None] + _RIDGES[:, None, None, None]
    return vectors @ (vectors.mT @ right / penalised)


def _left_over(products: Array, thetas: Array) -> Array:
    """The sum of the squared residuals, for each candidate θ and observable."""
    K = thetas.shape[1]
    change = thetas * (products[:K, :K] @ thetas - 2 * products[:K, K:-1])
    return np.diag(products)[K:-1] + change.sum(axis=1)
