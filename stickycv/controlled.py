"""From the sums of a run with controls to its result (Chapter 12).

The plain result is made first, and its warnings stand: controls do not cure a run that is too
short, and could hide that it is.
"""

import math
from dataclasses import replace

import numpy as np

from . import reliability as tests
from . import summaries
from ._arguments import Array
from .errorbars import Series
from .regression import Fit
from .results import Result
from .summaries import Batches

_FEWEST_BATCHES = 32
_WANDERS = (
    "not stationary, like an unwrapped coordinate on a ring, or else as slow as the run is long. "
    "Use bounded functions, or increase time."
)


def of_differences(batches: Batches) -> Result:
    plain = summaries.of_differences(_without_controls(batches))
    if (C := batches.controls) is None:
        return plain
    if not batches.method.paired:
        return _of_x_alone(plain, batches)

    u, nemd = batches.sums.u, plain.nemd and _of_x_alone(plain.nemd, batches)
    with np.errstate(invalid="ignore"):  # ∞ − ∞, in a control that will be dropped
        difference = C.along_x - C.along_y
    fit, dropped = _fit(batches, u, difference)
    explained = fit.explained(difference)
    explained += _second_round(batches, u - explained, np.dstack([difference, C.along_x]))
    return replace(_subtract(plain, batches, u, explained, dropped), nemd=nemd)


def _of_x_alone(plain: Result, batches: Batches) -> Result:
    v, controls = batches.sums.v, batches.controls.along_x
    fit, dropped = _fit(batches, v, controls)
    return _subtract(plain, batches, v, fit.explained(controls), dropped)


def of_correlations(batches: Batches) -> Result:
    """The controls are fitted to R itself. The window then has only the rest of R to cut off."""
    plain = summaries.of_correlations(_without_controls(batches))
    if (C := batches.controls) is None or plain.half_window is None:
        return plain
    (full, half), lengths = summaries.centred(batches), batches.lengths
    fit, dropped = _fit(batches, batches.sums.v, C.along_x)
    of_full, of_half = fit.explained(C.cZ), fit.explained(C.cH)
    both = _second_round(batches, full - of_full, C.along_x)
    of_full, of_half = of_full + both, of_half + both
    # The window is judged anew. Its old verdict must not excuse the new estimate from other tests.
    v, tails = batches.sums.v, full - half
    outdated = summaries.truncations(plain, tails, v, lengths)
    kept = [warning for warning in plain.warnings if warning not in outdated]
    rest, overreaching = v - fit.explained(C.along_x), []
    for j, name in enumerate(plain):
        added, tail, before, after = (Series(s[..., j], lengths) for s in (of_full, tails, v, rest))
        left = Series(full[..., j] - of_full[..., j], lengths)
        removes_bias = abs(added.mean) > 4 * added.stderr
        if not (removes_bias or _helps(full[..., j], of_full[..., j], lengths)):
            of_full[..., j], of_half[..., j], rest[..., j] = 0.0, 0.0, v[..., j]
        elif after.variance <= 1e-8 * before.variance:  # the basis is exact
            rest[..., j] = 0.0
        elif fault := tests.overreaches(added, tail, before.variance / after.variance, left.stderr):
            overreaching.append(f"{name}: {fault}")

    result = _subtract(replace(plain, warnings=tuple(kept)), batches, full, of_full, dropped)
    cut_off = summaries.truncations(result, tails - (of_full - of_half), rest, lengths)
    warnings = (*result.warnings, *cut_off, *overreaching)
    halved = _subtract(plain.half_window, batches, half, of_half, dropped)
    return replace(result, warnings=warnings, half_window=halved, uncontrolled=plain)


def _second_round(batches: Batches, left: Array, controls: Array) -> Array:
    """What is left is mostly a time average of F·∇φ along X, which has controls of its own."""
    return _fit(batches, left, controls)[0].explained(controls)


def _without_controls(batches: Batches) -> Batches:
    settings = {key: value for key, value in batches.settings.items() if key != "controls"}
    for path in ("lane_by_lane", "in_python"):
        settings[path] = [role for role in settings[path] if role != "controls"]
    return batches._replace(settings=settings)


def _helps(sums: Array, explained: Array, lengths: Array) -> bool:
    return Series(sums - explained, lengths).variance < Series(sums, lengths).variance


def _fit(batches: Batches, sums: Array, controls: Array) -> tuple[Fit, list[str]]:
    """Fit the controls that are sound, for the observables that they help; and say what was not."""
    levels, lengths = batches.controls.level, batches.lengths
    levels = np.tile(levels, controls.shape[-1] // levels.shape[-1])
    finite = np.isfinite(np.abs(controls).sum(axis=(0, 1)) + np.abs(levels).sum(axis=(0, 1)))
    if len(lengths) < _FEWEST_BATCHES:
        return Fit(sums, controls, lengths, used=np.zeros_like(finite)), []
    wandering = tests.wanders(np.where(finite, levels, 0.0))
    fit = Fit(sums, controls, lengths, used=finite & ~wandering)
    # One control can wander under cover of another, and it is their combination that counts.
    hidden, explained = tests.wanders(fit.combined(levels)), fit.explained(controls)
    for j in range(len(hidden)):
        if hidden[j] or not _helps(sums[..., j], explained[..., j], lengths):
            fit.theta[..., j] = 0.0

    if batches.settings["controls"] == "auto":  # nobody chose these, so there is nothing to mend
        return fit, []
    names = ", ".join(np.array(batches.settings["observables"])[hidden])
    faults = [
        (~finite, f"controls {np.flatnonzero(~finite).tolist()} were dropped: not finite."),
        (wandering, f"controls {np.flatnonzero(wandering).tolist()} were dropped: {_WANDERS}"),
        (hidden, f"the controls of {names} were dropped: in combination {_WANDERS}"),
    ]
    return fit, [message for found, message in faults if found.any()]


def _subtract(
    plain: Result, batches: Batches, sums: Array, explained: Array, dropped: list[str]
) -> Result:
    """The plain result, with a new estimate wherever the controls explain something."""
    own = {key: batches.settings[key] for key in ("controls", "lane_by_lane", "in_python")}
    estimates, warnings = dict(plain), [*plain.warnings, *dropped]
    for j, (name, before) in enumerate(plain.items()):
        if not explained[..., j].any() or math.isinf(before.stderr):
            continue
        series = Series(sums[..., j] - explained[..., j], batches.lengths)
        single = before.summand_variance, before.summand_variance_stderr
        estimates[name] = summaries.estimate_from(series, plain.settings, *single)
        if not any(warning.startswith(f"{name}: ") for warning in plain.warnings):
            faults = summaries.faults_of(series, single[0], plain.settings["dt"])
            warnings += [f"{name}: {fault}" for fault in faults]
    settings = {**plain.settings, **own}
    return replace(
        plain, _estimates=estimates, settings=settings, warnings=tuple(warnings), uncontrolled=plain
    )
