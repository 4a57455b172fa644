"""The summary of a run of `Correlations`: the response at each lag, and the tests of its window."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import controlled, reliability, summaries
from .._arguments import Array
from .._compiler.simd import Vector
from ..bases import Basis
from ..controlled import Controls, Explained
from ..couplings import Needs
from ..errorbars import Series
from ..measurements import Curve, Estimate
from ..record import Record
from ..regression import Earlier
from ..results import Result
from ..summaries import Findings
from ..verdicts import Verdict, about
from .averages import means
from .window import AT_HALF, AT_WINDOW, LAG_COUNT, LAGS, WINDOW_PIECES, Products

_SIGNIFICANT = 4  # standard errors
_EXACT_BASIS = 1e-8  # it leaves less than this share of the variance of R


class Totals(NamedTuple):
    """With v = R(X) − its centre, and Z the sum of the scores over a lag."""

    ones: Products  # so its lagged totals are those of Z
    observables: Products  # of v
    controls: Products  # of each c. Its lagged totals are those of cZ less the response of c
    v_squared: Vector
    squared_at_half: Vector  # of vZ, for half the window
    squared_at_window: Vector
    levels: Vector  # no total, but the present φ(X)


@dataclass(frozen=True)
class _Sums:
    """Batch sums. Those with lags have the shape (lags, replicas, batches, ...)."""

    record: Record[Totals]
    piece_steps: int
    v: Array
    Z: Array
    vZ: Array  # each observable whose mean was not given is centred on that of the run

    @property
    def window_steps(self) -> int:
        return WINDOW_PIECES * self.piece_steps

    @cached_property
    def first_batches(self) -> dict[int, int]:
        """For each lag that can be used, the batch from which it counts.

        A lag beyond the window is not yet full when recording begins. It counts from the first
        batch in which it is, and is left out if that leaves less than half of the run.
        """
        lengths, firsts = self.record.lengths, {}
        batch_starts = np.cumsum(lengths) - lengths
        for lag, pieces in enumerate(LAGS):
            first = int(np.searchsorted(batch_starts, (pieces - WINDOW_PIECES) * self.piece_steps))
            was_recorded = not np.isnan(self.Z[lag]).any()  # a checkpoint of 0.3.0 has only two
            if was_recorded and 2 * lengths[first:].sum() >= lengths.sum():
                firsts[lag] = first
        return firsts

    def once_full(self, lag: int, sums: Array) -> Series:
        first = self.first_batches[lag]
        return Series(np.ascontiguousarray(sums[:, first:]), self.record.lengths[first:])

    def changes(self, by_lag: Array) -> dict[float, Series]:
        """For one entry, the response at each lag from half the window on, less that at it."""
        return {
            LAGS[lag] / WINDOW_PIECES: self.once_full(lag, by_lag[lag] - by_lag[AT_WINDOW])
            for lag in self.first_batches
            if lag >= AT_HALF and lag != AT_WINDOW
        }


def summary(record: Record[Totals], piece_steps: int, basis: Basis | None) -> Result:
    readings, sums = record.readings, _batch_sums(record, piece_steps)
    v_squared = record.sums(readings.v_squared)
    whole = summaries.findings(
        record, sums.vZ[AT_WINDOW], record.sums(readings.squared_at_window), sums.v
    )
    whole = whole.with_verdicts(_verdicts_on_the_run(sums))
    half = summaries.findings(
        record, sums.vZ[AT_HALF], record.sums(readings.squared_at_half), sums.v
    )

    on_the_window = []
    for j, (entry, estimate) in enumerate(whole.estimates.items()):
        changes = sums.changes(sums.vZ[..., j])
        on_the_window += about(entry, _test_window(sums, changes, estimate, whole.levels[entry]))
    plain_means = means(record, sums.v, v_squared, None)
    plain_whole = whole.with_verdicts(on_the_window)
    plain = _result(record.without_controls(), sums, sums.vZ, plain_whole, half, plain_means)
    if basis is None:
        return plain

    # The controls are fitted to R itself. The window then has only the rest of R to cut off.
    controls = Controls(record, basis, record.at_batch_ends(readings.levels))
    of_v = controls.explain(sums.v, record.sums(readings.controls.plain))
    by_lag = _explained_by_lag(sums, controls, of_v)
    # The window is judged anew. Its old verdict must not excuse the new estimate from other tests.
    whole = controlled.subtract(
        record, whole, sums.vZ[AT_WINDOW], replace(of_v, sums=by_lag[AT_WINDOW])
    )
    whole = whole.with_verdicts(_verdicts_on_controlled_window(sums, whole, of_v.sums, by_lag))
    half = controlled.subtract(record, half, sums.vZ[AT_HALF], replace(of_v, sums=by_lag[AT_HALF]))
    steady_means = means(record, sums.v, v_squared, of_v)
    return _result(record, sums, sums.vZ - by_lag, whole, half, steady_means, uncontrolled=plain)


def _batch_sums(record: Record[Totals], piece_steps: int) -> _Sums:
    readings = record.readings
    v, Z = record.sums(readings.observables.plain), _split_lags(record.sums(readings.ones.lagged))
    vZ = _split_lags(record.sums(readings.observables.lagged))
    run_means = v.mean(axis=0).sum(axis=0) / record.lengths.sum()
    known = [entry.has_reference_mean for entry in record.process.entries]
    for lag in range(LAG_COUNT):  # one at a time, as there may be no room for a copy of all
        vZ[lag] -= np.where(known, 0.0, run_means) * Z[lag]
    return _Sums(record, piece_steps, v, Z[..., 0], vZ)


def _split_lags(lagged: Array) -> Array:
    return np.moveaxis(lagged.reshape(*lagged.shape[:2], LAG_COUNT, -1), 2, 0)


def _verdicts_on_the_run(sums: _Sums) -> list[Verdict]:
    """Those that no other window, and no controls, would change."""
    record = sums.record
    verdicts = summaries.verdicts_of(reliability.unmixed, record, sums.v)
    if Needs.GRADIENT in record.process.method.needs:
        flux = Series(sums.Z[AT_WINDOW], record.lengths)
        if verdict := reliability.out_of_equilibrium(flux, sums.window_steps):
            verdicts.append(verdict)
    for entry, excess in record.by_entry(sums.v).items():
        if entry.has_reference_mean:
            window_deviation = math.sqrt(excess.variance / sums.window_steps)
            verdicts += about(entry, reliability.off_reference(excess, 4 * window_deviation))
    return verdicts


def _test_window(
    sums: _Sums, changes: dict[float, Series], estimate: Estimate, *levels: Series
) -> Verdict | None:
    """The window must outlast the memory of each of the `levels`."""
    too_slow = filter(None, (reliability.outlasts(level, sums.window_steps) for level in levels))
    return reliability.truncated(changes, estimate.value) or next(too_slow, None)


def _explained_by_lag(sums: _Sums, controls: Controls, of_v: Explained) -> Array:
    """What the controls take from each vZ. It is zero for an entry that they do not improve."""
    record, products = sums.record, sums.record.readings.controls
    by_lag = np.stack([of_v.fit.explained(record.sums(cZ)) for cZ in _split_lags(products.lagged)])
    # What remains is mostly a time average of F·∇φ along X, which has controls of its own.
    remainder = sums.vZ[AT_WINDOW] - by_lag[AT_WINDOW]
    earlier = Earlier(of_v.fit, record.sums(_split_lags(products.lagged)[AT_WINDOW]))
    by_lag += controls.explain(remainder, record.sums(products.plain), earlier).sums

    plain, subtracted = record.by_entry(sums.vZ[AT_WINDOW]), record.by_entry(by_lag[AT_WINDOW])
    improves = [
        controlled.lowers_variance(plain[entry], part)
        or abs(part.mean) > _SIGNIFICANT * part.stderr  # then they remove a bias
        for entry, part in subtracted.items()
    ]
    return np.where(improves, by_lag, 0.0)


def _verdicts_on_controlled_window(
    sums: _Sums, found: Findings, of_v: Array, by_lag: Array
) -> list[Verdict]:
    record = sums.record
    residuals, verdicts = record.by_entry(sums.v - of_v), []
    for j, (entry, subtracted) in enumerate(record.by_entry(by_lag[AT_WINDOW]).items()):
        estimate, level, residual = found.estimates[entry], found.levels[entry], residuals[entry]
        changes = sums.changes(sums.vZ[..., j] - by_lag[..., j])
        if not subtracted.sums.any():
            verdicts += about(entry, _test_window(sums, changes, estimate, level))
        elif residual.variance <= _EXACT_BASIS * level.variance:
            verdicts += about(entry, _test_window(sums, changes, estimate))
        else:
            plain_rise, rise = sums.changes(sums.vZ[..., j])[1 / 2], changes[1 / 2]
            verdicts += about(
                entry,
                _test_window(sums, changes, estimate, level, residual),
                reliability.overreaches(subtracted, plain_rise, rise, estimate.stderr),
            )
    return verdicts


def _result(
    record: Record[Totals],
    sums: _Sums,
    by_lag: Array,
    whole: Findings,
    half: Findings,
    steady_means: Result | None,
    uncontrolled: Result | None = None,
) -> Result:
    dt = record.process.dt
    lags, curve = _curve(sums, by_lag, whole)
    shared: dict[str, Any] = {"means": steady_means, "lags": lags * dt, "curve": curve}
    window, plain_half = sums.window_steps * dt, uncontrolled.half_window if uncontrolled else None
    halved = summaries.as_result(record, half, window=window / 2, uncontrolled=plain_half, **shared)
    return summaries.as_result(
        record, whole, window=window, half_window=halved, uncontrolled=uncontrolled, **shared
    )


def _curve(sums: _Sums, by_lag: Array, found: Findings) -> tuple[Array, dict[str, Curve]]:
    """The lags in steps, and the response at each."""
    curves = {}
    for j, (entry, estimate) in enumerate(found.estimates.items()):
        points = [sums.once_full(lag, by_lag[lag, ..., j]) for lag in sums.first_batches]
        saw_nothing = math.isinf(estimate.stderr)
        curves[entry] = Curve(
            value=np.array([point.mean for point in points]),
            stderr=np.array([math.inf if saw_nothing else point.stderr for point in points]),
            degrees_of_freedom=min(point.degrees_of_freedom for point in points),
        )
    steps = np.array([LAGS[lag] * sums.piece_steps for lag in sums.first_batches], np.float64)
    return steps, summaries.by_observable(sums.record, curves)
