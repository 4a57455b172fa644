"""From the engine's batch sums to results with verdicts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from . import reliability as tests
from ._arguments import Array
from ._runtime.job import Job, Outcome
from .errorbars import Series, summand_variance
from .results import Estimate, Result

_NOTHING_SEEN = (
    "the summand never varied, so either the response is exactly zero or the events that carry it "
    "are too rare for this run. Increase time, replicas or |eta|."
)
_NEVER_PARTED = (
    "too few excursions: X and Y never parted, so the run says nothing about the response. "
    "Increase time, replicas or |eta|."
)


def _batch_lengths(job: Job) -> Array:
    return np.diff(job.batch_ends(-1, job.batches)).astype(np.float64)


def _result(job: Job, settings: dict[str, Any], sums: Array, squares: Array, eta: float) -> Result:
    """`sums` and `squares` of the summands have shape (replicas, batches, observables)."""
    lengths = _batch_lengths(job)
    estimates, warnings = {}, []
    for j, name in enumerate(settings["observables"]):
        series = Series(np.ascontiguousarray(sums[..., j]), lengths)
        single, single_stderr = summand_variance(series, squares[..., j])
        running, running_stderr = series.running()
        estimates[name] = Estimate(
            value=series.mean / eta,
            stderr=series.stderr / abs(eta),
            degrees_of_freedom=series.degrees_of_freedom,
            asymptotic_variance=series.variance * job.dt / eta / eta,
            asymptotic_variance_stderr=series.variance_stderr * job.dt / eta / eta,
            summand_variance=single,
            summand_variance_stderr=single_stderr,
            per_replica=series.per_replica / eta,
            times=np.cumsum(lengths) * job.dt,
            running=running / eta,
            running_stderr=running_stderr / abs(eta),
        )
        faults = [
            tests.few_excursions(series),
            tests.short_run(series, single, job.dt),
            tests.drifting(series),
        ]
        if tests.never_varied(series, paired=settings["method"] != "nemd"):
            estimates[name], faults = _without_error_bar(estimates[name]), [_NOTHING_SEEN]
        warnings += [f"{name}: {fault}" for fault in faults if fault]
    return Result(estimates, settings, tuple(warnings))


def _without_error_bar(estimate: Estimate) -> Estimate:
    return replace(
        estimate,
        stderr=math.inf,
        asymptotic_variance=math.inf,
        asymptotic_variance_stderr=math.inf,
        running_stderr=np.full_like(estimate.running, math.inf),
    )


def summarise_differences(job: Job, settings: dict[str, Any], outcome: Outcome) -> Result:
    """For the layout of `tallies.differences`."""
    u, uu, v, vv = (outcome.records[..., i:-1:4] for i in range(4))
    nemd = None
    if len(settings["reference_means"]) == len(settings["observables"]):
        nemd = _result(job, settings | {"method": "nemd"}, v, vv, job.eta)
        if job.scheme == "nemd":
            return replace(nemd, cpu_seconds=outcome.cpu_seconds)

    result, lengths = _result(job, settings, u, uu, job.eta), _batch_lengths(job)
    apart = Series(outcome.records[..., -1], lengths)
    warnings = list(result.warnings) if apart.mean else [_NEVER_PARTED]
    if job.scheme not in ("independent", "synchronous") and (fault := tests.drifting(apart)):
        warnings.append(f"time apart: {fault}")
    for j, name in enumerate(result):
        if name in settings["reference_means"]:
            variance, _ = summand_variance(Series(v[..., j], lengths), vv[..., j])
            excess = Series(v[..., j] - u[..., j], lengths)
            if fault := tests.off_reference(excess, math.sqrt(variance)):
                warnings.append(f"{name}: {fault}")
    return replace(
        result,
        warnings=tuple(warnings),
        fraction_apart=apart.mean,
        fraction_apart_stderr=apart.stderr,
        nemd=nemd,
        cpu_seconds=outcome.cpu_seconds,
    )


def summarise_correlations(job: Job, settings: dict[str, Any], outcome: Outcome) -> Result:
    """For the layout of `tallies.correlations`."""
    records, lengths = outcome.records, _batch_lengths(job)
    full, full_squares, half, half_squares, v = (records[..., i:-2:5] for i in range(5))
    # Centre each observable whose mean was not given on its average over the run.
    unknown = [name not in settings["reference_means"] for name in settings["observables"]]
    offsets = v.mean(axis=0).sum(axis=0) / job.steps * unknown
    full, half = full - offsets * records[..., -2:-1], half - offsets * records[..., -1:]

    result = _result(job, settings, full, full_squares, 1.0)
    warnings = list(result.warnings)
    for j, name in enumerate(result):
        if fault := tests.truncated(Series((full - half)[..., j], lengths), result[name].value):
            warnings.append(f"{name}: {fault}")
    flux = Series(records[..., -2], lengths)
    if job.scheme == "green_kubo" and (
        fault := tests.out_of_equilibrium(flux, settings["window"] / job.dt)
    ):
        warnings.append(fault)
    halved = _result(job, settings | {"window": settings["window"] / 2}, half, half_squares, 1.0)
    return replace(
        result, warnings=tuple(warnings), half_window=halved, cpu_seconds=outcome.cpu_seconds
    )
