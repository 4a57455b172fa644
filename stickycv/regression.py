"""How much of each control to subtract (Chapter 12).

The batch sums of a summand, the targets, are regressed on those of the controls. The run is cut
into folds, and each fold takes its coefficients from the others. They are then independent of its
own noise, so they add no bias, and a poor fit shows in the error bar.

The candidates are ridge regressions, with several penalties, on batches of several lengths. The
other folds also choose among them: each in turn judges the fits to the rest.

A second fit may work on what a first one has left. But in every other fold, that remainder was
made with coefficients which have seen this fold. So it is first made again with this fold's own.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple, Self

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


class Earlier(NamedTuple):
    """A fit whose remainder the targets are, and the controls that it has subtracted."""

    fit: CrossFit
    controls: Array


def cross_fit(
    targets: Array,
    controls: Array,
    lengths: Array,
    used: NDArray[np.bool_],
    earlier: Earlier | None = None,
    show: Callable[[float], Any] = lambda fraction: None,
) -> CrossFit:
    """Fit the `controls` that are `used`. They and the targets are (replicas, batches, ...).

    `show` is called with the fraction done.
    """
    replicas, batches, count = targets.shape
    folds = _folds(replicas, batches)
    if not used.any():
        return CrossFit(folds, used, np.zeros((len(folds), 0, count)))

    C, control_sizes = _standardised(controls[..., used], lengths)
    T, target_sizes = _standardised(targets, lengths)
    E, earlier_theta = np.empty((replicas, batches, 0)), np.empty((len(folds), 0, count))
    if earlier is not None:
        E, earlier_theta = earlier.controls[..., earlier.fit.used], earlier.fit.theta / target_sizes

    fold_batches = min(T[fold].shape[1] for fold in folds)
    mergings = [n for n in _MERGED if n <= fold_batches]
    judged_merging = max(1, min(fold_batches, replicas * batches // _JUDGED))
    fitting = [_Moments.stacked([_moments(C[f], T[f], E[f], n) for n in mergings]) for f in folds]
    judging = [_moments(C[f], T[f], E[f], judged_merging) for f in folds]
    theta = _best_coefficients(fitting, judging, earlier_theta, show)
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
    """Sums over batches, of K controls C, n targets T, and the J controls E of an earlier fit.

    Any leading axis is that of the mergings.
    """

    CC: Array  # (K, K)
    CT: Array  # (K, n)
    CE: Array  # (K, J)
    TT: Array  # (n,)
    C: Array  # (K, 1)
    T: Array  # (1, n)
    E: Array  # (1, J)
    batches: Array  # (1, 1)

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        return cls(*map(np.stack, zip(*parts, strict=True)))

    @classmethod
    def pooled(cls, folds: Iterable[Self]) -> Self:
        return cls(*(sum(rest, first) for first, *rest in zip(*folds, strict=True)))

    def plus(self, change: Array) -> Self:
        """With E·change added to the targets. TT only sets a scale, and is left as it is."""
        if not change.size:
            return self
        return self._replace(CT=self.CT + self.CE @ change, T=self.T + self.E @ change)


def _moments(controls: Array, targets: Array, earlier: Array, merging: int) -> _Moments:
    """Of one fold, whose batches are first merged into groups of about `merging`."""
    replicas, batches, _ = controls.shape
    groups = batches // merging
    firsts = np.arange(groups) * batches // groups
    C, T, E = (
        np.add.reduceat(sums, firsts, axis=1).reshape(replicas * groups, sums.shape[-1])
        for sums in (controls, targets, earlier)
    )
    return _Moments(
        CC=C.T @ C,
        CT=C.T @ T,
        CE=C.T @ E,
        TT=(T * T).sum(axis=0),
        C=C.sum(axis=0)[:, None],
        T=T.sum(axis=0)[None, :],
        E=E.sum(axis=0)[None, :],
        batches=np.full((1, 1), float(len(C))),
    )


def _best_coefficients(
    fitting: list[_Moments],
    judging: list[_Moments],
    earlier_theta: Array,
    show: Callable[[float], Any],
) -> Array:
    """For each fold and target, the candidate that does best within the other folds."""
    folds = range(len(fitting))
    pairs = list(combinations(folds, 2))
    fits = len(pairs) + len(folds)

    def seen_by(fold: int, moments: list[_Moments], among: Iterable[int]) -> _Moments:
        changes = ((other, earlier_theta[other] - earlier_theta[fold]) for other in among)
        return _Moments.pooled(moments[other].plus(change) for other, change in changes)

    # misses[f] has a row for each candidate. Neither its fits nor its judges have seen fold f.
    misses: list[Array] = [np.zeros(())] * len(folds)
    for done, (one, other) in enumerate(pairs, start=1):
        rest = [fold for fold in folds if fold not in (one, other)]
        ridge = _Ridge(pool := seen_by(one, fitting, rest))
        candidates = ridge.candidates(pool)
        misses[one] = misses[one] + _squared_residuals(seen_by(one, judging, [other]), candidates)
        if earlier_theta.size:
            candidates = ridge.candidates(seen_by(other, fitting, rest))
        misses[other] = misses[other] + _squared_residuals(
            seen_by(other, judging, [one]), candidates
        )
        show(done / fits)

    theta = []
    for fold in folds:
        rest = [other for other in folds if other != fold]
        pool, best = seen_by(fold, fitting, rest), misses[fold].argmin(axis=0)
        chosen = np.take_along_axis(_Ridge(pool).candidates(pool), best[None, None, :], axis=0)[0]
        unexplained = sum(judging[other].TT for other in rest)
        theta.append(chosen * (misses[fold].min(axis=0) < _WORTHWHILE * unexplained))
        show((len(pairs) + len(theta)) / fits)
    return np.array(theta)


class _Ridge:
    """Least squares with an intercept. The costly part depends on the controls alone."""

    def __init__(self, moments: _Moments) -> None:
        gram = moments.CC - moments.C * moments.C.mT / moments.batches
        squared_norms = gram.diagonal(axis1=-2, axis2=-1)[..., None]
        norms = np.sqrt(np.maximum(squared_norms, 1e-14 * moments.batches))
        values, vectors = np.linalg.eigh(gram / (norms * norms.mT))
        self._vectors = vectors / norms
        self._penalised = np.maximum(values, 0)[..., None] + _RIDGES[:, None, None, None]

    def candidates(self, moments: _Moments) -> Array:
        """One for each penalty and merging: (candidates, K, targets)."""
        right_side = moments.CT - moments.C * moments.T / moments.batches
        theta = self._vectors @ (self._vectors.mT @ right_side / self._penalised)
        return theta.reshape(-1, *theta.shape[-2:])


def _squared_residuals(moments: _Moments, candidates: Array) -> Array:
    """The sum of (T − θ·C)², for each candidate θ and target."""
    return moments.TT + (candidates * (moments.CC @ candidates - 2 * moments.CT)).sum(axis=1)
