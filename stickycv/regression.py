"""How much of each control to subtract (Chapter 12).

The batch sums of a summand, the targets, are regressed on those of the controls. The run is cut
into folds, and each fold takes its coefficients from the others. They are then independent of its
own noise, so they add no bias, and a poor fit shows in the error bar.

The candidates are ridge regressions, with several penalties, on batches of several lengths. The
other folds also choose among them: each in turn judges the fits to the rest.
"""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ._arguments import Array

_FOLDS = 8
_FEWEST_REPLICAS = 4  # with fewer, the folds are stretches of time
_MERGED = (1, 4, 16)  # long batches see slow modes, and short ones are many
_RIDGES = 10.0 ** np.r_[-13, -10, -8:-4, -4:1.5:0.5]
_JUDGED = 128  # a fit is judged on the longest batches of which there are this many
_WORTHWHILE = 0.9  # a fit that leaves more of the variance than this is not used


class Fold(NamedTuple):
    """An index into arrays of shape (replicas, batches, ...)."""

    replicas: slice
    batches: slice


@dataclass(frozen=True)
class CrossFit:
    """`theta` has the shape (folds, controls that are `used`, targets)."""

    folds: list[Fold]
    used: NDArray[np.bool_]
    theta: Array

    def explained(self, controls: Array) -> Array:
        """θ·C for each replica, batch and target."""
        explained = np.empty((*controls.shape[:2], self.theta.shape[-1]))
        for fold, theta in zip(self.folds, self.theta, strict=True):
            explained[fold] = controls[fold][..., self.used] @ theta
        return explained

    def combined(self, levels: Array) -> Array:
        """θ·φ, the fit's solution of the Poisson equation, with θ averaged over the folds."""
        return levels[..., self.used] @ self.theta.mean(axis=0)

    def only_for(self, targets: NDArray[np.bool_]) -> Self:
        return replace(self, theta=np.where(targets, self.theta, 0.0))


def cross_fit(targets: Array, controls: Array, lengths: Array, used: NDArray[np.bool_]) -> CrossFit:
    """Fit the `controls` that are `used`. They and the targets are (replicas, batches, ...)."""
    replicas, batches, count = targets.shape
    folds = _folds(replicas, batches)
    if not used.any():
        return CrossFit(folds, used, np.zeros((len(folds), 0, count)))

    C, control_sizes = _standardised(controls[..., used], lengths)
    T, target_sizes = _standardised(targets, lengths)
    fold_batches = min(T[fold].shape[1] for fold in folds)
    mergings = [n for n in _MERGED if n <= fold_batches]
    judged_merging = max(1, min(fold_batches, replicas * batches // _JUDGED))
    fitting = [_Moments.stacked([_moments(C[f], T[f], n) for n in mergings]) for f in folds]
    judging = [_moments(C[f], T[f], judged_merging) for f in folds]
    theta = _best_coefficients(fitting, judging)
    return CrossFit(folds, used, theta * target_sizes / control_sizes[:, None])


def _folds(replicas: int, batches: int) -> list[Fold]:
    def parts(total: int) -> list[slice]:
        count = min(_FOLDS, total)
        return [slice(a, b) for a, b in pairwise(k * total // count for k in range(count + 1))]

    if replicas >= _FEWEST_REPLICAS:
        return [Fold(part, slice(None)) for part in parts(replicas)]
    return [Fold(slice(None), part) for part in parts(batches)]


def _standardised(sums: Array, lengths: Array) -> tuple[Array, Array]:
    """Each column about its mean, and over its size, so that no square overflows in any units."""
    centred = sums - lengths[:, None] * sums.sum(axis=(0, 1)) / (len(sums) * lengths.sum())
    sizes = np.abs(centred).max(axis=(0, 1))
    sizes[sizes == 0] = 1.0
    return centred / sizes, sizes


class _Moments(NamedTuple):
    """Sums over batches, of K controls C and n targets T. Any leading axis is that of mergings."""

    CC: Array  # (K, K)
    CT: Array  # (K, n)
    TT: Array  # (n,)
    C: Array  # (K, 1)
    T: Array  # (1, n)
    batches: Array  # (1, 1)

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        return cls(*map(np.stack, zip(*parts, strict=True)))

    @classmethod
    def pooled(cls, folds: list[Self], *left_out: int) -> Self:
        kept = (fold for number, fold in enumerate(folds) if number not in left_out)
        return cls(*(sum(rest, first) for first, *rest in zip(*kept, strict=True)))


def _moments(controls: Array, targets: Array, merging: int) -> _Moments:
    """Of one fold, whose batches are first merged into groups of about `merging`."""
    batches = controls.shape[1]
    groups = batches // merging
    firsts = np.arange(groups) * batches // groups
    C = np.add.reduceat(controls, firsts, axis=1).reshape(-1, controls.shape[-1])
    T = np.add.reduceat(targets, firsts, axis=1).reshape(-1, targets.shape[-1])
    return _Moments(
        CC=C.T @ C,
        CT=C.T @ T,
        TT=(T * T).sum(axis=0),
        C=C.sum(axis=0)[:, None],
        T=T.sum(axis=0)[None, :],
        batches=np.full((1, 1), float(len(C))),
    )


def _best_coefficients(fitting: list[_Moments], judging: list[_Moments]) -> Array:
    """For each fold and target, the candidate that does best within the other folds."""
    folds = range(len(fitting))
    # misses[f] has a row for each candidate. Neither its fits nor its judges have seen fold f.
    misses: list[Array] = [np.zeros(())] * len(folds)
    for one, other in combinations(folds, 2):
        candidates = _candidates(_Moments.pooled(fitting, one, other))
        misses[one] = misses[one] + _squared_residuals(judging[other], candidates)
        misses[other] = misses[other] + _squared_residuals(judging[one], candidates)

    theta = []
    for fold in folds:
        candidates, best = _candidates(_Moments.pooled(fitting, fold)), misses[fold].argmin(axis=0)
        chosen = np.take_along_axis(candidates, best[None, None, :], axis=0)[0]
        is_worthwhile = misses[fold].min(axis=0) < _WORTHWHILE * _Moments.pooled(judging, fold).TT
        theta.append(chosen * is_worthwhile)
    return np.array(theta)


def _candidates(moments: _Moments) -> Array:
    """Least squares with an intercept, for each penalty and merging: (candidates, K, targets)."""
    gram = moments.CC - moments.C * moments.C.mT / moments.batches
    right_side = moments.CT - moments.C * moments.T / moments.batches
    squared_norms = gram.diagonal(axis1=-2, axis2=-1)[..., None]
    norms = np.sqrt(np.maximum(squared_norms, 1e-14 * moments.batches))
    values, vectors = np.linalg.eigh(gram / (norms * norms.mT))
    vectors /= norms
    penalised = np.maximum(values, 0)[..., None] + _RIDGES[:, None, None, None]
    theta = vectors @ (vectors.mT @ right_side / penalised)
    return theta.reshape(-1, *theta.shape[-2:])


def _squared_residuals(moments: _Moments, candidates: Array) -> Array:
    """The sum of (T − θ·C)², for each candidate θ and target."""
    return moments.TT + (candidates * (moments.CC @ candidates - 2 * moments.CT)).sum(axis=1)
