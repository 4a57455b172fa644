"""Which controls may be subtracted, and the result once they are (Chapter 12).

The plain findings are made first, and their verdicts stand: controls do not cure a run that is too
short, and could hide that it is.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import reliability, summaries
from ._arguments import Array
from .bases import Basis, Waves
from .errorbars import Series
from .record import Record
from .regression import CrossFit, Earlier, cross_fit
from .results import Result
from .summaries import Findings
from .verdicts import Kind, Verdict, about

_FEWEST_BATCHES = 32
_WANDERS = (
    "not stationary, like an unwrapped coordinate on a ring, or else as slow as the run is long. "
    "Use bounded functions, or increase time."
)


@dataclass(frozen=True)
class Explained:
    """The part of some batch sums that the controls explain, and why any were dropped."""

    sums: Array
    fit: CrossFit
    dropped: tuple[Verdict, ...] = ()


@dataclass(frozen=True)
class Controls:
    """The controls of one run. `levels` holds each φ(X) at the end of each batch."""

    record: Record
    basis: Basis
    levels: Array

    def explain(self, sums: Array, controls: Array, earlier: Earlier | None = None) -> Explained:
        """Fit the controls that are sound, for the entries that they help.

        `controls` holds the batch sums of one or more sets of controls, each with one for every φ.
        """
        record, lengths = self.record, self.record.lengths
        levels = np.tile(self.levels, controls.shape[-1] // self.basis.count)
        finite = np.isfinite(np.abs(controls).sum(axis=(0, 1)) + np.abs(levels).sum(axis=(0, 1)))
        if len(lengths) < _FEWEST_BATCHES:
            fit = cross_fit(sums, controls, lengths, used=np.zeros_like(finite))
            return Explained(np.zeros_like(sums), fit)

        wandering = reliability.wanders(np.where(finite, levels, 0.0))
        with record.while_fitting() as show:
            fit = cross_fit(sums, controls, lengths, finite & ~wandering, earlier, show)
        # One control can wander under cover of another, and it is their combination that counts.
        wandering_together = reliability.wanders(fit.combined(levels))
        plain, parts = record.by_entry(sums), record.by_entry(fit.explained(controls))
        helps = np.array([lowers_variance(plain[entry], parts[entry]) for entry in plain])
        fit = fit.only_for(helps & ~wandering_together)
        dropped = self._dropped(~finite, wandering, wandering_together)
        return Explained(fit.explained(controls), fit, dropped)

    def explain_pair(self, u: Array, of_u: Array, along_x: Array) -> Explained:
        """The controls of the difference come first. A second round also has those of X alone."""
        first = self.explain(u, of_u)
        second = self.explain(u - first.sums, np.dstack([of_u, along_x]), Earlier(first.fit, of_u))
        return replace(first, sums=first.sums + second.sums)

    def _dropped(
        self, not_finite: NDArray, wandering: NDArray, wandering_together: NDArray
    ) -> tuple[Verdict, ...]:
        """The first two flag controls, and the third flags entries."""
        if isinstance(self.basis, Waves):  # nobody chose these, so there is nothing to mend
            return ()
        texts = []
        if numbers := np.flatnonzero(not_finite).tolist():
            texts.append(f"controls {numbers} were dropped: not finite.")
        if numbers := np.flatnonzero(wandering).tolist():
            texts.append(f"controls {numbers} were dropped: {_WANDERS}")
        if numbers := np.flatnonzero(wandering_together).tolist():
            names = ", ".join(self.record.process.entries[j].name for j in numbers)
            texts.append(f"the controls of {names} were dropped: in combination {_WANDERS}")
        return tuple(Verdict(Kind.CONTROLS_DROPPED, text) for text in texts)


def lowers_variance(plain: Series, subtracted: Series) -> bool:
    return Series(plain.sums - subtracted.sums, plain.lengths).variance < plain.variance


def subtract(record: Record, plain: Findings, sums: Array, explained: Explained) -> Findings:
    """The plain findings, with a new estimate wherever the controls explain something."""
    dt, already_doubted = record.process.dt, {verdict.entry for verdict in plain.verdicts}
    estimates, verdicts = dict(plain.estimates), list(explained.dropped)
    summands = record.by_entry(sums)
    for j, (entry, series) in enumerate(record.by_entry(sums - explained.sums).items()):
        before = plain.estimates[entry]
        if not explained.sums[..., j].any() or math.isinf(before.stderr):
            continue
        single = before.summand_variance, before.summand_variance_stderr
        estimates[entry] = summaries.estimate_from(series, single, dt, plain.per)
        if entry not in already_doubted:
            verdicts += about(
                entry,
                *summaries.error_bar_outcomes(record, series, estimates[entry]),
                reliability.tail_left_by_controls(series, summands[entry], plain.levels[entry]),
            )
    return plain._replace(estimates=estimates).with_verdicts(verdicts)


def result(
    record: Record,
    plain: Findings,
    sums: Array,
    explained: Explained | None,
    means: Result | None,
    nemd: Result | None = None,
    **attributes: Any,
) -> Result:
    """The result of a time average. With controls, it holds the plain one as `uncontrolled`."""
    if explained is None:
        return summaries.as_result(record, plain, means=means, nemd=nemd, **attributes)
    uncontrolled = summaries.as_result(
        record.without_controls(),
        plain,
        means=means.uncontrolled if means else None,
        nemd=nemd.uncontrolled if nemd else None,
        **attributes,
    )
    found = subtract(record, plain, sums, explained)
    return summaries.as_result(
        record, found, means=means, nemd=nemd, uncontrolled=uncontrolled, **attributes
    )
