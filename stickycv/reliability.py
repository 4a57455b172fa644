"""Tests of whether an error bar means what it says (see Error bars).

Each gives a verdict, with a cause and a cure, or None.
"""

import math
import sys
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtri, stdtrit

from ._arguments import Array
from .errorbars import Series
from .tails import has_heavy_tail, mass_beyond_the_run
from .verdicts import Kind, Verdict

_FALSE_ALARM = 1e-4  # for each test of significance
_FEWEST_EXCURSIONS = 100  # with n of them, a 95% interval misses about 5 + 130/n times in 100
_CORRELATION_TIMES = 10
_UNMIXED = 10  # the ratio that a run reaches when it lasts about one correlation time
_OVER_A_WINDOW = 0.36  # how successive averages correlate if they last 1.8 relaxation times
_NEGLIGIBLE = 1e-4  # an error this small, relative to the answer, is not worth a warning

NO_MOTION = Verdict(
    Kind.NEVER_VARIED,
    "the observable never varied, so either it is constant or the events that change it are too "
    "rare for this run. Increase time or replicas.",
)


def no_effect(cure: str) -> Verdict:
    return Verdict(
        Kind.NEVER_VARIED,
        "the summand never varied, so either the response is exactly zero or the events that carry "
        f"it are too rare for this run. {cure}",
    )


def never_parted(cure: str) -> Verdict:
    return Verdict(
        Kind.NEVER_PARTED,
        "too few excursions: X and Y never parted, so the run says nothing about the response. "
        + cure,
    )


def _is_exact(series: Series) -> bool:
    """Whether every batch gives the same answer, as when the variance really is zero."""
    deviation = np.abs(series.sums / series.lengths - series.mean).mean()
    return series.degrees_of_freedom > 0 and deviation <= _NEGLIGIBLE * abs(series.mean)


def _threshold(series: Series, tests: int = 1) -> float:
    return float(stdtrit(series.degrees_of_freedom, 1 - _FALSE_ALARM / (2 * tests)))


def _is_nonzero(series: Series, unless_below: float, tests: int = 1) -> bool:
    if not series.degrees_of_freedom:
        return False
    return abs(series.mean) > max(_threshold(series, tests) * series.stderr, unless_below)


def never_varied(series: Series, may_be_constant: bool) -> bool:
    """Whether the run saw nothing. A difference of two copies may be constant, but not zero."""
    means = series.sums / series.lengths
    if may_be_constant:
        return not means.any()
    rounding = max(1e-9, 4 * series.steps * sys.float_info.epsilon)  # of a running total
    return means.size > 1 and bool(np.ptp(means) <= rounding * abs(series.mean))


def few_excursions(series: Series, cure: str) -> Verdict | None:
    """Count the batches that carry the fluctuations, weighting each by its size."""
    means = series.sums / series.lengths
    sizes = np.abs(means - np.median(means)).ravel()
    if _is_exact(series) or not sizes.any() or sizes.size < 8:
        return None
    # A run is no worse for having caught a giant or two, which also widen its error bar.
    sizes = np.partition(sizes / sizes.max(), -2)[:-2]
    effective = sizes.sum() ** 2 / (sizes**2).sum() if sizes.any() else 1.0
    # With few batches, excursions share them, and the count levels off.
    if effective >= 1 / (1 / _FEWEST_EXCURSIONS + 2.5 / sizes.size):
        return None
    return Verdict(
        Kind.FEW_EXCURSIONS,
        f"too few excursions: the estimate rests on about {effective:.0f}, and rarer, longer ones "
        f"may be missing. {cure}",
    )


def unseen_tail(series: Series, level: Series, cure: str) -> Verdict | None:
    """`level` is R itself. Noise in the summands can hide how seldom the run has moved R."""
    if _is_exact(series):
        return None
    if verdict := few_excursions(level, cure):
        return verdict
    if not has_heavy_tail(level, index=0.7, fewest_batches=30):
        return None
    return Verdict(
        Kind.HEAVY_TAIL,
        "the observable has a heavy tail: a few large values carry its variance, and larger ones "
        "that the run has not met may carry much of the answer. Increase time or replicas.",
    )


def tail_left_by_controls(series: Series, plain: Series, level: Series) -> Verdict | None:
    """Controls remove the noise of the states that are common, and leave that of the rare ones."""
    if _is_exact(series) or abs(mass_beyond_the_run(plain)) <= series.stderr / 5:
        return None
    if not has_heavy_tail(level, index=0.1, fewest_batches=600):
        return None
    return Verdict(
        Kind.HEAVY_TAIL,
        "the observable has a heavy tail, and the controls were fitted to the part of it that the "
        "run has met. The error bar leaves out the rest. Use result.uncontrolled, or increase "
        "time or replicas.",
    )


def _remembers(series: Series, cuts: int, by: float = 0.3) -> bool:
    """Whether successive parts of a replica, cut into this many, are clearly correlated."""
    parts = series.deviations(min(cuts, series.batches))
    parts /= np.abs(parts).max() or 1.0  # fourth powers could leave the range of floats
    pairs = parts[:, 1:] * parts[:, :-1]
    return pairs.sum() > 4 * math.sqrt((pairs**2).sum()) and pairs.mean() > by * (parts**2).mean()


def short_run(series: Series, summand_variance: float, dt: float) -> Verdict | None:
    """Each average behind the error bar must span many correlation times."""
    if _is_exact(series):
        return None
    stretch = series.steps / series.cuts
    correlation = series.variance / (2 * summand_variance) if summand_variance else math.inf
    # A slow mode can carry much of the error but little of the summands' variance.
    if stretch >= _CORRELATION_TIMES * correlation and not _remembers(series, 4 * series.cuts):
        return None
    return Verdict(
        Kind.SHORT_RUN,
        f"the run is short against its correlation time: the error bar compares stretches of "
        f"length {stretch * dt:.3g}, and the summands remember too much of that. Increase time.",
    )


def unmixed(level: Series) -> Verdict | None:
    """`level` is R(X) itself. Replicas in separate wells can agree on R(X) − R(Y), but not on this.

    Compare the spread between replicas with what the quarters of each replica predict for it.
    """
    if level.replicas < 2 or level.batches < 4:
        return None
    quarters = level.deviations(4)
    between = 4 * quarters.mean(axis=1).var(ddof=1)
    within = quarters.var(axis=1, ddof=1).mean()
    by_chance = fdtri(level.replicas - 1, 3 * level.replicas, 1 - _FALSE_ALARM)
    is_rounding = np.ptp(level.per_replica) <= 1e-9 * abs(level.mean)
    if is_rounding or between <= max(_UNMIXED, by_chance) * within:
        return None
    return Verdict(
        Kind.UNMIXED,
        "the replicas have not mixed: their averages differ far more than any of them moves. If "
        "they sit in separate wells, the estimate lacks the shift of weight between the wells, "
        "which may be most of the response. Increase time.",
    )


def drifting(series: Series) -> Verdict | None:
    """Compare the start of the run with the rest."""
    if _is_exact(series) or not series.degrees_of_freedom:
        return None
    for share in (1 / 32, 1 / 8, 1 / 2):
        if not (early := int(series.batches * share)):
            continue
        fraction = series.lengths[:early].sum() / series.steps
        shift = series.sums[:, :early].mean(axis=0).sum() / series.steps - fraction * series.mean
        noise = series.stderr * math.sqrt(fraction * (1 - fraction))
        if abs(shift) > max(_threshold(series) * noise, _NEGLIGIBLE * abs(series.mean)):
            return Verdict(
                Kind.DRIFTING,
                f"still drifting: the first {share:.0%} of the run differs from the rest by more "
                "than chance. Increase discard (and burn_in, if the start is far from "
                "equilibrium).",
            )
    return None


def truncated(changes: Mapping[float, Series], answer: float) -> Verdict | None:
    """`changes` holds the response at some lags, less that at the window. The lags are in windows.

    One that rings, or arrives late, can be the same at any two lags. So all must agree.
    """
    negligible = _NEGLIGIBLE * abs(answer)
    clear = [lag for lag in changes if _is_nonzero(changes[lag], negligible, len(changes))]
    if not clear:
        return None
    lag = max(clear)
    return Verdict(
        Kind.WINDOW_TRUNCATES,
        f"the window truncates the response: at {lag:g} times the window it differs by "
        f"{changes[lag].mean:.3g} ± {changes[lag].stderr:.2g}. Increase window, until "
        "result.curve is flat from half of it on.",
    )


def outlasts(level: Series, window_steps: float) -> Verdict | None:
    """`level` is R, or what controls leave of it. A very slow mode hardly moves the curve."""
    most = int(min(level.batches, level.steps / window_steps))
    cuts = [most >> n for n in range(most.bit_length() - 1)]
    fewest = min((n for n in cuts if _remembers(level, n, by=_OVER_A_WINDOW)), default=0)
    if _is_exact(level) or not fewest:
        return None
    return Verdict(
        Kind.MEMORY_OUTLASTS_WINDOW,
        "the window is shorter than the observable's memory: averages over "
        f"{level.steps / fewest / window_steps:.1f} windows are still correlated, so most of the "
        "response may lie beyond it. Increase window and time.",
    )


def overreaches(added: Series, plain_rise: Series, rise: Series, stderr: float) -> Verdict | None:
    """`added` is what the controls add. The rises are over the older half of the window.

    If the controls miss a share of a slow response, they leave that share of `plain_rise` in
    `rise`. The run can see no smaller share than the noise of `rise` allows.
    """
    if not _is_nonzero(added, stderr):
        return None
    unseen_share = rise.stderr / max(abs(plain_rise.mean), plain_rise.stderr)
    if (unseen := unseen_share * abs(added.mean)) <= max(stderr, _NEGLIGIBLE * abs(added.mean)):
        return None
    return Verdict(
        Kind.CONTROLS_OVERREACH,
        f"the window is too short to check the controls: they add {added.mean:.3g} from beyond it, "
        f"and an error of {unseen:.2g} in that would not show. Increase window.",
    )


def off_reference(excess: Series, deviation: float) -> Verdict | None:
    """`excess` is R(Y) less its stated mean. The time step moves it far less than `deviation`."""
    if not _is_nonzero(excess, deviation / 2):
        return None
    return Verdict(
        Kind.OFF_REFERENCE,
        f"the reference copy misses the stated mean by {excess.mean:.3g}: it is trapped, or far "
        "from equilibrium. Increase burn_in and time, spread x0, or correct reference_means.",
    )


def out_of_equilibrium(flux: Series, window_steps: float) -> Verdict | None:
    """`flux` is Green–Kubo's, summed over the window. In equilibrium its mean is O(Δt)."""
    if not _is_nonzero(flux, 0.1 * math.sqrt(flux.variance / window_steps)):
        return None
    return Verdict(
        Kind.OUT_OF_EQUILIBRIUM,
        "the conjugate flux does not average to zero, so the run is not in equilibrium: there is "
        "a steady current, or burn_in is too short, or dt too long. Try likelihood_ratio.",
    )


def wanders(levels: Array) -> NDArray[np.bool_]:
    """Which functions are not stationary, from values of shape (replicas, batches, functions).

    Over eight times the lag, the mean squared change of one that diffuses grows eightfold, and
    that of a stationary one hardly at all. A slow trend shows in the run's second half.
    """
    replicas, batches, count = levels.shape
    with np.errstate(invalid="ignore"):  # a constant gives NaN, and so passes
        levels = (levels - levels[:1, :1]) / np.ptp(levels, axis=(0, 1))
    lag = max(8, batches // max(2, 16 // replicas))
    long, short = (np.mean((levels[:, n:] - levels[:, :-n]) ** 2, (0, 1)) for n in (lag, lag // 8))
    changes = np.diff(levels[:, batches // 2 - 1 :], axis=1)
    trends = (Series(changes[..., k], np.ones(changes.shape[1])) for k in range(count))
    trending = [abs(trend.mean) > _threshold(trend, count) * trend.stderr for trend in trends]
    return (long > math.sqrt(8) * short) | trending
