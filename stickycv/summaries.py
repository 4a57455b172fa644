"""From the sums of `summands` to estimates, with error bars and verdicts (see Error bars)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import reliability as tests
from ._arguments import Array
from .couplings import Method, Needs
from .errorbars import Series, summand_variance
from .results import Estimate, Result
from .summands import CorrelationSums, DifferenceSums

_NOTHING_SEEN = (
    "the summand never varied, so either the response is exactly zero or the events that carry it "
    "are too rare for this run. Increase time, replicas or |eta|."
)
_NEVER_PARTED = (
    "too few excursions: X and Y never parted, so the run says nothing about the response. "
    "Increase time, replicas or |eta|."
)


class Batches(NamedTuple):
    """A finished run. Each of its named `sums` has shape (replicas, batches, rows)."""

    sums: Any  # DifferenceSums or CorrelationSums
    lengths: Array  # in steps
    method: Method
    settings: dict[str, Any]
    cpu_seconds: float
    note: str = ""
    warnings: tuple[str, ...] = ()  # those that the sums could not show
    controls: Any = None


def of_differences(batches: Batches) -> Result:
    sums: DifferenceSums = batches.sums
    settings, lengths = batches.settings, batches.lengths
    nemd = None
    if len(settings["reference_means"]) == len(settings["observables"]):
        nemd = _result(settings | {"method": "nemd"}, sums.v, sums.v_squared, lengths, False)
        if not batches.method.paired:
            return replace(nemd, cpu_seconds=batches.cpu_seconds)

    result = _result(settings, sums.u, sums.u_squared, lengths)
    apart = Series(sums.apart[..., 0], lengths)
    warnings = list(result.warnings) if apart.mean else [_NEVER_PARTED]
    if batches.method.meets and (fault := tests.drifting(apart)):
        warnings.append(f"time apart: {fault}")
    warnings += _unmixed(batches)
    for j, name in enumerate(settings["observables"]):
        if name in settings["reference_means"]:
            variance, _ = summand_variance(Series(sums.v[..., j], lengths), sums.v_squared[..., j])
            excess = Series(sums.v[..., j] - sums.u[..., j], lengths)
            if fault := tests.off_reference(excess, math.sqrt(variance)):
                warnings.append(f"{name}: {fault}")
    return replace(
        result,
        warnings=tuple(warnings),
        fraction_apart=apart.mean,
        fraction_apart_stderr=apart.stderr,
        nemd=nemd,
        cpu_seconds=batches.cpu_seconds,
    )


def centred(batches: Batches) -> tuple[Array, Array]:
    """The sums of vZ and vH, with each observable whose mean was not given centred on the run's."""
    sums, settings = batches.sums, batches.settings
    unknown = [name not in settings["reference_means"] for name in settings["observables"]]
    offsets = sums.v.mean(axis=0).sum(axis=0) / settings["steps"] * unknown
    return sums.vZ - offsets * sums.Z, sums.vH - offsets * sums.H


def truncations(result: Result, tails: Array, levels: Array, lengths: Array) -> list[str]:
    """`tails` are the sums that the older half of the window adds, and `levels` those of R."""
    window_steps = result.settings["window"] / result.settings["dt"]
    return [
        f"{name}: {fault}"
        for j, name in enumerate(result)
        if (
            fault := tests.truncated(Series(tails[..., j], lengths), result[name].value)
            or tests.outlasts(Series(levels[..., j], lengths), window_steps)
        )
    ]


def of_correlations(batches: Batches) -> Result:
    sums: CorrelationSums = batches.sums
    settings, lengths = batches.settings, batches.lengths
    full, half = centred(batches)
    result = _result(settings, full, sums.vZ_squared, lengths)
    warnings = [*result.warnings, *_unmixed(batches)]
    warnings += truncations(result, full - half, sums.v, lengths)
    window_steps = settings["window"] / settings["dt"]
    if Needs.GRADIENT in batches.method.needs:
        if fault := tests.out_of_equilibrium(Series(sums.Z[..., 0], lengths), window_steps):
            warnings.append(fault)
    for j, name in enumerate(settings["observables"]):
        if name in settings["reference_means"]:
            excess = Series(sums.v[..., j], lengths)  # R² is not summed, so use a window's average
            if fault := tests.off_reference(excess, 4 * math.sqrt(excess.variance / window_steps)):
                warnings.append(f"{name}: {fault}")
    halved = _result(settings | {"window": settings["window"] / 2}, half, sums.vH_squared, lengths)
    return replace(
        result, warnings=tuple(warnings), half_window=halved, cpu_seconds=batches.cpu_seconds
    )


def _unmixed(batches: Batches) -> list[str]:
    levels = (Series(v, batches.lengths) for v in np.moveaxis(batches.sums.v, -1, 0))
    faults = zip(batches.settings["observables"], map(tests.unmixed, levels), strict=True)
    return [f"{name}: {fault}" for name, fault in faults if fault]


def estimate_from(
    series: Series, settings: Mapping[str, Any], single: float, single_stderr: float
) -> Estimate:
    """`single` is the variance of one summand."""
    eta, dt = settings.get("eta", 1.0), settings["dt"]
    running, running_stderr = series.running()
    return Estimate(
        value=series.mean / eta,
        stderr=series.stderr / abs(eta),
        degrees_of_freedom=series.degrees_of_freedom,
        asymptotic_variance=series.variance * dt / eta / eta,
        asymptotic_variance_stderr=series.variance_stderr * dt / eta / eta,
        summand_variance=single,
        summand_variance_stderr=single_stderr,
        per_replica=series.per_replica / eta,
        times=np.cumsum(series.lengths) * dt,
        running=running / eta,
        running_stderr=running_stderr / abs(eta),
    )


def faults_of(series: Series, single: float, dt: float) -> list[str]:
    found = (
        tests.few_excursions(series),
        tests.short_run(series, single, dt),
        tests.drifting(series),
    )
    return [fault for fault in found if fault]


def _result(
    settings: dict[str, Any], sums: Array, squares: Array, lengths: Array, null: bool = True
) -> Result:
    """`null` summands are zero unless the forcing has an effect, as all but NEMD's are."""
    estimates, warnings = {}, []
    for j, name in enumerate(settings["observables"]):
        series = Series(np.ascontiguousarray(sums[..., j]), lengths)
        single, single_stderr = summand_variance(series, squares[..., j])
        estimates[name] = estimate_from(series, settings, single, single_stderr)
        faults = faults_of(series, single, settings["dt"])
        if tests.never_varied(series, paired=null):
            estimates[name], faults = _without_error_bar(estimates[name]), [_NOTHING_SEEN]
        warnings += [f"{name}: {fault}" for fault in faults]
    return Result(estimates, settings, tuple(warnings))


def _without_error_bar(estimate: Estimate) -> Estimate:
    return replace(
        estimate,
        stderr=math.inf,
        asymptotic_variance=math.inf,
        asymptotic_variance_stderr=math.inf,
        running_stderr=np.full_like(estimate.running, math.inf),
    )
